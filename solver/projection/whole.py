"""Running a whole solver: it is handed an M and an M* that count, and is stopped when its budget is spent."""

import math

import numpy as np

from drapsweep.solver.arrays import ComplexArray
from drapsweep.solver.errors import checked_result
from drapsweep.solver.kernel import clock
from drapsweep.solver.model.problem import Problem
from drapsweep.solver.options import ITERATION_COST, Options
from drapsweep.solver.projection.explicit import residual_of
from drapsweep.solver.projection.meter import (
    BudgetSpent,
    CountedPropagator,
    InnerSolveOverBudget,
    Meter,
    counting_inner_solves,
)
from drapsweep.solver.projection.projected import Projected, Watcher
from drapsweep.solver.projection.projectors import ConstraintProjector
from drapsweep.solver.projection.scheme import Method


class _Converged(BaseException):
    """By the `tolerance`."""


def _needs_float64(problem: Problem, options: Options) -> bool:
    """A whole solver works in the data's own unit."""
    return options.is_reference or not problem.fits_float32


class CountedTransforms:
    """M and M* between N × N fields and centred stacks. A result has its argument's precision."""

    def __init__(self, problem: Problem, options: Options, meter: Meter) -> None:
        self._instrument = problem.instrument
        self._meter = meter
        self._exact = _needs_float64(problem, options)
        whole = self._instrument.reference if self._exact else self._instrument.whole_propagator
        self._whole = CountedPropagator(whole, meter)

    def forward(self, x: ComplexArray, planes: slice = slice(None)) -> ComplexArray:
        instrument = self._instrument
        x = checked_result(x, "M was given", "a field", instrument.pupil.shape, None)
        if self._exact or not instrument.is_within_window(x):
            y = self._whole.forward(x, self._as_slice(planes))
        else:
            pruned = CountedPropagator(instrument.windowed_propagator, self._meter)
            y = pruned.forward(x[instrument.optics.window], self._as_slice(planes))
        return np.asarray(y[0] if isinstance(planes, int | np.integer) else y, np.result_type(x, np.complex64))

    def adjoint(self, y: ComplexArray, planes: slice = slice(None)) -> ComplexArray:
        y = checked_result(y, "M_adjoint was given", "a stack", self._instrument.diversity[planes].shape, None)
        x = self._whole.adjoint(y.reshape(-1, *y.shape[-2:]), self._as_slice(planes))
        return np.asarray(x, np.result_type(y, np.complex64))

    def _as_slice(self, planes: slice) -> slice:
        if isinstance(planes, int | np.integer):
            plane = range(self._meter.planes)[planes]
            return slice(plane, plane + 1)
        return planes


class _Reports:
    """The estimates that a solver has reported, of which the latest is kept."""

    def __init__(self, problem: Problem, options: Options, meter: Meter, watch: Watcher | None) -> None:
        self._problem = problem
        self._options = options
        self._meter = meter
        self._watch = watch
        self._dtype = complex if options.is_reference else np.complex64
        self.latest: ComplexArray = np.zeros(0)
        self.residuals: list[float] = []
        self.costs: list[float] = []

    def add(self, field: ComplexArray) -> None:
        problem = self._problem
        estimate = (field * (1 / problem.scale)).astype(self._dtype, copy=False)
        if self._watch:
            self._watch(len(self.residuals), estimate[problem.instrument.optics.window].copy())
        self.residuals.append(residual_of(problem, estimate, self._options))
        self.costs.append(self._meter.transforms)
        self.latest = field

    def callback(self, x: ComplexArray) -> None:
        before = self.latest
        self.add(checked_result(x, "callback was given", "a field", before.shape, None).copy())
        tolerance = self._options.tolerance
        if tolerance and 0 < np.linalg.norm(self.latest - before) < tolerance * np.linalg.norm(before):
            raise _Converged


def _constraint(problem: Problem, options: Options) -> ConstraintProjector:
    """A whole solver has no lifted problem, and gets the set with the same solutions."""
    name = "amplitude" if options.constraint == "lifted" else options.constraint
    dtype = np.float64 if _needs_float64(problem, options) else np.float32
    return ConstraintProjector(name, (problem.amplitude * problem.scale).astype(dtype))


def _solved(
    problem: Problem, method: Method, start: ComplexArray, rng: np.random.Generator, watch: Watcher | None
) -> Projected:
    """It gets no polish, and so the whole budget."""
    began = clock.now()
    instrument = problem.instrument
    options = method.options
    wants = method.scheme.wants
    meter = Meter(len(problem.images), options.budget)
    reports = _Reports(problem, options, meter, watch)
    iterations = options.iterations if options.budget is None else options.budget // ITERATION_COST
    supplied = {}
    if method.scheme.wants_transforms:
        transforms = CountedTransforms(problem, options, meter)
        supplied = {"M": transforms.forward, "M_adjoint": transforms.adjoint}
    if "callback" in wants:
        reports.add(start)
    try:
        with counting_inner_solves(meter, problem.images):
            returned = method.bind()(
                problem.signal.copy(),
                optics=instrument.optics,
                pupil=instrument.pupil.copy(),
                diversity=instrument.diversity.copy(),
                start=start.copy(),
                iterations=iterations,
                rng=rng,
                P_chi=_constraint(problem, options),
                callback=reports.callback,
                **supplied,
            )
    except (BudgetSpent, _Converged) as stop:
        has_only_the_start = len(reports.residuals) <= 1
        if isinstance(stop, InnerSolveOverBudget) and has_only_the_start:
            raise ValueError(
                f"the solver's call of `retrieve` costs {stop.args[0]:g} transforms, and budget={options.budget} "
                "cannot pay for it: raise the budget, or give that call a smaller `budget=` and `polish=0`"
            ) from None
        if "callback" not in wants:
            raise ValueError(
                f"the solver had returned nothing when budget={options.budget} was spent: give it an argument "
                "`callback`, without a default, and call that with each new estimate"
            ) from None
        returned = reports.latest
    field = checked_result(returned, "the solver returned", "the field", start.shape, complex)
    if "callback" in wants and not np.array_equal(field, reports.latest):
        reports.add(field)
    residuals = np.array([*reports.residuals[:-1], problem.residual(field)])
    costs = np.array([*reports.costs[:-1], meter.transforms])
    went_uncounted = iterations > 0 and not meter.spent
    if went_uncounted or not (method.scheme.is_counted and meter.is_complete):
        costs[:] = math.nan
    return Projected(field, residuals, costs, len(residuals) - 1, field, clock.now() - began, watch)


class WholeProjection:
    """A `Projection`. A whole solver cannot be taken up again, so it serves only runs that end where it does."""

    def __init__(
        self, problem: Problem, method: Method, start: ComplexArray, rng: np.random.Generator, watch: Watcher | None
    ) -> None:
        self._options = method.options
        self._projected = _solved(problem, method, start, rng, watch)

    def reaches(self, options: Options) -> bool:
        return (options.iterations, options.budget) == (self._options.iterations, self._options.budget)

    def until(self, options: Options) -> Projected:
        return self._projected
