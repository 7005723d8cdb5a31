"""The race: rounds of trials, after each of which the candidates that are shown to be worse are dropped."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from drapsweep.pipeline.summary import paired
from drapsweep.pipeline.summary.contest import ROUND_GROWTH, Contest
from drapsweep.solver.arrays import Array, Mask, RealArray

MARGIN = 0.02  # a candidate stays only while it may yet beat the leader by this share


@dataclass
class Race:
    """The candidates for one condition."""

    cells: Array
    alive: Mask
    trials: Array  # that each has run

    @classmethod
    def of(cls, cells: Array) -> "Race":
        return cls(cells, np.ones(len(cells), bool), np.zeros(len(cells), int))

    def judge(self, outcomes: RealArray, alpha: float) -> None:
        """`outcomes` is cells × the trials so far. A candidate that is ahead of the leader on any count stays."""
        standing = np.flatnonzero(self.alive)
        self.trials[standing] = outcomes.shape[1]
        outcomes = outcomes[self.cells[standing]]
        contest = Contest(outcomes[:, None])
        leader = contest.order[0, 0]
        to_beat = (1 - MARGIN * np.sign(outcomes[leader])) * outcomes[leader]
        far_off = contest.far_off[:, 0]
        duels = paired.duels(to_beat, outcomes, far_off[leader], far_off)
        self.alive[standing[(duels.p[0] < alpha) & ~duels.opposed[0]]] = False
        self.alive[standing[leader]] = True

    def contest(self, outcomes: RealArray, first_round: int) -> Contest:
        """Of all the candidates, on the trials that each ran in this race."""
        ran = np.arange(outcomes.shape[1]) < self.trials[:, None]
        return Contest(np.where(ran, outcomes[self.cells], np.nan)[:, None], first_round)


def rounds(first: int, trials: int) -> Iterator[int]:
    """The number of trials that each round ends on."""
    while first < trials:
        yield first
        first = math.ceil(first * ROUND_GROWTH)
    yield trials


def run_races(
    races: list[Race],
    shape: tuple[int, int],
    ends: Iterator[int],
    alpha: float,
    measure: Callable[[Mask], RealArray],
) -> None:
    """`measure` gets the wanted runs done and returns the outcomes of all.

    A round looks only at its own trials, so a race that is resumed takes the same course.
    """
    for end in ends:
        undecided = [race for race in races if race.alive.sum() > 1]
        if not undecided:
            return
        wanted = np.zeros(shape, bool)
        for race in undecided:
            wanted[race.cells[race.alive], :end] = True
        outcomes = measure(wanted)[..., :end]
        for race in undecided:
            race.judge(outcomes, alpha)
