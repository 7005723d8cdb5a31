"""A study over intervals: the metric at each of its points, and which of them may be the best."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from drapsweep.pipeline.analysis import stops
from drapsweep.pipeline.analysis.arrangement import Label, grouped
from drapsweep.pipeline.analysis.names import candidate_ranges, label_name, metric_name, value_name
from drapsweep.pipeline.analysis.sample import Sample, outcomes_of
from drapsweep.pipeline.messages import counted
from drapsweep.pipeline.stats import descriptive, paired
from drapsweep.pipeline.stats.comparison import BEST, TRADE_OFF, Comparison, Design
from drapsweep.pipeline.study.sweep import Sweep
from drapsweep.solver.arrays import Array, Mask, RealArray

AMONG_THOSE_TRIED = "Verdicts and ranges are of the points that were tried; the best value may lie just beyond them."
_NEAR_AN_END = 0.03  # of an interval
_CONDITIONS_TOLD = 6


def at_an_end(sweep: Sweep, winners: list[Label]) -> list[str]:
    """Warnings that the best may lie outside an interval."""
    warnings = []
    for key, span in sweep.intervals.items():
        values = np.array([each[key] for each in winners if key in each], float)
        at_ends = np.isin(values, span.ends) | (np.abs(span.shares(values) - 0.5) > 0.5 - _NEAR_AN_END)
        if at_ends.any():
            value = values[at_ends][0]
            # A store that was widened with an interval keeps its earlier values.
            where = "at an end of" if span.low <= value <= span.high else "outside"
            warnings.append(
                f"{key}={value_name(value)} is {where} {span}, so the best may lie beyond: widen it, if the key allows."
            )
    return warnings


@dataclass(frozen=True, eq=False)
class ConditionView:
    """The cells under one condition of the listed axes. Each array has a value for each of them."""

    condition: Label
    rows: Array  # of the sample's frames
    labels: list[Label]  # without the condition's keys
    comparison: Comparison  # of one field
    heights: RealArray  # the median; in a race, the typical factor or difference from the leader

    @property
    def leader(self) -> int:
        return int(self.comparison.leaders[0])

    @property
    def unbeaten(self) -> Mask:
        return np.asarray(self.comparison.may_be_best[:, 0] & ~self.comparison.incomplete)

    def values(self, key: str) -> RealArray:
        """NaN for a cell that does not depend on the key."""
        return np.array([label.get(key, np.nan) for label in self.labels], float)


class Landscape:
    def __init__(self, sample: Sample) -> None:
        self.sample = sample
        runs = sample.runs
        self.spans = runs.sweep.intervals
        self.is_race = runs.design is Design.RACED and self.spans.keys() <= set(runs.provenance.raced_axes)
        # Points that differ in a key of the conditions are no rivals, unless the user has raced them.
        self.is_judged = self.is_race or not self.spans.keys() & set(runs.sweep.condition_axes)
        self._free: Collection[str] = {*runs.sweep.method_axes, *self.spans}
        self._trials = np.ones(runs.sweep.trials, bool)
        if self.is_race:
            self._free = {*self._free, *runs.provenance.raced_axes}
            self._trials = runs.dataset["trial"].values < runs.provenance.raced_trials
        self._outcomes = sample.outcomes[sample.rows][:, self._trials]

    @classmethod
    def of(cls, sample: Sample) -> "Landscape | None":
        """None unless some of its points have a finished run."""
        if not sample.runs.sweep.intervals:
            return None
        landscape = cls(sample)
        return landscape if landscape.by_condition else None

    def _heights(self, comparison: Comparison) -> RealArray:
        """A race's candidates have unequal trials, so each is set against the winner on the stacks that it ran."""
        sample = self.sample
        outcomes = comparison.outcomes[:, 0]
        if not self.is_race:
            return np.asarray(sample.sign * comparison.medians[:, 0])
        winner = outcomes[comparison.leaders[0]]
        if not sample.has_ratios:
            return np.asarray(sample.sign * descriptive.median(paired.differences(outcomes, winner)))
        logarithms = (sample.sign * np.log(np.abs(each)) for each in (outcomes, winner))
        gaps = paired.differences(*(np.where(np.isinf(each), np.inf, each) for each in logarithms))
        return np.asarray(np.exp(sample.sign * descriptive.median(gaps)))

    @property
    def height_name(self) -> str:
        name = metric_name(self.sample.metric)
        if not self.is_race:
            return f"median {name}"
        return f"{name}, {'relative to' if self.sample.has_ratios else 'minus that of'} the leader"

    @cached_property
    def _labels(self) -> list[Label]:
        return list(map(self.sample.label, *self.sample.rows))

    @cached_property
    def _groups(self) -> list[tuple[Label, Array]]:
        """Each condition with its rows, whether or not any of its runs has given a value."""
        return grouped(self._labels, self._free)

    @cached_property
    def by_condition(self) -> list[ConditionView]:
        labels = self._labels
        found = []
        for condition, rows in self._groups:
            incomplete = self.sample.incomplete[self.sample.rows[1][rows]].any()
            rows = rows[descriptive.count(self._outcomes[rows]) > 0]
            if not np.isfinite(self._outcomes[rows]).any():
                continue
            comparison = Comparison(self._outcomes[rows, None], self.sample.runs.design, incomplete)
            own = [{key: value for key, value in labels[row].items() if key not in condition} for row in rows]
            found.append(ConditionView(condition, rows, own, comparison, self._heights(comparison)))
        return found

    def _finding(self, view: ConditionView) -> str:
        verdicts = view.comparison.verdicts[:, 0]
        tried = counted(len(view.rows), "candidate")
        leader = label_name(view.labels[view.leader])
        where = f" with {label_name(view.condition)}" if view.condition else ""
        if view.comparison.incomplete:
            return f"There is no verdict{where}, because some runs have no value of {self.sample.metric}."
        if not verdicts.any():
            return f"Of {tried}{where}, {leader} leads, on too few trials for a verdict."
        if verdicts[view.leader] == BEST:
            return f"Of {tried}{where}, {leader} beats every other."
        unbeaten = [view.labels[each] for each in np.flatnonzero(view.unbeaten)]
        failed = [view.labels[each] for each in np.flatnonzero(view.comparison.always_failed)]
        ranges = candidate_ranges(unbeaten, failed)
        text = f"Of {tried}{where}, {leader} leads. {len(unbeaten):,} may be the best, within {ranges}."
        if TRADE_OFF in verdicts:
            text += " Some of them are a trade-off."
        return text

    def findings(self) -> list[str]:
        """Of a landscape that is judged."""
        told = self.by_condition[:_CONDITIONS_TOLD]
        winners = [view.labels[view.leader] for view in self.by_condition]
        found = list(map(self._finding, told))
        if untold := len(self._groups) - len(told):
            found.append(f"For the other {counted(untold, 'condition')}, see summary.csv, which the report writes.")
        return [*found, AMONG_THOSE_TRIED, *at_an_end(self.sample.runs.sweep, winners)]

    @cached_property
    def frame(self) -> pd.DataFrame:
        """Of a landscape that is judged: a row for each candidate, each condition's leading ones first."""
        sample = self.sample
        cells = sample.frame(stops.columns(sample))
        # The comparison takes all errors under the rounding level as equal, but the table shows them as they are.
        exact = outcomes_of(sample.variable, sample.values, sample.failed, 0)[sample.rows][:, self._trials]
        parts = []
        for view in self.by_condition:
            comparison = view.comparison
            part = cells.iloc[view.rows].assign(
                place=comparison.ranks[:, 0] + 1,
                n=comparison.tried[:, 0],
                failed=np.isposinf(comparison.outcomes[:, 0]).sum(axis=1),
                far_off=comparison.far_off[:, 0].sum(axis=1),
                typical=sample.sign * descriptive.median(exact[view.rows]),
                relative=view.heights if self.is_race else np.nan,
                verdict=comparison.verdicts[:, 0],
            )
            parts.append(part.sort_values("place"))
        return pd.concat(parts, ignore_index=True)
