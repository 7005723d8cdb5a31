"""The results of a study whose keys are given as intervals: the metric at each point, and the best points.

A *point* has one value drawn from each interval. A *candidate* is a method at a point. A *condition* is what the stacks
are, such as their optics and noise. The *leader* is the candidate to choose if one must be chosen, even if it is not
shown to be the best.

The points come either from `run`, which gives each the same trials, or from a *race* by `tune`, which drops poor points
early and then scores the leader on *fresh* trials.

An *outcome* is the metric times `sample.sign`, which is 1 or −1 so that lower is better. A failed run's outcome is +∞.
"""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from drapsweep.pipeline.analysis import stop_reasons
from drapsweep.pipeline.analysis.arrangement import Label, group_labels
from drapsweep.pipeline.analysis.display_names import format_candidate_ranges, label_name, metric_name, value_name
from drapsweep.pipeline.analysis.sample import Sample, to_outcomes
from drapsweep.pipeline.messages import format_count
from drapsweep.pipeline.stats import descriptive, paired
from drapsweep.pipeline.stats.comparison import BEST, TRADE_OFF, Comparison, TrialDesign
from drapsweep.pipeline.study.sweep import Sweep
from drapsweep.solver.arrays import Array, Mask, RealArray

TRIED_POINTS_CAVEAT = (
    "The verdicts and ranges cover only the points that were tried. The best value may lie just outside those ranges."
)
_NEAR_AN_END = 0.03  # a value is at an end of its interval if it is within this share of the interval's length
_MAX_DESCRIBED_CONDITIONS = 6  # the findings describe at most this many conditions


def interval_end_warnings(sweep: Sweep, leaders: list[Label]) -> list[str]:
    """Return a warning for each interval that has a leader at one of its ends, or outside it."""
    warnings = []
    for key, span in sweep.intervals.items():
        values = np.array([each[key] for each in leaders if key in each], float)
        at_ends = np.isin(values, span.ends) | (np.abs(span.fractions(values) - 0.5) > 0.5 - _NEAR_AN_END)
        if at_ends.any():
            value = values[at_ends][0]
            # A value can lie outside: a store keeps its earlier values when a later command gives it an interval.
            where = "at an end of" if span.low <= value <= span.high else "outside"
            warnings.append(
                f"{key}={value_name(value)} is {where} {span}, so the best value may lie outside that interval. "
                "Widen the interval, if the key allows it."
            )
    return warnings


@dataclass(frozen=True, eq=False)
class ConditionCandidates:
    """The candidates that are compared under one condition.

    They agree in every key of the condition that is swept over a list, such as noise.snr_db=10,20. The arrays and
    `labels` have an entry for each candidate.
    """

    condition: Label
    rows: Array  # the index of the candidate's row in the sample's DataFrames
    labels: list[Label]  # the candidate's label, without the condition's keys
    comparison: Comparison  # has a single scenario, which is this condition
    typical_values: RealArray  # see `Landscape._typical_values`

    @property
    def leader(self) -> int:
        """The index of the leading candidate."""
        return int(self.comparison.leaders[0])

    @property
    def unbeaten(self) -> Mask:
        """A mask of the candidates that may be the best. It is all False if some runs have no value of the metric."""
        return np.asarray(self.comparison.may_be_best[:, 0] & ~self.comparison.incomplete)

    def values(self, key: str) -> RealArray:
        """Return each candidate's value of the key, or NaN for a candidate that does not depend on the key."""
        return np.array([label.get(key, np.nan) for label in self.labels], float)


