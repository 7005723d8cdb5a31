"""A benchmark of how long `plan` takes, and how long `run` takes to store its first result, with real solves."""

import os
import statistics
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.harness import DRAPSWEEP, watch_command
from drapsweep.pipeline.report.tables.formats import Table

_ROUNDS = 3
_CASES = {
    "study=paper": "study=paper",
    "a million runs in 100 cells": (
        "algorithm=raar,drap relaxation=range(0.1,1.05,0.1) noise.snr_db=0,10,20,30,40 trials=10000"
    ),
    "a million runs in 10,000 conditions": (
        "wavefront.rms=range(0.01,1.005,0.01) noise.snr_db=range(0,50,0.5) trials=100"
    ),
}


def _time_start_up(arguments: list[str]) -> list[float]:
    """Return the seconds that `plan` takes, and those to the first result with an empty and a filled kernel cache."""
    with tempfile.TemporaryDirectory() as scratch:
        environment = os.environ | {"NUMBA_CACHE_DIR": f"{scratch}/cache"}
        times = [watch_command([*DRAPSWEEP, "plan", *arguments]).seconds]
        for output in (Path(scratch, "cold"), Path(scratch, "warm")):
            command = [*DRAPSWEEP, "run", *arguments, "cluster.workers=2", f"output={output}"]
            times.append(watch_command(command, output, environment, stop_at_first_result=True).first_result_seconds)
    return times


def make_tables() -> Iterator[Table]:
    rows = []
    for name, case in _CASES.items():
        rounds = [_time_start_up(case.split()) for _ in range(_ROUNDS)]
        rows.append([name, *(f"{statistics.median(each):.1f}" for each in zip(*rounds, strict=True))])
    header = ["study", "plan (s)", "first result, compiling the kernel (s)", "first result, kernel cached (s)"]
    yield Table("Time that plan takes, and time until run has stored its first result", header, rows, 1)
