"""What a run costs: the applications of M or M* that its algorithm asks for, whatever the back end makes of them."""

import contextlib
import math
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

import numpy as np

from drapsweep.solver.arrays import ComplexArray, RealArray
from drapsweep.solver.model.propagator import LinearMap


class BudgetSpent(BaseException):
    """It stops an algorithm. It is no Exception, so that it passes through one that catches those."""


class InnerSolveOverBudget(BudgetSpent):
    """The budget cannot pay for a solve that the algorithm has started. Its one argument is that cost in transforms."""


class Meter:
    """It counts in planes, which keeps it exact: one plane of m is 1/m of a transform."""

    def __init__(self, planes: int, budget: int | None = None) -> None:
        self.planes = planes
        self.spent = 0
        self.left = math.inf if budget is None else budget * planes
        self.has_run_out = False  # and so has stopped an algorithm in the middle of something
        self.is_complete = True  # False once the algorithm has done work that cannot be given in transforms

    def limit_to(self, budget: int) -> None:
        """In all, with what is spent."""
        self.left = budget * self.planes - self.spent

    @property
    def transforms(self) -> float:
        return self.spent / self.planes

    def spend_planes(self, count: int) -> None:
        if count > self.left:
            self.has_run_out = True
            raise BudgetSpent
        self.spent += count
        self.left -= count

    def spend(self, transforms: int) -> None:
        self.spend_planes(transforms * self.planes)


# The meter of the method whose code is running, and the shape of one of its images.
_running: ContextVar[tuple[Meter, tuple[int, ...]] | None] = ContextVar("running", default=None)


@contextlib.contextmanager
def counting_inner_solves(meter: Meter, images: RealArray) -> Iterator[None]:
    """Charge to this meter any solve that a method starts itself, as by calling `retrieve`."""
    token = _running.set((meter, images.shape[1:]))
    try:
        yield
    finally:
        _running.reset(token)


def charge_inner_solve(transforms: float, images: RealArray) -> None:
    """Add the cost of a solve of these images to the method that called it, if one did.

    A solve that the budget cannot pay for uses up the budget and stops the method, which never gets its result.
    A cost that is NaN, or that was spent on images of another size, makes the method's cost unknown.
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
    """M, with each application counted. The pupil plane of the lifted problem needs no transform, and is free."""

    def __init__(self, inner: LinearMap, meter: Meter) -> None:
        self._inner = inner
        self._meter = meter
        self._costs = np.arange(inner.planes) < meter.planes

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "_inner"), name)

    def forward(self, x: ComplexArray, planes: slice = slice(None)) -> ComplexArray:
        self._meter.spend_planes(int(self._costs[planes].sum()))
        return self._inner.forward(x, planes)

    def adjoint(self, y: ComplexArray, planes: slice = slice(None)) -> ComplexArray:
        self._meter.spend_planes(int(self._costs[planes].sum()))
        return self._inner.adjoint(y, planes)
