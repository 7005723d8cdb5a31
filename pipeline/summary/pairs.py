"""The table of a contest's pairs."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from drapsweep.pipeline.summary import paired, statistics
from drapsweep.pipeline.summary.contest import TRADE_OFF, Contest, Design
from drapsweep.pipeline.summary.sample import Sample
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


def _differences(contest: Contest, values: RealArray, sign: int) -> list[Array]:
    """Of a − b in the metric's own sign: the count, the mean and its interval, the typical one and its interval.

    Each of the seven is pairs × fields.
    """
    sequential = contest.design is Design.STOPPED
    parts = []
    for a, b, field in contest.in_parts():
        gaps = values[a, field] - values[b, field]
        with_failures = sign * paired.differences(contest.outcomes[a, field], contest.outcomes[b, field])
        typical = paired.hodges_lehmann(with_failures, sequential)
        interval = statistics.mean_interval(gaps, sequential)
        parts.append([statistics.count(gaps), statistics.mean(gaps), *interval, *typical])
    return [np.concatenate(column).reshape(contest.pairs[0].shape) for column in zip(*parts, strict=True)]


def _two_sided(p: RealArray) -> RealArray:
    return np.asarray(np.minimum(2 * p.min(axis=0), 1))


def pairs_of(contest: Contest, values: RealArray, sign: int) -> Pairs:
    """`values` are the metric's, in the shape of the outcomes. Holm's correction covers all pairs of a field."""
    duels = contest.duels
    stacks = duels.stacks[0]
    family = contest.entrants * (contest.entrants - 1) // 2
    p = _two_sided(duels.p)
    adjusted = statistics.holm(p.T, family).T
    a_is_ahead = duels.p[0] < duels.p[1]
    opposed = np.where(a_is_ahead, *duels.opposed)
    settled = (adjusted < statistics.ALPHA) | contest.wins_of_the_best.any(axis=0)
    settled &= opposed | ~np.where(a_is_ahead, contest.too_early[0], contest.too_early[1])
    n, mean, mean_low, mean_high, typical, typical_low, typical_high = _differences(contest, values, sign)
    columns = {
        "n": n,
        "difference": mean,
        "difference_low": mean_low,
        "difference_high": mean_high,
        "win_rate": duels.win_rate[0],
        "p": p,
        "p_holm": adjusted,
        "better": np.select([~settled, opposed, a_is_ahead], [OPEN, TRADE_OFF, "a"], "b"),
        "trials_needed": np.where(settled, np.nan, paired.trials_needed(p / 2, stacks, family)),
        "stacks": stacks,
        "typical_difference": typical,
        "typical_difference_low": typical_low,
        "typical_difference_high": typical_high,
        "p_typical": _two_sided(duels.p_typical),
        "far_off_a": duels.far_off[0],
        "far_off_b": duels.far_off[1],
        "p_reliability": _two_sided(duels.p_reliable),
    }
    field, pair = np.nonzero(stacks.T)
    a, b = (side[pair, field] for side in contest.pairs)
    return Pairs(a, b, field, {name: column[pair, field] for name, column in columns.items()})


def method_pairs(sample: Sample) -> pd.DataFrame:
    runs = sample.runs
    pairs = pairs_of(sample.contest, sample.values, sample.sign)
    axes = runs.condition_columns(pairs.field)
    for suffix, side in (("_a", pairs.a), ("_b", pairs.b)):
        axes |= runs.method_columns(sample.source[side, pairs.field], pairs.field, suffix)
    return pairs.frame(axes, sample.metric)
