"""Small files through which a running study tells `status` how it is doing, and `stop` tells it to end."""

import contextlib
import dataclasses
import json
import os
import socket
import time
from dataclasses import dataclass
from pathlib import Path

import psutil

from drapsweep.pipeline.messages import counted, duration
from drapsweep.pipeline.store.claim import is_in_use
from drapsweep.pipeline.store.files import retry_if_denied, write_atomically

_FILE = ".progress.json"
_STOP_FILE = ".stop"
_FRESH_SECONDS = 3  # after which the driver must show that it lives


@dataclass(frozen=True)
class Pace:
    rate: float  # runs a second; 0 before the first
    remaining: int
    workers: int
    waiting: int  # jobs in the queue
    overdue: str = ""  # the run that is, in words
    is_preparing: bool = False  # it checks or widens the store, which for a large one takes long

    def __str__(self) -> str:
        if self.is_preparing:
            return "getting the store ready"
        parts = []
        if self.rate:
            decimals = 1 if self.rate > 1 else 3
            parts += [f"{self.rate:,.{decimals}f} runs/s", f"{duration(self.remaining / self.rate)} left"]
        if self.workers or self.waiting:
            parts.append(counted(self.workers, "worker"))
        else:
            parts.append("waiting for workers")
        if self.waiting:
            parts.append(f"{counted(self.waiting, 'job')} waiting in the queue")
        if self.overdue:
            parts.append(f"overdue: {self.overdue}")
        return ", ".join(parts)


PREPARING = Pace(rate=0, remaining=0, workers=0, waiting=0, is_preparing=True)


def beat(output: Path, pace: Pace) -> None:
    content = {"host": socket.gethostname(), "pid": os.getpid(), "time": time.time(), "pace": dataclasses.asdict(pace)}
    with contextlib.suppress(PermissionError):  # a program that holds this file open must not end the study
        write_atomically(output / _FILE, json.dumps(content).encode())


def stop_beating(output: Path) -> None:
    with contextlib.suppress(PermissionError):  # `current_pace` can tell that a file left behind is stale
        retry_if_denied(lambda: (output / _FILE).unlink(missing_ok=True))


def stop_request(output: Path) -> Path:
    """While this file is there, the driver is to stop."""
    return output / _STOP_FILE


def current_pace(output: Path) -> Pace | None:
    """None unless a driver is running the study."""
    try:
        content = json.loads((output / _FILE).read_bytes())
        if content["host"] == socket.gethostname() and psutil.Process(content["pid"]).status() == psutil.STATUS_ZOMBIE:
            return None
        if abs(time.time() - content["time"]) >= _FRESH_SECONDS and not is_in_use(output):
            return None
        return Pace(**content["pace"])
    except (OSError, ValueError, KeyError, TypeError, psutil.Error):
        return None
