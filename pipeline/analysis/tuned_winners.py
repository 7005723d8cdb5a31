"""The comparison of algorithms in a study that `tune.separately` has tuned.

Each algorithm had a race of its own in each condition. The *winners* of those races then ran on the same *fresh*
trials, which took no part in choosing them. Only those runs compare the algorithms fairly.

A condition here is a setting of the keys that were not raced. If the diversity was raced too, the winners of one such
condition lie in different columns of a sample.
"""

import dataclasses
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from drapsweep.pipeline.analysis.arrangement import Label, number_label_groups
from drapsweep.pipeline.analysis.display_names import format_label
from drapsweep.pipeline.analysis.pairs import build_pair_table
from drapsweep.pipeline.analysis.sample import Sample
from drapsweep.pipeline.stats.comparison import Comparison
from drapsweep.pipeline.study.keys import dimension_name
from drapsweep.solver.arrays import Array, Mask

_NO_ROW = -1


class TunedWinners:
    """The algorithms' winners, and their comparison on the fresh trials.

    Attributes:
        sample: a sample that has only the winners' fresh runs.
        algorithms: the name of each algorithm.
        conditions: the label of each condition.
        labels: the label of each of the sample's rows.
        rows: the index of each winner among the sample's rows, as algorithms × conditions, or −1 where there is none.
    """

    def __init__(self, sample: Sample) -> None:
        self.sample = sample
        self.labels: list[Label] = list(map(sample.label, *sample.rows))
        self.conditions, condition = number_label_groups(self.labels, sample.runs.provenance.raced_axes)
        algorithm, names = pd.factorize(np.array([label["algorithm"] for label in self.labels], object))
        self.algorithms: list[str] = names.tolist()
        self.rows = np.full((len(self.algorithms), len(self.conditions)), _NO_ROW)
        self.rows[algorithm, condition] = np.arange(len(self.labels))
        self._positions = algorithm, condition

    @classmethod
    def from_sample(cls, sample: Sample) -> "TunedWinners | None":
        """Return the winners, or None unless every algorithm that has runs in a condition has its winner there.

        That fails if the tuning is unfinished, if other runs have been added, or if a selection has dropped a winner.
        """
        provenance = sample.runs.provenance
        tuning = provenance.finished_tuning
        if tuning is None or not tuning.winners:
            return None
        trial = sample.runs.dataset["trial"].values - provenance.raced_trials
        finished = sample.done | sample.failed | sample.has_no_value
        fresh = finished & (trial >= 0) & (trial < tuning.fresh_trials)
        labels = list(map(sample.label, *sample.rows))
        recorded = set(tuning.winners)
        is_winner = np.array([format_label(label) in recorded for label in labels], bool)
        is_winner &= fresh[sample.rows].any(axis=1)
        races, _ = number_label_groups(labels, set(provenance.raced_axes) - {"algorithm"})
        if not races or is_winner.sum() != len(races):
            return None
        kept: Mask = np.zeros(fresh.shape, bool)
        kept[sample.rows] = fresh[sample.rows] & is_winner[:, None]
        return cls(
            dataclasses.replace(
                sample,
                done=sample.done & kept,
                failed=sample.failed & kept,
                has_no_value=sample.has_no_value & kept,
                values=np.where(kept, sample.values, np.nan),
            )
        )

    def arrange(self, array: Array, fill_value: Any = np.nan) -> Array:
        """Rearrange an array from the sample's methods × conditions × trials to algorithms × conditions × trials."""
        return np.asarray(np.where(self.rows[..., None] == _NO_ROW, fill_value, array[self.sample.rows][self.rows]))

    def to_cells(self, array: Array) -> Array:
        """Rearrange an array from algorithms × conditions to the sample's methods × conditions.

        A cell that is not a winner gets 0, or empty text.
        """
        cells = np.zeros(self.sample.method_index.shape, array.dtype)
        cells[self.sample.rows] = array[self._positions]
        return cells

    @cached_property
    def comparison(self) -> Comparison:
        """The paired tests and verdicts of the algorithms. The number of fresh trials was fixed beforehand."""
        incomplete = self.arrange(self.sample.has_no_value, False).any(axis=(0, 2))
        return Comparison(self.arrange(self.sample.outcomes), incomplete=incomplete)

    def pair_table(self) -> pd.DataFrame:
        """Return a row for each pair of winners in each condition."""
        sample = self.sample
        pairs = build_pair_table(self.comparison, self.arrange(sample.values), sample.sign)
        cells = sample.to_frame({})
        a, b = (cells.iloc[self.rows[side, pairs.scenario]] for side in (pairs.a, pairs.b))
        columns = {name: a[name].to_numpy() for name in map(dimension_name, self.shared_axes)}
        for suffix, side in (("_a", a), ("_b", b)):
            columns |= {name + suffix: side[name].to_numpy() for name in map(dimension_name, self.raced_axes)}
        return pairs.to_frame(columns, sample.metric)

    @property
    def raced_axes(self) -> list[str]:
        """The swept keys in which the winners of one condition may differ."""
        runs = self.sample.runs
        return [key for key in runs.sweep.axes if key in runs.provenance.raced_axes]

    @property
    def shared_axes(self) -> list[str]:
        return [key for key in self.sample.runs.sweep.axes if key not in self.raced_axes]
