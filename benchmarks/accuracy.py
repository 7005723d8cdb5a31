"""A benchmark of the time and the accuracy of DRAP, DRAP with refinement, and the solvephase package's methods.

The stacks are the default ones, which follow the DRAP paper. solvephase is left out if it is not installed.
"""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from benchmarks import peers
from benchmarks.harness import make_simulator
from drapsweep.pipeline.report.tables.formats import Table
from drapsweep.solver.arrays import RealArray
from drapsweep.solver.method.definition import Method
from drapsweep.solver.model.problem import Problem
from drapsweep.solver.options import Options
from drapsweep.solver.projection.algorithms import drap
from drapsweep.solver.solve import solve

_STACKS = 8


def _solve_with_drap(original: Problem, refine: bool = False) -> RealArray:
    """Solve a problem with DRAP, and return the Zernike coefficients."""
    problem = Problem(original.instrument, original.images)  # a new Problem has no cached arrays from earlier solves
    return solve(problem, Method.from_algorithm(drap, Options(refine=refine))).zernike


def _solve_with_refinement(problem: Problem) -> RealArray:
    return _solve_with_drap(problem, refine=True)


def make_tables() -> Iterator[Table]:
    simulator = make_simulator()
    methods: dict[str, Callable[[Problem], RealArray]] = {
        "DRAP": _solve_with_drap,
        "DRAP with refinement": _solve_with_refinement,
    }
    if peers.is_installed("solvephase"):
        methods |= {
            f"solvephase, {name}": partial(peers.solve_with_solvephase, method=name)
            for name in ("auto", "gs+lm", "lm", "lbfgs")
        }
    _solve_with_refinement(simulator.stack(_STACKS).problem)  # an untimed solve, to fill the caches
    seconds = defaultdict(list)
    errors = defaultdict(list)
    for stack in map(simulator.stack, range(_STACKS)):
        for name, method in methods.items():
            began = time.perf_counter()
            zernike = method(stack.problem)
            seconds[name].append(time.perf_counter() - began)
            errors[name].append(stack.truth.phase_error(simulator.instrument, zernike))
    medians = {name: np.median(values) for name, values in seconds.items()}
    rows = [
        [
            name,
            f"{median:.2f}",
            f"{median / medians['DRAP with refinement']:.2f}",
            f"{np.median(errors[name]):.4f}",
            f"{np.max(errors[name]):.4f}",
        ]
        for name, median in medians.items()
    ]
    yield Table(
        f"Time and phase error from images to Zernike coefficients, on {_STACKS} stacks",
        ["method", "median time (s)", "time / DRAP with refinement", "median error (rad)", "largest error (rad)"],
        rows,
        1,
    )
