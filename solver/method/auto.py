"""The recommended algorithm, which chooses its stages as it goes.

An *attempt* is a run of projections that ends with DRAP, and then a likelihood fit. The projections find roughly the
right field from far away, at little cost. The fit makes that field accurate, and its misfit says whether it is right.
docs/methods/auto.md gives the rules and what they achieve.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from drapsweep.solver.arrays import ComplexArray
from drapsweep.solver.method import starts
from drapsweep.solver.method.fits import (
    MIN_FIT_BUDGET,
    FittedProgress,
    is_far_worse,
    run_fit_stage,
    smoothed_phase,
    without_standard_errors,
)
from drapsweep.solver.method.stages import StageRun
from drapsweep.solver.options import ITERATION_COST, MISFIT_LIMIT, Options
from drapsweep.solver.phase.modes import get_mode_fit
from drapsweep.solver.projection.algorithms import drap, raar
from drapsweep.solver.projection.descents import wirtinger
from drapsweep.solver.projection.run_types import Limit, Progress, StageInput
from drapsweep.solver.projection.scheme import MethodStage, Scheme, fit_stage
from drapsweep.solver.projection.trajectory import Trajectory

# These two relaxations are the arena's.
_DRAP_RELAXATION = 0.6
_RAAR_RELAXATION = 0.9
_BLOCK_STEPS = 10  # DRAP's progress is judged after each block of this many steps
_MAX_DRAP_STEPS = 300
_CLEARLY_LOWER = 0.9  # a residual has fallen only if it is under this share of an earlier one
_CLEARLY_HIGHER = 1.05  # projections whose residual exceeds the lowest by this factor are not worth a fit
_SAME_FIELD = 0.1  # fields that differ by less than this share of their norm are at the same optimum
_MIN_ATTEMPT_BUDGET = 40  # with fewer transforms left, another attempt has no chance
_WIRTINGER_STEPS = 20
# Each restart has a number of RAAR's steps, and a constraint. The stated amplitude rules out many false solutions, but
# it may be wrong.
_RESTARTS = (
    (100, "amplitude"),
    (100, "amplitude"),
    (200, "support"),
    (200, "amplitude"),
    (400, "support"),
    (400, "amplitude"),
)


def _are_alike(one: ComplexArray, other: ComplexArray) -> bool:
    """Return whether two fields are nearly the same, apart from a constant factor."""
    one, other = (np.asarray(field, complex) for field in (one, other))
    overlap = abs(np.vdot(one, other)) / (np.linalg.norm(one) * np.linalg.norm(other))
    return bool(2 * (1 - overlap) < _SAME_FIELD**2)


class _Attempt(NamedTuple):
    """The progress after an attempt's DRAP, and after its fit."""

    projected: Progress
    fitted: Progress  # a `FittedProgress`, unless the budget ran out before the fit could improve on its start

    @property
    def residual(self) -> float:
        return self.projected.residuals[-1]

    @property
    def has_standard_errors(self) -> bool:
        return isinstance(self.fitted, FittedProgress) and self.fitted.fit.has_standard_errors

    @property
    def is_good(self) -> bool:
        """Whether the fit leaves nothing but noise in its residuals, and has standard errors."""
        is_noise = isinstance(self.fitted, FittedProgress) and self.fitted.fit.misfit < MISFIT_LIMIT
        return is_noise and self.has_standard_errors

    def is_better_than(self, other: "_Attempt") -> bool:
        if isinstance(self.fitted, FittedProgress) and isinstance(other.fitted, FittedProgress):
            return self.is_good or self.fitted.fit.distance < other.fitted.fit.distance
        return self.residual < _CLEARLY_LOWER * other.residual

    def confirms(self, other: "_Attempt") -> bool:
        """Return whether the two attempts' projections or fits have found the same field."""
        return any(_are_alike(mine.field, theirs.field) for mine, theirs in zip(self, other, strict=True))


