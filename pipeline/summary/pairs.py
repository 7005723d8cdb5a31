"""Comparing methods on the stacks that they share."""

import numpy as np
import pandas as pd

from drapsweep.pipeline.summary import statistics
from drapsweep.pipeline.summary.runs import Sample
from drapsweep.solver.arrays import Array, Mask, RealArray

_MAX_PAIRS = 200_000  # rows, and
_MAX_DIFFERENCES = 100_000_000  # values, beyond which only pairs with the leader are listed


def leaders(values: RealArray, failed: Mask) -> Array:
    """For each condition, the method with the lowest mean among those that fail least.

    Means are taken relative to the method with most runs, on shared trials, so an unfinished method cannot lead by
    having had easy stacks.
    """
    n, failures = statistics.count(values), failed.sum(axis=2)
    reference = values[n.argmax(axis=0), np.arange(n.shape[1])]
    lead = np.nan_to_num(statistics.mean(values - reference), nan=np.inf)
    return np.asarray(np.lexsort((lead, failures / np.maximum(n + failures, 1), n == 0), axis=0)[0])


def _family(values: RealArray) -> Array:
    """The number of pairs in each condition. The leader is picked from the data, so every pair counts."""
    methods = np.count_nonzero(statistics.count(values), axis=0)
    return np.asarray(methods * (methods - 1) // 2)


def verdicts(values: RealArray, failed: Mask) -> Array:
    """Methods × conditions: "best" if it beats all others, "tied" for those that cannot be told from the leader."""
    leader, conditions = leaders(values, failed), np.arange(values.shape[1])
    test = statistics.paired_test(values, values[leader, conditions])
    worse = (statistics.holm(test.p.T, _family(values)).T < statistics.ALPHA) & (test.difference > 0)
    tied = (test.n > 0) & ~worse
    judged = (_family(values) > 0) & (test.n[leader, conditions] > 1)
    return np.where(tied & judged, np.where(tied.sum(axis=0) == 1, "best", "tied"), "")


def _pairs(sample: Sample) -> tuple[Array, Array]:
    """The two methods of each pair, as conditions × pairs."""
    methods, conditions, trials = sample.values.shape
    rows = methods * (methods - 1) // 2 * conditions
    if rows <= _MAX_PAIRS and rows * trials <= _MAX_DIFFERENCES:
        a, b = (np.tile(side, (conditions, 1)) for side in np.triu_indices(methods, 1))
        return a, b
    leader, others = leaders(sample.values, sample.failed)[:, None], np.arange(methods - 1)
    return np.tile(leader, methods - 1), others + (others >= leader)


def pair_table(sample: Sample) -> pd.DataFrame:
    """The difference is a − b, so a negative one favours a. Holm's correction covers all pairs of a condition."""
    (a, b), runs = _pairs(sample), sample.runs
    conditions = np.broadcast_to(np.arange(len(a))[:, None], a.shape)
    cells = np.array([a, b, conditions]).reshape(3, -1)
    parts = np.array_split(cells, 1 + a.size * sample.values.shape[2] // 2_000_000, axis=1)
    tests = [
        statistics.paired_test(sample.values[one, where], sample.values[other, where]) for one, other, where in parts
    ]
    test = statistics.Paired(*(np.concatenate(column).reshape(a.shape) for column in zip(*tests, strict=True)))
    family = _family(sample.values)
    adjusted, kept = statistics.holm(test.p, family), test.n > 0
    settled = adjusted < statistics.ALPHA
    columns = {
        "n": test.n,
        "difference": test.difference,
        "difference_low": test.low,
        "difference_high": test.high,
        "win_rate": test.win_rate,
        "p": test.p,
        "p_holm": adjusted,
        "better": np.where(settled, np.where(test.difference < 0, "a", "b"), "open"),
        "trials_needed": np.where(settled, np.nan, statistics.trials_needed(test, family[:, None])),
    }
    axes = runs.condition_columns(conditions[kept])
    for suffix, side in (("_a", a), ("_b", b)):
        axes |= runs.method_columns(sample.source[side, conditions][kept], suffix)
    values = {name: column[kept] for name, column in columns.items()}
    return pd.DataFrame(axes | {"metric": sample.metric} | values, index=pd.RangeIndex(kept.sum()))
