"""The choice of where to spend the runs that look for one limit.

A limit is the position along an interval at which the success rate passes a required share. The search begins with an
even *scan* of the interval. Each later round puts most of its runs at the estimate and at the two ends of its
confidence interval. The rest check that the requirement stays met further out. docs/methods/limits.md describes the
method.

A round depends only on the results of the earlier ones, and not on the number of runs that are allowed. So a search
with more runs repeats a shorter one before it goes on.
"""

import math
from collections import Counter, defaultdict

import numpy as np

from drapsweep.pipeline.stats.limits import LimitPosition, Outcome, SuccessCounts, find_contradictions, fit_limit
from drapsweep.solver.arrays import Array, RealArray

SCAN_POINTS = 9
SCAN_RUNS = 8  # at each point of the scan
_SMALLEST_ROUND = 24
_ROUND_DIVISOR = 6  # a round adds a sixth to the runs so far
_CHECKING_SHARE = 0.12  # the share of a round for the points of the scan at which the requirement seems to be met
_DOUBT_SHARE = 0.25  # the share of a round for the points of the scan that contradict the estimate
_STEPS_PER_INTERVAL = 6  # Runs are placed on a grid with at least this many steps in the confidence interval.
_FINEST_PROBE = 1 / 256  # "Met nowhere" needs the best position's neighbours to be this close to it.


def _share_out(count: int, places: Array | list[int]) -> Counter[int]:
    """Return `count` runs, dealt out to the places in turn."""
    return Counter(np.resize(places, count).tolist()) if len(places) else Counter()


class LimitSearch:
    """The state of the search for one limit. A *place* is an index into `lattice`, the positions that can be run."""

    def __init__(self, lattice: RealArray, share: float, max_runs: int) -> None:
        """Set up the search. The lattice ascends from 0 to 1."""
        self._lattice = lattice
        self._share = share
        self._max_runs = max_runs
        self._scan = np.unique(self._nearest(np.linspace(0, 1, SCAN_POINTS)))
        self._losses: dict[int, list[float]] = defaultdict(list)
        self._successes: Counter[int] = Counter()
        self.runs = 0
        self._limit = LimitPosition(Outcome.UNDECIDED)

    def _nearest(self, positions: RealArray) -> Array:
        return np.asarray(np.abs(self._lattice - positions[:, None]).argmin(axis=1))

    @property
    def places(self) -> Array:
        """The places that have had runs, in ascending order."""
        return np.array(sorted(self._losses), int)

    @property
    def counts(self) -> SuccessCounts:
        places = self.places.tolist()
        successes = [self._successes[each] for each in places]
        trials = [len(self._losses[each]) for each in places]
        return SuccessCounts(self._lattice[places], np.array(successes), np.array(trials))

    def record(self, places: list[int], losses: RealArray, threshold: float) -> None:
        """Take a round's results. A run succeeds if its loss is under the threshold, and a failed run's loss is +∞."""
        for place, loss in zip(places, losses.tolist(), strict=True):
            self._losses[place].append(loss)
            self._successes[place] += loss < threshold
        self.runs += len(places)
        self._limit = fit_limit(self.counts, self._share)

    def _around_the_limit(self) -> list[int]:
        """Return the places at the interval's low end, at the estimate and at the high end.

        They are rounded to a step that is a power of two, so that rounds and methods often use the same places.
        """
        low, value, high = np.clip([self._limit.low, self._limit.value, self._limit.high], 0, 1)
        step = 2.0 ** math.floor(math.log2(max(high - low, 1e-9) / _STEPS_PER_INTERVAL))
        low, value, high = np.round(np.array([low, value, high]) / step) * step
        below = int(np.searchsorted(self._lattice, low, side="right")) - 1
        middle = int(self._nearest(np.array([value]))[0])
        if len(inside := self._undecided_places()):  # On a coarse lattice, the nearest place may be decided already.
            middle = int(np.clip(middle, inside[0], inside[-1]))
        return [below, middle, int(np.searchsorted(self._lattice, min(high, 1)))]

    def _undecided_places(self) -> Array:
        """Return the places that lie strictly within the confidence interval."""
        return np.flatnonzero((self._lattice > self._limit.low) & (self._lattice < self._limit.high))

    def _probes(self) -> list[int]:
        """Return the places halfway from the position with the least median loss to its two neighbours.

        A range that meets the requirement may be narrower than the scan's step. It would lie near that position.
        """
        places = self.places
        best = int(np.argmin([np.quantile(self._losses[each], 0.5, method="lower") for each in places.tolist()]))
        around = self._lattice[places[max(best - 1, 0) : best + 2]]
        halfway = (around[1:] + around[:-1])[np.diff(around) > _FINEST_PROBE] / 2
        return [each for each in self._nearest(halfway).tolist() if each not in self._losses]

    def _plan_round(self) -> Counter[int]:
        """Return the number of runs for each place in the next round, which has none if the search is over."""
        limit = self._limit
        if not self.runs:
            return Counter(dict.fromkeys(self._scan.tolist(), SCAN_RUNS))
        if limit.outcome is Outcome.NOT_MONOTONIC:
            return Counter()
        size = max(_SMALLEST_ROUND, self.runs // _ROUND_DIVISOR)
        doubtful = self.places[find_contradictions(self.counts, self._share, limit)]
        if limit.outcome is Outcome.NOWHERE:
            return _share_out(size, doubtful) + Counter(dict.fromkeys(self._probes(), SCAN_RUNS))
        if limit.outcome is Outcome.EVERYWHERE:
            return _share_out(size, doubtful)
        # Near the limit, chance alone often puts a rate on the wrong side.
        doubtful = np.intersect1d(doubtful, self._scan)
        if limit.outcome is Outcome.FOUND and not len(self._undecided_places()):
            return _share_out(size, doubtful)
        meeting = self._scan[limit.expects_success(self._lattice[self._scan]) > 0]
        checked = sorted(meeting.tolist(), key=lambda place: len(self._losses[place]))
        plan = _share_out(round(_DOUBT_SHARE * size), doubtful) + _share_out(round(_CHECKING_SHARE * size), checked)
        targets = self._around_the_limit()
        if limit.outcome is Outcome.UNDECIDED:  # The direction may be unknown too, so check each end that passes.
            ends = zip(self.places[[0, -1]].tolist(), self.counts.rates[[0, -1]], strict=True)
            targets += [place for place, rate in ends if rate >= self._share]
        return plan + _share_out(size - plan.total(), targets)

    def next_round(self) -> list[int]:
        """Return the place of each run in the next round, or no runs if the search is over."""
        plan = self._plan_round()
        # The places take turns, so that a round which is cut short is still balanced.
        turns = sorted((turn / count, place) for place, count in plan.items() for turn in range(count))
        return [place for _, place in turns][: self._max_runs - self.runs]
