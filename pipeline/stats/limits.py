"""The estimation of a limit, which is the position at which a success rate passes a required share.

Positions run from 0 to 1 along an interval. The data are counts of independent runs at some positions, which may have
been chosen from the earlier results, since that does not change a likelihood. docs/methods/limits.md describes the
method, and gives its coverage.

The *deviance* of a hypothesis is twice the log likelihood by which it falls short of the best one.
"""

import enum
import math
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit, xlogy

from drapsweep.solver.arrays import Array, Mask, RealArray

# A limit is in the interval if its deviance is at most this. The χ² quantile for 95% is 3.84, but that covers too
# little when the runs are placed at the interval's own ends.
_INTERVAL_DEVIANCE = 5.3
_END_DEVIANCE = 3.84  # the deviance that rules out a limit beyond an end, or within the ends
_WINDOW_DEVIANCE = 12.0  # The curve is fitted only where an isotonic regression allows the limit at this deviance.
# The rate surely rises, or falls, if some two neighbouring groups of positions differ by this deviance. It is high
# because thousands of groups are compared, after every round.
_TREND_DEVIANCE = 16.0
# Each shape gives how far a logistic curve reaches below the share and above it, as multiples of the room there.
# A curve that would reach past 0 or 1 is cut off.
_SHAPES = np.array([(1, 1), (1, 0.5), (1, 0.2), (0.3, 1), (0.3, 0.5), (0.3, 0.2), (0.1, 1), (1, 5), (5, 1)])
_CANDIDATES = 33  # the limits that are tried in each of two passes, besides the positions themselves
_SLOPES = 32
_STEEPEST = 200  # in logits across the narrowest gap, which is as good as a step
_TINY = 1e-9


class Outcome(enum.StrEnum):
    """What the runs show of a requirement. limit.csv has these texts."""

    FOUND = "found"
    EVERYWHERE = "met everywhere"
    NOWHERE = "met nowhere"
    NOT_MONOTONIC = "not monotonic"
    UNDECIDED = "undecided"  # the limit may lie inside the interval or beyond an end


@dataclass(frozen=True, eq=False)
class SuccessCounts:
    """The numbers of runs and of successes at some positions, in ascending order."""

    positions: RealArray
    successes: Array
    trials: Array

    @property
    def rates(self) -> RealArray:
        return np.asarray(self.successes / self.trials)

    def mirrored(self) -> "SuccessCounts":
        return SuccessCounts(1 - self.positions[::-1], self.successes[::-1], self.trials[::-1])

    def between(self, low: float, high: float) -> "SuccessCounts":
        kept = (self.positions >= low) & (self.positions <= high)
        return SuccessCounts(self.positions[kept], self.successes[kept], self.trials[kept])


@dataclass(frozen=True)
class LimitPosition:
    """The position of a limit with its 95% interval, in which an infinite end stands for "beyond that end".

    The three numbers are NaN unless the limit was found or is undecided. If it is undecided, `value` is only a guess.
    """

    outcome: Outcome
    rises: bool = True  # whether success rises with the position
    value: float = math.nan
    low: float = math.nan
    high: float = math.nan

    def expects_success(self, positions: RealArray) -> RealArray:
        """Return 1 for each position at which the share should be reached, −1 where it should not, and otherwise 0."""
        if self.outcome in (Outcome.EVERYWHERE, Outcome.NOWHERE):
            return np.full(len(positions), 1.0 if self.outcome is Outcome.EVERYWHERE else -1.0)
        sides = (positions > self.high).astype(float) - (positions < self.low)
        return np.asarray(sides if self.rises else -sides)


def _log_likelihood(successes: Array, trials: Array, rates: RealArray) -> RealArray:
    return np.asarray(xlogy(successes, rates) + xlogy(trials - successes, 1 - rates))


def _trend_deviances(counts: SuccessCounts) -> tuple[float, float]:
    """Return the strongest evidence of a rise and of a fall between two neighbouring groups of positions.

    The evidence is the deviance of one rate for both groups, which is the statistic of a G-test.
    """
    successes, trials = (np.concatenate([[0], np.cumsum(each)]) for each in (counts.successes, counts.trials))
    edges = np.arange(len(trials))
    first, middle, last = np.nonzero((edges[:, None, None] < edges[:, None]) & (edges[:, None] < edges))
    # Entry [a, b] of these matrices is for the group of the positions from a up to, but not including, b.
    within, tried = (np.abs(each - each[:, None]) for each in (successes, trials))
    rates = within / np.maximum(tried, 1)
    best = _log_likelihood(within, tried, rates)
    deviances = 2 * (best[first, middle] + best[middle, last] - best[first, last])
    is_rise = rates[first, middle] < rates[middle, last]
    return float(deviances[is_rise].max(initial=0)), float(deviances[~is_rise].max(initial=0))


