"""How long a study takes to begin, with real solves."""

import os
import statistics
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.harness import DRAPSWEEP, watched
from drapsweep.pipeline.report.tables.formats import Table

_ROUNDS = 3
_CASES = {
    "study=paper": "study=paper",
    "a million runs: 100 cells": "algorithm=raar,drap relaxation=range(0.1,1.05,0.1) noise.snr_db=0,10,20,30,40 "
    "trials=10000",
    "a million runs: 10,000 conditions": "wavefront.rms=range(0.01,1.005,0.01) noise.snr_db=range(0,50,0.5) trials=100",
}


def _round(words: list[str]) -> list[float]:
    with tempfile.TemporaryDirectory() as scratch:
        environment = os.environ | {"NUMBA_CACHE_DIR": f"{scratch}/cache"}
        times = [watched([*DRAPSWEEP, "plan", *words]).seconds]
        for output in (Path(scratch, "cold"), Path(scratch, "warm")):
            command = [*DRAPSWEEP, "run", *words, "cluster.workers=2", f"output={output}"]
            times.append(watched(command, output, environment, whole=False).first_result)
    return times


def tables() -> Iterator[Table]:
    rows = []
    for name, case in _CASES.items():
        rounds = [_round(case.split()) for _ in range(_ROUNDS)]
        rows.append([name, *(f"{statistics.median(each):.1f}" for each in zip(*rounds, strict=True))])
    header = ["", "plan", "first stored result, compiling", "with the kernel in its cache"]
    yield Table("Seconds to begin", header, rows, 1)
