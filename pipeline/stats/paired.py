"""Paired tests that hold under any tails.

They take *outcomes*: losses along the last axis, +∞ for a run that failed and NaN for one that was not tried.

Method a has a lower *typical error* than b if the differences D = a − b on two stacks drawn at random more often add
up to less than 0 than to more. That is, the pseudomedian of D is negative. Every design of study tests this.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from drapsweep.pipeline.stats import betting
from drapsweep.pipeline.stats.descriptive import ALPHA, count, nominal_alpha, ratio
from drapsweep.solver.arrays import Array, Mask, RealArray

POWER = 0.8
OBJECTION = 0.1  # the one-sided level at which the other side's advantage stops a win; a win needs far more
_NEAR_THE_LIMIT = 0.2  # as a share of the limit
_LEAST_SHARE = 0.45  # of the stacks, which the winner of a stopped study or a race must be shown to win
_ON_RELIABILITY = 0.25  # the share of a sequential test's wealth; the rest is bet on the typical error
_MOST_EXACT = 50  # differences, beyond which the signed-rank statistic is taken as normal
_MOST_AVERAGED = 256  # differences, beyond which as many quantiles stand for them
_AVERAGES_AT_ONCE = 4_000_000
_HUGE = 1e300  # stands for ∞ where two of opposite sign may be added


def differences(a: RealArray, b: RealArray) -> RealArray:
    """a − b. Two failures are a draw."""
    with np.errstate(invalid="ignore"):
        return np.where(a == b, 0, a - b)


def _by_size(gaps: RealArray) -> Iterator[tuple[Mask, RealArray]]:
    """The rows that have equally many differences, and those differences in order."""
    ordered = np.sort(gaps, axis=-1)
    sizes = count(ordered)
    for size in np.unique(sizes[sizes > 0]).tolist():
        rows = np.asarray(sizes == size)
        yield rows, ordered[rows][:, :size]


def signed_rank(gaps: RealArray) -> RealArray:
    """Wilcoxon's one-sided p-value that the differences lie below 0. Draws are left out."""
    p = np.ones(gaps.shape[:-1])
    for rows, values in _by_size(np.where(gaps == 0, np.nan, gaps)):
        from scipy import stats  # it takes most of a second, which a study of one method need not wait

        method = "exact" if values.shape[1] <= _MOST_EXACT else "asymptotic"
        p[rows] = stats.wilcoxon(values, alternative="less", method=method, correction=True, axis=1).pvalue
    return p


def sign_test(wins: Array, defeats: Array) -> RealArray:
    """The chance of so few defeats with a fair coin. On the stacks where just one side is far off, it is McNemar's."""
    return np.asarray(special.bdtr(defeats, wins + defeats, 0.5))


def _averages_outside(n: int, alpha: float) -> int:
    """The largest c with P(W < c) ≤ α/2, for the signed-rank statistic W of n values."""
    if n > _MOST_EXACT:
        deviation = math.sqrt(n * (n + 1) * (2 * n + 1) / 24)
        return int(n * (n + 1) / 4 + special.ndtri(alpha / 2) * deviation + 0.5)
    chances = np.ones(1)
    for rank in range(1, n + 1):
        chances = (np.pad(chances, (0, rank)) + np.pad(chances, (rank, 0))) / 2
    return int(np.count_nonzero(np.cumsum(chances) <= alpha / 2))


def _walsh_quantiles(ordered: RealArray, levels: list[float]) -> RealArray:
    """Of the averages of all pairs of a row's values, each with itself included."""
    n = ordered.shape[1]
    if n > _MOST_AVERAGED:
        ordered = ordered[:, ((np.arange(_MOST_AVERAGED) + 0.5) * n / _MOST_AVERAGED).astype(int)]
    halves = np.clip(ordered, -_HUGE, _HUGE) / 2
    one, other = np.triu_indices(halves.shape[1])
    parts = np.array_split(halves, math.ceil(len(halves) * len(one) / _AVERAGES_AT_ONCE))
    found = np.hstack([np.quantile(part[:, one] + part[:, other], levels, axis=1) for part in parts])
    return np.where(np.abs(found) > math.sqrt(_HUGE), np.copysign(np.inf, found), found)


