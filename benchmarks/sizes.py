"""A benchmark of how the time of a DRAP iteration grows with the image size N and the number of planes m."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from benchmarks.harness import make_drap_job, make_simulator, time_jobs
from benchmarks.textbook import run_textbook_drap
from drapsweep.pipeline.report.tables.formats import Table
from drapsweep.solver.model.problem import Problem

# The compiled kernel takes no prime factor above 13, so 272 = 16 · 17 uses scipy.fft.
_SIZES = (64, 128, 192, 200, 250, 256, 320, 384, 512, 1024, 272)
_REFERENCE = (256, 5)  # the size and the number of planes that the others are compared with
_CASES = [*((size, 5) for size in _SIZES), *((256, planes) for planes in (2, 10, 25)), (64, 10)]


def _make_problem(size: int, planes: int) -> Problem:
    defocus = np.linspace(-2, 2, planes).tolist()
    return make_simulator(f"optics.size={size}", f"diversity.defocus={defocus}").stack(0).problem


def _fft_cost(size: int, planes: int) -> float:
    """Return m·N²·log₂N, to which the number of operations in a stack's FFTs is about proportional."""
    return planes * size**2 * math.log2(size)


def make_tables() -> Iterator[Table]:
    reference = make_drap_job(_make_problem(*_REFERENCE))
    rows = []
    for size, planes in _CASES:
        problem = _make_problem(size, planes)
        steps = 20 if size * size * planes < 10**6 else 4
        relaxations = [0.45] * steps
        textbook = (partial(run_textbook_drap, problem, relaxations), steps)
        times = time_jobs({"drapsweep": make_drap_job(problem), "reference": reference, "numpy": textbook}, rounds=5)
        relative = times["drapsweep"] / _fft_cost(size, planes) / (times["reference"] / _fft_cost(*_REFERENCE))
        milliseconds = f"{1e3 * times['drapsweep']:.3f}"
        rows.append(
            [f"{planes} × {size}²", milliseconds, f"{relative:.2f}", f"{times['numpy'] / times['drapsweep']:.1f}"]
        )
    header = ["stack (m × N²)", "time (ms)", "time per m·N²·log₂N, relative to 5 × 256²", "textbook NumPy / drapsweep"]
    yield Table("Time of one iteration, by image size and number of planes", header, rows, label_columns=1)
