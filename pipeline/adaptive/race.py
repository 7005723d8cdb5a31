"""The race: rounds of trials, after each of which the candidates that are shown to be worse are dropped."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from drapsweep.pipeline.stats import paired
from drapsweep.pipeline.stats.comparison import Comparison, Design
from drapsweep.solver.arrays import Array, Mask, RealArray

MARGIN = 0.02  # a candidate stays only while it may yet beat the leader by this share
_ROUND_GROWTH = 1.25
_NARROWING_GROWTH = 1.5


@dataclass
class Race:
    """The candidates for one condition. Others may enter between races, and then meet those that are left."""

    cells: Array
    alive: Mask
    trials: Array  # that each has run
    places: Array  # in the last round that each was in, from 0
    most_runs: float = math.inf

    @classmethod
    def of(cls, cells: Array, most_runs: float = math.inf) -> "Race":
        return cls(cells, np.ones(len(cells), bool), np.zeros(len(cells), int), np.zeros(len(cells), int), most_runs)

    def enter(self, cells: Array) -> None:
        newcomers = Race.of(cells)
        self.cells = np.append(self.cells, newcomers.cells)
        self.alive = np.append(self.alive, newcomers.alive)
        self.trials = np.append(self.trials, newcomers.trials)
        self.places = np.append(self.places, newcomers.places)

    def runs_left(self, end: int) -> float:
        """For a round of so many trials, less what it then takes one candidate to catch up with the furthest."""
        return float(self.most_runs - self.trials.sum() - (self.trials.max(initial=end) - end))

    def trim(self, end: int) -> None:
        """Keep only as many for the next round as there are runs for, the leading ones first."""
        behind = np.flatnonzero(self.alive & (self.trials < end))
        behind = behind[np.argsort(self.places[behind], kind="stable")]
        unpaid = np.cumsum(end - self.trials[behind]) > self.runs_left(end)
        if unpaid.all() and self.trials.max() < end:
            unpaid[0] = False  # alone, it runs no more
        self.alive[behind[unpaid]] = False

    def judge(self, outcomes: RealArray, alpha: float) -> None:
        """`outcomes` is cells × the trials so far.

        A candidate that is ahead of the leader on any count stays, and so does one that has outlasted more trials.
        """
        standing = np.flatnonzero(self.alive)
        outlasted = self.trials[standing] > outcomes.shape[1]
        self.trials[standing[~outlasted]] = outcomes.shape[1]
        outcomes = outcomes[self.cells[standing]]
        comparison = Comparison(outcomes[:, None])
        self.places[standing] = np.argsort(comparison.order[:, 0])
        leader = comparison.order[0, 0]
        to_beat = (1 - MARGIN * np.sign(outcomes[leader])) * outcomes[leader]
        far_off = comparison.far_off[:, 0]
        paired_tests = paired.paired_tests(to_beat, outcomes, far_off[leader], far_off)
        self.alive[standing[(paired_tests.p[0] < alpha) & ~paired_tests.opposed[0] & ~outlasted]] = False
        self.alive[standing[leader]] = True

    def comparison(self, outcomes: RealArray) -> Comparison:
        """Of all the candidates, on the trials that each ran in this race."""
        ran = np.arange(outcomes.shape[1]) < self.trials[:, None]
        return Comparison(np.where(ran, outcomes[self.cells], np.nan)[:, None], Design.RACED)


def _doubtful(race: Race, outcomes: RealArray) -> tuple[Array, Array]:
    """Those that are to run on, and their next trials: the worst that still tie, and the leader to meet them.

    They take about half of the runs that are left, so that those who are soon beaten leave the rest to others.
    """
    comparison = race.comparison(outcomes)
    leader = comparison.leaders[0]
    cap = outcomes.shape[1]
    tied = np.flatnonzero(comparison.may_be_best[:, 0] & (race.trials < cap))
    tied = tied[tied != leader]
    tied = tied[np.argsort(-comparison.behind[tied, 0], kind="stable")]
    ends = np.minimum(np.ceil(race.trials[tied] * _NARROWING_GROWTH).astype(int), cap)
    leaders_ends = np.maximum(np.maximum.accumulate(ends), race.trials[leader])
    costs = np.cumsum(ends - race.trials[tied]) + leaders_ends - race.trials[leader]
    left = race.most_runs - race.trials.sum()
    if not tied.size or costs[0] > left:
        return tied[:0], ends[:0]
    count = max(1, int(np.count_nonzero(costs <= left / 2)))
    return np.append(tied[:count], leader), np.append(ends[:count], leaders_ends[count - 1])


def narrow_ties(races: list[Race], outcomes: RealArray, measure: Callable[[Mask], RealArray]) -> None:
    """Spend what runs are left on those that look worst and still tie, as they were dropped on so few trials."""
    while True:
        wanted = np.zeros(outcomes.shape, bool)
        for race in races:
            tied, ends = _doubtful(race, outcomes)
            race.trials[tied] = ends
            wanted[race.cells[tied]] = np.arange(outcomes.shape[1]) < ends[:, None]
        if not wanted.any():
            return
        outcomes = measure(wanted)


def rounds(first: int, trials: int) -> Iterator[int]:
    """The number of trials that each round ends on."""
    while first < trials:
        yield first
        first = math.ceil(first * _ROUND_GROWTH)
    yield trials


def run_races(
    races: list[Race],
    shape: tuple[int, int],
    ends: Iterable[int],
    alpha: float,
    measure: Callable[[Mask], RealArray],
) -> None:
    """`measure` gets the wanted runs done and returns the outcomes of all.

    A round looks only at its own trials, so a race that is resumed takes the same course.
    """
    for end in ends:
        for race in races:
            if race.alive.sum() > 1:
                race.trim(end)
        undecided = [race for race in races if race.alive.sum() > 1]
        if not undecided:
            return
        wanted = np.zeros(shape, bool)
        for race in undecided:
            wanted[race.cells[race.alive], :end] = True
        outcomes = measure(wanted)[..., :end]
        for race in undecided:
            race.judge(outcomes, alpha)
