"""Pools of Dask workers: on this machine, in a batch queue, or on a scheduler that is already running.

`open_pool` is the entry point. It starts a scheduler and workers unless the user has supplied them. `output` is the
study's folder, which holds the logs and the registry of queued jobs.
"""

import contextlib
import logging
import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from distributed import Client, Scheduler, SchedulerPlugin, Security

from drapsweep.pipeline.cluster.checks import listening_host
from drapsweep.pipeline.cluster.dask_internals import is_connected
from drapsweep.pipeline.cluster.jobs import WorkerJobs
from drapsweep.pipeline.cluster.key_delivery import key_file, make_key_delivery, temporary_key_file
from drapsweep.pipeline.cluster.network import LOOPBACK
from drapsweep.pipeline.cluster.processes import WorkerProcesses
from drapsweep.pipeline.cluster.servers import run_scheduler
from drapsweep.pipeline.cluster.tls import new_key
from drapsweep.pipeline.config.clusters import Cluster, Existing, Local, Queue, worker_count
from drapsweep.pipeline.errors import StudyError
from drapsweep.solver.errors import InputError

log = logging.getLogger(__name__)

_CONNECT_SECONDS = 10
_SPARE_CONNECTIONS = 512  # Dask's default limit on a client's connections, to which one is added for each worker


class WorkerManager(Protocol):
    """The interface of a manager that starts workers, either as local processes or as queued jobs."""

    def maintain(self, connected: set[str]) -> int:
        """Replace the workers that have ended, and return the number of queued jobs that have no worker yet.

        `connected` holds the names of the workers that are connected to the scheduler.
        """

    def cancel(self) -> None: ...


class PoolSize(NamedTuple):
    workers: int  # the number of worker threads; a worker that drapsweep starts has one thread
    waiting: int  # the number of jobs that have no worker yet


def _scheduler_gone_error(cause: object) -> StudyError:
    return StudyError(f"The Dask scheduler is gone ({cause}).")


@dataclass
class WorkerPool:
    """A Dask client and its workers. This base class is for workers that someone else starts and stops."""

    client: Client

    def _poll_workers(self) -> PoolSize:
        try:
            return PoolSize(sum(self.client.nthreads().values()), 0)
        except OSError as error:
            raise _scheduler_gone_error(error) from None

    def maintain(self) -> PoolSize:
        """Replace any ended workers that drapsweep manages, and return the pool's size.

        Raise StudyError if the scheduler is gone.
        """
        if not is_connected(self.client):
            raise _scheduler_gone_error("the client is no longer connected")
        return self._poll_workers()


class _WorkerNames(SchedulerPlugin):
    """A scheduler plugin that keeps the names of the connected workers.

    `Client.scheduler_info` would give the names too, but would send all the workers' metrics at every call.
    """

    def __init__(self) -> None:
        self.by_address: dict[str, str] = {}

    def add_worker(self, scheduler: Scheduler, worker: str) -> None:
        self.by_address[worker] = str(scheduler.workers[worker].name)

    def remove_worker(self, scheduler: Scheduler, worker: str, **details: Any) -> None:
        self.by_address.pop(worker, None)


@dataclass
class _ManagedPool(WorkerPool):
    """A pool whose scheduler and workers drapsweep has started itself."""

    names: _WorkerNames
    manager: WorkerManager

    def _poll_workers(self) -> PoolSize:
        names = set(self.names.by_address.copy().values())  # copied, since the scheduler's thread may change the dict
        return PoolSize(len(names), self.manager.maintain(names))


def _connect(cluster: Existing) -> Client:
    """Connect to a scheduler that is already running, or raise InputError."""
    files = {"tls_ca_file": cluster.tls_ca_file, "tls_client_cert": cluster.tls_cert, "tls_client_key": cluster.tls_key}
    setting = f"cluster.scheduler_file={cluster.scheduler_file}"
    if cluster.address:
        setting = f"cluster.address={cluster.address}"
    try:
        security = Security(**{name: file for name, file in files.items() if file})
        return Client(
            cluster.address,
            scheduler_file=cluster.scheduler_file,
            security=security,
            timeout=_CONNECT_SECONDS,
            set_as_default=False,
        )
    except Exception as error:  # the network, TLS and a malformed address each raise errors of their own
        raise InputError(
            f"{setting} cannot be reached ({error}). Check that the address is right and that the scheduler is "
            "running. If it uses TLS, also check cluster.tls_ca_file, cluster.tls_cert and cluster.tls_key."
        ) from None


def _start_pool(stack: contextlib.ExitStack, cluster: Local | Queue, output: Path, count: int) -> WorkerPool:
    """Start a scheduler and `count` workers, rounded up to whole jobs in a queue. Closing `stack` stops them all."""
    key = new_key()  # the secret TLS key, which every connection must have
    host = listening_host(cluster) if isinstance(cluster, Queue) else LOOPBACK
    dask_cluster = stack.enter_context(run_scheduler(host, key, cluster.dashboard))
    if cluster.dashboard:
        log.info(f"Dashboard: {dask_cluster.dashboard_link}")
    names = _WorkerNames()
    assert dask_cluster.scheduler
    dask_cluster.scheduler.add_plugin(names)
    address = dask_cluster.scheduler_address
    manager: WorkerManager
    if isinstance(cluster, Local):
        manager = WorkerProcesses(address, key, count)
    else:
        file = key_file(cluster, output)
        if file:
            stack.enter_context(temporary_key_file(file, key))
        manager = WorkerJobs(cluster, address, make_key_delivery(key, file), output, math.ceil(count / cluster.cores))
    stack.callback(manager.cancel)
    # Results come straight from the workers, each over a connection that stays open.
    client = Client(
        dask_cluster, set_as_default=False, direct_to_workers=True, connection_limit=count + _SPARE_CONNECTIONS
    )
    stack.callback(client.close)
    return _ManagedPool(client, names, manager)


@contextlib.contextmanager
def open_pool(cluster: Cluster, client: Client | None, output: Path, max_workers: int) -> Iterator[WorkerPool]:
    """Yield a pool of workers, without waiting for them to connect.

    If drapsweep starts the workers, it asks for no more than `max_workers`, rounded up to whole jobs. A client that is
    passed in is used as it is, and left open.
    """
    with contextlib.ExitStack() as stack:
        if client is not None:
            yield WorkerPool(client)
        elif isinstance(cluster, Existing):
            client = _connect(cluster)
            stack.callback(client.close)
            yield WorkerPool(client)
        else:
            yield _start_pool(stack, cluster, output, min(worker_count(cluster) or max_workers, max_workers))
