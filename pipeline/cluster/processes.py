"""Workers as processes on this machine, replaced when they die. A queued job keeps its own in the same way.

Dask's nannies would do this, but one whose worker is killed while it starts never tries again, they import the
caller's script anew in every worker, and each opens a port.
"""

import contextlib
import os
import subprocess
import sys
import tempfile
import time
from typing import NamedTuple

from drapsweep.pipeline.errors import StudyError
from drapsweep.pipeline.worker.children import own_process_group, python_calling

SCHEDULER_GONE = 75  # a worker's exit status
_SERVE = "drapsweep.pipeline.cluster.servers:serve"
_THREAD_COUNTS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")
_STILLBORN_LIMIT = 10  # early deaths for each worker, while none connects
_EARLY_SECONDS = 120


class _Child(NamedTuple):
    process: subprocess.Popen[bytes]
    started: float


def family_of(worker: str) -> str:
    """From a worker's name."""
    return worker.rpartition(".")[0]


class Processes:
    """Keeps `count` workers running, each named after the `family`."""

    def __init__(self, address: str, key: str, count: int, family: str = "local") -> None:
        self._scratch = tempfile.TemporaryDirectory(prefix="drapsweep-", ignore_cleanup_errors=True)
        self._command = python_calling(_SERVE, address, family, self._scratch.name)
        self._key = key
        self._children = [self._start() for _ in range(count)]
        self._stillborn = 0
        self.has_lost_the_scheduler = False

    def _start(self) -> _Child:
        process = subprocess.Popen(
            self._command,
            stdin=subprocess.PIPE,
            stdout=2,  # what users' code prints must stay out of the tables
            env=os.environ | dict.fromkeys(_THREAD_COUNTS, "1"),
            **own_process_group(),  # Ctrl-C is for the driver, which saves first
        )
        assert process.stdin
        with contextlib.suppress(OSError), process.stdin:  # one that has died already is replaced
            process.stdin.write(self._key.encode())
        return _Child(process, time.monotonic())

    def tend(self, connected: set[str]) -> int:
        if connected:
            self._stillborn = 0
        for index, child in enumerate(self._children):
            status = child.process.poll()
            if status is None:
                continue
            if status == SCHEDULER_GONE:
                self.has_lost_the_scheduler = True
            if time.monotonic() < child.started + _EARLY_SECONDS:
                self._stillborn += 1
            if self._stillborn > _STILLBORN_LIMIT * len(self._children):
                raise StudyError(
                    f"The workers keep dying as they start ({sys.executable}, exit status {status}). "
                    "Check the free memory."
                )
            self._children[index] = self._start()
        return 0  # nothing here waits in a queue

    def cancel(self) -> None:
        for child in self._children:
            child.process.kill()
        for child in self._children:
            child.process.wait()
        self._scratch.cleanup()
