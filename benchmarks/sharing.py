"""A benchmark of sweeps whose runs start with the same steps, which drapsweep computes only once.

Each sweep is timed against a study of its longest setting alone. A ratio of 1 means that the other settings are free.
"""

import statistics
from collections.abc import Iterator

from benchmarks.study import measure_study
from drapsweep.pipeline.report.tables.formats import Table

_ROUNDS = 3
_CASES = {  # for each sweep: the setting of its longest run, and the number of trials of both studies
    "iterations=range(40,401,40)": ("iterations=400", "trials=30"),
    "budget=range(80,801,80)": ("budget=800", "trials=30"),
    "polish=range(0,101,10)": ("polish=100", "trials=50"),
    "refine=false,true": ("refine=true", "trials=50"),
}


def make_tables() -> Iterator[Table]:
    rows = []
    for sweep, (longest, trials) in _CASES.items():
        pairs = [
            [measure_study(each, trials, "cluster.workers=2") for each in (sweep, longest)] for _ in range(_ROUNDS)
        ]
        ratios = (
            [swept.solve_seconds / alone.solve_seconds for swept, alone in pairs],
            [swept.busy_seconds / alone.busy_seconds for swept, alone in pairs],
            [swept.usage.seconds / alone.usage.seconds for swept, alone in pairs],
        )
        rows.append([f"{sweep} {trials}", *(f"{statistics.median(each):.2f}" for each in ratios)])
    header = ["sweep", "sum of the runs' recorded seconds", "workers' busy time", "time of the command"]
    yield Table("The time of a sweep, divided by the time of its longest setting alone", header, rows, 1)
