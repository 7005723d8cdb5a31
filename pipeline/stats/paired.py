"""Paired tests of two methods, a and b, that solved the same image stacks.

The tests use only ranks and counts, so a few huge errors cannot dominate them. They take *outcomes*: losses (lower is
better) along the last axis, with +∞ for a run that failed and NaN for one that was not tried. Each method is one *side*
of the pair. A side can be ahead on three criteria:

- Typical error. Method a has the lower typical error if the differences D = a − b on two stacks drawn at random more
  often add up to less than 0 than to more. That is, the pseudomedian of D is negative.
- Reliability. Fewer of its runs are *far off*, that is, failed or worse than a limit.
- Stacks won. It has the lower loss on more of the stacks.

An *objection* to a side's win is evidence that its rival is ahead on any criterion. A *sequential* test allows the
results to decide the number of stacks, as under a stopping rule. Its hypothesis is the same as the fixed test's.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from drapsweep.pipeline.stats import betting
from drapsweep.pipeline.stats.descriptive import ALPHA, count, nominal_alpha, ratio
from drapsweep.solver.arrays import Array, Mask, RealArray

POWER = 0.8  # the power that `trials_needed` aims for
# The one-sided level at which a rival's advantage blocks a win. A win itself needs far stronger evidence.
OBJECTION_LEVEL = 0.1
_NEAR_THE_LIMIT = 0.2  # a run is near the far-off limit if it is within this share of the limit, or beyond the limit
_MIN_WIN_SHARE = 0.45  # the winner of a sequential test must be shown to win over this share of the stacks
_RELIABILITY_WEALTH_SHARE = 0.25  # a sequential test bets this share on reliability, and the rest on typical error
_MAX_EXACT_SIZE = 50  # with more differences than this, the signed-rank statistic is taken to be normal
_MAX_AVERAGED_SIZE = 256  # more differences than this are replaced by this many quantiles before pairs are averaged
_AVERAGES_AT_ONCE = 4_000_000  # about how many Walsh averages are held in memory at a time
_HUGE = 1e300  # replaces ∞ in sums, because ∞ − ∞ would be NaN


def loss_differences(a: RealArray, b: RealArray) -> RealArray:
    """Return a − b. Where both runs failed, the difference is 0, which is a draw."""
    with np.errstate(invalid="ignore"):
        return np.where(a == b, 0, a - b)


def _group_by_size(differences: RealArray) -> Iterator[tuple[Mask, RealArray]]:
    """Group the rows by their number of differences that are not NaN. Yield each group's mask and sorted values."""
    ordered = np.sort(differences, axis=-1)
    sizes = count(ordered)
    for size in np.unique(sizes[sizes > 0]).tolist():
        rows = np.asarray(sizes == size)
        yield rows, ordered[rows][:, :size]


def signed_rank_test(differences: RealArray) -> RealArray:
    """Return the one-sided p-value of Wilcoxon's signed-rank test that the differences lie below 0.

    The statistic W is the sum of the ranks of |D| over the positive differences D. Draws are left out.
    """
    p = np.ones(differences.shape[:-1])
    for rows, values in _group_by_size(np.where(differences == 0, np.nan, differences)):
        from scipy import stats  # takes most of a second to import, and a study of one method never needs it

        method = "exact" if values.shape[1] <= _MAX_EXACT_SIZE else "asymptotic"
        p[rows] = stats.wilcoxon(values, alternative="less", method=method, correction=True, axis=1).pvalue
    return p


def sign_test(wins: Array, defeats: Array) -> RealArray:
    """Return the one-sided p-value of the exact sign test: the chance of so few defeats with a fair coin.

    That is P(B ≤ defeats), where B is binomial with wins + defeats draws and probability ½. Applied to the stacks on
    which just one side is far off, this is McNemar's exact test.
    """
    return np.asarray(special.bdtr(defeats, wins + defeats, 0.5))


