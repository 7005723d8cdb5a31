"""The one comparison from which a study's verdicts come: which cells compete with each other, and on which trials.

Usually all the methods of a condition compete, on all the trials. A study that `tune` made is judged as `tune` judged
it. Its *race* compared candidates that may also differ in a key of the condition, such as the diversity, and the
winner then ran on *fresh* trials, which took no part in choosing it. With `tune.separately`, each algorithm had a race
of its own, and only the winners' fresh trials compare the algorithms fairly.
"""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from drapsweep.pipeline.analysis import costs
from drapsweep.pipeline.analysis.arrangement import Label, group_labels, number_label_groups
from drapsweep.pipeline.analysis.display_names import format_label
from drapsweep.pipeline.analysis.pairs import build_pair_table
from drapsweep.pipeline.analysis.runs import Runs
from drapsweep.pipeline.analysis.sample import Sample
from drapsweep.pipeline.stats.comparison import Comparison, TrialDesign
from drapsweep.pipeline.study.keys import dimension_name
from drapsweep.solver.arrays import Array, Mask, RealArray


@dataclass(frozen=True, eq=False)
class Contenders:
    """Some of a sample's cells, arranged as contenders × conditions, and their comparison in each condition.

    Attributes:
        sample: a sample that has only the runs on which the contenders are judged.
        axes: the swept keys in which the contenders of one condition may differ.
        conditions: the label of each condition, which has none of those keys.
        cells: the indices of each contender's method and condition in the sample.
        present: a mask of the places that hold a contender, since conditions may have unequal numbers of them.
        is_regrouped: whether the cells were grouped by `axes`, and so are not simply the sample's methods × conditions.
    """

    sample: Sample
    axes: list[str]
    conditions: list[Label]
    cells: tuple[Array, Array]
    present: Mask
    comparison: Comparison
    is_regrouped: bool = False

    @classmethod
    def from_methods(cls, sample: Sample) -> Self:
        """Let the sample's methods compete in each of its conditions."""
        runs = sample.runs
        methods, conditions = np.broadcast_arrays(*np.indices(sample.method_index.shape, sparse=True))
        present = runs.present[sample.method_index, conditions]
        return cls(sample, runs.sweep.method_axes, runs.conditions, (methods, conditions), present, sample.comparison)

    @classmethod
    def from_groups(cls, sample: Sample, axes: Collection[str], design: TrialDesign) -> Self:
        """Let the cells that have runs compete wherever they differ only in the keys `axes`."""
        groups = group_labels(list(map(sample.label, *sample.rows)), axes)
        rows = np.full((max((len(members) for _, members in groups), default=1), len(groups)), -1)
        for column, (_, members) in enumerate(groups):
            rows[: len(members), column] = members
        methods, conditions = (each[rows] for each in sample.rows)
        present = rows >= 0
        outcomes = np.where(present[..., None], sample.outcomes[methods, conditions], np.nan)
        incomplete = (np.any(sample.has_no_value[methods, conditions], axis=2) & present).any(axis=0)
        return cls(
            sample,
            [key for key in sample.runs.sweep.axes if key in axes],
            [label for label, _ in groups],
            (methods, conditions),
            present,
            Comparison(outcomes, design, incomplete),
            is_regrouped=True,
        )

    @property
    def condition_axes(self) -> list[str]:
        """The swept keys in which the conditions differ."""
        return [key for key in self.sample.runs.sweep.axes if key not in self.axes]

    @property
    def is_race(self) -> bool:
        """Whether the contenders are the candidates of a race, and are judged without its fresh trials."""
        return self.comparison.design is TrialDesign.RACED and self.is_regrouped

    def cell(self, contender: int, condition: int) -> tuple[int, int]:
        """Return the indices of a contender's method and condition in the sample."""
        methods, conditions = self.cells
        return int(methods[contender, condition]), int(conditions[contender, condition])

    def label(self, contender: int, condition: int) -> Label:
        """Return a contender's values of the `axes`."""
        label = self.sample.label(*self.cell(contender, condition))
        return {key: value for key, value in label.items() if key in self.axes}

    def arrange(self, array: Array) -> Array:
        """Rearrange an array from the sample's methods × conditions × trials to contenders × conditions × trials."""
        return np.asarray(np.where(self.present[..., None], array[self.cells], np.nan))

    def to_cells(self, array: Array, fill_value: Any) -> Array:
        """Rearrange an array from contenders × conditions to the sample's methods × conditions."""
        result = np.full(self.sample.method_index.shape, fill_value, array.dtype)
        methods, conditions = (each[self.present] for each in self.cells)
        result[methods, conditions] = np.broadcast_to(array, self.present.shape)[self.present]
        return result

    @cached_property
    def ranks(self) -> Array:
        """Each contender's rank in its condition, from 0 for the leader.

        They are the comparison's, except that methods which reach only rounding error, and so cannot be told apart by
        it, are ranked by the cost of getting there.
        """
        comparison = self.comparison
        by_cost = None if self.is_regrouped else costs.compare_costs_to_rounding(self.sample)
        if by_cost is None:
            return comparison.ranks
        leaders = comparison.leaders, comparison.scenario_indices
        is_level = comparison.may_be_best & (comparison.mean_excess_loss == comparison.mean_excess_loss[leaders])
        is_level &= (comparison.medians == self.sample.rounding) & (comparison.design is not TrialDesign.RACED)
        # np.lexsort sorts by its last key first.
        order = np.lexsort((comparison.ranks, np.where(is_level, by_cost.mean_excess_loss, np.inf), ~is_level), axis=0)
        return np.argsort(order, axis=0)

    @property
    def cell_ranks(self) -> RealArray:
        """The `ranks`, arranged as the sample's methods × conditions. A cell that does not compete has +∞."""
        return self.to_cells(np.where(self.comparison.trial_counts, self.ranks, np.inf), np.inf)

    def pair_table(self, *, marks_leader: bool = False) -> pd.DataFrame:
        """Return a row for each pair of contenders in each condition.

        If `marks_leader`, the column `has_leader` says whether one of the two is the condition's leader.
        """
        sample = self.sample
        pairs = build_pair_table(self.comparison, self.arrange(sample.values), sample.sign)
        a, b = (sample.key_columns(*(each[side, pairs.scenario] for each in self.cells)) for side in (pairs.a, pairs.b))
        columns = {name: a[name] for name in map(dimension_name, self.condition_axes)}
        for suffix, side in (("_a", a), ("_b", b)):
            columns |= {name + suffix: side[name] for name in map(dimension_name, self.axes)}
        frame = pairs.to_frame(columns, sample.metric)
        leaders = self.ranks.argmin(axis=0)[pairs.scenario]
        return frame.assign(has_leader=(pairs.a == leaders) | (pairs.b == leaders)) if marks_leader else frame


