"""Dask's scheduler and worker as we run them: on one network, behind the study's key, and with no other port."""

import asyncio
import contextlib
import faulthandler
import logging
import os
import sys
from collections.abc import Iterator
from typing import Any

import dask
from distributed import Scheduler, SpecCluster, Worker
from distributed.comm.addressing import get_address_host
from distributed.core import Status

from drapsweep.pipeline.cluster.network import LOOPBACK, address_facing
from drapsweep.pipeline.cluster.processes import SCHEDULER_GONE
from drapsweep.pipeline.cluster.tls import security_of

_ORPHAN_SECONDS = 60  # that a worker waits for its scheduler
_MUTE_SECONDS = 20  # after which a worker that a run keeps from answering ends itself
_LOOK_SECONDS = 0.5
_SLOWER_HEARTBEAT = 8  # Dask gives up on a worker after ten of its own intervals
DASK_SETTINGS = {
    "distributed.scheduler.allowed-failures": 0,  # the driver finds out itself which run kills workers
    "distributed.scheduler.worker-saturation": 1.0,  # see `is_rootish`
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


class _WithoutPages:
    """Dask has no setting to leave out its HTTP server, which asks for no key."""

    def start_http_server(self, *arguments: Any, **options: Any) -> None:
        pass


class _Scheduler(Scheduler):
    def is_rootish(self, ts: object) -> bool:
        """So every task waits here until a worker is free: they start in order, and none is stuck behind a hung one."""
        return True

    def worker_send(self, worker: str, msg: dict[str, Any]) -> None:
        """Workers have no dealings with each other. When a thousand end together, this saves half a million notes."""
        if msg.get("op") != "remove-worker":
            super().worker_send(worker, msg)

    def heartbeat_worker(self, **news: Any) -> dict[str, Any]:
        """Dask asks for up to 200 heartbeats a second, which would take most of its time. TCP finds dead hosts."""
        reply = super().heartbeat_worker(**news)
        if "heartbeat-interval" in reply:
            reply["heartbeat-interval"] *= _SLOWER_HEARTBEAT
        return reply


class _SchedulerWithoutPages(_WithoutPages, _Scheduler):
    pass


class _Worker(_WithoutPages, Worker):
    def start_periodic_callbacks(self) -> None:
        self.periodic_callbacks.pop("find-missing", None)  # no task needs another's result
        Worker.start_periodic_callbacks(self)


@contextlib.contextmanager
def running_scheduler(host: str, key: str, dashboard: str | None) -> Iterator[SpecCluster]:
    """In a thread of this process."""
    # It logs a traceback for each worker that we stop, sometimes after the cluster has lifted its silence.
    logging.getLogger("distributed.batched").setLevel(logging.WARNING)
    security = security_of(key)
    options = {"host": host, "port": 0, "protocol": "tls://", "security": security, "dashboard": bool(dashboard)}
    if dashboard:
        address, _, port = dashboard.rpartition(":")
        options["dashboard_address"] = f"{address or LOOPBACK}:{port}"
    scheduler = {"cls": _Scheduler if dashboard else _SchedulerWithoutPages, "options": options}
    with (
        dask.config.set(DASK_SETTINGS),
        SpecCluster(scheduler=scheduler, security=security, silence_logs=logging.CRITICAL) as cluster,
    ):
        yield cluster


def worker_for(address: str, key: str, name: str, scratch: str) -> Worker:
    """Single-threaded. Nothing here can be spilled, so a memory limit would only stall it."""
    return _Worker(
        address,
        name=name,
        host=address_facing(get_address_host(address)),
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
    while worker.status is Status.running:
        # A run that holds the interpreter silences the worker. This timer needs no interpreter, and ends the process.
        faulthandler.dump_traceback_later(_MUTE_SECONDS, exit=True, file=nowhere)
        await asyncio.sleep(_LOOK_SECONDS)
    os._exit(SCHEDULER_GONE)  # an orderly close would wait for the run at hand


def serve(address: str, family: str, scratch: str) -> None:
    """A child of `Processes`, with the key on standard input."""
    key = sys.stdin.read()
    dask.config.set(DASK_SETTINGS)
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    try:
        asyncio.run(_work(address, key, f"{family}.{os.getpid()}", scratch))
    except (OSError, RuntimeError) as error:
        print(f"The worker cannot join the scheduler at {address} ({error}).", file=sys.stderr, flush=True)
        os._exit(SCHEDULER_GONE)
