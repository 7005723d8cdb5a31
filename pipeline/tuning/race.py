"""The race: rounds of trials, after each of which the candidates that are shown to be worse are dropped."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from drapsweep.pipeline.summary import pairs, statistics
from drapsweep.solver.arrays import Array, Mask, RealArray

_GROWTH = 1.25
_MARGIN = 0.02  # a candidate stays only while it may yet beat the leader by this share


@dataclass
class Race:
    """The candidates for one condition."""

    cells: Array
    alive: Mask
    leader: int = 0  # among the candidates

    @property
    def winner(self) -> int:
        """The leader's cell."""
        return int(self.cells[self.leader])

    def judge(self, losses: RealArray, alpha: float) -> None:
        """`losses` is cells × the trials so far, and NaN for a run that failed."""
        standing = np.flatnonzero(self.alive)
        losses = losses[self.cells[standing]]
        failed = np.isnan(losses)
        leader = int(pairs.leaders(losses[:, None], failed[:, None])[0])
        to_beat = (1 - _MARGIN * np.sign(losses[leader])) * losses[leader]
        tests = (
            statistics.paired_test(losses, to_beat),
            statistics.paired_test(failed.astype(float), failed[leader].astype(float)),
        )
        for test in tests:
            self.alive[standing[(test.difference > 0) & (test.p / 2 < alpha)]] = False
        self.leader = int(standing[leader])
        self.alive[self.leader] = True


def rounds(first: int, trials: int) -> Iterator[int]:
    """The number of trials that each round ends on."""
    while first < trials:
        yield first
        first = math.ceil(first * _GROWTH)
    yield trials


def run_races(
    races: list[Race],
    shape: tuple[int, int],
    ends: Iterator[int],
    alpha: float,
    measure: Callable[[Mask], RealArray],
) -> None:
    """`measure` gets the wanted runs done and returns the losses of all.

    A round looks only at its own trials, so a race that is resumed takes the same course.
    """
    for end in ends:
        undecided = [race for race in races if race.alive.sum() > 1]
        if not undecided:
            return
        wanted = np.zeros(shape, bool)
        for race in undecided:
            wanted[race.cells[race.alive], :end] = True
        losses = measure(wanted)[..., :end]
        for race in undecided:
            race.judge(losses, alpha)
