"""Maximum likelihood as a stage of a method.

`likelihood` is the algorithm that users can choose. It keeps to the iterations or the budget, and has a history.
`refinement` is the closing stage that refine=true adds. It runs the same fit to its end, and has no history.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from drapsweep.solver.arrays import ComplexArray, RealArray
from drapsweep.solver.kernel import clock
from drapsweep.solver.likelihood.model import FitMonitor
from drapsweep.solver.model.zernike import TERMS
from drapsweep.solver.options import MISFIT_LIMIT, Options
from drapsweep.solver.phase.coefficients import fit_coefficients, get_zernike_fit
from drapsweep.solver.phase.smoothing import ModeFit
from drapsweep.solver.projection.explicit_iterate import estimate_residual
from drapsweep.solver.projection.meter import BudgetSpent
from drapsweep.solver.projection.run_types import Limit, Progress, StageInput
from drapsweep.solver.projection.scheme import MethodStage, fit_stage
from drapsweep.solver.projection.trajectory import Trajectory

if TYPE_CHECKING:
    from drapsweep.solver.likelihood.descent import LikelihoodFit
    from drapsweep.solver.likelihood.refine import Refiner, Strategy
    from drapsweep.solver.likelihood.result import RefinementResult

MIN_FIT_BUDGET = 10  # With fewer transforms, a fit cannot take its first steps.
_POOR_RESIDUAL = 0.1  # A fit is far worse than an estimate if its relative residual is above this,
_FAR_WORSE = 4  # and is over this many times the estimate's.


@dataclass(frozen=True, eq=False, kw_only=True)
class FittedProgress(Progress):
    """The progress after a stage whose estimate is a maximum-likelihood fit."""

    fit: "RefinementResult"

    @classmethod
    def from_progress(cls, progress: Progress, fit: "RefinementResult") -> "FittedProgress":
        values: dict[str, Any] = {each.name: getattr(progress, each.name) for each in dataclasses.fields(Progress)}
        values.update(field=fit.field, iterate=None)
        return cls(**values, fit=fit)


def smoothed_phase(given: StageInput, progress: Progress, modes: ModeFit | None = None) -> RealArray:
    """Return the coefficients of an estimate's phase in radians RMS, for Fringe terms 1 to 37 or for other `modes`."""
    instrument = given.raw.instrument
    if modes is None or modes is get_zernike_fit(instrument):  # These coefficients have been computed already.
        return progress.fit.zernike if isinstance(progress, FittedProgress) else given.smooth(progress.field)
    if isinstance(progress, FittedProgress):
        return np.concatenate([[0], modes.project(progress.fit.phase)[1:]])
    return fit_coefficients(instrument, progress.field, modes)


def _with_default_terms(options: Options, *, is_stage: bool) -> Options:
    return dataclasses.replace(options, refinement=options.refinement.with_default_terms(is_stage=is_stage))


def is_far_worse(given: StageInput, field: ComplexArray, earlier: Progress, options: Options) -> bool:
    """Return whether a fitted field explains the images badly, although an earlier estimate explained them well.

    That happens if the true field is not smooth. The fit may then take its residuals, which are speckle, for noise.
    """
    raw = given.raw.to_refine(options.refinement)
    if raw.bench or not raw.instrument.is_ideal or not earlier.residuals or earlier.residuals[-1] > 1 / _FAR_WORSE:
        return False
    residual = estimate_residual(raw, field / raw.scale, options)
    return residual > max(_POOR_RESIDUAL, _FAR_WORSE * earlier.residuals[-1]) and given.problem is raw


def without_standard_errors(fit: "RefinementResult") -> "RefinementResult":
    return dataclasses.replace(fit, zernike_error=np.full(TERMS, np.nan))


def _checked_against_start(given: StageInput, fit: "RefinementResult", options: Options) -> "RefinementResult":
    """Return the fit, without its standard errors if it is far worse than its start and its misfit does not say so."""
    if fit.misfit < MISFIT_LIMIT and is_far_worse(given, fit.field, given.before, options):
        return without_standard_errors(fit)
    return fit


@fit_stage
def refinement(given: StageInput, stage: MethodStage, limit: Limit) -> Progress:
    """Fit a pupil to the raw images by maximum likelihood, whatever that costs."""
    from drapsweep.solver.likelihood.refine import Refiner, modes_of_start  # scipy.optimize is slow to import

    before = given.before
    raw = given.raw.to_refine(stage.options.refinement)
    start = smoothed_phase(given, before, modes_of_start(raw, stage.options))
    began = clock.now()
    # The polish spoils the single pixels, so any detail starts from the field before it.
    unpolished = before.field if before.unpolished is None else before.unpolished
    fit = Refiner(raw, start, _with_default_terms(stage.options, is_stage=False)).run(unpolished)
    spent = before.spent + fit.transforms * len(given.raw.images)
    after = dataclasses.replace(before, spent=spent, seconds=before.seconds + clock.now() - began)
    return FittedProgress.from_progress(after, _checked_against_start(given, fit, stage.options))


