"""Paired tests that stay valid however often they are repeated, known as tests by betting.

A gambler bets on one side, stack after stack. If neither side is better, each bet is fair, and by Ville's inequality
the wealth ever reaches 1/α with a chance of α at most. So one over the wealth is a p-value at any stopping time.
Each function returns one-sided p-values, with a's and b's along the first axis.
"""

import math

import numpy as np
from scipy import special

from drapsweep.solver.arrays import Array, RealArray

# The size of the lead is not known, so the wealth is split evenly among bets with these log odds θ.
_RANK_ODDS = (1 / 16, 1 / 4, 1 / 2, 1, 2, 4)
_SIGN_ODDS = (1 / 4, 1 / 2, 1, 2, 4, 16)
_ALL_IN = 0.25  # the share of the wealth that is staked on winning every stack; with it, eight such stacks decide
_RANKED_AMONG = 64  # earlier differences; more would take longer, and hardly change a rank
_MOST_LOG_WEALTH = 600  # keeps exp from overflowing


def _mean_wealth(logarithms: list[RealArray]) -> RealArray:
    return np.asarray(np.exp(np.minimum(logarithms, _MOST_LOG_WEALTH)).mean(axis=0))


def _relative_ranks(sizes: RealArray) -> RealArray:
    """Return the share of the preceding sizes in its row that each size exceeds. A tie counts half."""
    balance = np.zeros(sizes.shape, np.int8)
    for lag in range(1, min(_RANKED_AMONG + 1, sizes.shape[1])):
        later, earlier = sizes[:, lag:], sizes[:, :-lag]
        balance[:, lag:] += later > earlier
        balance[:, lag:] -= later < earlier
    return np.asarray(0.5 + balance / (2 * np.clip(np.arange(sizes.shape[1]), 1, _RANKED_AMONG)))


def _signed_rank_wealth(gaps: RealArray) -> RealArray:
    """Return both sides' wealth after rows of differences a − b, in which a draw is 0."""
    gaps = np.take_along_axis(gaps, np.argsort(gaps == 0, axis=1, kind="stable"), axis=1)  # draws take no rank
    leads = -np.sign(gaps) * _relative_ranks(np.abs(gaps))
    logarithms = []
    for theta in _RANK_ODDS:
        for_a = (math.log(2) + special.log_expit(theta * leads)).sum(axis=1)
        logarithms.append(np.array([for_a, for_a - theta * leads.sum(axis=1)]))
    wins = np.count_nonzero([gaps < 0, gaps > 0], axis=-1)
    all_in = _mean_wealth([np.where(wins[::-1], -np.inf, wins * math.log(2))])
    return (1 - _ALL_IN) * _mean_wealth(logarithms) + _ALL_IN * all_in


def signed_rank(gaps: RealArray) -> RealArray:
    """Test whether a side has the lower typical error, by a sequential form of Wilcoxon's signed-rank test.

    `gaps` are a − b in trial order, and NaN on a stack that is not shared. Each stack multiplies a stake by
    2 / (1 + exp(∓θw)), where w is the relative rank of its |a − b| among the stacks before it. The mean of ±w is
    P(D₁ + D₂ < 0) − ½ for the differences D on two stacks, which is what Wilcoxon's statistic estimates too.
    Like that test, this one is exact if the differences between equal methods are symmetric about 0.
    """
    gaps = np.where(np.isnan(gaps), 0, gaps)
    wealth = np.ones((2, *gaps.shape[:-1]))
    lengths = np.where(gaps, np.arange(1, gaps.shape[-1] + 1), 0).max(axis=-1, initial=0)
    for length in np.unique(lengths[lengths > 0]).tolist():  # most pairs end early, with a contender that was dropped
        rows = lengths == length
        wealth[:, rows] = _signed_rank_wealth(gaps[rows, :length])
    return np.asarray(1 / np.maximum(wealth, 1))


def sign_test(wins: Array, share: float = 0.5) -> RealArray:
    """Test whether a side wins more than `share` of the stacks that are not draws. `wins` has a's count and b's.

    The wealth is the mean over θ of (q / share)^wins · ((1 − q) / (1 − share))^defeats, with logit q = logit share + θ.
    """
    logarithms = []
    for theta in _SIGN_ODDS:
        odds = special.logit(share) + theta
        gain = special.log_expit(odds) - math.log(share)
        loss = special.log_expit(-odds) - math.log1p(-share)
        logarithms.append(wins * gain + wins[::-1] * loss)
    return np.asarray(1 / np.maximum(_mean_wealth(logarithms), 1))