class _StageChain:
    """Stages that run one after another, with one history and one budget."""

    def __init__(self, given: StageInput, options: Options, budget: int | None) -> None:
        self._given = given
        self._options = dataclasses.replace(options, constraint="support", tolerance=0.0, epsilon=0.0)
        self._budget = budget
        self.progress = given.before
        self._has_lost_segments = False  # whether the latest DRAP ended while segments were still moving

    @property
    def transforms_left(self) -> float:
        return math.inf if self._budget is None else self._budget - self.progress.spent / len(self._given.raw.images)

    @property
    def _input(self) -> StageInput:
        return dataclasses.replace(self._given, before=self.progress)

    def _stage(self, algorithm: Callable[..., Any], constraint: str = "support", **parameters: float) -> MethodStage:
        options = dataclasses.replace(self._options, constraint=constraint)
        return MethodStage(Scheme.from_callable(algorithm), parameters, options)

    def _limit(self, steps: int) -> Limit:
        return Limit(steps, self._budget, steps)

    def _affordable(self, steps: int) -> int:
        """Return how many of these steps the budget allows.

        Half of the remaining budget is kept for a fit, unless that half is too small for one.
        """
        left = self.transforms_left
        available = left / 2 if left / 2 >= MIN_FIT_BUDGET else left
        return int(max(min(steps, available / ITERATION_COST), 0))

    def run_raar(self, steps: int, constraint: str) -> None:
        stage = self._stage(raar, constraint, relaxation=_RAAR_RELAXATION)
        self.progress = StageRun(self._input, stage, self._limit(self._affordable(steps))).progress

    def _are_segments_moving(self, before: Progress, after: Progress) -> bool:
        """Return whether a basis that can move each segment by itself gives two estimates clearly different phases.

        In dim light the residual is mostly noise, and stops falling long before every segment has been found. A fit
        cannot take a lost segment from its neighbours, as it can a piece of a smooth wavefront.
        """
        modes = get_mode_fit(self._given.raw.instrument, self._options.refinement.basis)
        if not modes.has_segment_pistons:
            return False
        change = (smoothed_phase(self._given, after, modes) - smoothed_phase(self._given, before, modes)) @ modes.basis
        return not _are_alike(np.exp(1j * change), np.ones_like(change))

    def run_drap(self) -> Progress:
        """Take blocks of DRAP's steps until one no longer lowers the residual clearly, and return the progress."""
        affordable = self._affordable(_MAX_DRAP_STEPS)
        steps = min(_BLOCK_STEPS, affordable)
        run = StageRun(self._input, self._stage(drap, relaxation=_DRAP_RELAXATION), self._limit(steps))
        most = affordable
        self._has_lost_segments = False
        while steps < most:
            before = run.progress
            earlier = before.residuals[-1]
            steps = min(steps + _BLOCK_STEPS, most)
            run.continue_to(self._limit(steps))
            residual = run.progress.residuals[-1]
            is_falling = residual < _CLEARLY_LOWER * earlier
            self._has_lost_segments = not is_falling and self._are_segments_moving(before, run.progress)
            if not (is_falling or self._has_lost_segments):
                break
            # Only images with almost no noise let DRAP converge this fast. A fit would use the budget less well.
            most = _MAX_DRAP_STEPS if residual < earlier / 2 else affordable
        self.progress = run.progress
        return self.progress

    def run_fit(self, *, thorough: bool) -> Progress:
        """Fit a pupil by maximum likelihood, and return the progress.

        A `thorough` fit follows steps of Wirtinger flow. These give the noise in dark pixels less weight than
        projections do, and so improve the start at the pupil's rim, whose light is spread the most.
        """
        if thorough:
            limit = self._limit(self._affordable(_WIRTINGER_STEPS))
            self.progress = StageRun(self._input, self._stage(wirtinger), limit).progress
        limit = Limit(None, self._budget, 0)
        self.progress = run_fit_stage(self._input, self._options, limit, "thorough" if thorough else "quick")
        if self._has_lost_segments and isinstance(self.progress, FittedProgress):
            # In such dim light, a segment at a local minimum leaves no misfit.
            self.progress = dataclasses.replace(self.progress, fit=without_standard_errors(self.progress.fit))
        return self.progress

    def move_to(self, field: ComplexArray) -> None:
        """Make a field the current estimate, as one more entry of the history that costs nothing."""
        given = self._input
        trajectory = Trajectory(given, given.raw, given.create_meter())
        trajectory.add_field(field, self._options)
        moved = trajectory.to_progress(field, given.before.spent, 0.0, is_counted=True)
        self.progress = dataclasses.replace(moved, stage_starts=given.before.stage_starts)

    def end_with(self, chosen: Progress) -> Progress:
        """Return the progress of all the stages, with the estimate of the `chosen` one."""
        if chosen is self.progress:
            return chosen
        self.move_to(chosen.field)
        if isinstance(chosen, FittedProgress):
            return FittedProgress.from_progress(self.progress, chosen.fit)
        return self.progress