def is_race(runs: Runs) -> bool:
    """Return whether the runs are those of a race over intervals, or of a finished race over listed candidates."""
    provenance = runs.provenance
    if runs.design is not TrialDesign.RACED or not provenance.raced_trials:
        return False
    if runs.sweep.intervals:
        return runs.sweep.intervals.keys() <= set(provenance.raced_axes)
    return provenance.ends_with_finished_race


def raced_sample(sample: Sample) -> Sample:
    """Return the sample without the trials that came after the race."""
    return sample.keep_runs(sample.runs.dataset["trial"].values < sample.runs.provenance.raced_trials)


def fresh_sample(sample: Sample) -> Sample:
    """Return the sample with only the fresh trials of the latest `tune` command."""
    provenance = sample.runs.provenance
    trial = sample.runs.dataset["trial"].values - provenance.raced_trials
    tuning = provenance.finished_search("tune")
    count = tuning.fresh_trials if tuning and tuning.fresh_trials else np.inf  # older stores do not record the count
    return sample.keep_runs((trial >= 0) & (trial < count))


def tuned_winners(sample: Sample) -> Contenders | None:
    """Return the winners of `tune.separately`, to be compared on the fresh trials.

    Return None unless every algorithm that has runs in a condition has its winner there. That fails if the tuning is
    unfinished, if other runs have been added, or if a selection has dropped a winner.
    """
    provenance = sample.runs.provenance
    tuning = provenance.finished_search("tune")
    if tuning is None or not (tuning.winners and provenance.raced_separately):
        return None
    fresh = fresh_sample(sample)
    labels = list(map(sample.label, *sample.rows))
    recorded = set(tuning.winners)
    is_winner = np.zeros(sample.method_index.shape, bool)
    is_winner[sample.rows] = [format_label(label) in recorded for label in labels]
    fresh = fresh.keep_runs(is_winner[..., None])
    races, _ = number_label_groups(labels, set(provenance.raced_axes) - {"algorithm"})
    if not races or len(fresh.rows[0]) != len(races):
        return None
    # The number of fresh trials was fixed beforehand.
    return Contenders.from_groups(fresh, provenance.raced_axes, TrialDesign.FIXED)


def find_contenders(sample: Sample) -> Contenders:
    """Return the contenders whose comparison gives the sample's verdicts."""
    runs = sample.runs
    if winners := tuned_winners(sample):
        return winners
    has_all_methods = sample.methods is runs.methods
    if has_all_methods and is_race(runs) and not runs.provenance.raced_separately:
        raced = raced_sample(sample)
        if raced.trial_counts.any():
            return Contenders.from_groups(raced, {*runs.sweep.method_axes, *runs.provenance.raced_axes}, runs.design)
    return Contenders.from_methods(sample)
