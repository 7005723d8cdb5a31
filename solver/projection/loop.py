"""The one loop: it owns the schedule, the budget, the stopping and the history."""

import functools
import math

import numpy as np

from drapsweep.solver.arrays import ComplexArray
from drapsweep.solver.kernel import clock
from drapsweep.solver.model.problem import Problem
from drapsweep.solver.options import MAX_ITERATIONS, Options
from drapsweep.solver.projection.algorithms import Coefficients, ap, as_coefficients
from drapsweep.solver.projection.backends import Backend, backend_of
from drapsweep.solver.projection.explicit import ExplicitIterate, Step
from drapsweep.solver.projection.field import FieldIterate
from drapsweep.solver.projection.fused import FusedIterate
from drapsweep.solver.projection.meter import BudgetSpent, Meter, counting_inner_solves
from drapsweep.solver.projection.path import Iterate, Path
from drapsweep.solver.projection.projected import Projected, Projection, Watcher, branch_of
from drapsweep.solver.projection.scheme import Method
from drapsweep.solver.projection.summed import SummedIterate
from drapsweep.solver.projection.whole import WholeProjection


def _first_iterate(problem: Problem, method: Method, start: ComplexArray, meter: Meter) -> Iterate:
    options = method.options
    if method.scheme.kind == "field step":
        return FieldIterate(problem, options, start, meter)
    backend = backend_of(method.scheme, options, problem.instrument.optics.size)
    if backend is Backend.FUSED:
        return FusedIterate(problem, options, start, meter)
    if backend is Backend.SUMMED:
        return SummedIterate(problem, options, start, meter)
    return ExplicitIterate(problem, options, start, meter)


def _has_settled(before: ComplexArray, after: ComplexArray, tolerance: float) -> bool:
    return bool(np.linalg.norm(after - before) < tolerance * np.linalg.norm(before))


class _Loop:
    """A `Projection`. The algorithm's steps are its trunk, and each polish is a branch, which leaves that as it is."""

    def __init__(
        self, problem: Problem, method: Method, start: ComplexArray, rng: np.random.Generator, watch: Watcher | None
    ) -> None:
        began = clock.now()
        self._scheme = method.scheme
        self._options = method.options  # the latest
        self._images = problem.images
        meter = Meter(len(problem.images))
        with counting_inner_solves(meter, problem.images):
            self._algorithm = functools.partial(method.bind(), iterations=method.options.steps, rng=rng)
        self._trunk = Path(problem, _first_iterate(problem, method, start / problem.scale, meter), meter, watch)
        self._trunk.seconds = clock.now() - began
        self._cheapest = 0  # of the steps, once one has cost something
        self._free = 0  # steps in a row that cost nothing, of which no budget would see the end
        self._is_settled = False
        self._unpolished: ComplexArray | None = None  # at the trunk's end
        self._polish: Path | None = None  # from there

    def reaches(self, options: Options) -> bool:
        latest = self._options
        if options.allowance == latest.allowance:
            return True
        if "iterations" in self._scheme.wants and options.steps != latest.steps:
            return False
        return options.allowance > latest.allowance and not self._trunk.meter.has_run_out

    def _update(self, k: int) -> Coefficients | Step:
        if self._scheme.kind == "coefficients":
            return as_coefficients(self._algorithm(iteration=k))
        return functools.partial(self._algorithm, iteration=k)

    def _goes_on(self, options: Options) -> bool:
        """A budget ends the steps once it cannot pay for the cheapest so far, or within one, which does not count."""
        meter = self._trunk.meter
        if self._is_settled or meter.has_run_out or meter.left < max(self._cheapest, 1):
            return False
        if self._free and self._free >= options.steps:
            return False
        return self._trunk.steps < (options.iterations if options.budget is None else MAX_ITERATIONS)

    def _step(self, tolerance: float) -> None:
        trunk = self._trunk
        self._unpolished = None
        self._polish = None
        before = trunk.iterate.estimate
        try:
            cost = trunk.take(self._update(trunk.steps))
        except BudgetSpent:
            return
        if cost:
            self._cheapest = min(self._cheapest or cost, cost)
        self._free = 0 if cost else self._free + 1
        self._is_settled = bool(tolerance) and _has_settled(before, trunk.iterate.estimate, tolerance)

    def _polished(self, steps: int) -> Path:
        end = self._trunk.steps + steps
        if self._polish is None or self._polish.steps > end:
            self._polish = self._trunk.branch()
        polish = self._polish
        with polish.timed():
            while polish.steps < end:
                polish.take(ap())
        return polish

    def until(self, options: Options) -> Projected:
        self._options = options
        trunk = self._trunk
        if options.budget is not None:
            trunk.meter.limit_to(options.allowance)
        with trunk.timed(), counting_inner_solves(trunk.meter, self._images):
            while self._goes_on(options):
                self._step(options.tolerance)
        path = self._polished(options.polish) if options.polish else trunk

        began = clock.now()
        if self._unpolished is None:
            self._unpolished = trunk.field()
        field = path.field() if options.polish else self._unpolished
        residuals = np.array([*path.residuals, path.iterate.residual()])
        costs = np.array(path.costs) / trunk.meter.planes
        if not (self._scheme.is_counted and trunk.meter.is_complete):
            costs[:] = math.nan
        seconds = path.seconds + clock.now() - began
        return Projected(field, residuals, costs, trunk.steps, self._unpolished, seconds, branch_of(path.watch))


def projection(
    problem: Problem, method: Method, start: ComplexArray, rng: np.random.Generator, watch: Watcher | None = None
) -> Projection:
    """From y = M·start."""
    if method.scheme.kind == "solver":
        return WholeProjection(problem, method, start, rng, watch)
    return _Loop(problem, method, start, rng, watch)


def project(
    problem: Problem, method: Method, start: ComplexArray, rng: np.random.Generator, watch: Watcher | None = None
) -> Projected:
    """Run the algorithm and then the polish."""
    return projection(problem, method, start, rng, watch).until(method.options)
