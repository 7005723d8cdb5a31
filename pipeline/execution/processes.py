"""Workers as processes on this machine, replaced when they die.

Dask's nannies would do this, but one whose worker is killed while it starts never tries again, and they import the
caller's script anew in every worker.
"""

import asyncio
import logging
import os
import subprocess
import sys
import tempfile

import dask
from distributed import Worker

from drapsweep.pipeline.execution.errors import StudyError
from drapsweep.pipeline.worker.children import end_with_parent, python_calling

_THREAD_COUNTS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")
_STILLBORN_LIMIT = 10  # deaths for each worker, while none connects
DASK_SETTINGS = {
    "distributed.scheduler.allowed-failures": 0,  # the driver finds out itself which run kills workers
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.tick.limit": "1h",
    "distributed.admin.large-graph-warning-threshold": "1GB",
}


def serve(address: str, scratch: str) -> None:
    """The child: one single-threaded worker. Nothing here can be spilled, so a memory limit would only stall it."""

    async def work() -> None:
        loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
        async with Worker(address, nthreads=1, memory_limit=0, local_directory=scratch, **loopback) as worker:  # type: ignore[arg-type]
            await worker.finished()

    end_with_parent()
    dask.config.set(DASK_SETTINGS)
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    asyncio.run(work())


class Processes:
    """Keeps `count` workers running."""

    def __init__(self, address: str, count: int) -> None:
        self._address = address
        self._scratch = tempfile.TemporaryDirectory(prefix="drapsweep-", ignore_cleanup_errors=True)
        self._children = [self._start() for _ in range(count)]
        self._stillborn = 0

    def _start(self) -> subprocess.Popen[bytes]:
        return subprocess.Popen(
            python_calling(serve, self._address, self._scratch.name),
            stdin=subprocess.PIPE,
            stdout=2,  # what users' code prints must stay out of the tables
            env=os.environ | dict.fromkeys(_THREAD_COUNTS, "1"),
            start_new_session=True,  # Ctrl-C is for the driver, which saves first
        )

    def tend(self, connected: set[str]) -> int:
        if connected:
            self._stillborn = 0
        for index, child in enumerate(self._children):
            if child.poll() is not None:
                child.communicate()
                self._stillborn += 1
                if self._stillborn > _STILLBORN_LIMIT * len(self._children):
                    raise StudyError(
                        f"The workers keep dying as they start ({sys.executable}, exit status {child.returncode}). "
                        "Check the free memory."
                    )
                self._children[index] = self._start()
        return 0  # nothing here waits in a queue

    def cancel(self) -> None:
        for child in self._children:
            child.kill()
        for child in self._children:
            child.communicate()
        self._scratch.cleanup()
