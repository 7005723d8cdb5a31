"""A check of whether a worker's memory grows during a study of 10,000 real runs."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.harness import DRAPSWEEP, watch_command
from drapsweep.pipeline.report.tables.formats import Table


def make_tables() -> Iterator[Table]:
    with tempfile.TemporaryDirectory() as scratch:
        arguments = ["relaxation=range(0.2,0.95,0.1)", "trials=1250", "cluster.workers=2", f"output={scratch}"]
        usage = watch_command([*DRAPSWEEP, "run", *arguments], Path(scratch))
    tenths = np.array_split(usage.worker_mb, 10)
    row = [f"{max(tenths[index]):.0f}" for index in (1, -1)]
    header = ["in the second tenth of the study (MB)", "in the last tenth (MB)"]
    yield Table("Peak memory of the largest worker during 10,000 runs", header, [row], 0)
