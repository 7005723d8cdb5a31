"""The types that the runs of all algorithms share: a run in progress, its result, and a watcher of its steps."""

import abc
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, Self

from drapsweep.solver.arrays import ComplexArray, RealArray
from drapsweep.solver.options import Options

# A watcher is called with the iteration number, which is 0 at the start, and with the estimate of the pupil field.
# The estimate is on the smallest square that holds the pupil, in units of `Problem.scale`.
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


@dataclass(frozen=True)
class ProjectionResult:
    """The result of the projection stage: the algorithm's steps, and then a polish of alternating projection."""

    field: ComplexArray  # N × N, in the square root of the images' unit
    residuals: RealArray  # the residual at the start and after each step, including the polish
    costs: RealArray  # the total transforms spent at each of those points; NaN if the cost cannot be known
    iterations: int  # the number of steps before the polish
    unpolished: ComplexArray  # the field before the polish; the same object as `field` if there was no polish
    seconds: float  # the time of all the steps and of the watcher, including steps that an earlier run took first
    watcher: Watcher | None  # the watcher that has seen exactly these steps


class ProjectionRun(Protocol):
    """A run of an algorithm that is in progress.

    It can continue for other options that have the same `prefix_key`, such as from `iterations=50` to `iterations=80`.
    """

    def can_continue_to(self, options: Options) -> bool:
        """Return whether continuing gives the same result as a fresh run with these options, bit for bit."""

    def run_until(self, options: Options) -> ProjectionResult:
        """Continue to where the options end the run, and return the result.

        After this method has raised an exception, the run cannot be used again.
        """
