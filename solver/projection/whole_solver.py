"""The running of a whole solver, which is an algorithm that has its own loop.

The solver is given the propagator M, from the pupil to the image planes, and its adjoint M*. Both count their cost in
transforms of the whole stack. The solver reports its estimates through a callback, and it is stopped by an exception
when its budget of transforms is spent.
"""

import math

import numpy as np

from drapsweep.solver.arrays import ComplexArray
from drapsweep.solver.errors import check_user_array
from drapsweep.solver.kernel import clock
from drapsweep.solver.model.problem import Problem
from drapsweep.solver.options import ITERATION_COST, Options
from drapsweep.solver.projection.counted_transforms import CountedTransforms, needs_float64
from drapsweep.solver.projection.explicit_iterate import estimate_residual
from drapsweep.solver.projection.meter import (
    BudgetSpent,
    CostMeter,
    InnerSolveOverBudget,
    count_inner_solves,
)
from drapsweep.solver.projection.projectors import ConstraintProjector
from drapsweep.solver.projection.run_types import ProjectionResult, Watcher
from drapsweep.solver.projection.scheme import Method


class _Converged(BaseException):
    """The signal that stops a solver once its estimate changes by less than the `tolerance`."""


class _ReportedEstimates:
    """The record of the estimates that a solver has reported: the residual and cost of each, and the latest field."""

    def __init__(self, problem: Problem, options: Options, meter: CostMeter, watcher: Watcher | None) -> None:
        self._problem = problem
        self._options = options
        self._meter = meter
        self._watcher = watcher
        self._dtype = complex if options.is_reference else np.complex64
        self.latest: ComplexArray = np.zeros(0)
        self.residuals: list[float] = []
        self.costs: list[float] = []

    def add(self, field: ComplexArray) -> None:
        problem = self._problem
        estimate = (field * (1 / problem.scale)).astype(self._dtype, copy=False)
        if self._watcher:
            self._watcher(len(self.residuals), estimate[problem.instrument.optics.window].copy())
        self.residuals.append(estimate_residual(problem, estimate, self._options))
        self.costs.append(self._meter.transforms)
        self.latest = field

    def callback(self, x: ComplexArray) -> None:
        """Record an estimate from the solver, and raise _Converged if it has changed by less than the tolerance.

        An estimate that has not changed at all does not count as converged. So a solver may report its start.
        """
        before = self.latest
        self.add(check_user_array(x, "callback was given", "a field", before.shape, None).copy())
        tolerance = self._options.tolerance
        if tolerance and 0 < np.linalg.norm(self.latest - before) < tolerance * np.linalg.norm(before):
            raise _Converged


def _build_constraint_projector(problem: Problem, options: Options) -> ConstraintProjector:
    """Return the projector `P_chi` for a whole solver, in the square root of the images' unit.

    `constraint=lifted` adds the pupil as one more plane, which a whole solver's M lacks. So it becomes `amplitude`,
    which has the same solutions.
    """
    name = "amplitude" if options.constraint == "lifted" else options.constraint
    dtype = np.float64 if needs_float64(problem, options) else np.float32
    return ConstraintProjector(name, (problem.amplitude * problem.scale).astype(dtype))


def _run_whole_solver(
    problem: Problem, method: Method, start: ComplexArray, rng: np.random.Generator, watcher: Watcher | None
) -> ProjectionResult:
    """Run a whole solver to its end, and return the result.

    No polish of alternating projection follows, so the solver may spend the whole budget.
    """
    began = clock.now()
    instrument = problem.instrument
    options = method.options
    requested = method.scheme.requested_arguments
    meter = CostMeter(len(problem.images), options.budget)
    reports = _ReportedEstimates(problem, options, meter, watcher)
    iterations = options.iterations if options.budget is None else options.budget // ITERATION_COST
    supplied = {}
    if method.scheme.requests_transforms:
        transforms = CountedTransforms(problem, options, meter)
        supplied = {"M": transforms.forward, "M_adjoint": transforms.adjoint}
    if "callback" in requested:
        reports.add(start)
    try:
        with count_inner_solves(meter, problem.images):
            returned = method.bind()(
                problem.signal.copy(),
                optics=instrument.optics,
                pupil=instrument.pupil.copy(),
                diversity=instrument.diversity.copy(),
                start=start.copy(),
                iterations=iterations,
                rng=rng,
                P_chi=_build_constraint_projector(problem, options),
                callback=reports.callback,
                **supplied,
            )
    except (BudgetSpent, _Converged) as stop:
        has_only_the_start = len(reports.residuals) <= 1
        if isinstance(stop, InnerSolveOverBudget) and has_only_the_start:
            raise ValueError(
                f"the solver's call of `retrieve` costs {stop.args[0]:g} transforms, and budget={options.budget} "
                "cannot cover it: raise the budget, or give that call a smaller `budget=` and `polish=0`"
            ) from None
        if "callback" not in requested:
            raise ValueError(
                f"the solver had returned nothing when budget={options.budget} was spent: give the solver an argument "
                "`callback`, without a default, and call it with each new estimate"
            ) from None
        returned = reports.latest
    field = check_user_array(returned, "the solver returned", "the field", start.shape, complex)
    if "callback" in requested and not np.array_equal(field, reports.latest):
        reports.add(field)
    # The last entries are for the final field. They have its float64 residual, and all that the solver has spent.
    residuals = np.array([*reports.residuals[:-1], problem.residual(field)])
    costs = np.array([*reports.costs[:-1], meter.transforms])
    went_uncounted = iterations > 0 and not meter.spent  # Any transforms were then its own.
    if went_uncounted or not (method.scheme.is_counted and meter.is_complete):
        costs[:] = math.nan
    return ProjectionResult(field, residuals, costs, len(residuals) - 1, field, clock.now() - began, watcher)


class WholeSolverRun:
    """A `ProjectionRun` for a whole solver, which runs to its end as soon as this object is created.

    A whole solver cannot be resumed, so its result serves only options with the same iterations and budget.
    """

    def __init__(
        self, problem: Problem, method: Method, start: ComplexArray, rng: np.random.Generator, watcher: Watcher | None
    ) -> None:
        self._options = method.options
        self._result = _run_whole_solver(problem, method, start, rng, watcher)

    def can_continue_to(self, options: Options) -> bool:
        return (options.iterations, options.budget) == (self._options.iterations, self._options.budget)

    def run_until(self, options: Options) -> ProjectionResult:
        return self._result
