"""How an iteration's cost grows with the image size and the number of planes."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from benchmarks.harness import drap_job, seconds_each, simulator
from benchmarks.textbook import textbook_drap
from drapsweep.pipeline.summary.formats import Table

_CASES = [*((size, 5) for size in (64, 128, 256, 512, 1024, 240)), *((256, planes) for planes in (2, 10, 25))]


def tables() -> Iterator[Table]:
    rows = []
    for size, planes in _CASES:
        problem = (
            simulator(f"optics.size={size}", f"diversity.defocus={np.linspace(-2, 2, planes).tolist()}")
            .stack(0)
            .problem
        )
        steps = 20 if size * size * planes < 10**6 else 8
        times = seconds_each(
            {"ours": drap_job(problem), "numpy": (partial(textbook_drap, problem, [0.45] * steps), steps)}, 3
        )
        unit = 1e9 * times["ours"] / (planes * size**2 * math.log2(size))
        rows.append(
            [
                f"{planes} × {size} × {size}",
                f"{1e3 * times['ours']:.3f}",
                f"{unit:.2f}",
                f"{times['numpy'] / times['ours']:.1f}",
            ]
        )
    yield Table(
        "Sizes and planes", ["stack", "ms an iteration", "ns / (m·N²·log₂N)", "textbook NumPy, × drapsweep"], rows, 1
    )
