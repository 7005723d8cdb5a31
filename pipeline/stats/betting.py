"""Tests by betting: paired tests that stay valid however often they are repeated on growing data.

Two methods, a and b, solve the same image stacks. Each method is one *side* of the pair. A gambler starts with a wealth
of 1 and bets on one side, stack after stack. If neither side is better, every bet is fair, and by Ville's inequality
the chance that the wealth ever reaches 1/α is at most α. So 1 / wealth is a p-value at any stopping time.

Each test returns one-sided p-values. Along the first axis, index 0 is for a being better, and index 1 for b.
"""

import math

import numpy as np
from scipy import special

from drapsweep.solver.arrays import Array, RealArray

# The effect size is unknown, so the wealth is split evenly among several bets, one for each of these log odds θ.
_RANK_LOG_ODDS = (1 / 16, 1 / 4, 1 / 2, 1, 2, 4)
_SIGN_LOG_ODDS = (1 / 4, 1 / 2, 1, 2, 4, 16)
# The share of the wealth that is staked on one side winning every stack. Eight wins out of eight then give a wealth of
# at least 2⁸ / 4 = 64, and so a significant p-value.
_ALL_WINS_SHARE = 0.25
# A difference is ranked among this many preceding ones. More would take longer, and would hardly change a rank.
_RANK_WINDOW = 64
_MAX_LOG_WEALTH = 600  # keeps exp from overflowing


def _mean_wealth(log_wealths: list[RealArray]) -> RealArray:
    return np.asarray(np.exp(np.minimum(log_wealths, _MAX_LOG_WEALTH)).mean(axis=0))


def _relative_ranks(sizes: RealArray) -> RealArray:
    """Return, for each size, the share of the preceding sizes in its row that it exceeds.

    Only the last `_RANK_WINDOW` sizes count. A tie counts half, and the first size of a row gets ½.
    """
    balance = np.zeros(sizes.shape, np.int8)
    for lag in range(1, min(_RANK_WINDOW + 1, sizes.shape[1])):
        later, earlier = sizes[:, lag:], sizes[:, :-lag]
        balance[:, lag:] += later > earlier
        balance[:, lag:] -= later < earlier
    return np.asarray(0.5 + balance / (2 * np.clip(np.arange(sizes.shape[1]), 1, _RANK_WINDOW)))


def _signed_rank_wealth(differences: RealArray) -> RealArray:
    """Return both sides' final wealth, as 2 × rows, after betting on each row of differences a − b. A draw is 0."""
    # Move the draws to the end of each row, so that they do not affect the ranks of the other differences.
    differences = np.take_along_axis(differences, np.argsort(differences == 0, axis=1, kind="stable"), axis=1)
    signed_ranks = -np.sign(differences) * _relative_ranks(np.abs(differences))
    log_wealths = []
    for theta in _RANK_LOG_ODDS:
        log_wealth_a = (math.log(2) + special.log_expit(theta * signed_ranks)).sum(axis=1)
        # Side b's wealth follows from a's, because log expit(−x) = log expit(x) − x.
        log_wealths.append(np.array([log_wealth_a, log_wealth_a - theta * signed_ranks.sum(axis=1)]))
    wins = np.count_nonzero([differences < 0, differences > 0], axis=-1)
    # This bet doubles with every win, and is lost at the first defeat.
    all_wins_wealth = _mean_wealth([np.where(wins[::-1], -np.inf, wins * math.log(2))])
    return (1 - _ALL_WINS_SHARE) * _mean_wealth(log_wealths) + _ALL_WINS_SHARE * all_wins_wealth


def signed_rank_test(differences: RealArray) -> RealArray:
    """Return the p-values of a sequential Wilcoxon signed-rank test that a side has the lower typical error.

    `differences` are a − b, in trial order along the last axis, and NaN on a stack that only one side has tried. Each
    stack multiplies a bet's wealth by

        2 / (1 + exp(∓θw)),

    where w is the relative rank of its |a − b| among the stacks before it, and the upper sign is for the side that wins
    the stack. The mean of ±w is P(D₁ + D₂ < 0) − ½ for the differences D on two stacks, which is what Wilcoxon's
    statistic estimates too. Like Wilcoxon's test, this one is exact if the differences between equal methods are
    symmetric about 0.
    """
    differences = np.where(np.isnan(differences), 0, differences)
    wealth = np.ones((2, *differences.shape[:-1]))
    lengths = np.where(differences, np.arange(1, differences.shape[-1] + 1), 0).max(axis=-1, initial=0)
    # Most rows end early, because one of their two methods was dropped. Grouping by length skips the empty ends.
    for length in np.unique(lengths[lengths > 0]).tolist():
        rows = lengths == length
        wealth[:, rows] = _signed_rank_wealth(differences[rows, :length])
    return np.asarray(1 / np.maximum(wealth, 1))


def sign_test(wins: Array, share: float = 0.5) -> RealArray:
    """Return the p-values of a sequential sign test that a side wins over `share` of the stacks that are not draws.

    `wins` has a's count and b's count along its first axis. The wealth is the mean over θ of

        (q / share)^wins · ((1 − q) / (1 − share))^defeats,  with logit q = logit share + θ.
    """
    log_wealths = []
    for theta in _SIGN_LOG_ODDS:
        log_odds = special.logit(share) + theta
        gain = special.log_expit(log_odds) - math.log(share)
        loss = special.log_expit(-log_odds) - math.log1p(-share)
        log_wealths.append(wins * gain + wins[::-1] * loss)
    return np.asarray(1 / np.maximum(_mean_wealth(log_wealths), 1))
