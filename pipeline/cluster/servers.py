"""Dask's scheduler and worker as we run them: on one network, behind the study's key, and with no other port."""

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
from drapsweep.pipeline.cluster.network import LOOPBACK, address_facing
from drapsweep.pipeline.cluster.processes import SCHEDULER_GONE
from drapsweep.pipeline.cluster.tls import security_of

_ORPHAN_SECONDS = 60  # that a worker waits for its scheduler
_MUTE_SECONDS = 20  # after which a worker that a run keeps from answering ends itself
_LOOK_SECONDS = 0.5
DASK_SETTINGS = {
    "distributed.scheduler.allowed-failures": 0,  # the driver finds out itself which run kills workers
    "distributed.scheduler.worker-saturation": 1.0,  # see `QueuingScheduler.is_rootish`
    "distributed.scheduler.work-stealing": False,
    "distributed.scheduler.active-memory-manager.start": False,  # no result has a copy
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
def running_scheduler(host: str, key: str, dashboard: str | None) -> Iterator[SpecCluster]:
    """Run a scheduler in a thread of this process."""
    dask_internals.silence_closed_connections()
    security = security_of(key)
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


def worker_for(address: str, key: str, name: str, scratch: str) -> Worker:
    """Make a single-threaded worker. It has nothing to spill, so a memory limit would only stall it."""
    return dask_internals.WorkerWithoutHttp(
        address,
        name=name,
        host=address_facing(urlsplit(address).hostname or LOOPBACK),
        protocol="tls",
        security=security_of(key),
        nthreads=1,
        memory_limit=0,
        local_directory=scratch,
        death_timeout=_ORPHAN_SECONDS,
    )


async def _work(address: str, key: str, name: str, scratch: str) -> None:
    worker = await worker_for(address, key, name, scratch)
    nowhere = os.open(os.devnull, os.O_WRONLY)
    while dask_internals.is_running(worker):
        # A run that holds the interpreter silences the worker. This timer needs no interpreter, and ends the process.
        faulthandler.dump_traceback_later(_MUTE_SECONDS, exit=True, file=nowhere)
        await asyncio.sleep(_LOOK_SECONDS)
    os._exit(SCHEDULER_GONE)  # an orderly close would wait for the run at hand


def serve(address: str, family: str, scratch: str) -> None:
    """Run a worker as a child of `Processes`, which writes the key to its standard input."""
    key = sys.stdin.read()
    dask.config.set(DASK_SETTINGS)
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    try:
        asyncio.run(_work(address, key, f"{family}.{os.getpid()}", scratch))
    except (OSError, RuntimeError) as error:
        print(f"The worker cannot join the scheduler at {address} ({error}).", file=sys.stderr, flush=True)
        os._exit(SCHEDULER_GONE)
