"""The counting of a run's cost, and the enforcement of its budget.

The unit of cost is the transform: one application of the propagator M, or of its adjoint M*, to the whole stack. A run
is charged for the transforms that its algorithm asks for, even where the back end takes a shortcut.

An inner solve is a solve that an algorithm starts itself, for example by calling `retrieve` for a first estimate.
"""

import contextlib
import math
import numbers
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

import numpy as np

from drapsweep.solver.arrays import ComplexArray, RealArray
from drapsweep.solver.model.propagator import LinearMap

_DECLARED_DECIMALS = 6  # Rounding to this many decimals keeps 3/5 of a transform of five planes at three planes.


class BudgetSpent(BaseException):
    """The signal that stops an algorithm when its budget runs out.

    It does not derive from Exception, so that an `except Exception` in a user's algorithm does not catch it.
    """


class InnerSolveOverBudget(BudgetSpent):
    """The signal that the budget cannot cover an inner solve. Its argument is that solve's cost in transforms."""


class CostMeter:
    """A counter of the cost that a run has spent, and of the budget that it has left.

    `spent` and `left` are counted in planes, which keeps them exact. With m planes, one plane is 1/m of a transform.
    """

    def __init__(self, planes: int, spent: int = 0, budget: int | None = None) -> None:
        """Start at `spent`, the cost of a method's earlier parts. The `budget` in transforms includes that cost."""
        self.planes = planes
        self.spent = spent
        self.limit_to(budget)
        self.has_run_out = False  # True once the budget has interrupted the algorithm
        self.is_complete = True  # False once the algorithm has done work that cannot be counted in transforms

    def limit_to(self, budget: int | None) -> None:
        """Set the total budget in transforms, including what has been spent already. None means no limit."""
        self.left: float = math.inf if budget is None else max(budget * self.planes - self.spent, 0)

    @property
    def transforms(self) -> float:
        return self.spent / self.planes

    def spend_planes(self, count: int) -> None:
        """Charge the transforms of `count` single planes, or raise BudgetSpent if the budget cannot cover them."""
        if count > self.left:
            self.has_run_out = True
            raise BudgetSpent
        self.spent += count
        self.left -= count

    def spend(self, transforms: int) -> None:
        self.spend_planes(transforms * self.planes)

    def declare(self, transforms: float) -> None:
        """Charge the transforms that a user's code says it makes by itself, rounded up to a whole number of planes."""
        if not (isinstance(transforms, numbers.Real) and 0 <= float(transforms) < math.inf):
            raise ValueError(f"declare_cost was given {transforms!r:.60}, not a number of transforms that is 0 or more")
        self.spend_planes(math.ceil(round(float(transforms) * self.planes, _DECLARED_DECIMALS)))


# The meter of the algorithm whose code is running, and the shape of one of its images.
_running: ContextVar[tuple[CostMeter, tuple[int, ...]] | None] = ContextVar("running", default=None)


@contextlib.contextmanager
def count_inner_solves(meter: CostMeter, images: RealArray) -> Iterator[None]:
    """Within this context, charge `meter` for any inner solve."""
    token = _running.set((meter, images.shape[1:]))
    try:
        yield
    finally:
        _running.reset(token)


def charge_inner_solve(transforms: float, images: RealArray) -> None:
    """Charge a finished solve of these images to the algorithm that started it. Outside an algorithm, do nothing.

    If the budget cannot cover the solve, the budget is used up, and the algorithm is stopped before it gets the result.
    A cost that is NaN, or that was spent on images of another size, makes the algorithm's cost unknown.
    """
    running = _running.get()
    if running is None:
        return
    meter, shape = running
    if math.isnan(transforms) or images.shape[1:] != shape:
        meter.is_complete = False
        return
    planes = round(transforms * len(images))
    if planes > meter.left:
        meter.spend_planes(int(meter.left))
        meter.has_run_out = True
        raise InnerSolveOverBudget(planes / meter.planes)
    meter.spend_planes(planes)


class CountedPropagator:
    """A wrapper of the propagator M that charges each application to a meter.

    With `constraint=lifted`, the last plane is the pupil itself. That plane needs no transform, so it costs nothing.
    """

    def __init__(self, inner: LinearMap, meter: CostMeter) -> None:
        self._inner = inner
        self._meter = meter
        self._is_charged = np.arange(inner.planes) < meter.planes  # True for each plane that needs a transform

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "_inner"), name)

    def forward(self, x: ComplexArray, planes: slice = slice(None)) -> ComplexArray:
        self._meter.spend_planes(int(self._is_charged[planes].sum()))
        return self._inner.forward(x, planes)

    def adjoint(self, y: ComplexArray, planes: slice = slice(None)) -> ComplexArray:
        self._meter.spend_planes(int(self._is_charged[planes].sum()))
        return self._inner.adjoint(y, planes)
