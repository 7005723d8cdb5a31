"""Where the workers come from: this machine, a batch queue, or a scheduler that is already running."""

import contextlib
import importlib.util
import logging
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import dask
from distributed import Client, LocalCluster, Security

from drapsweep.pipeline.config.clusters import Cluster, Existing, Local, Queue, worker_count
from drapsweep.pipeline.execution.errors import StudyError
from drapsweep.pipeline.execution.jobs import Jobs
from drapsweep.pipeline.execution.processes import DASK_SETTINGS, Processes
from drapsweep.pipeline.execution.queues import check_queue, listening_host
from drapsweep.pipeline.messages import say
from drapsweep.solver.errors import InputError

_LOOPBACK = "127.0.0.1"
_CONNECT_SECONDS = 10


@dataclass
class Pool:
    client: Client
    ours: Jobs | Processes | None = None

    def tend(self) -> tuple[int, int]:
        """Replace workers that have ended. Returns the number of working threads and of jobs still in the queue."""
        try:
            if self.client.status != "running":
                raise OSError(f"the client is {self.client.status}")
            workers = sum(self.client.nthreads().values())
        except OSError as error:
            raise StudyError(f"The Dask scheduler is gone ({error}).") from None
        if isinstance(self.ours, Processes):
            self.ours.tend(workers)
        return workers, self.ours.tend() if isinstance(self.ours, Jobs) else 0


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


def _start_scheduler(stack: contextlib.ExitStack, host: str, dashboard: str | None) -> tuple[str, Client]:
    stack.enter_context(dask.config.set(DASK_SETTINGS))
    # It logs a traceback for each worker that we stop, sometimes after the cluster has lifted its silence.
    logging.getLogger("distributed.batched").setLevel(logging.WARNING)
    address, _, port = (dashboard or "0").rpartition(":")
    cluster = LocalCluster(
        n_workers=0,
        host=host,
        dashboard_address=f"{address or _LOOPBACK}:{port}",
        scheduler_kwargs={"dashboard": bool(dashboard)},
        silence_logs=logging.CRITICAL,
    )
    stack.enter_context(cluster)
    stack.callback((client := Client(cluster, set_as_default=False)).close)
    if dashboard:
        say(f"Dashboard: {cluster.dashboard_link}")
    return cluster.scheduler_address, client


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
            f"{named} cannot be reached ({error}). Check the address, that the scheduler runs, and the cluster.tls_* "
            "keys."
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
        else:
            count = min(worker_count(cluster) or most, most)
            host = _LOOPBACK if isinstance(cluster, Local) else listening_host(cluster)
            address, client = _start_scheduler(stack, host, cluster.dashboard)
            workers = (
                Processes(address, count) if isinstance(cluster, Local) else Jobs(cluster, client, address, logs, count)
            )
            stack.callback(workers.cancel)
            yield Pool(client, workers)