def _restart(chain: _StageChain, first: _Attempt, given: StageInput) -> _Attempt:
    """Make attempts from random phases until one is good or confirms the best so far, and return the best."""
    best = first
    lowest_residual = first.residual
    for steps, constraint in _RESTARTS:
        if best.is_good or chain.transforms_left < _MIN_ATTEMPT_BUDGET:
            break
        chain.move_to(starts.random(given.problem.flat_start(), given.rng))
        chain.run_raar(steps, constraint)
        projected = chain.run_drap()
        if projected.residuals[-1] > _CLEARLY_HIGHER * lowest_residual:
            continue
        attempt = _Attempt(projected, chain.run_fit(thorough=True))
        lowest_residual = min(lowest_residual, attempt.residual)
        is_confirmed = attempt.confirms(best)
        best = attempt if attempt.is_better_than(best) else best
        if is_confirmed:  # Independent starts agree, so what is left is a fault of the model.
            break
    return best


def _retry_from_best(chain: _StageChain, best: _Attempt) -> _Attempt:
    """Make one attempt from the best fit, if that may be at a local minimum, and return the better of the two.

    Such a fit is often right except at a piece of the rim, which DRAP can change without losing the rest.
    """
    if best.has_standard_errors or chain.transforms_left < _MIN_ATTEMPT_BUDGET:
        return best
    chain.move_to(best.fitted.field)
    attempt = _Attempt(chain.run_drap(), chain.run_fit(thorough=True))
    return attempt if attempt.is_better_than(best) else best


@fit_stage
def auto(given: StageInput, stage: MethodStage, limit: Limit) -> Progress:
    """Run DRAP and a maximum-likelihood fit, and try harder only if that fit leaves more than noise.

    DRAP runs until its residual stops falling, which takes 20 steps on most noisy stacks. With a basis of segments, it
    also waits for the segments to stop moving. The fit is that of `likelihood`, and takes the `refinement.*` keys.

    If the fit has a misfit above 5 or seems to be at a local minimum, up to six restarts follow. Each takes 100 to 400
    steps of RAAR from a random phase, then steps of DRAP and of Wirtinger flow, and fits again. They end once a fit is
    good, or once two starts have led to the same field.

    If no fit is good, the result is the one that is nearest to the images. Its misfit is then above 5, or its standard
    errors are NaN. They are also NaN if a budget cuts the fit short. If DRAP explained the images far better than that
    fit, as with an amplitude that is not smooth, the result is DRAP's estimate.

    It has no settings, and ignores `iterations`, `constraint`, `tolerance` and `epsilon`. It stops by itself, and never
    exceeds a budget.
    """
    chain = _StageChain(given, stage.options, limit.budget)
    best = _Attempt(chain.run_drap(), chain.run_fit(thorough=False))
    # The fit of a bench is slow, and tries other starts by itself.
    if not given.raw.to_refine(stage.options.refinement).bench:
        best = _retry_from_best(chain, _restart(chain, best, given))
    if is_far_worse(given, best.fitted.field, best.projected, stage.options):
        return chain.end_with(best.projected)
    return chain.end_with(best.fitted)
