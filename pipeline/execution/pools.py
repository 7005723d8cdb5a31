"""Where the workers come from: this machine, a batch queue, or a scheduler that is already running."""

import contextlib
import importlib.util
import logging
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import dask
from distributed import Client, LocalCluster, Security

from drapsweep.pipeline.config.clusters import Cluster, Existing, Local, Queue, worker_count
from drapsweep.pipeline.execution.errors import StudyError
from drapsweep.pipeline.execution.jobs import Jobs
from drapsweep.pipeline.execution.processes import DASK_SETTINGS, Processes
from drapsweep.pipeline.execution.queues import check_queue, listening_host
from drapsweep.solver.errors import InputError

log = logging.getLogger(__name__)

_LOOPBACK = "127.0.0.1"
_CONNECT_SECONDS = 10


class Workers(Protocol):
    """Workers that we start."""

    def tend(self, connected: set[str]) -> int:
        """Replace those that have ended, given the names of those that are up. Returns how many wait in a queue."""

    def cancel(self) -> None: ...


@dataclass
class Pool:
    client: Client
    ours: Workers | None = None

    def tend(self) -> tuple[int, int]:
        """Replace workers that have ended. Returns the number of working threads and of jobs still in the queue."""
        try:
            if self.client.status != "running":
                raise OSError(f"the client is {self.client.status}")
            threads = sum(self.client.nthreads().values())
            if self.ours is None:
                return threads, 0
            workers = self.client.scheduler_info(n_workers=-1)["workers"].values()
        except OSError as error:
            raise StudyError(f"The Dask scheduler is gone ({error}).") from None
        return threads, self.ours.tend({worker["name"] for worker in workers})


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
    client = Client(cluster, set_as_default=False)
    stack.callback(client.close)
    if dashboard:
        log.info(f"Dashboard: {cluster.dashboard_link}")
    return cluster.scheduler_address, client


def _connect(cluster: Existing) -> Client:
    files = {"tls_ca_file": cluster.tls_ca_file, "tls_client_cert": cluster.tls_cert, "tls_client_key": cluster.tls_key}
    named = f"cluster.scheduler_file={cluster.scheduler_file}"
    if cluster.address:
        named = f"cluster.address={cluster.address}"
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


def _start_workers(stack: contextlib.ExitStack, cluster: Local | Queue, logs: Path, count: int) -> Pool:
    workers: Workers
    if isinstance(cluster, Local):
        address, client = _start_scheduler(stack, _LOOPBACK, cluster.dashboard)
        workers = Processes(address, count)
    else:
        address, client = _start_scheduler(stack, listening_host(cluster), cluster.dashboard)
        workers = Jobs(cluster, client, address, logs, count)
    stack.callback(workers.cancel)
    return Pool(client, workers)


@contextlib.contextmanager
def open_pool(cluster: Cluster, client: Client | None, logs: Path, most: int) -> Iterator[Pool]:
    """A pool of at `most` workers. It returns before they are up. A client that is passed in is left open."""
    with contextlib.ExitStack() as stack:
        if client is not None:
            yield Pool(client)
        elif isinstance(cluster, Existing):
            client = _connect(cluster)
            stack.callback(client.close)
            yield Pool(client)
        else:
            yield _start_workers(stack, cluster, logs, min(worker_count(cluster) or most, most))
