"""The one way from a problem and a method to an estimate: project, smooth, refine."""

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
from drapsweep.solver.phase.coefficients import smoothed
from drapsweep.solver.projection.loop import projection
from drapsweep.solver.projection.meter import charge_inner_solve
from drapsweep.solver.projection.projected import Projected, Watcher
from drapsweep.solver.projection.scheme import Method
from drapsweep.solver.projection.warming import warm_up

if TYPE_CHECKING:
    from drapsweep.solver.likelihood.refined import Refined


@dataclass(frozen=True, eq=False)
class Smoothed:
    """A field's coefficients, which are fitted once they are asked for."""

    instrument: Instrument
    field: ComplexArray

    @cached_property
    def zernike(self) -> RealArray:
        return smoothed(self.instrument, self.field)


@dataclass(frozen=True, eq=False)
class Solution:
    """An estimate, with the stages that led to it."""

    field: ComplexArray  # N × N, in the root of the images' unit
    zernike: RealArray  # Fringe terms 1 to 37 of its phase, in radians RMS
    projected: Projected
    projected_zernike: RealArray
    unpolished: Smoothed
    refined: "Refined | None"
    seconds: float  # of projecting and refining; neither loading the kernel nor smoothing counts

    @property
    def transforms(self) -> float:
        """Applications of M or M* to the whole stack, in projecting and refining; NaN if that cannot be known."""
        refining = self.refined.transforms if self.refined else 0
        return float(self.projected.costs[-1]) + refining


class Solver:
    """`solve` for a method, and then for others that begin alike, which takes none of their shared steps again."""

    def __init__(
        self, problem: Problem, method: Method, start: ComplexArray, rng: np.random.Generator, watch: Watcher | None
    ) -> None:
        warm_up(problem, method)
        self._problem = problem
        self._beginning = method.options.beginning
        self._projection = projection(problem, method, start, rng, watch)
        self._latest: tuple[Options, Projected] | None = None
        self._fits: list[Smoothed] = []  # of its two fields

    def reaches(self, options: Options) -> bool:
        """Whether its `solution` for them would be what `solve` gives, bit for bit."""
        return options.beginning == self._beginning and self._projection.reaches(options)

    def _projected(self, options: Options) -> Projected:
        if self._latest:
            latest, projected = self._latest
            if (latest.allowance, latest.polish) == (options.allowance, options.polish):
                return projected
        projected = self._projection.until(options)
        require_finite(projected.field, projected.residuals[-1])
        self._latest = options, projected
        return projected

    def _smoothed(self, *fields: ComplexArray) -> list[Smoothed]:
        known = {id(fit.field): fit for fit in self._fits}
        self._fits = [known.setdefault(id(field), Smoothed(self._problem.instrument, field)) for field in fields]
        return self._fits

    def solution(self, options: Options) -> Solution:
        projected = self._projected(options)
        unpolished, polished = self._smoothed(projected.unpolished, projected.field)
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
    watch: Watcher | None = None,
) -> Solution:
    """The pupil behind a problem's images. Studies, `retrieve` and `drapsweep retrieve` all come through a `Solver`.

    Args:
        problem: the images, the instrument that took them, and what is known of their pixels.
        method: the algorithm, its parameters and the options.
        start: the first field, N × N; by default flat.
        rng: for an algorithm that asks for one; by default of seed 0.
        watch: called with the estimate at the start and after each step. Its time counts in `seconds`.

    Raises:
        FloatingPointError: if the algorithm diverges. What a user's algorithm raises passes through.
    """
    if start is None:
        start = problem.flat_start()
    if rng is None:
        rng = np.random.default_rng(0)
    try:
        solution = Solver(problem, method, start, rng, watch).solution(method.options)
    except Exception:
        charge_inner_solve(math.nan, problem.images)  # a method that called this may catch the error and go on
        raise
    charge_inner_solve(solution.transforms, problem.images)
    return solution
