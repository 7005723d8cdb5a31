"""The two stopping rules: `is_precise` for `stop.mcse`, and `apply_settled_rule` for `stop.settled`.

Each rule takes an array of methods × conditions × trials, and decides for each cell, that is, each method under each
condition. `stats.comparison` defines the terms "side", "scenario" and "far off". Here a scenario is a condition.
docs/methods/stopping.md describes the rules.
"""

import numpy as np

from drapsweep.pipeline.stats import betting, descriptive, paired
from drapsweep.pipeline.stats.comparison import Comparison, TrialDesign, significance_level
from drapsweep.pipeline.study.settings import StopReason
from drapsweep.solver.arrays import Array, Mask, RealArray

_SMALL_LEAD = 0.5  # a lead in the median is small if it is under this share of the winner's median
_STACKS_FOR_A_SMALL_LEAD = 12  # a small lead is not trusted on fewer stacks than this


def is_precise(values: RealArray, relative_error: float) -> Mask:
    """Return whether each cell's mean is precise enough, by Chow and Robbins's rule on a relative scale.

    With n values of standard deviation s, the rule is (s² / mean² + 1/n) / n ≤ `relative_error`². The 1/n is what one
    more run of twice the mean would add to s² / mean². It keeps a few runs that happen to agree from stopping a cell.
    """
    n = descriptive.count(values)
    variation = descriptive.ratio(descriptive.standard_deviation(values), np.abs(descriptive.mean(values)))
    relative_variance = descriptive.ratio(variation**2 + descriptive.ratio(np.ones(n.shape), n), n)
    return relative_variance <= relative_error**2


def _is_non_inferior(a: RealArray, b: RealArray, margin: float) -> Mask:
    """Return whether a is shown to be typically no worse than b by more than the share `margin`.

    This is a one-sided sequential signed-rank test, at the 5% level, of the differences a − (b + margin · |b|).
    """
    differences = paired.loss_differences(a, b + margin * np.abs(np.where(np.isfinite(b), b, 0)))
    equal = (differences == 0) & np.isfinite(a)  # an exact tie, as of two errors of 0, is within the margin
    return np.asarray(betting.signed_rank_test(np.where(equal, -np.inf, differences))[0] <= descriptive.ALPHA)


def _is_within_margin(comparison: Comparison, among: Mask, margin: float) -> Mask:
    """Return a mask of the pairs in which each side is within the margin of the other, by two one-sided tests.

    Only the pairs that are marked in `among` are tested. Both masks are pairs × conditions.
    """
    pair, scenario = np.nonzero(among)
    a, b = (comparison.outcomes[side[pair, scenario], scenario] for side in comparison.pairs)
    within = np.zeros(among.shape, bool)
    within[pair, scenario] = _is_non_inferior(a, b, margin) & _is_non_inferior(b, a, margin)
    return within


def _may_be_a_streak(comparison: Comparison) -> Mask:
    """Return a mask of the sides whose lead is small and rests on few stacks, so that it may be a lucky streak.

    Take a method that is a little better on three stacks in four, and far worse on the fourth. It wins the first eight
    stacks in one study of ten, but the first twelve in only one of thirty.
    """
    medians = comparison.gather_by_side(comparison.medians)
    lead = paired.loss_differences(medians[::-1], medians)
    return np.asarray(
        (lead < _SMALL_LEAD * np.abs(medians)) & (comparison.paired_tests.stacks < _STACKS_FOR_A_SMALL_LEAD)
    )


def apply_settled_rule(outcomes: RealArray, margin: float) -> Array:
    """Return the `StopReason` of each cell, which is OPEN if the cell needs more trials.

    Beaten methods stop. A condition stops once every pair of its unbeaten methods is a trade-off, or is within the
    `margin` of each other with neither method seeming less reliable.

    A method *seems less reliable* than its rival if its excess of far-off runs, plus the standard error of that excess,
    is over the share `margin` of the stacks. A lower typical error shows long before a lower reliability does. So a
    beaten method goes on while an unbeaten rival seems less reliable, or while that rival's lead may be a lucky streak.
    """
    comparison = Comparison(outcomes, TrialDesign.STOPPED)
    paired_tests = comparison.paired_tests
    unbeaten = comparison.gather_by_side(comparison.unbeaten)
    # With only this side far off on b stacks, and only its rival on c, the excess b − c has standard error √(b + c).
    excess = (
        paired_tests.only_rival_far_off[::-1]
        - paired_tests.only_rival_far_off
        + np.sqrt(paired_tests.only_rival_far_off.sum(axis=0))
    )
    less_reliable = excess > margin * paired_tests.stacks
    # The beaten sides that must go on, because their unbeaten rival's win is in doubt.
    loss_in_doubt = (unbeaten & (less_reliable | _may_be_a_streak(comparison)))[::-1] & ~unbeaten
    wins_most = betting.sign_test(paired_tests.wins) <= significance_level(comparison.unbeaten.sum(axis=0))
    # The pairs that are shown to be a trade-off, with significant evidence for each of the two sides.
    is_trade_off = (comparison.trade_offs & (comparison.trade_offs | wins_most)[::-1]).any(axis=0)
    rivals: Mask = unbeaten[0] & unbeaten[1] & ~is_trade_off
    as_reliable = ~less_reliable[0] & ~less_reliable[1]
    undecided = rivals & ~_is_within_margin(comparison, rivals & as_reliable, margin)
    goes_on = (undecided | loss_in_doubt.any(axis=0)).any(axis=0)
    # A cell gets the first of these reasons that applies to it.
    cases = {
        StopReason.NO_RIVAL: comparison.contender_counts == 1,
        StopReason.OPEN: (goes_on & comparison.unbeaten) | comparison.any_by_contender(loss_in_doubt),
        StopReason.BEATEN: ~comparison.unbeaten,
        StopReason.BEST: comparison.unbeaten.sum(axis=0) == 1,
        StopReason.TRADE_OFF: comparison.any_by_contender(np.array([is_trade_off, is_trade_off])),
    }
    return np.select(list(cases.values()), list(cases), StopReason.WITHIN_MARGIN)
