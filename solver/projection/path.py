"""The steps that a run has taken: its iterate, and what is recorded of each."""

import contextlib
import copy
from collections.abc import Iterator
from typing import Protocol

from drapsweep.solver.arrays import ComplexArray, Window, on_the_grid
from drapsweep.solver.kernel import clock
from drapsweep.solver.model.problem import Problem
from drapsweep.solver.projection.algorithms import Coefficients
from drapsweep.solver.projection.explicit import Step
from drapsweep.solver.projection.meter import Meter
from drapsweep.solver.projection.projected import Watcher, branch_of


class Iterate(Protocol):
    """What a back end offers the loop."""

    window: Window
    estimate: ComplexArray  # P_χ(M*y) on the window; replaced by each step, never changed in place

    def advance(self, update: Coefficients | Step) -> float:
        """Take one step, and return the residual of the estimate from before it. BudgetSpent leaves all as it was."""

    def residual(self) -> float:
        """‖|Mx| − √r‖ / ‖√r‖ for the present estimate x."""

    def branch(self, meter: Meter) -> "Iterate":
        """One at the same place that takes coefficients. Its steps change no bit of this one's."""


class Path:
    def __init__(self, problem: Problem, iterate: Iterate, meter: Meter, watch: Watcher | None) -> None:
        self._problem = problem
        self._window = problem.instrument.optics.window
        self.iterate = iterate
        self.meter = meter
        self.watch = watch
        self.residuals: list[float] = []  # of the estimate before each step
        self.costs = [0]  # in planes
        self.seconds = 0.0
        self._show()

    @property
    def steps(self) -> int:
        return len(self.residuals)

    @contextlib.contextmanager
    def timed(self) -> Iterator[None]:
        began = clock.now()
        yield
        self.seconds += clock.now() - began

    def _show(self) -> None:
        if self.watch:
            estimate = self.iterate.estimate
            self.watch(self.steps, estimate if self.iterate.window == self._window else estimate[self._window])

    def take(self, update: Coefficients | Step) -> int:
        """Returns what the step cost, in planes."""
        self.residuals.append(self.iterate.advance(update))
        self.costs.append(self.meter.spent)
        self._show()
        return self.costs[-1] - self.costs[-2]

    def branch(self) -> "Path":
        """One that goes on by itself, with no limit on its cost."""
        other = copy.copy(self)
        with other.timed():
            other.meter = Meter(self.meter.planes)
            other.meter.spend_planes(self.costs[-1])
            other.iterate = self.iterate.branch(other.meter)
            other.watch = branch_of(self.watch)
            other.residuals = self.residuals.copy()
            other.costs = self.costs.copy()
        return other

    def field(self) -> ComplexArray:
        """The estimate as N × N, in the data's unit."""
        problem = self._problem
        estimate = self.iterate.estimate
        scaled = estimate.astype(estimate.dtype if problem.fits_float32 else complex)
        scaled *= problem.scale
        return on_the_grid(scaled, self.iterate.window, problem.instrument.optics.size)