def _isotonic_deviances(counts: SuccessCounts, share: float) -> RealArray:
    """Return the deviance of a limit in each gap between the positions, if all that is known is that the rate rises.

    The first entry is for a limit below all the positions, and the last for one above them all.
    """

    from scipy.optimize import isotonic_regression  # slow to import, and every report imports this module

    def fit(part: slice) -> RealArray:
        rates = counts.rates[part]
        return np.asarray(isotonic_regression(rates, weights=counts.trials[part]).x) if len(rates) else rates

    curves = [
        np.concatenate([np.minimum(fit(slice(gap)), share), np.maximum(fit(slice(gap, None)), share)])
        for gap in range(len(counts.positions) + 1)
    ]
    likelihoods = _log_likelihood(counts.successes, counts.trials, np.array(curves)).sum(axis=1)
    return np.asarray(2 * (likelihoods.max() - likelihoods))


def _profile_likelihood(counts: SuccessCounts, share: float, limits: RealArray) -> RealArray:
    """Return the greatest log likelihood of any rising curve of the `_SHAPES` that passes the share at each limit."""
    gaps = np.diff(counts.positions)
    slopes = np.geomspace(0.5 / gaps.sum(), _STEEPEST / gaps.min(), _SLOPES)
    below, above = (_SHAPES * (share, 1 - share)).T[..., None, None, None]
    logits = logit(below / (below + above)) + slopes[:, None] * (counts.positions - limits[:, None, None])
    rates = np.clip(share - below + (below + above) * expit(logits), _TINY, 1 - _TINY)
    failures = counts.trials - counts.successes
    return np.asarray((np.log(rates) @ counts.successes + np.log1p(-rates) @ failures).max(axis=(0, 2)))


def _fit_rising_limit(counts: SuccessCounts, share: float, isotonic: RealArray) -> LimitPosition:
    """Return the limit of a rising rate, with its profile likelihood interval. `isotonic` are its deviances by gap."""
    ends = np.concatenate([[0], counts.positions, [1]])
    allowed = np.flatnonzero(isotonic <= _WINDOW_DEVIANCE)
    first = min(ends[allowed[0]], counts.positions[-2])
    last = max(ends[allowed[-1] + 1], counts.positions[1])
    window = counts.between(first, last)
    limits, low, high = window.positions, first, last
    for _ in range(2):  # The second pass tries more limits within the first one's interval.
        limits = np.union1d(limits, np.linspace(low, high, _CANDIDATES))
        likelihoods = _profile_likelihood(window, share, limits)
        deviances = 2 * (likelihoods.max() - likelihoods)
        inside = np.flatnonzero(deviances <= _INTERVAL_DEVIANCE)
        low, high = limits[max(inside[0] - 1, 0)], limits[min(inside[-1] + 1, len(limits) - 1)]
    # The likelihood can be flat at its top, so the estimate is its median and not its maximum.
    areas = np.cumsum(np.exp(-deviances / 2) * np.gradient(limits))
    value = float(np.clip(limits[np.searchsorted(areas, areas[-1] / 2)], low, high))
    # Whether the share is passed at all must not rest on the shapes of the curves.
    low = -math.inf if isotonic[0] <= _END_DEVIANCE else low
    high = math.inf if isotonic[-1] <= _END_DEVIANCE else high
    return LimitPosition(Outcome.FOUND if math.isfinite(high - low) else Outcome.UNDECIDED, True, value, low, high)


def fit_limit(counts: SuccessCounts, share: float) -> LimitPosition:
    """Return the limit that explains the counts best, or the reason why there is none.

    The counts must include the positions 0 and 1.
    """
    rise, fall = _trend_deviances(counts)
    if min(rise, fall) > _TREND_DEVIANCE:
        return LimitPosition(Outcome.NOT_MONOTONIC)
    rising, falling = (_isotonic_deviances(each, share) for each in (counts, counts.mirrored()))
    if min(rising[1:].min(), falling[1:].min()) > _END_DEVIANCE:
        return LimitPosition(Outcome.EVERYWHERE)
    if min(rising[:-1].min(), falling[:-1].min()) > _END_DEVIANCE:
        return LimitPosition(Outcome.NOWHERE)
    if rise >= fall:
        return _fit_rising_limit(counts, share, rising)
    limit = _fit_rising_limit(counts.mirrored(), share, falling)
    return LimitPosition(limit.outcome, False, 1 - limit.value, 1 - limit.high, 1 - limit.low)


def find_contradictions(counts: SuccessCounts, share: float, limit: LimitPosition) -> Mask:
    """Return a mask of the positions whose own rate lies on the other side of the share than the limit implies."""
    return np.asarray(limit.expects_success(counts.positions) * np.where(counts.rates >= share, 1, -1) < 0)


def estimate_limit(counts: SuccessCounts, share: float) -> LimitPosition:
    """Return what the counts show of the position at which the success rate passes `share`.

    "Everywhere" and "nowhere" are tested at the two ends. So they are undecided if any position contradicts them.
    """
    limit = fit_limit(counts, share)
    if limit.outcome in (Outcome.EVERYWHERE, Outcome.NOWHERE) and find_contradictions(counts, share, limit).any():
        return LimitPosition(Outcome.UNDECIDED, low=-math.inf, high=math.inf)
    return limit
