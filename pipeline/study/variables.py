"""What is recorded of each run.

A function under `@variable` is all there is to one. Workers compute it, the store holds it, and with `better` it is a
metric of every table, figure and race. Where the function returns None, the run's value stays blank.
"""

import enum
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from drapsweep.pipeline.study.run import Run, Simulated
from drapsweep.solver.arrays import RealArray
from drapsweep.solver.model.zernike import TERMS, fringe_terms
from drapsweep.solver.options import ITERATION_COST
from drapsweep.solver.projection import spectral
from drapsweep.solver.projection.algorithms import as_coefficients
from drapsweep.solver.simulation import scoring

if TYPE_CHECKING:
    from drapsweep.pipeline.study.sweep import Sweep

Better = Literal["lower", "higher"]
Compute = TypeVar("Compute", bound=Callable[[Run], ArrayLike | None])
BOUND_ADVICE = (
    "The bound needs to know the noise. A noise model of your own must be a class with a method describe(images), "
    "which takes the clean stack and returns drapsweep.solver.PixelNoise(per_photon, variance): two arrays with a "
    "value for each plane, such that a pixel of intensity p has the variance per_photon * p + variance. "
    "After that edit, run the study with another output=."
)


class Status(enum.IntEnum):
    PENDING = 0
    DONE = 1
    FAILED = 2
    SKIPPED = 3


@dataclass(frozen=True)
class TrailingDimension:
    """A dimension of one run's value. It is as long as the study's longest value, and shorter ones end in NaN."""

    name: str
    long_name: str
    labels: Callable[["Sweep"], Sequence[int]]
    others: Mapping[str, tuple[str, Sequence[int]]] = field(default_factory=dict)  # further coordinates, by name


