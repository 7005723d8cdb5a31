"""Ten thousand real runs, to see whether a worker grows."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.harness import DRAPSWEEP, watched
from drapsweep.pipeline.report.tables.formats import Table


def tables() -> Iterator[Table]:
    with tempfile.TemporaryDirectory() as scratch:
        words = ["relaxation=range(0.2,0.95,0.1)", "trials=1250", "cluster.workers=2", f"output={scratch}"]
        seen = watched([*DRAPSWEEP, "run", *words], Path(scratch))
    tenths = np.array_split(seen.workers, 10)
    row = [f"{max(tenths[index]):.0f}" for index in (1, -1)]
    yield Table("A worker's peak MB over 10,000 runs", ["in the second tenth", "in the last"], [row], 0)
