"""The best values of each algorithm's parameters, and a fair comparison of algorithms that each have their best."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from drapsweep.pipeline.schema.keys import dimension
from drapsweep.pipeline.summary import pairs, statistics
from drapsweep.pipeline.summary.arrangement import grouped
from drapsweep.pipeline.summary.sample import Sample
from drapsweep.solver.arrays import Mask
from drapsweep.solver.errors import InputError


def _at_best(sample: Sample, parameters: Collection[str], choosing: Mask, scoring: Mask) -> Sample:
    groups = grouped(sample.methods, sample.runs.moving_with(parameters))
    losses = sample.losses[..., choosing]
    failed = sample.failed[..., choosing]
    rows = [members[pairs.leaders(losses[members], failed[members])] for _, members in groups]
    return sample.choose([label for label, _ in groups], np.array(rows), scoring)


def can_hold_out(sample: Sample) -> bool:
    return bool(sample.done[..., ::2].any() and sample.done[..., 1::2].any())


def held_out(sample: Sample, parameters: Collection[str]) -> Sample:
    """The odd trials, at the values that were best on the even ones. The best of many looks too good otherwise."""
    if not can_hold_out(sample):
        raise InputError(
            "Choosing and scoring on different trials needs runs that finished on an even and on an odd one."
        )
    even = np.arange(sample.values.shape[2]) % 2 == 0
    return _at_best(sample, parameters, even, ~even)


def rivals_at_their_best(sample: Sample) -> Sample | None:
    """`held_out` at every parameter, if there are some to choose and several methods are left."""
    if not (sample.runs.parameters and can_hold_out(sample)):
        return None
    held = held_out(sample, sample.runs.parameters)
    return held if len(held.methods) > 1 else None


def best_on_all_trials(sample: Sample, parameters: Collection[str]) -> Sample:
    every = np.ones(sample.values.shape[2], bool)
    return _at_best(sample, parameters, every, every)


def best_table(sample: Sample, key: str, parameters: Collection[str]) -> pd.DataFrame:
    """For the methods that have `key`, the best values of the `parameters`, of which it is one.

    `tied_low` and `tied_high` span the values of `key` in the runs that cannot be told from the best.
    """
    values = np.array([label.get(key, np.nan) for label in sample.methods], float)
    losses = sample.losses
    lows = []
    highs = []
    for _, members in grouped(sample.methods, sample.runs.moving_with(parameters)):
        tied = pairs.verdicts(losses[members], sample.failed[members]) != ""
        among = np.where(tied, values[members, None], np.nan)
        lows.append(np.fmin.reduce(among))
        highs.append(np.fmax.reduce(among))
    chosen = best_on_all_trials(sample, parameters)
    table = chosen.frame(
        {
            "n": statistics.count(chosen.values),
            "failed": chosen.failed.sum(axis=2),
            "mean": statistics.mean(chosen.values),
            "mcse": statistics.standard_error(chosen.values),
            "tied_low": np.array(lows),
            "tied_high": np.array(highs),
        }
    )
    table = table.dropna(subset=dimension(key)).reset_index(drop=True)
    for column in map(dimension, parameters):
        table[column] = table[column].where(table["n"] > 0)  # where every run failed, none is best
    return table