def _iterations(sweep: "Sweep") -> range:
    lengths = [budget // ITERATION_COST for budget in sweep.values("budget") if budget is not None]
    if None in sweep.values("budget"):
        lengths.append(max(sweep.values("iterations")) + max(sweep.values("polish")))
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


@dataclass(frozen=True)
class Variable:
    long_name: str
    units: str = "1"
    dtype: str = "float64"
    dims: tuple[TrailingDimension, ...] = ()  # of one run's value
    needs: str | None = None  # the key that switches it on
    needs_solve: bool = True  # or else the stack alone gives it
    better: Better | None = None  # for a metric
    vanishes: bool = False  # at an exact solution, so that its smallest values are only rounding
    repeatable: bool = True  # whether the same run always gives the same value
    group: str = ""  # of the store; the dataset is its root
    blank: float | str = math.nan
    compute: Callable[[Run], ArrayLike | None] | None = None

    @property
    def dimension_names(self) -> tuple[str, ...]:
        return tuple(each.name for each in self.dims)


VARIABLES: dict[str, Variable] = {}


def variable(long_name: str, **details: Any) -> Callable[[Compute], Compute]:
    """Declare a variable of the function's name. The `details` are the fields of `Variable`."""

    def declare(compute: Compute) -> Compute:
        VARIABLES[compute.__name__] = Variable(long_name, compute=compute, **details)
        return compute

    return declare


@variable("relative RMS error of the smoothed phase", better="lower", vanishes=True)
def phase_error(run: Run) -> float:
    return float(run.truth.phase_error(run.instrument, run.solution.zernike))


@variable("relative distance to the true field, up to a piston", better="lower", vanishes=True)
def field_error(run: Run) -> float:
    return scoring.field_error(run.solution.field, run.truth.field)


@variable("relative residual of the modulus", better="lower", vanishes=True)
def residual(run: Run) -> float:
    if run.solution.refined:
        return run.stack.problem.residual(run.solution.field)
    return float(run.solution.projected.residuals[-1])


@variable("RMS error of the phase, pixel by pixel", units="rad", better="lower", vanishes=True)
def wavefront_error(run: Run) -> float:
    return run.gap.wavefront_error


@variable("Strehl ratio after a perfect correction with the estimate", better="higher")
def strehl(run: Run) -> float:
    return run.gap.strehl


@variable("phase error before the polish and the refinement", better="lower", vanishes=True)
def unpolished_phase_error(run: Run) -> float:
    return float(run.truth.phase_error(run.instrument, run.solution.unpolished.zernike))


@variable("wavefront error before the polish and the refinement", units="rad", better="lower", vanishes=True)
def unpolished_wavefront_error(run: Run) -> float:
    return run.truth.gap(run.instrument, run.solution.projected.unpolished).wavefront_error


@variable("the least phase error that 37 terms allow", dtype="float32")
def phase_error_floor(run: Run) -> float:
    return run.truth.phase_error_floor(run.instrument)


@variable("1 if the field is right but the fit of 37 terms to it is not", dtype="float32")
def fit_failed(run: Run) -> bool:
    return run.truth.fit_failed(run.instrument, run.solution.zernike, wavefront_error(run))


@variable("time spent solving", units="s", better="lower", repeatable=False)
def seconds(run: Run) -> float:
    """With the refinement, and as if the run had shared no steps."""
    return run.solution.seconds - run.history.seconds


@variable("applications of M or M* to the whole stack", better="lower")
def transforms(run: Run) -> float | None:
    """NaN if the algorithm has FFTs of its own."""
    if math.isnan(run.solution.transforms):
        return None
    return run.solution.transforms


@variable("iterations before the polish", dtype="float32")
def iterations_used(run: Run) -> int:
    return run.solution.projected.iterations


@variable("retrieved Zernike coefficients", units="rad", dims=(TERM,))
def zernike(run: Run) -> RealArray:
    """RMS, of Fringe terms 1 to 37, whose `n` and `m` are coordinates."""
    return run.solution.zernike


@variable("true Zernike coefficients", units="rad", dims=(TERM,))
def true_zernike(run: Run) -> RealArray:
    return run.truth.zernike(run.instrument)


@variable("residual at each iteration", dtype="float32", dims=(ITERATION,))
def residual_history(run: Run) -> RealArray | None:
    """In every history, iteration 0 is the start, and values after the run's end are NaN."""
    return run.as_history(run.solution.projected.residuals)


@variable("field error at each iteration", dtype="float32", dims=(ITERATION,))
def field_error_history(run: Run) -> RealArray | None:
    return run.as_history(run.history.field_errors)


@variable("phase error at every stride", dtype="float32", dims=(ITERATION,))
def phase_error_history(run: Run) -> RealArray | None:
    """NaN between strides, and by a quicker fit that is good to a few percent."""
    return run.as_history(run.history.phase_errors(run.solution.projected_zernike))


@variable("wavefront error at each iteration", units="rad", dtype="float32", dims=(ITERATION,), needs="budget")
def wavefront_error_history(run: Run) -> RealArray | None:
    return run.as_history(run.history.wavefront_errors)


@variable("transforms spent by each iteration", dtype="float32", dims=(ITERATION,))
def transforms_history(run: Run) -> RealArray | None:
    return run.as_history(run.solution.projected.costs)


@variable("standard errors of the refined coefficients", units="rad", dtype="float32", dims=(TERM,), needs="refine")
def zernike_error(run: Run) -> RealArray | None:
    if run.solution.refined is None:
        return None
    return run.solution.refined.zernike_error


@variable("misfit of the refined model, in standard deviations", needs="refine")
def misfit(run: Run) -> float | None:
    """Above 5, the fit is at a local minimum or the model is wrong."""
    if run.solution.refined is None:
        return None
    return run.solution.refined.misfit


@variable("values of the phase that the refinement fitted, in effect", dtype="float32", needs="refine")
def refined_terms(run: Run) -> float | None:
    if run.solution.refined is None:
        return None
    return run.solution.refined.terms + run.solution.refined.detail


@variable("second singular value at the truth", needs="spectral_gap")
def spectral_gap(run: Run) -> float:
    constraint = run.method.options.constraint
    return run.once_a_stack(
        ("spectral_gap", constraint),
        lambda: spectral.second_singular_value(run.simulator.true_instrument, run.truth.field, constraint),
    )


@variable("local rate predicted from the spectral gap", needs="spectral_gap")
def predicted_rate(run: Run) -> float | None:
    """Of the algorithm's last step. The prediction holds for five coefficients and an affine χ."""
    options = run.method.options
    if run.method.scheme.kind != "coefficients" or options.constraint == "amplitude":
        return None
    last = max(options.steps - 1, 0)
    step = as_coefficients(run.method.bind()(iteration=last, iterations=options.steps, rng=run.rng))
    if not np.isfinite(step).all():
        return None
    return spectral.predicted_rate(spectral_gap(run), step)


@variable("fastest noiseless relaxation of DRAP", needs="spectral_gap")
def predicted_relaxation(run: Run) -> float:
    return spectral.best_relaxation(spectral_gap(run))


@variable("Cramér–Rao bound on the phase error", needs="bound", needs_solve=False, better="lower")
def bound(run: Simulated) -> float | None:
    from drapsweep.solver.likelihood.bound import cramer_rao_bound  # SciPy is slow to import

    describe = getattr(run.simulator.noise, "describe", None)  # a user's noise model may have none
    if describe is None:
        return None
    return run.once_a_stack(
        "bound", lambda: cramer_rao_bound(run.simulator.true_instrument, run.truth, describe(run.stack.clean))
    )


# Text in the root would make Dataset.where fail for whoever opens the store with bare xarray.
VARIABLES["failure"] = Variable("why the run failed", dtype="object", needs_solve=False, group="reasons", blank="")
# `status` comes last, and is written last: nothing else says what is done.
VARIABLES["status"] = Variable("state of the run", dtype="int8", needs_solve=False, blank=int(Status.PENDING))

METRICS = tuple(name for name, each in VARIABLES.items() if each.better)
REPEATABLE = tuple(name for name in METRICS if VARIABLES[name].repeatable)
SCORES = tuple(name for name in REPEATABLE if not VARIABLES[name].needs)  # which every solve has
SOLVED = "phase_error"  # every solve gives it, so a finished run that lacks it has only had its stack simulated