def _signed_rank_critical_value(n: int, alpha: float) -> int:
    """Return the largest c with P(W < c) ≤ α/2, where W is Wilcoxon's signed-rank statistic of n values."""
    if n > _MAX_EXACT_SIZE:
        deviation = math.sqrt(n * (n + 1) * (2 * n + 1) / 24)
        return int(n * (n + 1) / 4 + special.ndtri(alpha / 2) * deviation + 0.5)
    # Build W's exact distribution. Between equal methods, each rank is added to W with probability ½.
    probabilities = np.ones(1)
    for rank in range(1, n + 1):
        probabilities = (np.pad(probabilities, (0, rank)) + np.pad(probabilities, (rank, 0))) / 2
    return int(np.count_nonzero(np.cumsum(probabilities) <= alpha / 2))


def _walsh_quantiles(ordered: RealArray, levels: list[float]) -> RealArray:
    """Return quantiles of each sorted row's Walsh averages, (xᵢ + xⱼ) / 2 for all i ≤ j, as levels × rows."""
    n = ordered.shape[1]
    if n > _MAX_AVERAGED_SIZE:
        ordered = ordered[:, ((np.arange(_MAX_AVERAGED_SIZE) + 0.5) * n / _MAX_AVERAGED_SIZE).astype(int)]
    halves = np.clip(ordered, -_HUGE, _HUGE) / 2
    one, other = np.triu_indices(halves.shape[1])
    parts = np.array_split(halves, math.ceil(len(halves) * len(one) / _AVERAGES_AT_ONCE))
    quantiles = np.hstack([np.quantile(part[:, one] + part[:, other], levels, axis=1) for part in parts])
    # A quantile this large comes from a failed run, whose ∞ was clipped to `_HUGE` above.
    return np.where(np.abs(quantiles) > math.sqrt(_HUGE), np.copysign(np.inf, quantiles), quantiles)


