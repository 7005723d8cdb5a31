"""The results of a study whose keys are given as intervals: the metric at each point, and the best points.

A *point* has one value drawn from each interval. A *candidate* is a method at a point. A *condition* is what the stacks
are, such as their optics and noise. The *leader* is the candidate to choose if one must be chosen, even if it is not
shown to be the best.

The points come either from `run`, which gives each the same trials, or from a *race* by `tune`, which drops poor points
early and then scores the leader on *fresh* trials.

An *outcome* is the metric times `sample.sign`, which is 1 or −1 so that lower is better. A failed run's outcome is +∞.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from drapsweep.pipeline.analysis import stop_reasons
from drapsweep.pipeline.analysis.arrangement import Label
from drapsweep.pipeline.analysis.contenders import Contenders, is_race, raced_sample
from drapsweep.pipeline.analysis.display_names import metric_name, metric_title, value_name
from drapsweep.pipeline.analysis.sample import Sample, to_outcomes
from drapsweep.pipeline.stats import descriptive, paired
from drapsweep.pipeline.study.sweep import Sweep
from drapsweep.solver.arrays import Array, Mask, RealArray

TRIED_POINTS_CAVEAT = (
    "The verdicts and ranges cover only the points that were tried. A better value may lie just outside those ranges."
)
_NEAR_AN_END = 0.03  # a value is at an end of its interval if it is within this share of the interval's length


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
                f"{key}={value_name(value)} is {where} {span}, so a better value may lie outside that interval. "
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
    cells: tuple[Array, Array]  # the indices of the candidate's method and condition in the sample
    labels: list[Label]  # the candidate's label, without the condition's keys
    ranks: Array  # from 0, for the leader
    unbeaten: Mask  # whether the candidate may be the best; all False if some runs have no value of the metric
    typical_values: RealArray  # see `Landscape._typical_values`

    @property
    def leader(self) -> int:
        """The index of the leading candidate."""
        return int(self.ranks.argmin())

    def values(self, key: str) -> RealArray:
        """Return each candidate's value of the key, or NaN for a candidate that does not depend on the key."""
        return np.array([label.get(key, np.nan) for label in self.labels], float)


