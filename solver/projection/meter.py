"""What a run costs: the applications of M or M* that its algorithm asks for, whatever the back end makes of them."""

import math
from typing import Any

import numpy as np

from drapsweep.solver.arrays import ComplexArray
from drapsweep.solver.model.propagator import LinearMap


class BudgetSpent(BaseException):
    """It stops an algorithm. It is no Exception, so that it passes through one that catches those."""


class Meter:
    """It counts in planes, which keeps it exact: one plane of m is 1/m of a transform."""

    def __init__(self, planes: int, budget: int | None = None) -> None:
        self.planes = planes
        self.spent = 0
        self.left = math.inf if budget is None else budget * planes
        self.has_run_out = False  # and so has stopped an algorithm in the middle of something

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
