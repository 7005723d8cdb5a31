"""All of drapsweep's uses of Dask's undocumented interfaces. No other module may use one.

Dask may rename any of these, and an override would then silently stop working. So each use has a test of its effect, in
tests/pipeline/cluster/test_dask_internals.py.
"""

import logging
from collections.abc import Callable
from typing import Any

from distributed import Client, Scheduler, Worker
from distributed.core import Status

# The factor on Dask's heartbeat interval. It must stay below 10, since Dask gives up on a worker after ten intervals.
_HEARTBEAT_FACTOR = 8


class _WithoutHttp:
    """A mixin that leaves out Dask's HTTP server, which has no authentication. Dask has no setting for that."""

    def start_http_server(self, *arguments: Any, **options: Any) -> None:
        pass


class QueuingScheduler(Scheduler):
    """A scheduler for independent tasks on a thousand workers or more."""

    def is_rootish(self, ts: object) -> bool:
        """Queue every task until a worker is free, so that tasks start in order and none waits behind a hung task.

        Dask queues only "rootish" tasks. By its own rule there must be more than two of those for each thread, and the
        driver sends no more than two. A queued task goes to any worker, whatever its `workers=` or `resources=`.
        """
        return True

    def worker_send(self, worker: str, msg: dict[str, Any]) -> None:
        """Send a message to a worker, unless it only says that another worker has left.

        When a thousand workers end together, this saves half a million messages.
        """
        if msg.get("op") != "remove-worker":
            super().worker_send(worker, msg)

    def heartbeat_worker(self, **details: Any) -> dict[str, Any]:
        """Answer a worker's heartbeat, and ask it for a longer interval than Dask would.

        Dask's 200 heartbeats a second would take most of the scheduler's time, and TCP finds dead hosts anyway. A
        worker's own `heartbeat_interval` cannot do this, because the scheduler's replies replace it.
        """
        reply = super().heartbeat_worker(**details)
        if "heartbeat-interval" in reply:
            reply["heartbeat-interval"] *= _HEARTBEAT_FACTOR
        return reply


class SchedulerWithoutHttp(_WithoutHttp, QueuingScheduler):
    pass


class WorkerWithoutHttp(_WithoutHttp, Worker):
    pass


def is_running(worker: Worker) -> bool:
    """Return whether the worker is running, which is false as soon as it begins to close.

    `Worker.finished` would also wait for the worker's current task.
    """
    return worker.status is Status.running


def is_connected(client: Client) -> bool:
    """Return whether the client still has its scheduler, without sending a message."""
    return client.status == "running"


def call_in_event_loop(client: Client, function: Callable[..., object], *arguments: object) -> None:
    """Schedule a call of a function in the client's own thread.

    A coroutine that runs there can await the futures of a blocking client.
    """
    assert client.loop
    client.loop.add_callback(function, *arguments)


def silence_closed_connections() -> None:
    """Keep Dask from logging a traceback for each worker that is stopped, as it may do after `silence_logs` ends."""
    logging.getLogger("distributed.batched").setLevel(logging.WARNING)