class Landscape:
    """One metric over the points of a study's intervals, in each condition.

    Attributes:
        intervals: the interval of each drawn key.
        is_race: whether `tune` raced the points. Its fresh trials, which score the winner, are then left out.
        points_are_rivals: whether it makes sense to ask which point is best.
        is_by_algorithm: whether each algorithm had a race of its own, and so counts as a condition here.
        contenders: the candidates of each condition. Their verdicts mean something only if `points_are_rivals`.
    """

    def __init__(self, sample: Sample, judged: Contenders) -> None:
        """`judged` are the contenders that give the study's answers. They are used if they are these candidates."""
        self.sample = sample
        runs = sample.runs
        self.intervals = runs.sweep.intervals
        self.is_race = is_race(runs)
        # Points that differ in a condition key are different problems, and so not rivals, unless the user raced them.
        self.points_are_rivals = self.is_race or not self.intervals.keys() & set(runs.sweep.condition_axes)
        self.is_by_algorithm = bool(runs.provenance.raced_separately)
        axes = {*runs.sweep.method_axes, *self.intervals, *(runs.provenance.raced_axes if self.is_race else ())}
        self.contenders = judged
        if self.is_by_algorithm or not self.points_are_rivals:
            axes -= {"algorithm"} if self.is_by_algorithm else set()
            raced = raced_sample(sample) if self.is_race else sample
            self.contenders = Contenders.from_groups(raced, axes, runs.design)

    @classmethod
    def from_sample(cls, sample: Sample, judged: Contenders) -> "Landscape | None":
        """Return the sample's landscape, or None if the study has no intervals or no point has a finished run."""
        if not (sample.runs.sweep.intervals and sample.done.any()):
            return None
        landscape = cls(sample, judged)
        return landscape if landscape.by_condition else None

    def _typical_values(self, outcomes: RealArray, leader: int) -> RealArray:
        """Return each candidate's median metric or, in a race, its median relative to the leader.

        A race's candidates have unequal numbers of trials, so each is compared with the leader on the stacks that both
        ran. The result is a ratio if the metric is positive, and a difference otherwise.
        """
        sample = self.sample
        if not self.is_race:
            return np.asarray(sample.sign * descriptive.median(outcomes))
        if not sample.has_ratios:
            return np.asarray(sample.sign * descriptive.median(paired.loss_differences(outcomes, outcomes[leader])))
        logarithms = (sample.sign * np.log(np.abs(each)) for each in (outcomes, outcomes[leader]))
        # With `sign` = −1, a failed run's logarithm has become −∞. Make it +∞ again, which is the worst.
        log_ratios = paired.loss_differences(*(np.where(np.isinf(each), np.inf, each) for each in logarithms))
        return np.asarray(np.exp(sample.sign * descriptive.median(log_ratios)))

    @property
    def typical_value_name(self) -> str:
        """The name of the quantity in `ConditionCandidates.typical_values`, for axis labels and captions."""
        metric = self.sample.metric
        if not self.is_race:
            return f"median {metric_title(metric)}"
        if self.sample.has_ratios:
            return f"{metric_name(metric)}, as a multiple of the leader's"
        return f"{metric_title(metric)}, minus the leader's"

    @cached_property
    def by_condition(self) -> list[ConditionCandidates]:
        """The candidates of each condition that has at least one finished run with a value."""
        contenders = self.contenders
        comparison = contenders.comparison
        # Points that are not rivals may be too many to test, and need only an order.
        ranks = contenders.ranks if self.points_are_rivals else np.argsort(comparison.order, axis=0)
        unbeaten = comparison.may_be_best & ~comparison.incomplete if self.points_are_rivals else contenders.present
        results = []
        for index, condition in enumerate(contenders.conditions):
            tried = np.flatnonzero(comparison.trial_counts[:, index])
            outcomes = comparison.outcomes[tried, index]
            if np.isfinite(outcomes).any():
                methods, conditions = (each[tried, index] for each in contenders.cells)
                labels = [contenders.label(each, index) for each in tried.tolist()]
                typical = self._typical_values(outcomes, int(ranks[tried, index].argmin()))
                results.append(
                    ConditionCandidates(
                        condition, (methods, conditions), labels, ranks[tried, index], unbeaten[tried, index], typical
                    )
                )
        return results

    def caveats(self) -> list[str]:
        """Return what limits the verdicts on the points. They make sense only if `points_are_rivals`."""
        leaders = [candidates.labels[candidates.leader] for candidates in self.by_condition]
        return [TRIED_POINTS_CAVEAT, *interval_end_warnings(self.sample.runs.sweep, leaders)]

    @cached_property
    def frame(self) -> pd.DataFrame:
        """A table with a row for each candidate, ranked within each condition. Use it only if `points_are_rivals`.

        `far_off` counts the runs that failed or are far worse than the best median. `typical` is the median metric.
        `relative` compares a candidate with the leader, and is filled in only for a race.
        """
        contenders = self.contenders
        sample = contenders.sample
        comparison = contenders.comparison
        verdicts = contenders.to_cells(comparison.verdicts, "")
        far_off = contenders.to_cells(comparison.far_off.sum(axis=2), 0)
        # The comparison takes errors that are only rounding error as equal, but the table shows them as they are.
        medians = descriptive.median(to_outcomes(sample.variable, sample.values, sample.failed, rounding=0))
        stopped = stop_reasons.summary_columns(sample, verdicts)
        parts = []
        for candidates in self.by_condition:
            cells = candidates.cells
            columns = {
                "metric": sample.metric,
                **{name: column[cells] for name, column in stopped.items()},
                "place": np.argsort(np.argsort(candidates.ranks)) + 1,
                "n": sample.trial_counts[cells],
                "failed": sample.failed[cells].sum(axis=1),
                "far_off": far_off[cells],
                "typical": sample.sign * medians[cells],
                "relative": candidates.typical_values if self.is_race else np.nan,
                "verdict": verdicts[cells],
            }
            parts.append(pd.DataFrame({**sample.key_columns(*cells), **columns}).sort_values("place"))
        return pd.concat(parts, ignore_index=True)
