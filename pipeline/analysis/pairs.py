"""The table of a comparison's pairs."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from drapsweep.pipeline.analysis.sample import Sample
from drapsweep.pipeline.stats import descriptive, paired
from drapsweep.pipeline.stats.comparison import TRADE_OFF, Comparison, Design
from drapsweep.solver.arrays import Array, RealArray

OPEN = "open"


@dataclass(frozen=True)
class Pairs:
    """A row for each pair with a shared stack. A field's pairs come together."""

    a: Array
    b: Array
    field: Array
    columns: dict[str, Array]

    def frame(self, axes: dict[str, Array], metric: str) -> pd.DataFrame:
        return pd.DataFrame(axes | {"metric": metric} | self.columns, index=pd.RangeIndex(len(self.a)))


def _differences(comparison: Comparison, values: RealArray, sign: int) -> list[Array]:
    """Of a − b in the metric's own sign: the count, the mean and its interval, the typical one and its interval.

    Each of the seven is pairs × fields.
    """
    sequential = comparison.design is Design.STOPPED
    parts = []
    for a, b, field in comparison.in_parts():
        gaps = values[a, field] - values[b, field]
        with_failures = sign * paired.differences(comparison.outcomes[a, field], comparison.outcomes[b, field])
        typical = paired.hodges_lehmann(with_failures, sequential)
        interval = descriptive.mean_interval(gaps, sequential)
        parts.append([descriptive.count(gaps), descriptive.mean(gaps), *interval, *typical])
    return [np.concatenate(column).reshape(comparison.pairs[0].shape) for column in zip(*parts, strict=True)]


def _two_sided(p: RealArray) -> RealArray:
    return np.asarray(np.minimum(2 * p.min(axis=0), 1))


def pairs_of(comparison: Comparison, values: RealArray, sign: int) -> Pairs:
    """`values` are the metric's, in the shape of the outcomes. Holm's correction covers all pairs of a field."""
    paired_tests = comparison.paired_tests
    stacks = paired_tests.stacks[0]
    family = comparison.entrants * (comparison.entrants - 1) // 2
    p = _two_sided(paired_tests.p)
    adjusted = descriptive.holm(p.T, family).T
    a_is_ahead = paired_tests.p[0] < paired_tests.p[1]
    opposed = np.where(a_is_ahead, *paired_tests.opposed)
    settled = (adjusted < descriptive.ALPHA) | comparison.wins_of_the_best.any(axis=0)
    settled &= opposed | ~np.where(a_is_ahead, comparison.too_early[0], comparison.too_early[1])
    n, mean, mean_low, mean_high, typical, typical_low, typical_high = _differences(comparison, values, sign)
    columns = {
        "n": n,
        "difference": mean,
        "difference_low": mean_low,
        "difference_high": mean_high,
        "win_rate": paired_tests.win_rate[0],
        "p": p,
        "p_holm": adjusted,
        "better": np.select([~settled, opposed, a_is_ahead], [OPEN, TRADE_OFF, "a"], "b"),
        "trials_needed": np.where(settled, np.nan, paired.trials_needed(p / 2, stacks, family)),
        "stacks": stacks,
        "typical_difference": typical,
        "typical_difference_low": typical_low,
        "typical_difference_high": typical_high,
        "p_typical": _two_sided(paired_tests.p_typical),
        "far_off_a": paired_tests.far_off[0],
        "far_off_b": paired_tests.far_off[1],
        "p_reliability": _two_sided(paired_tests.p_reliable),
    }
    field, pair = np.nonzero(stacks.T)
    a, b = (side[pair, field] for side in comparison.pairs)
    return Pairs(a, b, field, {name: column[pair, field] for name, column in columns.items()})


def method_pairs(sample: Sample) -> pd.DataFrame:
    runs = sample.runs
    pairs = pairs_of(sample.comparison, sample.values, sample.sign)
    axes = runs.condition_columns(pairs.field)
    for suffix, side in (("_a", pairs.a), ("_b", pairs.b)):
        axes |= runs.method_columns(sample.source[side, pairs.field], pairs.field, suffix)
    return pairs.frame(axes, sample.metric)