class Landscape:
    """One metric over the points of a study's intervals, in each condition.

    Attributes:
        intervals: the interval of each drawn key.
        is_race: whether `tune` raced the points. Its fresh trials, which score the winner, are then left out.
        points_are_rivals: whether it makes sense to ask which point is best.
    """

    def __init__(self, sample: Sample) -> None:
        self.sample = sample
        runs = sample.runs
        self.intervals = runs.sweep.intervals
        self.is_race = runs.design is TrialDesign.RACED and self.intervals.keys() <= set(runs.provenance.raced_axes)
        # Points that differ in a condition key are different problems, and so not rivals, unless the user raced them.
        self.points_are_rivals = self.is_race or not self.intervals.keys() & set(runs.sweep.condition_axes)
        self._candidate_keys: Collection[str] = {*runs.sweep.method_axes, *self.intervals}
        self._trials = np.ones(runs.sweep.trials, bool)
        if self.is_race:
            self._candidate_keys = {*self._candidate_keys, *runs.provenance.raced_axes}
            self._trials = runs.dataset["trial"].values < runs.provenance.raced_trials
        if runs.provenance.raced_separately:  # a candidate's rivals were those of its own algorithm
            self._candidate_keys = set(self._candidate_keys) - {"algorithm"}
        self._outcomes = sample.outcomes[sample.rows][:, self._trials]

    @classmethod
    def from_sample(cls, sample: Sample) -> "Landscape | None":
        """Return the sample's landscape, or None if the study has no intervals or no point has a finished run."""
        if not sample.runs.sweep.intervals:
            return None
        landscape = cls(sample)
        return landscape if landscape.by_condition else None

    def _typical_values(self, comparison: Comparison) -> RealArray:
        """Return each candidate's median metric or, in a race, its median relative to the leader.

        A race's candidates have unequal numbers of trials, so each is compared with the leader on the stacks that both
        ran. The result is a ratio if the metric is positive, and a difference otherwise.
        """
        sample = self.sample
        outcomes = comparison.outcomes[:, 0]
        if not self.is_race:
            return np.asarray(sample.sign * comparison.medians[:, 0])
        leader = outcomes[comparison.leaders[0]]
        if not sample.has_ratios:
            return np.asarray(sample.sign * descriptive.median(paired.loss_differences(outcomes, leader)))
        logarithms = (sample.sign * np.log(np.abs(each)) for each in (outcomes, leader))
        # With `sign` = −1, a failed run's logarithm has become −∞. Make it +∞ again, which is the worst.
        log_ratios = paired.loss_differences(*(np.where(np.isinf(each), np.inf, each) for each in logarithms))
        return np.asarray(np.exp(sample.sign * descriptive.median(log_ratios)))

    @property
    def typical_value_name(self) -> str:
        """The name of the quantity in `ConditionCandidates.typical_values`, for axis labels and captions."""
        name = metric_name(self.sample.metric)
        if not self.is_race:
            return f"median {name}"
        return f"{name}, {'relative to' if self.sample.has_ratios else 'minus that of'} the leader"

    @cached_property
    def _labels(self) -> list[Label]:
        return list(map(self.sample.label, *self.sample.rows))

    @cached_property
    def _groups(self) -> list[tuple[Label, Array]]:
        """Each condition's label with the indices of its rows, whether or not any of its runs has a value."""
        return group_labels(self._labels, self._candidate_keys)

    @cached_property
    def by_condition(self) -> list[ConditionCandidates]:
        """The candidates of each condition that has at least one finished run with a value."""
        labels = self._labels
        results = []
        for condition, rows in self._groups:
            _, condition_by_row = self.sample.rows
            incomplete = self.sample.incomplete[condition_by_row[rows]].any()
            rows = rows[descriptive.count(self._outcomes[rows]) > 0]
            if not np.isfinite(self._outcomes[rows]).any():
                continue
            comparison = Comparison(self._outcomes[rows, None], self.sample.runs.design, incomplete)
            candidate_labels = [
                {key: value for key, value in labels[row].items() if key not in condition} for row in rows
            ]
            results.append(
                ConditionCandidates(condition, rows, candidate_labels, comparison, self._typical_values(comparison))
            )
        return results

    def _describe_condition(self, candidates: ConditionCandidates) -> str:
        """Return the sentences that say which candidate is best in one condition."""
        verdicts = candidates.comparison.verdicts[:, 0]
        tried = format_count(len(candidates.rows), "candidate")
        leader = label_name(candidates.labels[candidates.leader])
        where = f" with {label_name(candidates.condition)}" if candidates.condition else ""
        if candidates.comparison.incomplete:
            return f"There is no verdict{where}, because some runs have no value of {self.sample.metric}."
        if not verdicts.any():
            return f"Of {tried}{where}, {leader} leads, but there are too few trials for a verdict."
        if verdicts[candidates.leader] == BEST:
            return f"Of {tried}{where}, {leader} beats every other."
        unbeaten = [candidates.labels[each] for each in np.flatnonzero(candidates.unbeaten)]
        failed = [candidates.labels[each] for each in np.flatnonzero(candidates.comparison.always_failed)]
        ranges = format_candidate_ranges(unbeaten, failed)
        text = f"Of {tried}{where}, {leader} leads. {len(unbeaten):,} candidates may be the best, within {ranges}."
        if TRADE_OFF in verdicts:
            text += (
                " Some of those candidates are a trade-off: they are ahead of a rival on typical error, reliability or "
                "stacks won, but behind on another of those."
            )
        return text

    def findings(self) -> list[str]:
        """Return the findings for the first few conditions, and then their caveats.

        They make sense only if `points_are_rivals`.
        """
        described = self.by_condition[:_MAX_DESCRIBED_CONDITIONS]
        leaders = [candidates.labels[candidates.leader] for candidates in self.by_condition]
        sentences = list(map(self._describe_condition, described))
        groups = self.by_condition if self.sample.runs.provenance.raced_separately else self._groups
        if other_count := len(groups) - len(described):  # an algorithm with one candidate had no race to describe
            sentences.append(
                f"For the other {format_count(other_count, 'condition')}, see summary.csv, which the report writes."
            )
        return [*sentences, TRIED_POINTS_CAVEAT, *interval_end_warnings(self.sample.runs.sweep, leaders)]

    @cached_property
    def frame(self) -> pd.DataFrame:
        """A table with a row for each candidate, ranked within each condition. Use it only if `points_are_rivals`.

        `far_off` counts the runs that failed or are far worse than the best median. `typical` is the median metric.
        `relative` compares a candidate with the leader, and is filled in only for a race.
        """
        sample = self.sample
        cells = sample.to_frame(stop_reasons.summary_columns(sample))
        # The comparison takes errors that are only rounding error as equal, but the table shows them as they are.
        exact = to_outcomes(sample.variable, sample.values, sample.failed, rounding=0)[sample.rows][:, self._trials]
        parts = []
        for candidates in self.by_condition:
            comparison = candidates.comparison
            part = cells.iloc[candidates.rows].assign(
                place=comparison.ranks[:, 0] + 1,
                n=comparison.trial_counts[:, 0],
                failed=np.isposinf(comparison.outcomes[:, 0]).sum(axis=1),
                far_off=comparison.far_off[:, 0].sum(axis=1),
                typical=sample.sign * descriptive.median(exact[candidates.rows]),
                relative=candidates.typical_values if self.is_race else np.nan,
                verdict=comparison.verdicts[:, 0],
            )
            parts.append(part.sort_values("place"))
        return pd.concat(parts, ignore_index=True)
