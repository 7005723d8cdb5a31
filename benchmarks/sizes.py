"""How an iteration's cost grows with the image size and the number of planes."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from benchmarks.harness import drap_job, seconds_each, simulator
from benchmarks.textbook import textbook_drap
from drapsweep.pipeline.report.tables.formats import Table
from drapsweep.solver.model.problem import Problem

_SIZES = (64, 128, 192, 200, 250, 256, 320, 384, 512, 1024, 272)
_USUAL = (256, 5)
_CASES = [*((size, 5) for size in _SIZES), *((256, planes) for planes in (2, 10, 25)), (64, 10)]


def _problem(size: int, planes: int) -> Problem:
    defocus = np.linspace(-2, 2, planes).tolist()
    return simulator(f"optics.size={size}", f"diversity.defocus={defocus}").stack(0).problem


def _operations(size: int, planes: int) -> float:
    return planes * size**2 * math.log2(size)


def tables() -> Iterator[Table]:
    usual = drap_job(_problem(*_USUAL))
    rows = []
    for size, planes in _CASES:
        problem = _problem(size, planes)
        steps = 20 if size * size * planes < 10**6 else 4
        textbook = partial(textbook_drap, problem, [0.45] * steps), steps
        times = seconds_each({"ours": drap_job(problem), "usual": usual, "numpy": textbook}, 5)
        relative = times["ours"] / _operations(size, planes) / (times["usual"] / _operations(*_USUAL))
        ours = f"{1e3 * times['ours']:.3f}"
        rows.append([f"{planes} × {size}²", ours, f"{relative:.2f}", f"{times['numpy'] / times['ours']:.1f}"])
    header = ["stack", "ms an iteration", "over 5 × 256², by m·N²·log₂N", "textbook NumPy, × drapsweep"]
    yield Table("Sizes and planes", header, rows, 1)
