"""What a run of any algorithm leaves."""

import abc
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, Self

from drapsweep.solver.arrays import ComplexArray, RealArray
from drapsweep.solver.options import Options

# Given the iteration (0 is the start) and the estimate on the pupil's window, in the unit of `Problem.scale`.
Watcher = Callable[[int, ComplexArray], None]


class BranchingWatcher(abc.ABC):
    """One that keeps what it sees, so that runs need one each from where they part."""

    @abc.abstractmethod
    def __call__(self, iteration: int, estimate: ComplexArray) -> None: ...

    @abc.abstractmethod
    def branch(self) -> Self:
        """One that has seen the same, and goes on by itself."""


def branch_of(watch: Watcher | None) -> Watcher | None:
    if isinstance(watch, BranchingWatcher):
        return watch.branch()
    return watch


@dataclass(frozen=True)
class Projected:
    """Where the projections ended."""

    field: ComplexArray  # N × N, in the data's unit
    residuals: RealArray  # of the start and after each step, the polish included
    costs: RealArray  # the transforms spent by each of those; NaN if that cannot be known
    iterations: int  # taken before the polish
    unpolished: ComplexArray  # the field then; the same object if nothing followed
    seconds: float  # of all those steps, whichever run took them first, and of their watcher
    watch: Watcher | None  # which has seen just those


class Projection(Protocol):
    """An algorithm under way. It serves its method, and then others whose options have the same `beginning`."""

    def reaches(self, options: Options) -> bool:
        """Whether going on from here gives what a run with these options would give alone, bit for bit."""

    def until(self, options: Options) -> Projected:
        """Go on to where they end. Once it has raised, it is of no more use."""
