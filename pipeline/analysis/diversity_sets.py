"""The comparison of diversity sets, which are the known phases that make the images of a stack differ.

A trial has the same wavefront under every diversity set, so sets can be compared by paired tests, as methods are.
"""

from functools import cached_property

import numpy as np
import pandas as pd

from drapsweep.pipeline.analysis.arrangement import number_label_groups
from drapsweep.pipeline.analysis.pairs import build_pair_table
from drapsweep.pipeline.analysis.sample import Sample
from drapsweep.pipeline.stats.comparison import Comparison
from drapsweep.pipeline.study.cells import NO_CELL
from drapsweep.pipeline.study.keys import dimension_name, group_name
from drapsweep.pipeline.study.sweep import Sweep
from drapsweep.solver.arrays import Array, RealArray


def diversity_set_axes(sweep: Sweep) -> list[str]:
    """Return the swept condition keys that define a diversity set, and those that `zip` makes change with them."""
    defining_keys = sweep.with_zipped_partners([key for key in sweep.axes if group_name(key) == "diversity"])
    return [key for key in sweep.condition_axes if key in defining_keys]


class DiversitySets:
    """One metric's runs, rearranged so that a `Comparison` compares the diversity sets, and not the methods.

    A *setting* is a condition (the optics and the noise) without its diversity set. The sets are compared separately
    for each method in each setting. Each such *scenario* has the index `method * len(settings) + setting`.

    Attributes:
        axes: the swept keys that define a diversity set.
        other_axes: the other swept keys of the conditions, which define a setting.
        sets: the label of each diversity set.
        settings: the label of each setting.
    """

    def __init__(self, sample: Sample) -> None:
        self.sample = sample
        runs = sample.runs
        self.axes = diversity_set_axes(runs.sweep)
        self.other_axes = [key for key in runs.sweep.condition_axes if key not in self.axes]
        self.sets, self._set_by_condition = number_label_groups(runs.conditions, ignored_keys=self.other_axes)
        self.settings, self._setting_by_condition = number_label_groups(runs.conditions, ignored_keys=self.axes)
        # The condition's index for each set and setting, or NO_CELL if the study has no such condition.
        self._condition_index = np.full((len(self.sets), len(self.settings)), NO_CELL)
        self._condition_index[self._set_by_condition, self._setting_by_condition] = np.arange(len(runs.conditions))

    def arrange(self, array: RealArray) -> RealArray:
        """Rearrange an array from methods × conditions × trials to sets × scenarios × trials."""
        by_set = np.where(self._condition_index[..., None] == NO_CELL, np.nan, array[:, self._condition_index])
        return np.swapaxes(by_set, 0, 1).reshape(len(self.sets), -1, array.shape[2])

    @cached_property
    def comparison(self) -> Comparison:
        """The paired tests and verdicts of the diversity sets, in each scenario."""
        sample = self.sample
        # A setting gets no verdict if any of its sets has a finished run without a value.
        incomplete = (sample.incomplete[self._condition_index] & (self._condition_index != NO_CELL)).any(axis=0)
        return Comparison(self.arrange(sample.outcomes), sample.runs.design, np.tile(incomplete, len(sample.methods)))

    def to_cells(self, array: Array) -> Array:
        """Rearrange an array from sets × scenarios to methods × conditions."""
        by_method = array.reshape(len(self.sets), -1, len(self.settings))
        return np.asarray(by_method[self._set_by_condition, :, self._setting_by_condition].T)

    def pair_table(self) -> pd.DataFrame:
        """Return a row for each pair of diversity sets, for each method in each setting."""
        sample = self.sample
        runs = sample.runs
        pairs = build_pair_table(self.comparison, self.arrange(sample.values), sample.sign)
        method, setting = np.divmod(pairs.scenario, len(self.settings))
        a, b = (self._condition_index[sets, setting] for sets in (pairs.a, pairs.b))
        columns_a, columns_b = map(runs.condition_columns, (a, b))
        key_columns = {name: columns_a[name] for name in map(dimension_name, self.other_axes)}
        key_columns |= runs.method_columns(sample.method_index[method, a], a)
        for suffix, columns in (("_a", columns_a), ("_b", columns_b)):
            key_columns |= {name + suffix: columns[name] for name in map(dimension_name, self.axes)}
        return pairs.to_frame(key_columns, sample.metric)


def compares_only_sets(sample: Sample) -> bool:
    """Return whether the study has one method and sweeps diversity sets, so that only the sets can be compared."""
    return len(sample.methods) == 1 and bool(diversity_set_axes(sample.runs.sweep))
