"""Sweeps whose runs begin alike, over their longest member alone."""

import statistics
from collections.abc import Iterator

from benchmarks.study import spent_on
from drapsweep.pipeline.report.tables.formats import Table

_ROUNDS = 3
_CASES = {  # the sweep, its longest member, and what both have
    "iterations=range(40,401,40)": ("iterations=400", "trials=30"),
    "budget=range(80,801,80)": ("budget=800", "trials=30"),
    "polish=range(0,101,10)": ("polish=100", "trials=50"),
    "refine=false,true": ("refine=true", "trials=50"),
}


def tables() -> Iterator[Table]:
    rows = []
    for sweep, (longest, both) in _CASES.items():
        pairs = [[spent_on(each, both, "cluster.workers=2") for each in (sweep, longest)] for _ in range(_ROUNDS)]
        ratios = (
            [swept.solving / alone.solving for swept, alone in pairs],
            [swept.busy / alone.busy for swept, alone in pairs],
            [swept.seen.seconds / alone.seen.seconds for swept, alone in pairs],
        )
        rows.append([f"{sweep} {both}", *(f"{statistics.median(each):.2f}" for each in ratios)])
    header = ["", "the runs' seconds", "the workers' time", "the command's time"]
    yield Table("A sweep over its longest member", header, rows, 1)
