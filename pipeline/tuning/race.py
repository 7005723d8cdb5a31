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
    """The candidates for one condition, as cells of methods × conditions."""

    cells: tuple[Array, Array]
    alive: Mask
    leader: int = 0

    def cell(self, candidates: int | Mask) -> tuple[Array, Array]:
        return self.cells[0][candidates], self.cells[1][candidates]

    def judge(self, values: RealArray, alpha: float) -> None:
        """`values` is methods × conditions × the trials so far, and NaN for a run that failed."""
        (standing,), values = np.nonzero(self.alive), values[self.cell(self.alive)]
        leader = int(pairs.leaders(values[:, None], np.isnan(values)[:, None])[0])
        test = statistics.paired_test(values, (1 - _MARGIN) * values[leader])
        failures = statistics.paired_test(np.isnan(values) * 1.0, np.isnan(values[leader]) * 1.0)
        worse = np.any([(each.difference > 0) & (each.p / 2 < alpha) for each in (test, failures)], axis=0)
        self.alive[standing[worse]] = False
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
    shape: tuple[int, int, int],
    ends: Iterator[int],
    alpha: float,
    measure: Callable[[Mask], RealArray],
) -> None:
    """`measure` gets the wanted runs done and returns the metric of all.

    A round looks only at its own trials, so a race that is resumed takes the same course.
    """
    for end in ends:
        undecided = [race for race in races if race.alive.sum() > 1]
        if not undecided:
            return
        wanted = np.zeros(shape, bool)
        for race in undecided:
            wanted[*race.cell(race.alive), :end] = True
        values = measure(wanted)[..., :end]
        for race in undecided:
            race.judge(values, alpha)
