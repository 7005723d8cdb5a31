"""Time and accuracy on the paper's stacks: DRAP, DRAP with refinement, and solvephase's methods."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from benchmarks import peers
from benchmarks.harness import simulator
from drapsweep.pipeline.report.tables.formats import Table
from drapsweep.solver.arrays import RealArray
from drapsweep.solver.model.problem import Problem
from drapsweep.solver.options import Options
from drapsweep.solver.projection.algorithms import drap
from drapsweep.solver.projection.scheme import Method, Scheme
from drapsweep.solver.solve import solve

_STACKS = 8


def _drap(given: Problem, refine: bool = False) -> RealArray:
    problem = Problem(given.instrument, given.images)  # with nothing left from an earlier solve
    return solve(problem, Method(Scheme.of(drap), options=Options(refine=refine))).zernike


def _refined(problem: Problem) -> RealArray:
    return _drap(problem, refine=True)


def tables() -> Iterator[Table]:
    made = simulator()
    methods: dict[str, Callable[[Problem], RealArray]] = {"DRAP": _drap, "DRAP with refinement": _refined}
    if peers.installed("solvephase"):
        methods |= {
            f"solvephase, {name}": partial(peers.solvephase_zernike, method=name)
            for name in ("auto", "gs+lm", "lm", "lbfgs")
        }
    _refined(made.stack(_STACKS).problem)  # makes the tables
    seconds = defaultdict(list)
    errors = defaultdict(list)
    for stack in map(made.stack, range(_STACKS)):
        for name, method in methods.items():
            began = time.perf_counter()
            zernike = method(stack.problem)
            seconds[name].append(time.perf_counter() - began)
            errors[name].append(stack.truth.phase_error(made.instrument, zernike))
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
        f"From images to coefficients, on {_STACKS} stacks",
        ["", "median s", "× DRAP with refinement", "median error", "worst"],
        rows,
        1,
    )
