"""The small files through which other commands communicate with a study's driver, the process that runs it.

The driver writes its progress to a heartbeat file, which `drapsweep status` reads. `drapsweep stop` creates another
file, which asks the driver to stop.
"""

import contextlib
import dataclasses
import json
import os
import socket
import time
from dataclasses import dataclass
from pathlib import Path

import psutil

from drapsweep.pipeline.messages import format_count, format_duration
from drapsweep.pipeline.store.files import retry_if_denied, write_atomically
from drapsweep.pipeline.store.lock import is_in_use

_HEARTBEAT_FILE = ".progress.json"
_STOP_FILE = ".stop"
_FRESH_SECONDS = 3  # an older heartbeat is trusted only if the driver is still renewing its lock


@dataclass(frozen=True)
class Pace:
    """The present speed and state of a running study. The heartbeat file holds these fields under their names."""

    rate: float  # runs per second; 0 until the first run has finished
    remaining: int  # the number of runs that are still to do
    workers: int
    waiting: int  # the number of jobs that are waiting in the cluster's queue
    overdue: str = ""  # a description of the run that is taking far too long, if there is one
    is_preparing: bool = False  # whether the driver is still checking or widening the store, which can take long

    def __str__(self) -> str:
        if self.is_preparing:
            return "getting the store ready"
        parts = []
        if self.rate:
            decimals = 1 if self.rate > 1 else 3
            parts += [f"{self.rate:,.{decimals}f} runs/s", f"{format_duration(self.remaining / self.rate)} left"]
        if self.workers or self.waiting:
            parts.append(format_count(self.workers, "worker"))
        else:
            parts.append("waiting for workers")
        if self.waiting:
            parts.append(f"{format_count(self.waiting, 'job')} waiting in the queue")
        if self.overdue:
            parts.append(f"overdue: {self.overdue}")
        return ", ".join(parts)


PREPARING = Pace(rate=0, remaining=0, workers=0, waiting=0, is_preparing=True)


def write_heartbeat(output: Path, pace: Pace) -> None:
    """Write the heartbeat file of the study in a folder."""
    content = {"host": socket.gethostname(), "pid": os.getpid(), "time": time.time(), "pace": dataclasses.asdict(pace)}
    with contextlib.suppress(PermissionError):  # another program that has this file open must not end the study
        write_atomically(output / _HEARTBEAT_FILE, json.dumps(content).encode())


def remove_heartbeat(output: Path) -> None:
    with contextlib.suppress(PermissionError):  # `read_pace` can tell that a leftover file is stale
        retry_if_denied(lambda: (output / _HEARTBEAT_FILE).unlink(missing_ok=True))


def stop_request_path(output: Path) -> Path:
    """Return the path of the file whose presence asks the driver to stop."""
    return output / _STOP_FILE


def read_pace(output: Path) -> Pace | None:
    """Return the pace from the study's heartbeat file, or None if no driver is running the study."""
    try:
        content = json.loads((output / _HEARTBEAT_FILE).read_bytes())
        # A driver on this host has ended if it is a zombie, or if `psutil.Process` raises because it is gone.
        if content["host"] == socket.gethostname() and psutil.Process(content["pid"]).status() == psutil.STATUS_ZOMBIE:
            return None
        if abs(time.time() - content["time"]) >= _FRESH_SECONDS and not is_in_use(output):
            return None
        return Pace(**content["pace"])
    except (OSError, ValueError, KeyError, TypeError, psutil.Error):
        return None
