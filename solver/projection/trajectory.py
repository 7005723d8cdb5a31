"""The record of the estimates that a stage has produced, which continues the record of the stages before it.

A cost "in planes" counts the Fourier transforms of single planes.
"""

import numpy as np

from drapsweep.solver.arrays import ComplexArray
from drapsweep.solver.model.problem import Problem
from drapsweep.solver.options import Options
from drapsweep.solver.projection.explicit_iterate import estimate_residual
from drapsweep.solver.projection.meter import CostMeter
from drapsweep.solver.projection.run_types import Iterate, Progress, StageInput, branch_watcher


class Trajectory:
    """The residual and the cost of each estimate so far, with the watcher that has seen those estimates."""

    def __init__(self, given: StageInput, problem: Problem, meter: CostMeter) -> None:
        """Continue the history in `given`, for a stage that works on `problem` and is charged to `meter`."""
        before = given.before
        self._before = before
        self._to_raw_scale = problem.scale / given.raw.scale
        self.problem = problem
        self.meter = meter
        self.watcher = branch_watcher(before.watcher)
        self.residuals = list(before.residuals)
        self.costs = list(before.costs)

    @property
    def steps(self) -> int:
        """The number of steps that this stage has taken."""
        return max(len(self.costs) - 1, 0) - self._before.steps

    def add(self, estimate: ComplexArray, residual: float, cost: int) -> None:
        """Record an estimate, which is on the pupil's window and in units of the problem's scale."""
        if self.watcher:
            self.watcher(len(self.costs), estimate if self._to_raw_scale == 1 else estimate * self._to_raw_scale)
        self.residuals.append(residual)
        self.costs.append(cost)

    def add_field(self, field: ComplexArray, options: Options) -> None:
        """Record an N × N estimate, which is in the square root of the images' unit, at the cost so far."""
        problem = self.problem
        estimate = (field * (1 / problem.scale)).astype(complex if options.is_reference else np.complex64, copy=False)
        residual = estimate_residual(problem, estimate, options)
        self.add(estimate[problem.instrument.optics.window].copy(), residual, self.meter.spent)

    def to_progress(
        self, field: ComplexArray, spent: int, seconds: float, *, is_counted: bool, iterate: Iterate | None = None
    ) -> Progress:
        """Return the progress after this stage, which has taken `seconds` and has brought the total cost to `spent`."""
        before = self._before
        return Progress(
            field=field,
            watcher=branch_watcher(self.watcher),
            spent=spent,
            is_counted=before.is_counted and is_counted and self.meter.is_complete,
            seconds=before.seconds + seconds,
            residuals=tuple(self.residuals),
            costs=(*self.costs[:-1], spent) if self.costs else (),
            stage_starts=(*before.stage_starts, before.steps),
            iterate=iterate,
        )
