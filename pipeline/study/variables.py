"""The variables that are recorded of each run, which is one solve of one simulated stack of images.

To add a variable, write a function under `@variable`. Workers then compute it and the store saves it. If it is declared
with `better`, it is also a metric, on which methods can be compared. If the function returns None, the run's value
stays NaN.

A variable's description is saved in every store. Its docstring is written for users, and follows the description in
docs/reference/variables.md.
"""

import enum
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from drapsweep.pipeline.study import fields
from drapsweep.pipeline.study.choice import STAGES
from drapsweep.pipeline.study.run import Run, SimulatedRun
from drapsweep.pipeline.study.units import RADIANS, unit_in, with_unit
from drapsweep.solver.arrays import RealArray
from drapsweep.solver.errors import InputError
from drapsweep.solver.model.zernike import TERMS, fringe_terms
from drapsweep.solver.options import ITERATION_COST
from drapsweep.solver.projection import spectral
from drapsweep.solver.projection.algorithms import as_coefficients
from drapsweep.solver.simulation import scoring

if TYPE_CHECKING:
    from drapsweep.pipeline.study.sweep import Sweep

Better = Literal["lower", "higher"]
Compute = TypeVar("Compute", bound=Callable[[Run], ArrayLike | None])
AMBIGUITY = "ambiguity"  # what a variable `needs` if it is recorded only where a stack may have a twin or a shift
BOUND_ADVICE = (
    "The Cramér–Rao bound needs to know the variance of the noise. A noise model of your own must be a class with a "
    "method describe(images), which takes the clean stack and returns drapsweep.solver.PixelNoise(per_photon, "
    "variance). Both are arrays with a value for each plane, such that a pixel of intensity p has the variance "
    "per_photon * p + variance. If you give PixelNoise a likelihood, give it information too. After that edit, run "
    "the study with another output=."
)


class Status(enum.IntEnum):
    """The state of a run. Stores save both the numbers and the names, so neither may change."""

    PENDING = 0
    DONE = 1
    FAILED = 2
    SKIPPED = 3  # the run is excluded, or a stopping rule has made it unnecessary


@dataclass(frozen=True)
class TrailingDimension:
    """A dimension within one run's value, such as the iterations of a history.

    It is as long as the longest value in the study, and shorter values are padded with NaN. A dimension across the
    pupil is padded on both sides, and its labels count pixels from the optical axis. Its length is not the sweep's to
    tell, so the sweep gives it no labels, and `VariableSet.with_field_side` sets it.
    """

    name: str
    long_name: str
    labels: Callable[["Sweep"], Sequence[int]]  # returns the dimension's coordinate for a sweep
    # Further coordinates along the dimension, by name. Each is a long name and its values.
    extra_coordinates: Mapping[str, tuple[str, Sequence[int]]] = field(default_factory=dict)
    is_across_pupil: bool = False

    def place(self, length: int, within: int) -> slice:
        """Return the indices that a value of this length takes, where the dimension has the length `within`."""
        return fields.centred_slice(length, within) if self.is_across_pupil else slice(0, length)


