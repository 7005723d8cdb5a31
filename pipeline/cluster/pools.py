"""Where the workers come from: this machine, a batch queue, or a scheduler that is already running."""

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
from drapsweep.pipeline.cluster.delivery import delivery_of, key_file, key_left_at
from drapsweep.pipeline.cluster.jobs import Jobs
from drapsweep.pipeline.cluster.network import LOOPBACK
from drapsweep.pipeline.cluster.processes import Processes
from drapsweep.pipeline.cluster.servers import running_scheduler
from drapsweep.pipeline.cluster.tls import new_key
from drapsweep.pipeline.config.clusters import Cluster, Existing, Local, Queue, worker_count
from drapsweep.pipeline.errors import StudyError
from drapsweep.solver.errors import InputError

log = logging.getLogger(__name__)

_CONNECT_SECONDS = 10
_SPARE_CONNECTIONS = 512


class Workers(Protocol):
    """Workers that we start."""

    def tend(self, connected: set[str]) -> int:
        """Replace those that have ended, given the names of those that are up. Returns how many wait in a queue."""

    def cancel(self) -> None: ...


class Strength(NamedTuple):
    workers: int  # threads that can solve
    waiting: int  # jobs that have no worker yet


def _gone(cause: object) -> StudyError:
    return StudyError(f"The Dask scheduler is gone ({cause}).")


@dataclass
class Pool:
    """Workers that someone else keeps."""

    client: Client

    def _strength(self) -> Strength:
        try:
            return Strength(sum(self.client.nthreads().values()), 0)
        except OSError as error:
            raise _gone(error) from None

    def tend(self) -> Strength:
        """Replace those of our workers that have ended."""
        if not is_connected(self.client):
            raise _gone("the client is no longer connected")
        return self._strength()


class _WorkerNames(SchedulerPlugin):
    """A record of the connected workers. `Client.scheduler_info` would send all their metrics at every look."""

    def __init__(self) -> None:
        self.by_address: dict[str, str] = {}

    def add_worker(self, scheduler: Scheduler, worker: str) -> None:
        self.by_address[worker] = str(scheduler.workers[worker].name)

    def remove_worker(self, scheduler: Scheduler, worker: str, **details: Any) -> None:
        self.by_address.pop(worker, None)


@dataclass
class _OwnPool(Pool):
    names: _WorkerNames
    workers: Workers

    def _strength(self) -> Strength:
        names = set(self.names.by_address.copy().values())  # a copy, since the scheduler's thread goes on
        return Strength(len(names), self.workers.tend(names))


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


def _start_pool(stack: contextlib.ExitStack, cluster: Local | Queue, output: Path, count: int) -> Pool:
    key = new_key()
    host = listening_host(cluster) if isinstance(cluster, Queue) else LOOPBACK
    running = stack.enter_context(running_scheduler(host, key, cluster.dashboard))
    if cluster.dashboard:
        log.info(f"Dashboard: {running.dashboard_link}")
    names = _WorkerNames()
    assert running.scheduler
    running.scheduler.add_plugin(names)
    address = running.scheduler_address
    workers: Workers
    if isinstance(cluster, Local):
        workers = Processes(address, key, count)
    else:
        file = key_file(cluster, output)
        if file:
            stack.enter_context(key_left_at(file, key))
        workers = Jobs(cluster, address, delivery_of(key, file), output, math.ceil(count / cluster.cores))
    stack.callback(workers.cancel)
    # Results come straight from the workers, each over a connection that stays open.
    client = Client(running, set_as_default=False, direct_to_workers=True, connection_limit=count + _SPARE_CONNECTIONS)
    stack.callback(client.close)
    return _OwnPool(client, names, workers)


@contextlib.contextmanager
def open_pool(cluster: Cluster, client: Client | None, output: Path, most: int) -> Iterator[Pool]:
    """A pool of at `most` workers. It returns before they are up. A client that is passed in is left open."""
    with contextlib.ExitStack() as stack:
        if client is not None:
            yield Pool(client)
        elif isinstance(cluster, Existing):
            client = _connect(cluster)
            stack.callback(client.close)
            yield Pool(client)
        else:
            yield _start_pool(stack, cluster, output, min(worker_count(cluster) or most, most))