def hodges_lehmann(differences: RealArray, sequential: bool = False) -> RealArray:
    """Return the Hodges–Lehmann estimate of the typical difference, and the two ends of its 95% interval.

    The three are stacked along the first axis. The estimate is the median of the Walsh averages (Dᵢ + Dⱼ) / 2, for all
    i ≤ j. The interval comes from inverting the signed-rank test. Its ends are NaN with fewer than 6 differences, or
    fewer than 11 if `sequential`.
    """
    result = np.full((3, *differences.shape[:-1]), np.nan)
    for rows, values in _group_by_size(differences):
        n = values.shape[1]
        critical_value = _signed_rank_critical_value(n, float(nominal_alpha(n, sequential)))
        # With c = `critical_value`, the ends are the c-th smallest and c-th largest of the n(n + 1)/2 averages.
        tail = max(critical_value - 1, 0) / max(n * (n + 1) // 2 - 1, 1)
        estimates = _walsh_quantiles(values, [0.5, tail, 1 - tail])
        if not critical_value:
            estimates[1:] = np.nan
        result[:, rows] = estimates
    return result


class PairedTests(NamedTuple):
    """The test results for pairs of methods, a and b. Each array has a's value and b's along its first axis."""

    stacks: Array  # the number of stacks that both sides have tried
    wins: Array  # the number of those stacks on which this side has the lower loss
    far_off: Array  # the number of those stacks on which this side is far off
    only_rival_far_off: Array  # the number of those stacks on which only the other side is far off
    p_typical: RealArray  # the one-sided p-value that this side has the lower typical error
    p_reliable: RealArray  # the one-sided p-value that this side is less often far off
    p: RealArray  # the combined p-value that this side is ahead on typical error or on reliability
    opposed: Mask  # whether there is an objection: the other side is ahead on some criterion

    @property
    def win_rate(self) -> RealArray:
        """The share of the stacks that each side wins. A draw counts as half a win."""
        return 0.5 + ratio(self.wins - self.wins[::-1], 2 * self.stacks)


def objection_may_come(a: RealArray, b: RealArray, limit: RealArray) -> Mask:
    """Return whether more stacks may well put a side's rival ahead on some criterion, for a and for b.

    It is not enough that there is no objection yet, because repeated interim analyses would find a moment without one.
    So a side must meet two more requirements:

    - A sequential sign test must show that it wins over 45% of the stacks that are not draws.
    - If its total loss is the higher one on the stacks where neither side is near the far-off `limit`, it must not come
      near that limit more often than its rival. A tail that comes near the limit will cross it in time.
    """
    differences = loss_differences(a, b)
    near = limit * (1 - _NEAR_THE_LIMIT * np.sign(limit))
    is_near = (np.array([a, b]) >= near[..., None]) & ~np.isnan(differences)
    excess = np.nansum(np.where(is_near.any(axis=0), 0, differences), axis=-1)
    times_near = is_near.sum(axis=-1)
    has_a_tail = (np.array([excess, -excess]) > 0) & (times_near > times_near[::-1])
    wins = np.count_nonzero([differences < 0, differences > 0], axis=-1)
    return np.asarray(has_a_tail | (betting.sign_test(wins, _MIN_WIN_SHARE) > OBJECTION_LEVEL))


def paired_tests(a: RealArray, b: RealArray, far_a: Mask, far_b: Mask, sequential: bool = False) -> PairedTests:
    """Test each side's typical error by Wilcoxon's signed-rank test, and its reliability by McNemar's exact test.

    The combined p-value is the smaller of the two, doubled unless Tarone's rule allows otherwise. `far_a` and `far_b`
    mark the runs that are far off. If `sequential`, the p-values hold at any stopping time.
    """
    differences = loss_differences(a, b)
    shared = ~np.isnan(differences)
    wins = np.count_nonzero([differences < 0, differences > 0], axis=-1)
    far = np.array([far_a & shared, far_b & shared])
    only_rival_far_off = np.count_nonzero(far[::-1] & ~far, axis=-1)

    p_typical = np.ones(wins.shape)
    p_typical[0] = signed_rank_test(differences)
    behind = p_typical[0] > 0.5  # only where a is behind can b's p-value be small enough to matter
    p_typical[1, behind] = signed_rank_test(-differences[behind])
    p_reliable = sign_test(only_rival_far_off, only_rival_far_off[::-1])

    # Tarone's rule: Bonferroni's factor of 2 is needed only if McNemar's test could have given the smaller p-value.
    min_possible_p_reliable = 0.5 ** only_rival_far_off.sum(axis=0)
    p = np.where(p_typical <= min_possible_p_reliable, p_typical, np.minimum(2 * np.minimum(p_typical, p_reliable), 1))
    # The sign test is needed too. If a side wins most stacks but loses a few by far, those few take the top ranks, and
    # Wilcoxon's test may not show that side's lead.
    ahead = np.minimum.reduce([p_typical, p_reliable, sign_test(wins, wins[::-1])]) <= OBJECTION_LEVEL
    if sequential:
        # Taking the maximum means that a win needs all the evidence of a fixed study, and a successful bet as well.
        # Objections keep the fixed study's p-values, so that they stay as easy to raise. Each 1 / p is a bet's wealth.
        typical_bet = betting.signed_rank_test(differences)
        reliable_bet = betting.sign_test(only_rival_far_off)
        p = np.maximum(
            p, 1 / ((1 - _RELIABILITY_WEALTH_SHARE) / typical_bet + _RELIABILITY_WEALTH_SHARE / reliable_bet)
        )
        p_typical = np.maximum(p_typical, typical_bet)
        p_reliable = np.maximum(p_reliable, reliable_bet)
    stacks = np.broadcast_to(count(differences), wins.shape)
    return PairedTests(stacks, wins, far.sum(axis=-1), only_rival_far_off, p_typical, p_reliable, p, ahead[::-1])


def trials_needed(p: RealArray, stacks: Array, family_size: Array) -> RealArray:
    """Return the number of trials that gives 80% power, if the effect behind a one-sided p-value is the true one.

    For a p-value from n `stacks`, it is n · ((z_α′ + z_power) / z_p)², and at least n + 1. Each z is a normal quantile,
    and α′ = α / (2 · `family_size`) is Bonferroni's level. The result is +∞ if p ≥ ½, and NaN with fewer than two
    stacks.
    """
    z = special.ndtri(1 - ALPHA / (2 * np.maximum(family_size, 1))) + special.ndtri(POWER)
    needed = np.ceil(stacks * ratio(z, -special.ndtri(p)) ** 2)
    needed = np.maximum(np.nan_to_num(needed, nan=np.inf), stacks + 1)
    return np.where(stacks > 1, needed, np.nan)
