"""A thousand Dask workers and more on loopback, whose solves only sleep, so that the driver's limit shows.

The scheduler, the key, the driver and the store are a study's own. Only the workers differ: many share a process.
"""

import asyncio
import gc
import json
import logging
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from typing import NamedTuple
from unittest import mock

import psutil

from benchmarks.scale import CELLS, SWEEP, random_records
from drapsweep.pipeline.worker.batch import Batch, OnBegin, Outcome, keep_freed_memory
from drapsweep.pipeline.worker.children import python_calling

WORKERS = (1000, 1500)
_RUN_SECONDS = 0.11  # of the paper's setting
_RUNS_A_SLEEP = 20
_RUNS = 3_000_000  # five and a half minutes on a thousand workers
_WORKERS_A_PROCESS = 250
_SOFT_LIMIT = 1024  # open files


class Measured(NamedTuple):
    busy: float  # the share of the workers' time
    rate: float  # runs a second
    peak: float  # MB, of the driver with its scheduler
    cores: tuple[float, float, float]  # used by those two, idle, and taken from a virtual machine by its host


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
        gc.freeze()  # or each collection would visit all the workers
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


def drive(workers: int, output: str, runs: int) -> Measured:
    """The clock runs from when all workers are up until the last result is saved."""
    from drapsweep.pipeline.config.study import load_study
    from drapsweep.pipeline.execution.session import open_session

    resource.setrlimit(resource.RLIMIT_NOFILE, (_SOFT_LIMIT, resource.getrlimit(resource.RLIMIT_NOFILE)[1]))
    study = load_study([*SWEEP, f"trials={runs // CELLS}", f"output={output}"])
    object.__setattr__(study.cluster, "workers", workers)  # more than the key allows on one machine
    with mock.patch("drapsweep.pipeline.cluster.pools.Processes", _Crowd), open_session(study) as session:
        while session._connect().tend().workers < workers:
            time.sleep(1)
        began = time.perf_counter()
        own = time.process_time()
        machine = psutil.cpu_times()
        session.compute(session.wanted, "benchmarks.crowd:sleeping")
        seconds = time.perf_counter() - began
        own = time.process_time() - own
        idle = psutil.cpu_times().idle - machine.idle
        stolen = psutil.cpu_times().steal - machine.steal
    invocation = session.results.invocation
    return Measured(
        busy=invocation.worker_seconds / (workers * seconds),
        rate=invocation.runs / seconds,
        peak=resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6,
        cores=(own / seconds, idle / seconds, stolen / seconds),
    )


def measured(workers: int, runs: int = _RUNS) -> Measured:
    """In a process of its own, for the peak."""
    with tempfile.TemporaryDirectory() as scratch:
        command = [sys.executable, "-m", "benchmarks.crowd", str(workers), scratch, str(runs)]
        return Measured(*json.loads(subprocess.check_output(command)))


def tables() -> Iterator[object]:
    from drapsweep.pipeline.report.tables.formats import Table  # workers import this module, and need no pandas

    rows = []
    for workers in WORKERS:
        found = measured(workers)
        cores = [f"{each:.2f}" for each in found.cores]
        rows.append([f"{workers:,}", f"{found.busy:.1%}", f"{found.rate:,.0f}", f"{found.peak:.0f}", *cores])
    header = ["workers", "busy", "runs/s", "driver's peak MB", "its cores", "idle cores", "stolen cores"]
    yield Table(f"{_RUNS:,} runs on many workers", header, rows, 1)


if __name__ == "__main__":
    print(json.dumps(drive(int(sys.argv[1]), sys.argv[2], int(sys.argv[3]))))
