"""A benchmark of how many workers one driver can keep busy.

It starts a thousand or more Dask workers on loopback. Their solves only sleep, so that the driver is the bottleneck.
The scheduler, the TLS key, the driver and the store are those of a real study. Only the workers differ, in that many of
them share a process.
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

from benchmarks.scale import CELLS, SWEEP, make_random_records
from drapsweep.pipeline.worker.batch import Batch, BatchOutcome, OnBegin, keep_freed_memory
from drapsweep.pipeline.worker.child_processes import python_command

WORKER_COUNTS = (1000, 1500)
_RUN_SECONDS = 0.11  # the time of a real run with the paper's settings
_RUNS_PER_SLEEP = 20
_RUNS = 3_000_000  # these take five and a half minutes on a thousand workers
_WORKERS_PER_PROCESS = 250
_OPEN_FILE_LIMIT = 1024  # the driver's soft limit on open files when it starts


class Throughput(NamedTuple):
    """The measurements of one study on many workers."""

    busy_share: float  # the share of the workers' time that they spent on runs
    runs_per_second: float
    peak_mb: float  # the peak resident memory of the process that holds the driver and the scheduler
    # The mean numbers of cores that were used by that process, idle, and taken from a virtual machine by its host.
    cores: tuple[float, float, float]


def solve_by_sleeping(batch: Batch, on_begin: OnBegin) -> BatchOutcome:
    """Sleep for as long as the batch's runs would take, and return random records.

    Only the sleep is reported as the worker's busy time.
    """
    outcome = make_random_records(batch, on_begin)
    outcome.seconds = _RUN_SECONDS * outcome.count
    for index in range(0, outcome.count, _RUNS_PER_SLEEP):
        on_begin(index)
        time.sleep(_RUN_SECONDS * min(_RUNS_PER_SLEEP, outcome.count - index))
    return outcome


def run_workers(address: str, name_prefix: str, count: str, scratch: str) -> None:
    """Run `count` workers in this process until the first of them closes. Read the TLS key from standard input.

    The arguments are strings, because they come from the command line.
    """
    import dask

    from drapsweep.pipeline.cluster.servers import DASK_SETTINGS, make_worker

    async def work() -> None:
        workers = [await make_worker(address, key, f"{name_prefix}.{number}", scratch) for number in range(int(count))]
        for worker in workers:
            # Each monitor would count the open files of all the workers in the process.
            worker.periodic_callbacks["monitor"].stop()
        gc.freeze()  # otherwise each garbage collection would visit all the workers
        await workers[0].finished()

    key = sys.stdin.read()
    keep_freed_memory()
    dask.config.set(DASK_SETTINGS | {"distributed.worker.use-file-locking": False})
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    asyncio.run(work())


class _SharedWorkerProcesses:
    """A replacement for `WorkerProcesses` that runs many workers in each process, and never restarts one."""

    def __init__(self, address: str, key: str, count: int) -> None:
        self._scratch = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
        self._children = []
        for first in range(0, count, _WORKERS_PER_PROCESS):
            count_in_process = str(min(_WORKERS_PER_PROCESS, count - first))
            command = python_command(
                "benchmarks.crowd:run_workers", address, str(first), count_in_process, self._scratch.name
            )
            child = subprocess.Popen(command, stdin=subprocess.PIPE, text=True)
            assert child.stdin
            with child.stdin:
                child.stdin.write(key)
            self._children.append(child)

    def maintain(self, connected: set[str]) -> int:
        return 0

    def cancel(self) -> None:
        for child in self._children:
            child.kill()
            child.wait()
        self._scratch.cleanup()


def run_driver(workers: int, output: str, runs: int) -> Throughput:
    """Run a study on sleeping workers, with this process as its driver, and measure it.

    The time is counted from when all workers have connected until the last result is saved.
    """
    from drapsweep.pipeline.config.study import load_study
    from drapsweep.pipeline.execution.session import open_session

    resource.setrlimit(resource.RLIMIT_NOFILE, (_OPEN_FILE_LIMIT, resource.getrlimit(resource.RLIMIT_NOFILE)[1]))
    study = load_study([*SWEEP, f"trials={runs // CELLS}", f"output={output}"])
    # Set the frozen field directly, because `cluster.workers` does not accept so many workers on one machine.
    object.__setattr__(study.cluster, "workers", workers)
    with (
        mock.patch("drapsweep.pipeline.cluster.pools.WorkerProcesses", _SharedWorkerProcesses),
        open_session(study) as session,
    ):
        while session._connect().maintain().workers < workers:
            time.sleep(1)
        began = time.perf_counter()
        cpu_began = time.process_time()
        machine_times = psutil.cpu_times()
        session.compute(session.wanted, "benchmarks.crowd:solve_by_sleeping")
        seconds = time.perf_counter() - began
        cpu_seconds = time.process_time() - cpu_began
        idle = psutil.cpu_times().idle - machine_times.idle
        stolen = psutil.cpu_times().steal - machine_times.steal
    invocation = session.results.invocation
    return Throughput(
        busy_share=invocation.worker_seconds / (workers * seconds),
        runs_per_second=invocation.runs / seconds,
        peak_mb=resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6,
        cores=(cpu_seconds / seconds, idle / seconds, stolen / seconds),
    )


def _measure_in_subprocess(workers: int, runs: int = _RUNS) -> Throughput:
    """Call `run_driver` in a new process, so that the peak memory is that of this study alone."""
    with tempfile.TemporaryDirectory() as scratch:
        command = [sys.executable, "-m", "benchmarks.crowd", str(workers), scratch, str(runs)]
        return Throughput(*json.loads(subprocess.check_output(command)))


def make_tables() -> Iterator[object]:
    # Imported here, because the workers import this module and should not load pandas.
    from drapsweep.pipeline.report.tables.formats import Table

    rows = []
    for workers in WORKER_COUNTS:
        throughput = _measure_in_subprocess(workers)
        cores = [f"{each:.2f}" for each in throughput.cores]
        rows.append(
            [
                f"{workers:,}",
                f"{throughput.busy_share:.1%}",
                f"{throughput.runs_per_second:,.0f}",
                f"{throughput.peak_mb:.0f}",
                *cores,
            ]
        )
    header = [
        "workers",
        "busy share of the workers' time",
        "runs/s",
        "driver's peak memory (MB)",
        "cores used by the driver",
        "idle cores",
        "cores taken by the host",
    ]
    note = "The driver's figures include the scheduler, which runs in the same process."
    yield Table(f"{_RUNS:,} runs on many workers", header, rows, 1, note)


if __name__ == "__main__":
    print(json.dumps(run_driver(int(sys.argv[1]), sys.argv[2], int(sys.argv[3]))))
