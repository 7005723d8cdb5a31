"""Racing: candidates run in rounds of trials, and after each round those that cannot beat the leader are dropped.

A candidate is a cell of the study, that is, a method under a condition. The *leader* is the candidate that looks best
so far. A run is one trial of one cell. `outcomes` are always the losses of all the study's cells, as cells × trials,
with +∞ for a run that failed and NaN for one that was not tried. docs/methods/tuning.md describes the method.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from drapsweep.pipeline.stats import paired
from drapsweep.pipeline.stats.comparison import Comparison, TrialDesign
from drapsweep.solver.arrays import Array, Mask, RealArray

MARGIN = 0.02  # a candidate stays only while it may yet beat the leader by this share of the leader's loss
_ROUND_GROWTH = 1.25  # each round ends on this many times the trials of the round before
_NARROWING_GROWTH = 1.5  # each step of `narrow_ties` multiplies a tied candidate's trials by this


@dataclass
class Race:
    """The state of the race among the candidates of one condition. Each array has a value for each candidate.

    Candidates may be added between calls of `run_races`. They then race against those that have not been dropped.
    """

    cells: Array  # the index of the candidate's cell, which is its row in `outcomes`
    alive: Mask  # False once the candidate has been dropped
    trials: Array  # the number of trials that the candidate has run
    ranks: Array  # the candidate's rank, from 0, in the last round that it took part in
    max_runs: float = math.inf  # the most runs that all the candidates together may take
    censored: bool = False  # as in `Comparison`

    @classmethod
    def from_cells(cls, cells: Array, max_runs: float = math.inf, *, censored: bool = False) -> "Race":
        """Return a race in which none of the cells has run a trial yet."""
        count = len(cells)
        return cls(cells, np.ones(count, bool), np.zeros(count, int), np.zeros(count, int), max_runs, censored)

    def add_candidates(self, cells: Array) -> None:
        newcomers = Race.from_cells(cells)
        self.cells = np.append(self.cells, newcomers.cells)
        self.alive = np.append(self.alive, newcomers.alive)
        self.trials = np.append(self.trials, newcomers.trials)
        self.ranks = np.append(self.ranks, newcomers.ranks)

    def runs_left(self, end: int) -> float:
        """Return how many runs can still be spent on a round that ends on `end` trials.

        Enough runs are held back for one candidate to go on from there to the most trials that any candidate has.
        """
        return float(self.max_runs - self.trials.sum() - (self.trials.max(initial=end) - end))

    def drop_unaffordable(self, end: int) -> None:
        """Drop the lowest-ranked candidates, until there are enough runs left to take the others to `end` trials."""
        behind = np.flatnonzero(self.alive & (self.trials < end))
        behind = behind[np.argsort(self.ranks[behind], kind="stable")]
        unaffordable = np.cumsum(end - self.trials[behind]) > self.runs_left(end)
        if unaffordable.all() and self.trials.max() < end:
            unaffordable[0] = False  # keep the leading candidate: it has no rival left, so it takes no more runs
        self.alive[behind[unaffordable]] = False

    def drop_beaten(self, outcomes: RealArray, alpha: float) -> None:
        """Record a finished round, and drop the candidates that are shown not to beat the leader by `MARGIN`.

        `outcomes` has only the trials up to the end of this round. The leader's losses are lowered by `MARGIN`, and
        then tested against each candidate's at the one-sided level `alpha`, with no correction for repeated or multiple
        tests. A candidate stays if it is ahead on any criterion of those tests, or has already survived more trials
        than this round has.
        """
        remaining = np.flatnonzero(self.alive)
        has_more_trials = self.trials[remaining] > outcomes.shape[1]
        self.trials[remaining[~has_more_trials]] = outcomes.shape[1]
        outcomes = outcomes[self.cells[remaining]]
        comparison = Comparison(outcomes[:, None], censored=self.censored)
        self.ranks[remaining] = np.argsort(comparison.order[:, 0])
        leader = comparison.order[0, 0]
        to_beat = (1 - MARGIN * np.sign(outcomes[leader])) * outcomes[leader]
        far_off = comparison.far_off[:, 0]
        paired_tests = paired.paired_tests(to_beat, outcomes, far_off[leader], far_off)
        self.alive[remaining[(paired_tests.p[0] < alpha) & ~paired_tests.opposed[0] & ~has_more_trials]] = False
        self.alive[remaining[leader]] = True  # the leader was tested too, against its own lowered losses

    def comparison(self, outcomes: RealArray) -> Comparison:
        """Return the comparison of all the candidates, dropped or not, on the trials that each ran in this race."""
        ran = np.arange(outcomes.shape[1]) < self.trials[:, None]
        outcomes = np.where(ran, outcomes[self.cells], np.nan)
        return Comparison(outcomes[:, None], TrialDesign.RACED, censored=self.censored)


def _select_tied(race: Race, outcomes: RealArray) -> tuple[Array, Array]:
    """Return the candidates that should run on to break a tie, and the number of trials that each should reach.

    They are the worst-looking of the candidates that may still be the best. The leader comes last, because it needs the
    same trials to be compared with them. Together they take about half of the remaining runs, so that the other half is
    left for other candidates if these are soon beaten.
    """
    comparison = race.comparison(outcomes)
    leader = comparison.leaders[0]
    cap = outcomes.shape[1]
    tied = np.flatnonzero(comparison.may_be_best[:, 0] & (race.trials < cap))
    tied = tied[tied != leader]
    tied = tied[np.argsort(-comparison.mean_excess_loss[tied, 0], kind="stable")]
    ends = np.minimum(np.ceil(race.trials[tied] * _NARROWING_GROWTH).astype(int), cap)
    leaders_ends = np.maximum(np.maximum.accumulate(ends), race.trials[leader])
    # `costs[i]` is the number of runs that the first i + 1 tied candidates need, together with the leader.
    costs = np.cumsum(ends - race.trials[tied]) + leaders_ends - race.trials[leader]
    runs_left = race.max_runs - race.trials.sum()
    if not tied.size or costs[0] > runs_left:
        return tied[:0], ends[:0]
    count = max(1, int(np.count_nonzero(costs <= runs_left / 2)))
    return np.append(tied[:count], leader), np.append(ends[:count], leaders_ends[count - 1])


def narrow_ties(races: list[Race], outcomes: RealArray, measure: Callable[[Mask], RealArray]) -> None:
    """Spend the remaining runs on candidates that look bad, but were dropped too early for the verdict to rule out.

    `measure` is as in `run_races`.
    """
    while True:
        wanted = np.zeros(outcomes.shape, bool)
        for race in races:
            tied, ends = _select_tied(race, outcomes)
            race.trials[tied] = ends
            wanted[race.cells[tied]] = np.arange(outcomes.shape[1]) < ends[:, None]
        if not wanted.any():
            return
        outcomes = measure(wanted)


def round_ends(first: int, trials: int) -> Iterator[int]:
    """Yield the total number of trials at the end of each round, from `first` up to `trials`."""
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
    """Run all the races side by side, with one round for each number of trials in `ends`.

    `measure` takes a mask of the wanted runs, whose `shape` is cells × trials. It gets those runs done, and returns the
    outcomes of all runs. A round ignores any outcomes past its own end, so a resumed race takes the same course.
    """
    for end in ends:
        for race in races:
            if race.alive.sum() > 1:
                race.drop_unaffordable(end)
        undecided = [race for race in races if race.alive.sum() > 1]
        if not undecided:
            return
        wanted = np.zeros(shape, bool)
        for race in undecided:
            wanted[race.cells[race.alive], :end] = True
        outcomes = measure(wanted)[..., :end]
        for race in undecided:
            race.drop_beaten(outcomes, alpha)
