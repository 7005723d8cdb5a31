"""The types that all the stages of a method share: what a stage is given, where it must stop, and what it leaves.

A stage is one algorithm in a method. It takes the `Progress` of the parts before it, and returns a longer `Progress`.
"""

import abc
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol, Self

import numpy as np

from drapsweep.solver.arrays import ComplexArray, RealArray, Window
from drapsweep.solver.model.problem import Problem
from drapsweep.solver.options import Options
from drapsweep.solver.projection.algorithms import Coefficients
from drapsweep.solver.projection.explicit_iterate import Step
from drapsweep.solver.projection.meter import CostMeter

# A watcher is called with the iteration number, which is 0 at the start, and with the estimate of the pupil field.
# The estimate is on the smallest square that holds the pupil, in units of the `scale` of the raw images' `Problem`.
Watcher = Callable[[int, ComplexArray], None]


class BranchingWatcher(abc.ABC):
    """A watcher that records what it sees, and so must be copied where two runs stop sharing their steps."""

    @abc.abstractmethod
    def __call__(self, iteration: int, estimate: ComplexArray) -> None: ...

    @abc.abstractmethod
    def branch(self) -> Self:
        """Return a copy that has the same record so far, and continues independently."""


def branch_watcher(watcher: Watcher | None) -> Watcher | None:
    if isinstance(watcher, BranchingWatcher):
        return watcher.branch()
    return watcher


class Iterate(Protocol):
    """The current state of an algorithm, as every back end offers it to the loop."""

    problem: Problem
    options: Options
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


class StackIterate(Iterate, Protocol):
    """An iterate that is a stack y of image-plane fields, which the next stage can take over."""

    def copy_y(self) -> ComplexArray:
        """Return y as a new array of centred planes."""


class Limit(NamedTuple):
    """The point at which a stage must stop."""

    iterations: int | None  # the most steps of this stage, or None if only the budget limits them
    budget: int | None  # the most transforms of this stage and of all the parts before it
    # The number of steps that the stage is told to expect: `iterations`, or what the budget buys at 2 transforms each.
    nominal_steps: int


@dataclass(frozen=True, eq=False)
class Progress:
    """The state of a solve after its start, or after one of its stages.

    The history has an entry for the start and one for each step. It is empty until a stage has reported an estimate,
    which a whole solver need not do.
    """

    field: ComplexArray  # the N × N estimate, in the square root of the images' unit
    watcher: Watcher | None  # the watcher that has seen exactly this history
    spent: int = 0  # the total cost so far, in planes
    is_counted: bool = True  # False if any part has done work that cannot be counted in transforms
    seconds: float = 0.0  # the time so far, including the watcher's, and that of steps which an earlier run took first
    residuals: tuple[float, ...] = ()  # the residual of each entry of the history, on the images that its stage saw
    costs: tuple[int, ...] = ()  # the total cost at each entry, in planes
    stage_starts: tuple[int, ...] = ()  # for each stage so far, the index of the entry that it started from
    iterate: Iterate | None = None  # the last stage's iterate, which is valid until that stage takes more steps
    unpolished: ComplexArray | None = None  # the field before the polish, if the last stage was the polish

    @property
    def steps(self) -> int:
        return max(len(self.residuals) - 1, 0)

    def transforms_history(self, planes: int) -> RealArray:
        """Return the total cost at each entry of the history in transforms, or NaN if the cost cannot be known."""
        return np.asarray(np.array(self.costs) / (planes if self.is_counted else np.nan))


@dataclass(frozen=True, eq=False)
class StageInput:
    """Everything that a stage is given, apart from its own algorithm and its `Limit`."""

    problem: Problem  # the preprocessed images, which the projections see
    raw: Problem  # the images as they were recorded, which a likelihood sees
    before: Progress
    rng: np.random.Generator
    smooth: Callable[[ComplexArray], RealArray]  # returns the 37 Zernike coefficients of an N × N field's phase

    def create_meter(self, budget: int | None = None) -> CostMeter:
        """Return a meter that continues from the cost of the earlier parts, with a budget for all of them together."""
        return CostMeter(len(self.raw.images), self.before.spent, budget)
