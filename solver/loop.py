"""The one loop: it owns the schedule, the stopping and the history."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from drapsweep.solver.algorithms import Coefficients, ap
from drapsweep.solver.arrays import ComplexArray, RealArray
from drapsweep.solver.backends.explicit import ExplicitIterate, Step
from drapsweep.solver.backends.fused import FusedIterate
from drapsweep.solver.method import Method
from drapsweep.solver.problem import Problem
from drapsweep.solver.propagator import Window

# Given the iteration (0 is the start) and the estimate on the pupil's window, in the unit of `Problem.scale`.
Watcher = Callable[[int, ComplexArray], None]


class Iterate(Protocol):
    """What a back end offers the loop."""

    window: Window
    estimate: ComplexArray  # P_χ(M*y) on the window; replaced by each step, never changed in place

    def advance(self, update: Coefficients | Step) -> float:
        """Take one step, and return the residual of the estimate from before it."""

    def residual(self) -> float:
        """‖|Mx| − √r‖ / ‖√r‖ for the present estimate x."""


@dataclass(frozen=True)
class Solution:
    field: ComplexArray  # N × N, in the data's unit
    residuals: RealArray  # of the start and after each step, the polish included
    iterations: int  # taken before the polish


def as_coefficients(given: Any) -> Coefficients:
    try:
        return Coefficients(**given) if isinstance(given, dict) else Coefficients(*map(float, given))
    except (TypeError, ValueError):
        raise ValueError(f"the algorithm returned {given!r}, not the five numbers (e, a, b, c, d)") from None


def _whole_solve(problem: Problem, method: Method, start: ComplexArray, rng: np.random.Generator) -> Solution:
    instrument = problem.instrument
    field = method.scheme.bind(method.parameters)(
        problem.images.copy(),
        optics=instrument.optics,
        pupil=instrument.pupil.copy(),
        diversity=instrument.diversity.copy(),
        start=start.copy(),
        iterations=method.iterations,
        rng=rng,
    )
    if np.shape(field) != start.shape:
        raise ValueError(f"the solver returned shape {np.shape(field)}, not a field of shape {start.shape}")
    field = np.asarray(field, complex)
    return Solution(field, np.array([problem.residual(field)]), 0)


def solve(
    problem: Problem, method: Method, start: ComplexArray, rng: np.random.Generator, watch: Watcher | None = None
) -> Solution:
    """Run the method from y = M·start."""
    kind = method.scheme.kind
    if kind == "solver":
        return _whole_solve(problem, method, start, rng)
    fused = method.backend == "auto" and kind == "coefficients" and method.constraint != "lifted" and not method.epsilon
    iterate: Iterate = (FusedIterate if fused else ExplicitIterate)(problem, method, start / problem.scale)
    pupil = problem.instrument.optics.window
    inside = (slice(None),) * 2 if iterate.window == pupil else pupil
    residuals: list[float] = []

    def take(update: Coefficients | Step) -> None:
        residuals.append(iterate.advance(update))
        if watch:
            watch(len(residuals), iterate.estimate[inside])

    if watch:
        watch(0, iterate.estimate[inside])
    algorithm = functools.partial(method.scheme.bind(method.parameters), iterations=method.iterations, rng=rng)
    for k in range(method.iterations):
        before = iterate.estimate
        take(functools.partial(algorithm, iteration=k) if kind == "step" else as_coefficients(algorithm(iteration=k)))
        if method.tolerance and np.linalg.norm(iterate.estimate - before) < method.tolerance * np.linalg.norm(before):
            break
    iterations = len(residuals)
    for _ in range(method.polish):
        take(ap())
    # Only units far from 1 need more than float32's range.
    field = np.zeros(start.shape, iterate.estimate.dtype if 1e-9 < problem.scale < 1e9 else complex)
    field[iterate.window] = iterate.estimate
    field *= problem.scale
    return Solution(field, np.array([*residuals, iterate.residual()]), iterations)
