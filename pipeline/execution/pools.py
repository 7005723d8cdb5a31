"""Where the workers come from: this machine, a batch queue, or a scheduler that is already running."""

import contextlib
import importlib.util
import logging
import os
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask
from distributed import Client, LocalCluster, Security

from drapsweep.pipeline.config.clusters import Cluster, Existing, Local, Queue, worker_count
from drapsweep.pipeline.execution.errors import StudyError
from drapsweep.pipeline.execution.jobs import Jobs, check_queue, listening_host
from drapsweep.pipeline.execution.signals import deaf_to_the_terminal
from drapsweep.pipeline.messages import say
from drapsweep.solver.errors import InputError

_LOOPBACK = "127.0.0.1"
_CONNECT_SECONDS = 10
_DASK_SETTINGS = {
    "distributed.scheduler.allowed-failures": 0,  # the driver finds out itself which run kills workers
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.tick.limit": "1h",
    "distributed.admin.large-graph-warning-threshold": "1GB",
}


@dataclass
class Pool:
    client: Client
    jobs: Jobs | None = None

    def tend(self) -> tuple[int, int]:
        """Replace jobs that have ended. Returns the number of working threads and of jobs still in the queue."""
        try:
            if self.client.status != "running":
                raise OSError(f"the client is {self.client.status}")
            workers = sum(self.client.nthreads().values())
        except OSError as error:
            raise StudyError(f"The Dask scheduler is gone ({error}).") from None
        return workers, self.jobs.tend() if self.jobs else 0


def check_cluster(cluster: Cluster) -> None:
    """What can be known to be wrong before anything starts."""
    if isinstance(cluster, Existing):
        for key in ("scheduler_file", "tls_ca_file", "tls_cert", "tls_key"):
            if (name := getattr(cluster, key)) and not Path(name).is_file():
                raise InputError(f"cluster.{key}={name} does not exist: check the name.")
        return
    if cluster.dashboard and not importlib.util.find_spec("bokeh"):
        raise InputError(
            f"cluster.dashboard={cluster.dashboard} needs bokeh, which is not installed: pip install bokeh."
        )
    if isinstance(cluster, Queue):
        check_queue(cluster)


@contextlib.contextmanager
def _main_module_hidden() -> Iterator[None]:
    """Workers would otherwise run the caller's script again, unless it has an `if __name__ == "__main__"` guard."""
    main = vars(sys.modules["__main__"])
    kept = {name: main.pop(name) for name in ("__file__", "__spec__") if name in main}
    main["__spec__"] = None
    try:
        yield
    finally:
        main.update(kept)


@contextlib.contextmanager
def _environment_restored() -> Iterator[None]:
    """Dask's nannies set the thread counts in our own environment, for their workers to inherit."""
    before = {name: os.environ.get(name) for name in dask.config.get("distributed.nanny.pre-spawn-environ")}
    try:
        yield
    finally:
        for name, value in before.items():
            os.environ.pop(name, None)
            os.environ.update({} if value is None else {name: value})


def _start_scheduler(stack: contextlib.ExitStack, host: str, dashboard: str | None) -> tuple[Any, Client]:
    for context in (dask.config.set(_DASK_SETTINGS), _environment_restored(), _main_module_hidden()):
        stack.enter_context(context)
    address, _, port = (dashboard or "0").rpartition(":")
    with deaf_to_the_terminal():
        cluster = LocalCluster(
            n_workers=0,
            threads_per_worker=1,
            processes=True,
            host=host,
            memory_limit=0,  # nothing here can be spilled, so pausing a worker would only stall it
            dashboard_address=f"{address or _LOOPBACK}:{port}",
            scheduler_kwargs={"dashboard": bool(dashboard)},
            worker_dashboard_address=None,
            silence_logs=logging.CRITICAL,
        )
        cluster.new_spec["options"].update(dashboard_address=f"{_LOOPBACK}:0", dashboard=False)
        stack.enter_context(cluster)
        client = Client(cluster, set_as_default=False)
    stack.callback(client.close)
    if dashboard:
        say(f"Dashboard: {cluster.dashboard_link}")
    return cluster, client


def _connect(cluster: Existing) -> Client:
    files = {"tls_ca_file": cluster.tls_ca_file, "tls_client_cert": cluster.tls_cert, "tls_client_key": cluster.tls_key}
    named = (
        f"cluster.address={cluster.address}" if cluster.address else f"cluster.scheduler_file={cluster.scheduler_file}"
    )
    try:
        security = Security(**{name: file for name, file in files.items() if file})
        return Client(
            cluster.address,
            scheduler_file=cluster.scheduler_file,
            security=security,
            timeout=_CONNECT_SECONDS,
            set_as_default=False,
        )
    except Exception as error:  # of the network, of TLS or of the address's form
        raise InputError(
            f"{named} cannot be reached ({error}). Check the address, that the scheduler runs, and the cluster.tls_* keys."
        ) from None


@contextlib.contextmanager
def open_pool(cluster: Cluster, client: Client | None, logs: Path, most: int) -> Iterator[Pool]:
    """A pool of at `most` workers. It returns before they are up. A client that is passed in is left open."""
    with contextlib.ExitStack() as stack:
        if client is not None:
            yield Pool(client)
        elif isinstance(cluster, Existing):
            stack.callback((client := _connect(cluster)).close)
            yield Pool(client)
        elif isinstance(cluster, Local):
            local, client = _start_scheduler(stack, _LOOPBACK, cluster.dashboard)
            local.scale(min(worker_count(cluster) or most, most))
            yield Pool(client)
        else:
            scheduler, client = _start_scheduler(stack, listening_host(cluster), cluster.dashboard)
            jobs = Jobs(cluster, client, scheduler.scheduler_address, logs, min(cluster.jobs, most))
            stack.callback(jobs.cancel)
            yield Pool(client, jobs)
