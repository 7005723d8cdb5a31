"""The two stopping rules. Each takes methods × conditions × trials."""

import numpy as np

from drapsweep.pipeline.stats import betting, descriptive, paired
from drapsweep.pipeline.stats.comparison import Comparison, Design, level
from drapsweep.pipeline.study.settings import Reason
from drapsweep.solver.arrays import Array, Mask, RealArray

_SMALL_LEAD = 0.5  # of the winner's median
_STACKS_FOR_A_SMALL_LEAD = 12


def is_precise(values: RealArray, share: float) -> Mask:
    """Chow and Robbins's rule on a relative scale: (s² / mean² + 1/n) / n ≤ share².

    The 1/n allows for one run of twice the mean that has not come yet, so a few runs that happen to agree stop nothing.
    """
    n = descriptive.count(values)
    variation = descriptive.ratio(descriptive.deviation(values), np.abs(descriptive.mean(values)))
    relative_variance = descriptive.ratio(variation**2 + descriptive.ratio(np.ones(n.shape), n), n)
    return relative_variance <= share**2


def _at_most_above(a: RealArray, b: RealArray, margin: float) -> Mask:
    """Whether a is shown to be typically no worse than b by more than that share."""
    gaps = paired.differences(a, b + margin * np.abs(np.where(np.isfinite(b), b, 0)))
    equal = (gaps == 0) & np.isfinite(a)  # as two errors of 0 are
    return np.asarray(betting.signed_rank(np.where(equal, -np.inf, gaps))[0] <= descriptive.ALPHA)


def _within_margin(comparison: Comparison, among: Mask, margin: float) -> Mask:
    """Those of some pairs in which each side is within the margin of the other: two one-sided tests."""
    pair, field = np.nonzero(among)
    a, b = (comparison.outcomes[side[pair, field], field] for side in comparison.pairs)
    found = np.zeros(among.shape, bool)
    found[pair, field] = _at_most_above(a, b, margin) & _at_most_above(b, a, margin)
    return found


def _may_be_a_streak(comparison: Comparison) -> Mask:
    """Return the sides of the pairs whose lead is small, and rests on few stacks.

    A method that is a little better on three stacks in four, and far worse on the fourth, wins the first eight in one
    study of ten. It wins the first twelve in one of thirty.
    """
    medians = comparison.of_sides(comparison.medians)
    lead = paired.differences(medians[::-1], medians)
    return np.asarray(
        (lead < _SMALL_LEAD * np.abs(medians)) & (comparison.paired_tests.stacks < _STACKS_FOR_A_SMALL_LEAD)
    )


def settled(outcomes: RealArray, margin: float) -> Array:
    """Each cell's `Reason`. A condition stops once any two that may be the best are a trade-off, or within the margin.

    A method is beaten on typical error long before its rival is shown to have more disasters. So it goes on while one
    that may be the best seems to have more: while that excess, plus its standard error, is over the margin.
    """
    comparison = Comparison(outcomes, Design.STOPPED)
    paired_tests = comparison.paired_tests
    unbeaten = comparison.of_sides(comparison.unbeaten)
    excess = paired_tests.spared[::-1] - paired_tests.spared + np.sqrt(paired_tests.spared.sum(axis=0))
    less_reliable = excess > margin * paired_tests.stacks
    doubted = (unbeaten & (less_reliable | _may_be_a_streak(comparison)))[::-1] & ~unbeaten
    wins_most = betting.sign_test(paired_tests.wins) <= level(comparison.unbeaten.sum(axis=0))
    traded = (comparison.trade_offs & (comparison.trade_offs | wins_most)[::-1]).any(axis=0)
    rivals: Mask = unbeaten[0] & unbeaten[1] & ~traded
    as_reliable = ~less_reliable[0] & ~less_reliable[1]
    undecided = rivals & ~_within_margin(comparison, rivals & as_reliable, margin)
    goes_on = (undecided | doubted.any(axis=0)).any(axis=0)
    cases = {
        Reason.NO_RIVAL: comparison.entrants == 1,
        Reason.OPEN: (goes_on & comparison.unbeaten) | comparison.in_any(doubted),
        Reason.BEATEN: ~comparison.unbeaten,
        Reason.BEST: comparison.unbeaten.sum(axis=0) == 1,
        Reason.TRADE_OFF: comparison.in_any(np.array([traded, traded])),
    }
    return np.select(list(cases.values()), list(cases), Reason.WITHIN_MARGIN)
