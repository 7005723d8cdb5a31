"""The loop that runs an algorithm step by step, and then the polish.

It decides when to stop, by the iterations, the budget or the tolerance, and it records each step. The polish is the
closing steps of alternating projection. The budget is a number of transforms, and a transform is one propagation M of a
pupil field to all the image planes, or back. A cost "in planes" counts each plane of a transform separately.
"""

import functools
import math

import numpy as np

from drapsweep.solver.arrays import ComplexArray
from drapsweep.solver.kernel import clock
from drapsweep.solver.model.problem import Problem
from drapsweep.solver.options import MAX_ITERATIONS, Options
from drapsweep.solver.projection.algorithms import Coefficients, ap, as_coefficients
from drapsweep.solver.projection.backends import Backend, choose_backend
from drapsweep.solver.projection.explicit_iterate import ExplicitIterate, Step
from drapsweep.solver.projection.field_iterate import FieldIterate
from drapsweep.solver.projection.fused_iterate import FusedIterate
from drapsweep.solver.projection.meter import BudgetSpent, CostMeter, count_inner_solves
from drapsweep.solver.projection.run_types import ProjectionResult, ProjectionRun, Watcher, branch_watcher
from drapsweep.solver.projection.scheme import Method
from drapsweep.solver.projection.summed_iterate import SummedIterate
from drapsweep.solver.projection.trajectory import Iterate, Trajectory
from drapsweep.solver.projection.whole_solver import WholeSolverRun


def _create_iterate(problem: Problem, method: Method, start: ComplexArray, meter: CostMeter) -> Iterate:
    options = method.options
    if method.scheme.kind == "field step":
        return FieldIterate(problem, options, start, meter)
    backend = choose_backend(method.scheme, options, problem.instrument.optics.size)
    if backend is Backend.FUSED:
        return FusedIterate(problem, options, start, meter)
    if backend is Backend.SUMMED:
        return SummedIterate(problem, options, start, meter)
    return ExplicitIterate(problem, options, start, meter)


def _has_converged(before: ComplexArray, after: ComplexArray, tolerance: float) -> bool:
    return bool(np.linalg.norm(after - before) < tolerance * np.linalg.norm(before))


class _SteppedRun:
    """A `ProjectionRun` for an algorithm that is written as one step.

    The algorithm's steps form the main trajectory. Each polish runs on a branch from the end of that trajectory, and
    leaves it unchanged. So a longer run can continue from the steps of a shorter one.
    """

    def __init__(
        self, problem: Problem, method: Method, start: ComplexArray, rng: np.random.Generator, watcher: Watcher | None
    ) -> None:
        began = clock.now()
        self._scheme = method.scheme
        self._options = method.options  # the options of the latest `run_until`
        self._images = problem.images
        meter = CostMeter(len(problem.images))
        with count_inner_solves(meter, problem.images):
            self._algorithm = functools.partial(method.bind(), iterations=method.options.steps, rng=rng)
        self._main = Trajectory(problem, _create_iterate(problem, method, start / problem.scale, meter), meter, watcher)
        self._main.seconds = clock.now() - began
        self._cheapest_step_cost = 0  # the lowest cost of a step so far, in planes, among the steps that cost anything
        self._free_steps = 0  # the number of consecutive steps that have cost nothing
        self._is_converged = False
        self._unpolished: ComplexArray | None = None  # the field at the end of the main trajectory, once computed
        self._polish: Trajectory | None = None  # the latest polish that branched from the end of the main trajectory

    def can_continue_to(self, options: Options) -> bool:
        latest = self._options
        if options.transforms_before_polish == latest.transforms_before_polish:
            return True
        # An algorithm that is told the number of iterations may take different first steps in a longer run.
        if "iterations" in self._scheme.requested_arguments and options.steps != latest.steps:
            return False
        # A step that the budget interrupted may have changed the algorithm's own state, so it cannot be repeated.
        return options.transforms_before_polish > latest.transforms_before_polish and not self._main.meter.has_run_out

    def _update_for(self, k: int) -> Coefficients | Step:
        if self._scheme.kind == "coefficients":
            return as_coefficients(self._algorithm(iteration=k))
        return functools.partial(self._algorithm, iteration=k)

    def _should_continue(self, options: Options) -> bool:
        """Return whether the algorithm should take another step.

        A budget ends the steps once it cannot cover the cheapest step so far. It may also run out within a step, and
        that step is then dropped.
        """
        meter = self._main.meter
        if self._is_converged or meter.has_run_out or meter.left < max(self._cheapest_step_cost, 1):
            return False
        if self._free_steps and self._free_steps >= options.steps:  # No budget would stop steps that cost nothing.
            return False
        return self._main.steps < (options.iterations if options.budget is None else MAX_ITERATIONS)

    def _take_step(self, tolerance: float) -> None:
        """Take one step of the algorithm, unless the budget runs out within the step."""
        main = self._main
        self._unpolished = None
        self._polish = None
        before = main.iterate.estimate
        try:
            cost = main.take_step(self._update_for(main.steps))
        except BudgetSpent:
            return
        if cost:
            self._cheapest_step_cost = min(self._cheapest_step_cost or cost, cost)
        self._free_steps = 0 if cost else self._free_steps + 1
        self._is_converged = bool(tolerance) and _has_converged(before, main.iterate.estimate, tolerance)

    def _run_polish(self, steps: int) -> Trajectory:
        """Return a branch of the main trajectory with `steps` polish steps, extending the latest polish if possible."""
        end = self._main.steps + steps
        if self._polish is None or self._polish.steps > end:
            self._polish = self._main.branch()
        polish = self._polish
        with polish.measure_time():
            while polish.steps < end:
                polish.take_step(ap())
        return polish

    def run_until(self, options: Options) -> ProjectionResult:
        self._options = options
        main = self._main
        if options.budget is not None:
            main.meter.limit_to(options.transforms_before_polish)
        with main.measure_time(), count_inner_solves(main.meter, self._images):
            while self._should_continue(options):
                self._take_step(options.tolerance)
        trajectory = self._run_polish(options.polish) if options.polish else main

        began = clock.now()
        if self._unpolished is None:
            self._unpolished = main.field()
        field = trajectory.field() if options.polish else self._unpolished
        residuals = np.array([*trajectory.residuals, trajectory.iterate.residual()])
        costs = np.array(trajectory.costs) / main.meter.planes
        if not (self._scheme.is_counted and main.meter.is_complete):
            costs[:] = math.nan
        seconds = trajectory.seconds + clock.now() - began
        return ProjectionResult(
            field, residuals, costs, main.steps, self._unpolished, seconds, branch_watcher(trajectory.watcher)
        )


def start_projection(
    problem: Problem, method: Method, start: ComplexArray, rng: np.random.Generator, watcher: Watcher | None = None
) -> ProjectionRun:
    """Start a run of the method from the N × N pupil field `start`.

    A whole solver, which has its own loop, runs to its end at once. Any other algorithm takes its steps in `run_until`.
    """
    if method.scheme.kind == "solver":
        return WholeSolverRun(problem, method, start, rng, watcher)
    return _SteppedRun(problem, method, start, rng, watcher)


def project(
    problem: Problem, method: Method, start: ComplexArray, rng: np.random.Generator, watcher: Watcher | None = None
) -> ProjectionResult:
    """Run the algorithm and then the polish."""
    return start_projection(problem, method, start, rng, watcher).run_until(method.options)
