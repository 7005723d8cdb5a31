"""Every use of an undocumented interface of Dask. No other module may have one.

Dask may rename any of these, and an override would then silently stop working. So each use has a test of its effect, in
tests/pipeline/cluster/test_dask_internals.py.
"""

import logging
from collections.abc import Callable
from typing import Any

from distributed import Client, Scheduler, Worker
from distributed.core import Status

_HEARTBEAT_FACTOR = 8  # Dask gives up on a worker after ten of its own intervals


class _WithoutHttp:
    """A mixin that leaves out Dask's HTTP server, which asks for no key. Dask has no setting for that."""

    def start_http_server(self, *arguments: Any, **options: Any) -> None:
        pass


class QueuingScheduler(Scheduler):
    """A scheduler for independent tasks on a thousand workers or more."""

    def is_rootish(self, ts: object) -> bool:
        """Queue every task until a worker is free, so that tasks start in order and none waits behind a hung one.

        Dask queues tasks only when there are more than two for each thread, and the driver sends no more than two.
        A queued task goes to any worker, whatever its `workers=` or `resources=`.
        """
        return True

    def worker_send(self, worker: str, msg: dict[str, Any]) -> None:
        """Tell no worker that another has left. When a thousand end together, this saves half a million messages."""
        if msg.get("op") != "remove-worker":
            super().worker_send(worker, msg)

    def heartbeat_worker(self, **news: Any) -> dict[str, Any]:
        """Ask for fewer heartbeats. Dask's 200 a second would take most of its time, and TCP finds dead hosts.

        A worker's own `heartbeat_interval` cannot do this, because the scheduler's replies replace it.
        """
        reply = super().heartbeat_worker(**news)
        if "heartbeat-interval" in reply:
            reply["heartbeat-interval"] *= _HEARTBEAT_FACTOR
        return reply


class SchedulerWithoutHttp(_WithoutHttp, QueuingScheduler):
    pass


class WorkerWithoutHttp(_WithoutHttp, Worker):
    pass


def is_running(worker: Worker) -> bool:
    """Return False once the worker begins to close. `Worker.finished` would also wait for its current task."""
    return worker.status is Status.running


def is_connected(client: Client) -> bool:
    """Return whether the client still has its scheduler, without sending a message."""
    return client.status == "running"


def call_in_event_loop(client: Client, function: Callable[..., object], *arguments: object) -> None:
    """Have the client's own thread call a function. A coroutine there can await the futures of a blocking client."""
    assert client.loop
    client.loop.add_callback(function, *arguments)


def silence_closed_connections() -> None:
    """Keep Dask from logging a traceback for each worker that we stop, which it may do after `silence_logs` ends."""
    logging.getLogger("distributed.batched").setLevel(logging.WARNING)
