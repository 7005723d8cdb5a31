"""The interface of a back end's iterate, and the record of the steps that a run has taken with it.

The iterate y is a stack of image-plane fields. M propagates a pupil field to such a stack, P_χ is the projection on the
allowed pupil fields, and r is the images. A cost "in planes" counts the Fourier transforms of single planes.
"""

import contextlib
import copy
from collections.abc import Iterator
from typing import Protocol

from drapsweep.solver.arrays import ComplexArray, Window, pad_to_grid
from drapsweep.solver.kernel import clock
from drapsweep.solver.model.problem import Problem
from drapsweep.solver.projection.algorithms import Coefficients
from drapsweep.solver.projection.explicit_iterate import Step
from drapsweep.solver.projection.meter import CostMeter
from drapsweep.solver.projection.run_types import Watcher, branch_watcher


class Iterate(Protocol):
    """The current state of an algorithm, as every back end offers it to the loop."""

    window: Window  # the pixels on which the estimate is held
    estimate: ComplexArray  # The pupil field P_χ(M*y). Each step replaces this array, and never changes it in place.

    def advance(self, update: Coefficients | Step) -> float:
        """Take one step, and return the residual of the estimate from before the step.

        If the step raises BudgetSpent, the iterate stays as it was.
        """

    def residual(self) -> float:
        """Return the relative residual ‖|Mx| − √r‖ / ‖√r‖ of the current estimate x."""

    def branch(self, meter: CostMeter) -> "Iterate":
        """Return an independent iterate in the same state, which accepts five-coefficient steps and charges `meter`.

        Its steps do not change the results of this iterate, not even by rounding.
        """


class Trajectory:
    """An iterate, with the residual and the cost of each step that led to it."""

    def __init__(self, problem: Problem, iterate: Iterate, meter: CostMeter, watcher: Watcher | None) -> None:
        self._problem = problem
        self._window = problem.instrument.optics.window
        self.iterate = iterate
        self.meter = meter
        self.watcher = watcher
        self.residuals: list[float] = []  # the residual of the estimate before each step
        self.costs = [0]  # the total cost at the start and after each step, in planes
        self.seconds = 0.0
        self._notify_watcher()

    @property
    def steps(self) -> int:
        return len(self.residuals)

    @contextlib.contextmanager
    def measure_time(self) -> Iterator[None]:
        began = clock.now()
        yield
        self.seconds += clock.now() - began

    def _notify_watcher(self) -> None:
        """Pass the current estimate, on the pupil's window, to the watcher."""
        if self.watcher:
            estimate = self.iterate.estimate
            self.watcher(self.steps, estimate if self.iterate.window == self._window else estimate[self._window])

    def take_step(self, update: Coefficients | Step) -> int:
        """Take one step, record it, and return its cost in planes."""
        self.residuals.append(self.iterate.advance(update))
        self.costs.append(self.meter.spent)
        self._notify_watcher()
        return self.costs[-1] - self.costs[-2]

    def branch(self) -> "Trajectory":
        """Return a copy that continues independently of this trajectory, with no budget."""
        other = copy.copy(self)
        with other.measure_time():
            other.meter = CostMeter(self.meter.planes)
            other.meter.spend_planes(self.costs[-1])  # This leaves out a last step that the budget interrupted.
            other.iterate = self.iterate.branch(other.meter)
            other.watcher = branch_watcher(self.watcher)
            other.residuals = self.residuals.copy()
            other.costs = self.costs.copy()
        return other

    def field(self) -> ComplexArray:
        """Return the estimate as an N × N field, in the square root of the images' unit."""
        problem = self._problem
        estimate = self.iterate.estimate
        scaled = estimate.astype(estimate.dtype if problem.fits_float32 else complex)
        scaled *= problem.scale
        return pad_to_grid(scaled, self.iterate.window, problem.instrument.optics.size)
