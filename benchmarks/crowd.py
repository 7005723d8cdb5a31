"""A thousand Dask workers and more on loopback, whose solves only sleep, so that the driver's limit shows.

The scheduler, the key, the driver and the store are a study's own. Only the workers differ: many share a process.
"""

import asyncio
import json
import logging
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from unittest import mock

import psutil

from benchmarks.scale import random_records
from drapsweep.pipeline.worker.batch import Batch, OnBegin, Outcome, keep_freed_memory
from drapsweep.pipeline.worker.children import python_calling

WORKERS = (250, 1000, 2000, 3000)
_RUN_SECONDS = 0.11  # of the paper's setting
_RUNS_A_SLEEP = 20
_STUDY_SECONDS = 180  # that each worker has to solve for
_WORKERS_A_PROCESS = 250
_SOFT_LIMIT = 1024  # open files
_SWEEP = ["algorithm=raar,drap", "relaxation=range(0.1,1.05,0.1)", "noise.snr_db=0,10,20,30,40"]
_CELLS = 100


def sleeping(batch: Batch, on_begin: OnBegin) -> Outcome:
    """Only the sleep counts as busy."""
    outcome = random_records(batch, on_begin)
    outcome.seconds = _RUN_SECONDS * outcome.count
    for place in range(0, outcome.count, _RUNS_A_SLEEP):
        on_begin(place)
        time.sleep(_RUN_SECONDS * min(_RUNS_A_SLEEP, outcome.count - place))
    return outcome


def serve(address: str, family: str, count: str, scratch: str) -> None:
    import dask

    from drapsweep.pipeline.cluster.servers import DASK_SETTINGS, worker_for

    async def work() -> None:
        workers = [await worker_for(address, key, f"{family}.{number}", scratch) for number in range(int(count))]
        for worker in workers:
            worker.periodic_callbacks["monitor"].stop()  # each would count the open files of all the others
        await workers[0].finished()

    key = sys.stdin.read()
    keep_freed_memory()
    dask.config.set(DASK_SETTINGS | {"distributed.worker.use-file-locking": False})
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    asyncio.run(work())


class _Crowd:
    """In the place of `Processes`."""

    def __init__(self, address: str, key: str, count: int) -> None:
        self._scratch = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
        self._children = []
        for first in range(0, count, _WORKERS_A_PROCESS):
            share = str(min(_WORKERS_A_PROCESS, count - first))
            command = python_calling("benchmarks.crowd:serve", address, str(first), share, self._scratch.name)
            child = subprocess.Popen(command, stdin=subprocess.PIPE, text=True)
            assert child.stdin
            with child.stdin:
                child.stdin.write(key)
            self._children.append(child)

    def tend(self, connected: set[str]) -> int:
        return 0

    def cancel(self) -> None:
        for child in self._children:
            child.kill()
            child.wait()
        self._scratch.cleanup()


def drive(workers: int, output: str, seconds: float) -> dict[str, float]:
    """The clock runs from when all workers are up until the last result is saved."""
    from drapsweep.pipeline.config.study import load_study
    from drapsweep.pipeline.execution.session import open_session

    resource.setrlimit(resource.RLIMIT_NOFILE, (_SOFT_LIMIT, resource.getrlimit(resource.RLIMIT_NOFILE)[1]))
    study = load_study([*_SWEEP, f"trials={round(workers * seconds / _RUN_SECONDS / _CELLS)}", f"output={output}"])
    object.__setattr__(study.cluster, "workers", workers)  # more than any one machine should have
    with mock.patch("drapsweep.pipeline.cluster.pools.Processes", _Crowd), open_session(study) as session:
        while session._connect().tend().workers < workers:
            time.sleep(1)
        began = time.perf_counter()
        cpu = time.process_time()
        idle = psutil.cpu_times().idle
        session.compute(session.wanted, "benchmarks.crowd:sleeping")
        elapsed = time.perf_counter() - began
        return {
            "runs": session.results.invocation.runs,
            "seconds": elapsed,
            "busy": session.results.invocation.worker_seconds / (workers * elapsed),
            "cores": (time.process_time() - cpu) / elapsed,
            "idle cores": (psutil.cpu_times().idle - idle) / elapsed,
            "peak": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6,
        }


def measured(workers: int, seconds: float = _STUDY_SECONDS) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as scratch:
        command = [sys.executable, "-m", "benchmarks.crowd", str(workers), scratch, str(seconds)]
        return dict(json.loads(subprocess.check_output(command)))


def tables() -> Iterator[object]:
    from drapsweep.pipeline.summary.formats import Table  # workers import this module, and need no pandas

    rows = []
    for workers in WORKERS:
        found = measured(workers)
        rate = found["runs"] / found["seconds"]
        cores = [f"{found[name]:.2f}" for name in ("cores", "idle cores")]
        rows.append([f"{workers:,}", f"{found['busy']:.1%}", f"{rate:,.0f}", f"{found['peak']:.0f}", *cores])
    header = ["workers", "busy", "runs/s", "driver's peak MB", "its cores", "idle cores"]
    yield Table("Many workers", header, rows, 1)


if __name__ == "__main__":
    print(json.dumps(drive(int(sys.argv[1]), sys.argv[2], float(sys.argv[3]))))
