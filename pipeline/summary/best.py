"""The best relaxation of each algorithm, and a fair comparison of algorithms that each have their best."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from drapsweep.pipeline.summary import pairs, statistics
from drapsweep.pipeline.summary.runs import Label, Sample
from drapsweep.solver.arrays import Array, Mask
from drapsweep.solver.errors import InputError


def grouped(labels: list[Label], free: Collection[str]) -> list[tuple[Label, Array]]:
    """The cells that differ only on the `free` axes: what they share, and their indices."""
    groups: dict[str, tuple[Label, list[int]]] = {}
    for index, label in enumerate(labels):
        shared = {key: value for key, value in label.items() if key not in free}
        groups.setdefault(repr(shared), (shared, []))[1].append(index)
    return [(shared, np.array(members)) for shared, members in groups.values()]


def _at_best(sample: Sample, choosing: Mask, scoring: Mask) -> Sample:
    groups = grouped(sample.methods, ["relaxation"])
    rows = [
        members[pairs.leaders(sample.values[members][..., choosing], sample.failed[members][..., choosing])]
        for _, members in groups
    ]
    return sample.choose([label for label, _ in groups], np.array(rows), scoring)


def can_hold_out(sample: Sample) -> bool:
    return bool(sample.done[..., ::2].any() and sample.done[..., 1::2].any())


def held_out(sample: Sample) -> Sample:
    """The odd trials, at the relaxations that were best on the even ones. The best of many looks too good otherwise."""
    if not can_hold_out(sample):
        raise InputError(
            "Choosing and scoring on different trials needs runs that finished on an even and on an odd one."
        )
    even = np.arange(sample.values.shape[2]) % 2 == 0
    return _at_best(sample, even, ~even)


def best_on_all_trials(sample: Sample) -> Sample:
    every = np.ones(sample.values.shape[2], bool)
    return _at_best(sample, every, every)


def relaxation_table(sample: Sample) -> pd.DataFrame:
    """`tied_low` and `tied_high` span the relaxations that cannot be told from the best."""
    if "relaxation" not in sample.runs.sweep.axes:
        raise InputError("The study has one relaxation: sweep it, as in 'relaxation=range(0.1,1,0.1)'.")
    relaxations = np.array([label.get("relaxation", np.nan) for label in sample.methods])
    spans = []
    for _, members in grouped(sample.methods, ["relaxation"]):
        tied = pairs.verdicts(sample.values[members], sample.failed[members]) != ""
        among = np.where(tied, relaxations[members, None], np.nan)
        spans.append([np.fmin.reduce(among), np.fmax.reduce(among)])
    chosen, (low, high) = best_on_all_trials(sample), np.swapaxes(spans, 0, 1)
    table = chosen.frame(
        {
            "n": statistics.count(chosen.values),
            "failed": chosen.failed.sum(axis=2),
            "mean": statistics.mean(chosen.values),
            "mcse": statistics.standard_error(chosen.values),
            "tied_low": low,
            "tied_high": high,
        }
    )
    table = table.dropna(subset="relaxation").reset_index(drop=True)
    return table.assign(relaxation=table["relaxation"].where(table["n"] > 0))  # where every run failed, none is best
