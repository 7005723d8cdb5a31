"""The solve of one stack of images with one method, which is an algorithm with its parameters and options.

A solve has three stages. First the projections estimate the pupil field: the algorithm takes its steps, and a polish of
alternating projection follows. Then smoothing fits Zernike terms to the field's phase. Last, an optional refinement
maximises the likelihood of the images.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from drapsweep.solver.arrays import ComplexArray, RealArray
from drapsweep.solver.errors import require_finite
from drapsweep.solver.kernel import clock
from drapsweep.solver.model.instrument import Instrument
from drapsweep.solver.model.problem import Problem
from drapsweep.solver.options import Options
from drapsweep.solver.phase.coefficients import fit_coefficients
from drapsweep.solver.projection.loop import start_projection
from drapsweep.solver.projection.meter import charge_inner_solve
from drapsweep.solver.projection.run_types import ProjectionResult, Watcher
from drapsweep.solver.projection.scheme import Method
from drapsweep.solver.projection.warmup import warm_up

if TYPE_CHECKING:
    from drapsweep.solver.likelihood.result import RefinementResult


@dataclass(frozen=True, eq=False)
class SmoothedField:
    """A field with the Zernike coefficients of its phase, which are fitted on first use."""

    instrument: Instrument
    field: ComplexArray

    @cached_property
    def zernike(self) -> RealArray:
        return fit_coefficients(self.instrument, self.field)


@dataclass(frozen=True, eq=False)
class Solution:
    """The final estimate of a solve, with the results of the stages that led to it."""

    field: ComplexArray  # N × N; its unit is the square root of the images' unit
    zernike: RealArray  # Fringe terms 1 to 37 of the field's phase, in radians RMS
    projected: ProjectionResult
    projected_zernike: RealArray  # the same terms before the refinement
    unpolished: SmoothedField  # the estimate before the polish
    refined: "RefinementResult | None"
    seconds: float  # the time for the projections and the refinement, without loading the kernel or smoothing

    @property
    def transforms(self) -> float:
        """The cost of the projections and the refinement, or NaN if it cannot be known.

        The unit is one application of the propagator M, or of its adjoint, to the whole stack.
        """
        refining = self.refined.transforms if self.refined else 0
        return float(self.projected.costs[-1]) + refining


class Solver:
    """A solve in progress, which can serve several methods that share their first steps.

    For example, after a solve with `iterations=50`, a solve with `iterations=80` takes only 30 more steps of the
    algorithm. `can_continue_to` says which options can follow.
    """

    def __init__(
        self, problem: Problem, method: Method, start: ComplexArray, rng: np.random.Generator, watcher: Watcher | None
    ) -> None:
        warm_up(problem, method)
        self._problem = problem
        self._prefix_key = method.options.prefix_key
        self._projection = start_projection(problem, method, start, rng, watcher)
        self._latest: tuple[Options, ProjectionResult] | None = None
        self._fits: list[SmoothedField] = []  # the fits of the latest unpolished and polished fields

    def can_continue_to(self, options: Options) -> bool:
        """Return whether `solve_with(options)` would give the same result as a fresh solve, bit for bit."""
        return options.prefix_key == self._prefix_key and self._projection.can_continue_to(options)

    def _run_projections(self, options: Options) -> ProjectionResult:
        """Run the projections to where `options` end, or reuse the latest result if it ended at the same point."""
        if self._latest:
            latest, projected = self._latest
            if (latest.transforms_before_polish, latest.polish) == (options.transforms_before_polish, options.polish):
                return projected
        projected = self._projection.run_until(options)
        require_finite(projected.field, projected.residuals[-1])
        self._latest = options, projected
        return projected

    def _smooth(self, *fields: ComplexArray) -> list[SmoothedField]:
        """Return a `SmoothedField` for each field, reusing any from the previous call so that no fit is repeated."""
        known = {id(fit.field): fit for fit in self._fits}
        self._fits = [known.setdefault(id(field), SmoothedField(self._problem.instrument, field)) for field in fields]
        return self._fits

    def solve_with(self, options: Options) -> Solution:
        """Continue the projections to where `options` end, smooth the estimate, and refine it if `options.refine`."""
        projected = self._run_projections(options)
        unpolished, polished = self._smooth(projected.unpolished, projected.field)
        zernike = polished.zernike
        if not options.refine:
            return Solution(projected.field, zernike, projected, zernike, unpolished, None, projected.seconds)

        from drapsweep.solver.likelihood import refine  # scipy.optimize is slow to import

        began = clock.now()
        refined = refine.refine(self._problem, zernike, options, projected.unpolished)
        seconds = projected.seconds + clock.now() - began
        return Solution(refined.field, refined.zernike, projected, zernike, unpolished, refined, seconds)


def solve(
    problem: Problem,
    method: Method,
    start: ComplexArray | None = None,
    rng: np.random.Generator | None = None,
    watcher: Watcher | None = None,
) -> Solution:
    """Retrieve the pupil field from a problem's images.

    Studies, the function `retrieve` and the command `drapsweep retrieve` all solve through a `Solver`. If a user's
    algorithm calls this function, the cost is charged to that algorithm's run.

    Args:
        problem: The images, the instrument that took them, and what is known about their pixels.
        method: The algorithm, its parameters and the options.
        start: The N × N field that the algorithm starts from. The default is flat over the aperture.
        rng: The generator for an algorithm that asks for one. The default has the seed 0.
        watcher: A function that is called with the iteration number and the estimate, at the start and after each
            step. Its time counts in `seconds`.

    Raises:
        FloatingPointError: if the algorithm diverges. An exception from a user's algorithm is not caught.
    """
    if start is None:
        start = problem.flat_start()
    if rng is None:
        rng = np.random.default_rng(0)
    try:
        solution = Solver(problem, method, start, rng, watcher).solve_with(method.options)
    except Exception:
        # If a user's algorithm called this solve, it may catch the error and go on. Its cost is then unknown.
        charge_inner_solve(math.nan, problem.images)
        raise
    charge_inner_solve(solution.transforms, problem.images)
    return solution
