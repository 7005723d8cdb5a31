"""Diversity sets as contenders. A trial has the same wavefront under each, so they pair as methods do."""

from functools import cached_property

import numpy as np
import pandas as pd

from drapsweep.pipeline.analysis.arrangement import numbered
from drapsweep.pipeline.analysis.pairs import pairs_of
from drapsweep.pipeline.analysis.sample import Sample
from drapsweep.pipeline.stats.comparison import Comparison
from drapsweep.pipeline.study.cells import NOWHERE
from drapsweep.pipeline.study.keys import dimension, group_of
from drapsweep.pipeline.study.sweep import Sweep
from drapsweep.solver.arrays import Array, RealArray


def set_axes(sweep: Sweep) -> list[str]:
    """The conditions' axes that make a diversity set, with those zipped to them."""
    moving = sweep.with_companions([key for key in sweep.axes if group_of(key) == "diversity"])
    return [key for key in sweep.condition_axes if key in moving]


class DiversitySets:
    """They meet in each *setting*, which is a condition but for its diversity, and there under each method."""

    def __init__(self, sample: Sample) -> None:
        self.sample = sample
        runs = sample.runs
        self.axes = set_axes(runs.sweep)
        self.other_axes = [key for key in runs.sweep.condition_axes if key not in self.axes]
        self.sets, self._set_of = numbered(runs.conditions, self.other_axes)
        self.settings, self._setting_of = numbered(runs.conditions, self.axes)
        self._condition = np.full((len(self.sets), len(self.settings)), NOWHERE)
        self._condition[self._set_of, self._setting_of] = np.arange(len(runs.conditions))

    def arranged(self, array: RealArray) -> RealArray:
        """From methods × conditions × trials to sets × fields × trials."""
        found = np.where(self._condition[..., None] == NOWHERE, np.nan, array[:, self._condition])
        return np.swapaxes(found, 0, 1).reshape(len(self.sets), -1, array.shape[2])

    @cached_property
    def comparison(self) -> Comparison:
        sample = self.sample
        incomplete = (sample.incomplete[self._condition] & (self._condition != NOWHERE)).any(axis=0)
        return Comparison(self.arranged(sample.outcomes), sample.runs.design, np.tile(incomplete, len(sample.methods)))

    def for_cells(self, array: Array) -> Array:
        """From sets × fields to methods × conditions."""
        by_method = array.reshape(len(self.sets), -1, len(self.settings))
        return np.asarray(by_method[self._set_of, :, self._setting_of].T)

    def pair_table(self) -> pd.DataFrame:
        sample = self.sample
        runs = sample.runs
        pairs = pairs_of(self.comparison, self.arranged(sample.values), sample.sign)
        method, setting = np.divmod(pairs.field, len(self.settings))
        a, b = (self._condition[side, setting] for side in (pairs.a, pairs.b))
        of_a, of_b = map(runs.condition_columns, (a, b))
        axes = {name: of_a[name] for name in map(dimension, self.other_axes)}
        axes |= runs.method_columns(sample.source[method, a], a)
        for suffix, side in (("_a", of_a), ("_b", of_b)):
            axes |= {name + suffix: side[name] for name in map(dimension, self.axes)}
        return pairs.frame(axes, sample.metric)


def pairs_are_of_sets(sample: Sample) -> bool:
    """In a study of one method and several diversity sets, those are what there is to compare."""
    return len(sample.methods) == 1 and bool(set_axes(sample.runs.sweep))
