"""The Dask scheduler and workers that drapsweep starts.

Each listens on one network, and accepts only connections that have the study's TLS key. No other port is opened, unless
the user asks for the dashboard.
"""

import asyncio
import contextlib
import faulthandler
import logging
import os
import sys
from collections.abc import Iterator
from urllib.parse import urlsplit

import dask
from distributed import SpecCluster, Worker

from drapsweep.pipeline.cluster import dask_internals
from drapsweep.pipeline.cluster.network import LOOPBACK, local_address_towards
from drapsweep.pipeline.cluster.processes import SCHEDULER_GONE
from drapsweep.pipeline.cluster.tls import make_security

_SCHEDULER_WAIT_SECONDS = 60  # how long a new worker waits for its scheduler
_UNRESPONSIVE_SECONDS = 20  # a worker ends itself if a run blocks its event loop for this long
_POLL_SECONDS = 0.5  # the time between a worker's checks that it is still running
DASK_SETTINGS = {
    "distributed.scheduler.allowed-failures": 0,  # no retries, since the driver itself finds the run that kills workers
    "distributed.scheduler.worker-saturation": 1.0,  # see `QueuingScheduler.is_rootish`
    "distributed.scheduler.work-stealing": False,
    "distributed.scheduler.active-memory-manager.start": False,  # results have no replicas to manage
    "distributed.scheduler.contact-address": None,
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.system-monitor.interval": "60s",
    "distributed.admin.system-monitor.log-length": 360,
    "distributed.admin.tick.interval": "10s",
    "distributed.admin.tick.cycle": "60s",
    "distributed.admin.tick.limit": "1h",
    "distributed.admin.large-graph-warning-threshold": "1GB",
}


@contextlib.contextmanager
def run_scheduler(host: str, key: str, dashboard: str | None) -> Iterator[SpecCluster]:
    """Run a scheduler in a thread of this process, for the duration of the `with` block.

    `dashboard` is the port, or the HOST:PORT, of Dask's dashboard. Without it, there is no dashboard.
    """
    dask_internals.silence_closed_connections()
    security = make_security(key)
    options = {"host": host, "port": 0, "protocol": "tls://", "security": security, "dashboard": bool(dashboard)}
    if dashboard:
        address, _, port = dashboard.rpartition(":")
        options["dashboard_address"] = f"{address or LOOPBACK}:{port}"
    scheduler_class = dask_internals.QueuingScheduler if dashboard else dask_internals.SchedulerWithoutHttp
    scheduler = {"cls": scheduler_class, "options": options}
    with (
        dask.config.set(DASK_SETTINGS),
        SpecCluster(scheduler=scheduler, security=security, silence_logs=logging.CRITICAL) as cluster,
    ):
        yield cluster


def make_worker(address: str, key: str, name: str, scratch: str) -> Worker:
    """Return a single-threaded worker for the scheduler at `address`.

    It has no memory limit. It has no data to spill to disk, so a limit would only stall it.
    """
    return dask_internals.WorkerWithoutHttp(
        address,
        name=name,
        host=local_address_towards(urlsplit(address).hostname or LOOPBACK),
        protocol="tls",
        security=make_security(key),
        nthreads=1,
        memory_limit=0,
        local_directory=scratch,
        death_timeout=_SCHEDULER_WAIT_SECONDS,
    )


async def _run_worker(address: str, key: str, name: str, scratch: str) -> None:
    """Run a worker until it loses its scheduler, and then end the process."""
    worker = await make_worker(address, key, name, scratch)
    null_device = os.open(os.devnull, os.O_WRONLY)
    while dask_internals.is_running(worker):
        # A run that holds the GIL keeps the worker from answering. This timer needs no GIL, and ends the process unless
        # the loop comes round in time to restart it.
        faulthandler.dump_traceback_later(_UNRESPONSIVE_SECONDS, exit=True, file=null_device)
        await asyncio.sleep(_POLL_SECONDS)
    os._exit(SCHEDULER_GONE)  # an orderly shutdown would wait for the current run


def serve(address: str, group: str, scratch: str) -> None:
    """Run a worker as a child of `WorkerProcesses`, which writes the study's TLS key to its standard input."""
    key = sys.stdin.read()
    dask.config.set(DASK_SETTINGS)
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    try:
        asyncio.run(_run_worker(address, key, f"{group}.{os.getpid()}", scratch))
    except (OSError, RuntimeError) as error:
        print(f"The worker cannot join the scheduler at {address} ({error}).", file=sys.stderr, flush=True)
        os._exit(SCHEDULER_GONE)
