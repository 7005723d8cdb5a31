"""The one loop: it owns the schedule, the stopping and the history."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from drapsweep.solver.arrays import ComplexArray, RealArray, Window
from drapsweep.solver.model.problem import Problem
from drapsweep.solver.options import Options
from drapsweep.solver.projection.algorithms import Coefficients, ap, as_coefficients
from drapsweep.solver.projection.backends import Backend, backend_of
from drapsweep.solver.projection.explicit import ExplicitIterate, Step
from drapsweep.solver.projection.fused import FusedIterate
from drapsweep.solver.projection.scheme import Method

# Given the iteration (0 is the start) and the estimate on the pupil's window, in the unit of `Problem.scale`.
Watcher = Callable[[int, ComplexArray], None]

_FLOAT32_SCALES = (1e-9, 1e9)  # in a unit beyond these, a field needs more than float32's range


class Iterate(Protocol):
    """What a back end offers the loop."""

    window: Window
    estimate: ComplexArray  # P_χ(M*y) on the window; replaced by each step, never changed in place

    def advance(self, update: Coefficients | Step) -> float:
        """Take one step, and return the residual of the estimate from before it."""

    def residual(self) -> float:
        """‖|Mx| − √r‖ / ‖√r‖ for the present estimate x."""


@dataclass(frozen=True)
class Projected:
    """Where the projections ended."""

    field: ComplexArray  # N × N, in the data's unit
    residuals: RealArray  # of the start and after each step, the polish included
    iterations: int  # taken before the polish
    unpolished: ComplexArray  # the field then; the same object if nothing followed


def _whole_solve(problem: Problem, method: Method, start: ComplexArray, rng: np.random.Generator) -> Projected:
    instrument = problem.instrument
    field = method.bind()(
        problem.signal.copy(),
        optics=instrument.optics,
        pupil=instrument.pupil.copy(),
        diversity=instrument.diversity.copy(),
        start=start.copy(),
        iterations=method.options.iterations,
        rng=rng,
    )
    if np.shape(field) != start.shape:
        raise ValueError(f"the solver returned shape {np.shape(field)}, not a field of shape {start.shape}")
    field = np.asarray(field, complex)
    return Projected(field, np.array([problem.residual(field)]), 0, field)


def _first_iterate(backend: Backend, problem: Problem, options: Options, start: ComplexArray) -> Iterate:
    if backend is Backend.FUSED:
        return FusedIterate(problem, options, start / problem.scale)
    return ExplicitIterate(problem, options, start / problem.scale, reference=backend is Backend.REFERENCE)


def _whole_field(problem: Problem, iterate: Iterate) -> ComplexArray:
    """The estimate as N × N, in the data's unit."""
    lowest, highest = _FLOAT32_SCALES
    dtype = iterate.estimate.dtype if lowest < problem.scale < highest else complex
    field = np.zeros(problem.instrument.pupil.shape, dtype)
    field[iterate.window] = iterate.estimate
    field *= problem.scale
    return field


def project(
    problem: Problem, method: Method, start: ComplexArray, rng: np.random.Generator, watch: Watcher | None = None
) -> Projected:
    """Run the algorithm and then the polish, from y = M·start."""
    options = method.options
    backend = backend_of(method.scheme.kind, options)
    if backend is Backend.OWN:
        return _whole_solve(problem, method, start, rng)
    iterate = _first_iterate(backend, problem, options, start)
    pupil = problem.instrument.optics.window
    inside = np.s_[:, :] if iterate.window == pupil else pupil
    residuals: list[float] = []

    def take(update: Coefficients | Step) -> None:
        residuals.append(iterate.advance(update))
        if watch:
            watch(len(residuals), iterate.estimate[inside])

    if watch:
        watch(0, iterate.estimate[inside])
    algorithm = functools.partial(method.bind(), iterations=options.iterations, rng=rng)
    for k in range(options.iterations):
        before = iterate.estimate
        if method.scheme.kind == "step":
            take(functools.partial(algorithm, iteration=k))
        else:
            take(as_coefficients(algorithm(iteration=k)))
        if options.tolerance and np.linalg.norm(iterate.estimate - before) < options.tolerance * np.linalg.norm(before):
            break
    iterations = len(residuals)
    unpolished = _whole_field(problem, iterate)
    for _ in range(options.polish):
        take(ap())
    field = _whole_field(problem, iterate) if options.polish else unpolished
    return Projected(field, np.array([*residuals, iterate.residual()]), iterations, unpolished)