def hodges_lehmann(gaps: RealArray, sequential: bool = False) -> RealArray:
    """The typical difference, and the ends of the 95% interval that the signed-rank test gives it, as three arrays.

    It is the median of the averages of all pairs of differences. The interval needs six.
    """
    found = np.full((3, *gaps.shape[:-1]), np.nan)
    for rows, values in _by_size(gaps):
        n = values.shape[1]
        outside = _averages_outside(n, float(nominal_alpha(n, sequential)))
        tail = max(outside - 1, 0) / max(n * (n + 1) // 2 - 1, 1)
        estimates = _walsh_quantiles(values, [0.5, tail, 1 - tail])
        if not outside:
            estimates[1:] = np.nan
        found[:, rows] = estimates
    return found


class PairedTests(NamedTuple):
    """Pairs of contenders, a and b. Each array has a's value and b's along its first axis."""

    stacks: Array  # that both have tried
    wins: Array  # the stacks on which this side is lower
    far_off: Array  # its runs among them that are
    spared: Array  # the stacks on which only the other side is far off
    p_typical: RealArray  # one-sided, that its typical loss is lower
    p_reliable: RealArray  # that it is less often far off
    p: RealArray  # that either is so
    opposed: Mask  # whether the other side is ahead on some count

    @property
    def win_rate(self) -> RealArray:
        """A draw counts half."""
        return 0.5 + ratio(self.wins - self.wins[::-1], 2 * self.stacks)


def objection_may_come(a: RealArray, b: RealArray, limit: RealArray) -> Mask:
    """Return whether more stacks may well put a side's rival ahead on some count, for a and for b.

    Repeated looks would find a moment without an objection, so it is not enough that there is none yet. The side must
    be shown to win nearly half of the stacks. And if its losses outweigh its gains, it must not come near the `limit`,
    beyond which a run is far off, more often than its rival: a tail that comes near it will cross it in time.
    """
    gaps = differences(a, b)
    near = limit * (1 - _NEAR_THE_LIMIT * np.sign(limit))
    is_near = (np.array([a, b]) >= near[..., None]) & ~np.isnan(gaps)
    excess = np.nansum(np.where(is_near.any(axis=0), 0, gaps), axis=-1)
    times_near = is_near.sum(axis=-1)
    has_a_tail = (np.array([excess, -excess]) > 0) & (times_near > times_near[::-1])
    wins = np.count_nonzero([gaps < 0, gaps > 0], axis=-1)
    return np.asarray(has_a_tail | (betting.sign_test(wins, _LEAST_SHARE) > OBJECTION))


def paired_tests(a: RealArray, b: RealArray, far_a: Mask, far_b: Mask, sequential: bool = False) -> PairedTests:
    """`far_a` and `far_b` mark the runs that are far off. If `sequential`, the p-values hold at any stopping time."""
    gaps = differences(a, b)
    shared = ~np.isnan(gaps)
    wins = np.count_nonzero([gaps < 0, gaps > 0], axis=-1)
    far = np.array([far_a & shared, far_b & shared])
    spared = np.count_nonzero(far[::-1] & ~far, axis=-1)

    p_typical = np.ones(wins.shape)
    p_typical[0] = signed_rank(gaps)
    behind = p_typical[0] > 0.5  # elsewhere b's p-value is of no use
    p_typical[1, behind] = signed_rank(-gaps[behind])
    p_reliable = sign_test(spared, spared[::-1])

    # Bonferroni's factor is due only if McNemar's test could have given the smaller p-value (Tarone).
    least_reliable = 0.5 ** spared.sum(axis=0)
    p = np.where(p_typical <= least_reliable, p_typical, np.minimum(2 * np.minimum(p_typical, p_reliable), 1))
    # Disasters take the top ranks, and can hide from Wilcoxon's test that the same side wins most stacks.
    ahead = np.minimum.reduce([p_typical, p_reliable, sign_test(wins, wins[::-1])]) <= OBJECTION
    if sequential:
        # A bet only adds to the evidence that a fixed study needs, and an objection stays as easy to raise.
        typical_bet = betting.signed_rank(gaps)
        reliable_bet = betting.sign_test(spared)
        p = np.maximum(p, 1 / ((1 - _ON_RELIABILITY) / typical_bet + _ON_RELIABILITY / reliable_bet))
        p_typical = np.maximum(p_typical, typical_bet)
        p_reliable = np.maximum(p_reliable, reliable_bet)
    stacks = np.broadcast_to(count(gaps), wins.shape)
    return PairedTests(stacks, wins, far.sum(axis=-1), spared, p_typical, p_reliable, p, ahead[::-1])


def trials_needed(p: RealArray, stacks: Array, family: Array) -> RealArray:
    """For 80% power, if the effect behind a one-sided p-value is the true one: n · ((z_α′ + z_power) / z_p)²."""
    z = special.ndtri(1 - ALPHA / (2 * np.maximum(family, 1))) + special.ndtri(POWER)
    needed = np.ceil(stacks * ratio(z, -special.ndtri(p)) ** 2)
    needed = np.maximum(np.nan_to_num(needed, nan=np.inf), stacks + 1)
    return np.where(stacks > 1, needed, np.nan)