class _StageMonitor(FitMonitor):
    """A monitor that records each step of a fit in a stage's history, and stops the fit at the stage's limit."""

    def __init__(self, refiner: "Refiner", trajectory: Trajectory, options: Options, iterations: int | None) -> None:
        super().__init__()
        self._refiner = refiner
        self._trajectory = trajectory
        self._options = options
        self._iterations = iterations
        self.latest_fit: LikelihoodFit | None = None
        self.latest_field: ComplexArray | None = None

    def spend(self, transforms: int) -> None:
        if self._iterations is not None and self._trajectory.steps >= self._iterations:
            raise BudgetSpent
        self._trajectory.meter.spend(transforms)
        super().spend(transforms)

    def report(self, fit_so_far: Callable[[], "LikelihoodFit"]) -> None:
        self.latest_fit = fit_so_far()
        self.latest_field = self._refiner.to_field(self.latest_fit)
        self._trajectory.add_field(self.latest_field, self._options)

    def result_so_far(self, start_signal: RealArray | None) -> "RefinementResult | None":
        """Return the result of the latest step, or None if there was none or if the start explains the images better.

        A fit that was cut short is not known to be at the maximum, so it has no standard errors.
        """
        fit = self.latest_fit
        if fit is None:
            return None
        fit.model.monitor = FitMonitor()  # The step has already paid for the transform that scores it.
        result = self._refiner.to_result(fit, np.full(TERMS, np.nan), None)
        # Zernike terms lose the start's detail, and the fit may have been stopped before it could add that again.
        is_worse = start_signal is not None and not fit.roughness and not fit.is_likelier_than(start_signal)
        return None if is_worse else result


def run_fit_stage(given: StageInput, options: Options, limit: Limit, strategy: "Strategy") -> Progress:
    """Run a likelihood fit to its end or to the limit, and return the progress."""
    from drapsweep.solver.likelihood.refine import Refiner, modes_of_start  # scipy.optimize is slow to import

    before = given.before
    raw = given.raw.to_refine(options.refinement)
    start = smoothed_phase(given, before, modes_of_start(raw, options))
    began = clock.now()
    meter = given.create_meter(limit.budget)
    trajectory = Trajectory(given, given.raw, meter)
    if not trajectory.costs:
        trajectory.add_field(before.field, options)
    refiner = Refiner(raw, start, _with_default_terms(options, is_stage=True))
    # The fit of an instrument takes many hundreds of steps, and is of no use unless it is finished.
    iterations = None if raw.bench else limit.iterations
    monitor = refiner.model.monitor = _StageMonitor(refiner, trajectory, options, iterations)
    fit: RefinementResult | None
    start_signal = None
    try:
        if not raw.bench:  # The start says nothing about a bench's instrument, so the two cannot be compared.
            start_signal = refiner.signal_of_phase(before.field)
        fit = refiner.run(before.field, strategy)
    except BudgetSpent:
        fit = monitor.result_so_far(start_signal)
    field = fit.field if fit else before.field
    if not np.array_equal(field, before.field if monitor.latest_field is None else monitor.latest_field):
        trajectory.add_field(field, options)
    progress = trajectory.to_progress(before.field, meter.spent, clock.now() - began, is_counted=True)
    return FittedProgress.from_progress(progress, _checked_against_start(given, fit, options)) if fit else progress


@fit_stage
def likelihood(given: StageInput, stage: MethodStage, limit: Limit) -> Progress:
    """Fit a pupil to the raw images by maximum likelihood, starting from the smoothed phase of the estimate so far.

    A step is one iteration of L-BFGS, and costs 2 transforms or more. The fit ends by itself once it has converged. It
    takes the `refinement.*` keys, and its default is `refinement.terms=auto`.

    The standard errors come last, and need a Fisher matrix, which costs one transform for each term. They are NaN if
    the iterations or the budget cut the fit short. Such a fit is dropped if its start explains the images better.
    They are also NaN if the phase of single pixels is far rougher in a few places than elsewhere, which can hide a
    local minimum, or if the fit explains the images far worse than its start did.
    """
    return run_fit_stage(given, stage.options, limit, "quick")
