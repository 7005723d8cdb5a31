"""The one way from a problem and a method to an estimate: project, smooth, refine."""

import time
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from drapsweep.solver.arrays import ComplexArray, RealArray
from drapsweep.solver.errors import require_finite
from drapsweep.solver.model.problem import Problem
from drapsweep.solver.phase.coefficients import smoothed
from drapsweep.solver.projection.loop import project
from drapsweep.solver.projection.projected import Projected, Watcher
from drapsweep.solver.projection.scheme import Method
from drapsweep.solver.projection.warming import warm_up

if TYPE_CHECKING:
    from drapsweep.solver.likelihood.refined import Refined


@dataclass(frozen=True, eq=False)
class Solution:
    """An estimate, with the stages that led to it."""

    field: ComplexArray  # N × N, in the root of the images' unit
    zernike: RealArray  # Fringe terms 1 to 37 of its phase, in radians RMS
    projected: Projected
    projected_zernike: RealArray
    refined: "Refined | None"
    seconds: float  # of projecting and refining; neither loading the kernel nor smoothing counts

    @property
    def transforms(self) -> float:
        """Applications of M or M* to the whole stack, in projecting and refining; NaN if that cannot be known."""
        refining = self.refined.transforms if self.refined else 0
        return float(self.projected.costs[-1]) + refining


def solve(
    problem: Problem,
    method: Method,
    start: ComplexArray | None = None,
    rng: np.random.Generator | None = None,
    watch: Watcher | None = None,
) -> Solution:
    """The pupil behind a problem's images. Studies, `retrieve` and `drapsweep retrieve` all come through here.

    Args:
        problem: the images, the instrument that took them, and what is known of their pixels.
        method: the algorithm, its parameters and the options.
        start: the first field, N × N; by default flat.
        rng: for an algorithm that asks for one; by default of seed 0.
        watch: called with the estimate at the start and after each step. Its time counts in `seconds`.

    Raises:
        FloatingPointError: if the algorithm diverges. What a user's algorithm raises passes through.
    """
    options = method.options
    if start is None:
        start = problem.flat_start()
    if rng is None:
        rng = np.random.default_rng(0)
    warm_up(problem, method)

    began = time.perf_counter()
    projected = project(problem, method, start, rng, watch)
    seconds = time.perf_counter() - began
    require_finite(projected.field, projected.residuals[-1])
    zernike = smoothed(problem.instrument, projected.field)
    if not options.refine:
        return Solution(projected.field, zernike, projected, zernike, None, seconds)

    from drapsweep.solver.likelihood import refine  # scipy.optimize is slow to import

    refine.prepare(problem, options)
    began = time.perf_counter()
    refined = refine.refine(problem, zernike, options, projected.unpolished)
    seconds += time.perf_counter() - began
    return Solution(refined.field, refined.zernike, projected, zernike, refined, seconds)