def _iterations(sweep: "Sweep") -> range:
    """Return the iteration numbers of the longest history that the sweep can store, from 0 for the start."""
    lengths = [budget // ITERATION_COST for budget in sweep.values("budget") if budget is not None]
    if None in sweep.values("budget"):
        lengths.append(max(sweep.values("iterations")) + max(sweep.values("polish")))
    if not sweep.has_only_plain_algorithms:  # Their stages may have lengths of their own.
        lengths += [method.history_length - 1 for method in sweep.cells.methods]
    return range(max(lengths) + 1)


ITERATION = TrailingDimension("iteration", "iteration, from the start at 0", _iterations)
TERM = TrailingDimension(
    "term",
    "Fringe index",
    lambda _: range(1, TERMS + 1),
    {
        "n": ("radial order", [n for n, _ in fringe_terms()]),
        "m": ("azimuthal order; the cosine where it is not negative", [m for _, m in fringe_terms()]),
    },
)
FIELD_DIMENSIONS = tuple(
    TrailingDimension(f"field_{axis}", f"pupil pixels from the optical axis along {axis}", lambda _: (), {}, True)
    for axis in "yx"
)


@dataclass(frozen=True)
class Variable:
    """The declaration of one quantity that is recorded of each run."""

    long_name: str
    units: str = "1"
    dtype: str = "float64"
    dims: tuple[TrailingDimension, ...] = ()  # the dimensions of one run's value
    needs: str | None = None  # the key that must be set for the variable to be recorded, or STAGES or AMBIGUITY
    needs_solve: bool = True  # False if the variable does not depend on solving the stack
    better: Better | None = None  # which values are better, if the variable is a metric
    vanishes: bool = False  # whether it is 0 at an exact solution, so that its smallest values are only rounding error
    repeatable: bool = True  # whether the same run always gives the same value
    group: str = ""  # the Zarr group that holds its array; "" is the root, which is the dataset
    fill_value: float | str = math.nan  # the value of a run for which it has not been computed
    compute: Callable[[Run], ArrayLike | None] | None = None

    @property
    def dimension_names(self) -> tuple[str, ...]:
        return tuple(each.name for each in self.dims)

    def place(self, shape: Sequence[int], within: Sequence[int]) -> tuple[slice, ...]:
        """Return the region that one run's value of this shape takes, in an array of the shape `within`."""
        return tuple(each.place(*lengths) for each, *lengths in zip(self.dims, shape, within, strict=True))


VARIABLES: dict[str, Variable] = {}


def variable(long_name: str, **details: Any) -> Callable[[Compute], Compute]:
    """Return a decorator that registers a function as the variable of the same name.

    The `details` are passed to `Variable`.
    """

    def declare(compute: Compute) -> Compute:
        VARIABLES[compute.__name__] = Variable(long_name, compute=compute, **details)
        return compute

    return declare


@variable("relative RMS error of the smoothed phase", better="lower", vanishes=True)
def phase_error(run: Run) -> float:
    """The phase is smoothed by a fit of 37 Zernike terms or of another `refinement.basis`. Piston is left out."""
    return float(run.truth_in_basis.phase_error(run.instrument, run.solution.coefficients))


@variable("relative distance to the true field, up to a piston", better="lower", vanishes=True)
def field_error(run: Run) -> float:
    return scoring.field_error(run.solution.field, run.truth.field)


@variable("relative residual of the modulus", better="lower", vanishes=True)
def residual(run: Run) -> float:
    """The residual is ‖|Mx| − √r‖ / ‖√r‖, where M propagates the estimate x to the planes of the raw images r."""
    return run.solution.residual


@variable("RMS error of the phase, pixel by pixel", units="rad", better="lower", vanishes=True)
def wavefront_error(run: Run) -> float:
    return run.phase_difference.wavefront_error


@variable("Strehl ratio after a perfect correction with the estimate", better="higher")
def strehl(run: Run) -> float:
    return run.phase_difference.strehl


@variable("phase error before the polish and the refinement", better="lower", vanishes=True)
def unpolished_phase_error(run: Run) -> float:
    return float(run.stack_truth_in_basis.phase_error(run.instrument, run.solution.smooth(run.solution.unpolished)))


@variable("wavefront error before the polish and the refinement", units="rad", better="lower", vanishes=True)
def unpolished_wavefront_error(run: Run) -> float:
    return run.stack.truth.phase_difference(run.instrument, run.solution.unpolished.field).wavefront_error


@variable("the least phase error that 37 terms allow", dtype="float32")
def phase_error_floor(run: Run) -> float:
    """The floor is the phase error of the best coefficients in `refinement.basis`, so no estimate can do better."""
    return run.truth_in_basis.phase_error_floor(run.instrument)


@variable("1 if the field is right but the fit of 37 terms to it is not", dtype="float32")
def fit_failed(run: Run) -> bool:
    """A failed Zernike fit makes `phase_error` measure that failure, and not the quality of the method."""
    return run.truth_in_basis.fit_failed(run.instrument, run.solution.coefficients, wavefront_error(run))


@variable("1 if the scores allow for a twin image, 2 if for a shift, 3 if for both", dtype="float32", needs=AMBIGUITY)
def twin_or_shift(run: Run) -> int:
    """The value is 0 unless the images have another solution that no method can tell from the truth.

    It is stored if the study has a stack of one image, a diversity of an odd Zernike term, or a diversity of your own.
    """
    return run.ambiguity.kind if run.ambiguity else 0


@variable("time spent solving", units="s", better="lower", repeatable=False)
def seconds(run: Run) -> float:
    """The time includes the refinement. Steps that the run shared with other runs count in full."""
    # The time that went into scoring the history is not time spent solving.
    return run.solution.final.seconds - run.history.seconds


@variable("applications of M or M* to the whole stack", better="lower")
def transforms(run: Run) -> float | None:
    """The count is NaN if it cannot be known, as when an algorithm has FFTs of its own and declares no cost."""
    if math.isnan(run.solution.transforms):
        return None
    return run.solution.transforms


@variable("iterations before the polish", dtype="float32")
def iterations_used(run: Run) -> int:
    return run.solution.unpolished.steps


@variable("retrieved Zernike coefficients", units="rad", dims=(TERM,))
def zernike(run: Run) -> RealArray:
    """The coefficients are the RMS amounts of Fringe terms 1 to 37, whose orders are the coordinates `n` and `m`."""
    return run.solution.zernike


@variable("true Zernike coefficients", units="rad", dims=(TERM,))
def true_zernike(run: Run) -> RealArray:
    return run.truth.zernike(run.instrument)


@variable("residual at each iteration", dtype="float32", dims=(ITERATION,))
def residual_history(run: Run) -> RealArray | None:
    """Every history has the start at iteration 0, and NaN after the run's end.

    This residual is on the images that the step saw, which may be preprocessed.
    """
    return run.as_history(run.solution.final.residuals)


@variable("field error at each iteration", dtype="float32", dims=(ITERATION,))
def field_error_history(run: Run) -> RealArray | None:
    return run.as_history(run.history.field_errors)


@variable("phase error at every stride", dtype="float32", dims=(ITERATION,))
def phase_error_history(run: Run) -> RealArray | None:
    """The phase error is computed every `history.stride` iterations, by a quicker fit that is good to a few percent.

    The values in between are NaN.
    """
    return run.as_history(run.history.phase_errors(run.solution.smooth(run.solution.unrefined)))


@variable("wavefront error at each iteration", units="rad", dtype="float32", dims=(ITERATION,))
def wavefront_error_history(run: Run) -> RealArray | None:
    """The error is computed only every `history.stride` iterations, unless there is a `budget`. It is NaN between."""
    return run.as_history(run.history.wavefront_errors)


@variable("transforms spent by each iteration", dtype="float32", dims=(ITERATION,))
def transforms_history(run: Run) -> RealArray | None:
    return run.as_history(run.solution.final.transforms_history(len(run.stack.problem.images)))


@variable("number of the stage that took each iteration", dtype="float32", dims=(ITERATION,), needs=STAGES)
def stage_history(run: Run) -> RealArray | None:
    """The start is 0, the first stage is 1, and the polish counts as a stage."""
    final = run.solution.final
    return run.as_history(np.searchsorted(final.stage_starts, np.arange(len(final.costs))))


@variable("standard errors of the refined coefficients", units="rad", dtype="float32", dims=(TERM,), needs="refine")
def zernike_error(run: Run) -> RealArray | None:
    if run.solution.refined is None:
        return None
    return run.solution.refined.zernike_error


@variable("misfit of the refined model, in standard deviations", needs="refine")
def misfit(run: Run) -> float | None:
    """A value above 5 means that the fit is at a local minimum, or that the model is wrong."""
    if run.solution.refined is None:
        return None
    return run.solution.refined.misfit


@variable("values of the phase that the refinement fitted, in effect", dtype="float32", needs="refine")
def refined_terms(run: Run) -> float | None:
    """The count is the number of modes, plus the effective number of any values fitted pixel by pixel."""
    if run.solution.refined is None:
        return None
    return run.solution.refined.terms + run.solution.refined.detail


@variable("second singular value at the truth", needs="spectral_gap")
def spectral_gap(run: Run) -> float:
    """The spectral gap σ₂ sets the rate of convergence near the solution."""
    constraint = run.method.stages[-1].options.constraint
    return run.compute_once_per_stack(
        ("spectral_gap", constraint),
        lambda: spectral.second_singular_value(run.stack.true_instrument, run.stack.truth.field, constraint),
    )


@variable("local rate predicted from the spectral gap", needs="spectral_gap")
def predicted_rate(run: Run) -> float | None:
    """The rate is the factor by which the algorithm's last step would shrink the error near a noiseless solution.

    It is NaN unless the algorithm's last stage is given by five coefficients and the constraint set χ is affine.
    """
    stage = run.method.stages[-1]
    if stage.scheme.kind != "coefficients" or stage.options.constraint == "amplitude":
        return None
    steps = run.spec.stage_steps[-1]
    step = as_coefficients(stage.bind()(iteration=max(steps - 1, 0), iterations=steps, rng=run.rng))
    if not np.isfinite(step).all():
        return None
    return spectral.predicted_rate(spectral_gap(run), step)


@variable("fastest noiseless relaxation of DRAP", needs="spectral_gap")
def predicted_relaxation(run: Run) -> float:
    return spectral.best_relaxation(spectral_gap(run))


@variable("estimated phase", units="rad", dtype="float32", dims=FIELD_DIMENSIONS, needs="keep_fields")
def estimated_phase(run: Run) -> RealArray:
    """The phase is unwrapped and in full detail. It has no piston, and is NaN outside the aperture."""
    return fields.estimated_phase_map(run)


@variable("estimated amplitude", dtype="float32", dims=FIELD_DIMENSIONS, needs="keep_fields")
def estimated_amplitude(run: Run) -> RealArray:
    """The amplitude is on the scale of the pupil's, and is NaN outside the aperture."""
    return fields.estimated_amplitude_map(run)


@variable("true phase", units="rad", dtype="float32", dims=FIELD_DIMENSIONS, needs="keep_fields")
def true_phase(run: Run) -> RealArray:
    """The phase has no piston, and is NaN outside the true aperture."""
    return fields.true_phase_map(run)


@variable("radius of the pupil in pixels", dtype="float32", needs="keep_fields")
def radius_in_pixels(run: Run) -> float:
    """The coordinates `field_x` and `field_y`, divided by this radius, are in pupil radii."""
    return run.instrument.optics.radius


def _least_phase_variance(run: SimulatedRun) -> float | None:
    """Return the Cramér–Rao bound on the mean square error of the phase in rad², or None if the noise gives none."""
    from drapsweep.solver.likelihood.bound import least_phase_variance  # SciPy is slow to import

    describe = getattr(run.simulator.noise, "describe", None)  # a user's noise model may not have this method
    if describe is None:
        return None
    noise = describe(run.stack.clean)
    if getattr(noise, "likelihood", None) and noise.information is None:
        return None  # The variance gives the bound only for Gaussian noise.
    return run.compute_once_per_stack(
        ("bound", cast(Hashable, run.basis)),
        lambda: least_phase_variance(run.stack.true_instrument, run.stack.truth, noise, run.basis),
    )


@variable("Cramér–Rao bound on the phase error", needs="bound", needs_solve=False, better="lower")
def bound(run: SimulatedRun) -> float | None:
    from drapsweep.solver.likelihood.bound import relative_bound

    if (variance := _least_phase_variance(run)) is None:
        return None
    return run.compute_once_per_stack(
        ("relative bound", cast(Hashable, run.basis)),
        lambda: relative_bound(run.stack.true_instrument, run.stack.truth, variance, run.basis),
    )


@variable("Cramér–Rao bound on the wavefront error", units="rad", needs="bound", needs_solve=False, better="lower")
def wavefront_bound(run: SimulatedRun) -> float | None:
    """This bound counts only the noise. Unlike `bound`, it leaves out any detail that 37 terms cannot express."""
    variance = _least_phase_variance(run)
    return None if variance is None else math.sqrt(variance)


# Text in the root group would make `Dataset.where` fail for anyone who opens the store with plain xarray. So `failure`
# has a group of its own.
VARIABLES["failure"] = Variable("why the run failed", dtype="object", needs_solve=False, group="reasons", fill_value="")
# `status` is declared last so that it is written last. It alone says whether a run is done.
VARIABLES["status"] = Variable("state of the run", dtype="int8", needs_solve=False, fill_value=int(Status.PENDING))

METRICS = tuple(name for name, each in VARIABLES.items() if each.better)
REPEATABLE = tuple(name for name in METRICS if VARIABLES[name].repeatable)
SCORES = tuple(name for name in REPEATABLE if not VARIABLES[name].needs)  # the repeatable metrics that need no key
FIELD_MAPS = tuple(name for name, each in VARIABLES.items() if each.dims == FIELD_DIMENSIONS)
BOUNDS = {"phase_error": "bound", "wavefront_error": "wavefront_bound"}  # the Cramér–Rao bound of each score
# A run has this variable if it has its maps, and the variable is far quicker to read than they are.
FIELDS_MARKER = "radius_in_pixels"
# Every solve gives this variable. So if a finished run lacks it, the run's stack was simulated but not solved.
SOLVED_MARKER = "phase_error"


def is_phase(name: str) -> bool:
    """Return whether a variable is stored in radians, and so can be shown in nm or in waves too."""
    return name in VARIABLES and VARIABLES[name].units == RADIANS


def check_threshold_unit(threshold: float, metric: str) -> None:
    """Raise InputError if a threshold has a unit, although the metric is not a phase."""
    if unit_in(threshold) and not is_phase(metric):
        other = BOUNDS["wavefront_error"] if metric == "bound" else "wavefront_error"
        raise InputError(
            f"threshold={with_unit(threshold)} has a unit, but the metric {metric} is not a phase. Choose the metric "
            f"{other}, or give a plain number."
        )
