"""Dask workers that run as processes on this machine, and are replaced when they die.

A queued job runs its workers in the same way. Dask's nannies could do this, but they have three drawbacks. A nanny
whose worker is killed while it starts never tries again. Nannies import the caller's script anew in every worker. And
each nanny opens a port.
"""

import contextlib
import os
import subprocess
import sys
import tempfile
import time
from typing import NamedTuple

from drapsweep.pipeline.errors import StudyError
from drapsweep.pipeline.worker.child_processes import own_process_group, python_command

SCHEDULER_GONE = 75  # the exit status of a worker that has lost its scheduler, or cannot reach it
_SERVE = "drapsweep.pipeline.cluster.servers:serve"
_THREAD_COUNT_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")
_STARTUP_FAILURE_LIMIT = 10  # the early deaths allowed for each worker, while no worker is connected
_EARLY_SECONDS = 120  # a death counts as early within this time of the worker's start


class _StartedWorker(NamedTuple):
    """A worker's process, and the `time.monotonic` at which it was started."""

    process: subprocess.Popen[bytes]
    started: float


def worker_group(worker: str) -> str:
    """Return the GROUP of a worker's name "GROUP.PID", which is "local" or the name of a queued job."""
    return worker.rpartition(".")[0]


class WorkerProcesses:
    """A manager that keeps `count` worker processes running, and connects them to the scheduler at `address`.

    `key` is the study's TLS key. Each worker is named "GROUP.PID".
    """

    def __init__(self, address: str, key: str, count: int, group: str = "local") -> None:
        self._scratch = tempfile.TemporaryDirectory(prefix="drapsweep-", ignore_cleanup_errors=True)
        self._command = python_command(_SERVE, address, group, self._scratch.name)
        self._key = key
        self._children = [self._start() for _ in range(count)]
        self._startup_failures = 0
        self.has_lost_the_scheduler = False

    def _start(self) -> _StartedWorker:
        process = subprocess.Popen(
            self._command,
            stdin=subprocess.PIPE,
            stdout=2,  # what users' code prints goes to standard error, to keep it out of the tables
            env=os.environ | dict.fromkeys(_THREAD_COUNT_VARIABLES, "1"),
            **own_process_group(),  # only the driver should get Ctrl-C, so that it can save first
        )
        assert process.stdin
        with contextlib.suppress(OSError), process.stdin:  # if the worker has already died, it is replaced later
            process.stdin.write(self._key.encode())
        return _StartedWorker(process, time.monotonic())

    def maintain(self, connected: set[str]) -> int:
        """Replace the workers that have died. Raise StudyError if they keep dying before any of them connects.

        `connected` holds the names of the workers that are connected to the scheduler.
        """
        if connected:
            self._startup_failures = 0
        for index, child in enumerate(self._children):
            status = child.process.poll()
            if status is None:
                continue
            if status == SCHEDULER_GONE:
                self.has_lost_the_scheduler = True
            if time.monotonic() < child.started + _EARLY_SECONDS:
                self._startup_failures += 1
            if self._startup_failures > _STARTUP_FAILURE_LIMIT * len(self._children):
                raise StudyError(
                    f"The workers keep dying as they start ({sys.executable}, exit status {status}). "
                    "Check the free memory."
                )
            self._children[index] = self._start()
        return 0  # the number of jobs that wait in a queue, of which there are none here

    def cancel(self) -> None:
        """Kill all the workers, and delete their scratch folder."""
        for child in self._children:
            child.process.kill()
        for child in self._children:
            child.process.wait()
        self._scratch.cleanup()
