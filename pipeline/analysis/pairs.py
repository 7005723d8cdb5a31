"""The table of pairwise comparisons, with a row for each pair of contenders, a and b, in each scenario.

The contenders are methods or diversity sets. `stats.comparison` defines the terms, and docs/reference/tables.md
describes the columns.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from drapsweep.pipeline.analysis.sample import Sample
from drapsweep.pipeline.stats import descriptive, paired
from drapsweep.pipeline.stats.comparison import TRADE_OFF, Comparison, TrialDesign
from drapsweep.solver.arrays import Array, RealArray

OPEN = "open"  # the value of the column `better` for a pair that the tests have not decided


@dataclass(frozen=True)
class PairTable:
    """The statistics of each pair that has tried at least one stack in common, sorted by scenario.

    Each array has a value for each pair. `a` and `b` are the indices of its contenders, and `scenario` is the index of
    its scenario.
    """

    a: Array
    b: Array
    scenario: Array
    columns: dict[str, Array]

    def to_frame(self, axes: dict[str, Array], metric: str) -> pd.DataFrame:
        """Return a DataFrame with the columns in `axes`, which name the pairs, then the metric and the statistics."""
        return pd.DataFrame(axes | {"metric": metric} | self.columns, index=pd.RangeIndex(len(self.a)))


def _difference_statistics(comparison: Comparison, values: RealArray, sign: int) -> list[Array]:
    """Return seven statistics of a − b, in the metric's own sign, each as pairs × scenarios.

    The first four leave out failed runs: the count, the mean, and the two ends of Student's interval. The last three
    count a failure as the worst result: the Hodges–Lehmann estimate, and the two ends of its interval.
    """
    sequential = comparison.design is TrialDesign.STOPPED
    parts = []
    for a, b, scenario in comparison.split_pairs():
        differences = values[a, scenario] - values[b, scenario]
        with_failures = sign * paired.loss_differences(
            comparison.outcomes[a, scenario], comparison.outcomes[b, scenario]
        )
        typical = paired.hodges_lehmann(with_failures, sequential)
        interval = descriptive.mean_interval(differences, sequential)
        parts.append([descriptive.count(differences), descriptive.mean(differences), *interval, *typical])
    return [np.concatenate(column).reshape(comparison.pairs[0].shape) for column in zip(*parts, strict=True)]


def _two_sided_p(p: RealArray) -> RealArray:
    """Return the two-sided p-value from a's and b's one-sided ones: twice the smaller, and at most 1."""
    return np.asarray(np.minimum(2 * p.min(axis=0), 1))


def build_pair_table(comparison: Comparison, values: RealArray, sign: int) -> PairTable:
    """Return the statistics of a comparison's pairs. Holm's correction covers all the pairs of a scenario.

    `values` are the metric's own values, in the shape of the comparison's outcomes. `sign` is −1 if higher values are
    better, and 1 otherwise.
    """
    paired_tests = comparison.paired_tests
    stacks = paired_tests.stacks[0]
    family_size = comparison.contender_counts * (comparison.contender_counts - 1) // 2
    p = _two_sided_p(paired_tests.p)
    adjusted = descriptive.holm_adjust(p.T, family_size).T
    a_is_ahead = paired_tests.p[0] < paired_tests.p[1]
    opposed = np.where(a_is_ahead, *paired_tests.opposed)
    # A win of the best contender needs no correction. A win that more stacks may yet overturn stays open.
    decided = (adjusted < descriptive.ALPHA) | comparison.wins_of_the_best.any(axis=0)
    decided &= opposed | ~np.where(a_is_ahead, comparison.too_early_to_win[0], comparison.too_early_to_win[1])
    n, mean, mean_low, mean_high, typical, typical_low, typical_high = _difference_statistics(comparison, values, sign)
    columns = {
        "n": n,
        "difference": mean,
        "difference_low": mean_low,
        "difference_high": mean_high,
        "win_rate": paired_tests.win_rate[0],
        "p": p,
        "p_holm": adjusted,
        "better": np.select([~decided, opposed, a_is_ahead], [OPEN, TRADE_OFF, "a"], "b"),
        "trials_needed": np.where(decided, np.nan, paired.trials_needed(p / 2, stacks, family_size)),
        "stacks": stacks,
        "typical_difference": typical,
        "typical_difference_low": typical_low,
        "typical_difference_high": typical_high,
        "p_typical": _two_sided_p(paired_tests.p_typical),
        "far_off_a": paired_tests.far_off[0],
        "far_off_b": paired_tests.far_off[1],
        "p_reliability": _two_sided_p(paired_tests.p_reliable),
    }
    scenario, pair = np.nonzero(stacks.T)
    a, b = (side[pair, scenario] for side in comparison.pairs)
    return PairTable(a, b, scenario, {name: column[pair, scenario] for name, column in columns.items()})


def method_pairs(sample: Sample) -> pd.DataFrame:
    """Return a row for each pair of methods in each condition."""
    runs = sample.runs
    pairs = build_pair_table(sample.comparison, sample.values, sample.sign)
    axes = runs.condition_columns(pairs.scenario)
    for suffix, side in (("_a", pairs.a), ("_b", pairs.b)):
        axes |= runs.method_columns(sample.method_index[side, pairs.scenario], pairs.scenario, suffix)
    return pairs.to_frame(axes, sample.metric)
