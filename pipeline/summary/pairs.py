"""Comparing methods on the stacks that they share."""

import numpy as np
import pandas as pd

from drapsweep.pipeline.summary import statistics
from drapsweep.pipeline.summary.sample import Sample
from drapsweep.solver.arrays import Array, Mask, RealArray

_MAX_PAIRS = 200_000  # rows, and
_MAX_DIFFERENCES = 100_000_000  # values, beyond which only pairs with the leader are listed
_DIFFERENCES_AT_ONCE = 2_000_000


def leaders(losses: RealArray, failed: Mask) -> Array:
    """For each condition, the method with the lowest mean loss among those that fail least.

    Means are taken relative to the method with most runs, on shared trials, so an unfinished method cannot lead by
    having had easy stacks.
    """
    n = statistics.count(losses)
    failures = failed.sum(axis=2)
    reference = losses[n.argmax(axis=0), np.arange(n.shape[1])]
    lead = np.nan_to_num(statistics.mean(losses - reference), nan=np.inf)
    failure_rate = failures / np.maximum(n + failures, 1)
    return np.asarray(np.lexsort((lead, failure_rate, n == 0), axis=0)[0])  # the last key counts first


def _family(losses: RealArray) -> Array:
    """The number of pairs in each condition. The leader is picked from the data, so every pair counts."""
    methods = np.count_nonzero(statistics.count(losses), axis=0)
    return np.asarray(methods * (methods - 1) // 2)


def verdicts(losses: RealArray, failed: Mask) -> Array:
    """Methods × conditions: "best" if it beats all others, "tied" for those that cannot be told from the leader."""
    leader = leaders(losses, failed)
    conditions = np.arange(losses.shape[1])
    test = statistics.paired_test(losses, losses[leader, conditions])
    worse = (statistics.holm(test.p.T, _family(losses)).T < statistics.ALPHA) & (test.difference > 0)
    tied = (test.n > 0) & ~worse
    judged = (_family(losses) > 0) & (test.n[leader, conditions] > 1)
    word = np.where(tied.sum(axis=0) == 1, "best", "tied")
    return np.where(tied & judged, word, "")


def _pairs(sample: Sample) -> tuple[Array, Array]:
    """The two methods of each pair, as conditions × pairs."""
    methods, conditions, trials = sample.values.shape
    rows = methods * (methods - 1) // 2 * conditions
    if rows <= _MAX_PAIRS and rows * trials <= _MAX_DIFFERENCES:
        a, b = (np.tile(side, (conditions, 1)) for side in np.triu_indices(methods, 1))
        return a, b
    leader = leaders(sample.losses, sample.failed)[:, None]
    others = np.arange(methods - 1)
    return np.tile(leader, methods - 1), others + (others >= leader)


def pair_table(sample: Sample) -> pd.DataFrame:
    """The difference is a − b, in the metric's own sign. Holm's correction covers all pairs of a condition."""
    a, b = _pairs(sample)
    runs = sample.runs
    conditions = np.broadcast_to(np.arange(len(a))[:, None], a.shape)
    cells = np.array([a, b, conditions]).reshape(3, -1)
    parts = np.array_split(cells, 1 + a.size * sample.values.shape[2] // _DIFFERENCES_AT_ONCE, axis=1)
    tests = [
        statistics.paired_test(sample.values[one, where], sample.values[other, where]) for one, other, where in parts
    ]
    test = statistics.Paired(*(np.concatenate(column).reshape(a.shape) for column in zip(*tests, strict=True)))
    family = _family(sample.values)
    adjusted = statistics.holm(test.p, family)
    kept = test.n > 0
    settled = adjusted < statistics.ALPHA
    winner = np.where(sample.sign * test.difference < 0, "a", "b")
    columns = {
        "n": test.n,
        "difference": test.difference,
        "difference_low": test.low,
        "difference_high": test.high,
        "win_rate": test.win_rate if sample.sign > 0 else 1 - test.win_rate,
        "p": test.p,
        "p_holm": adjusted,
        "better": np.where(settled, winner, "open"),
        "trials_needed": np.where(settled, np.nan, statistics.trials_needed(test, family[:, None])),
    }
    axes = runs.condition_columns(conditions[kept])
    for suffix, side in (("_a", a), ("_b", b)):
        axes |= runs.method_columns(sample.source[side, conditions][kept], conditions[kept], suffix)
    values = {name: column[kept] for name, column in columns.items()}
    return pd.DataFrame(axes | {"metric": sample.metric} | values, index=pd.RangeIndex(kept.sum()))
