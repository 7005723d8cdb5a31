"""One metric of a study's runs, which every statistic, table and figure starts from."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from drapsweep.pipeline.analysis import missing
from drapsweep.pipeline.analysis.arrangement import Label
from drapsweep.pipeline.analysis.runs import Runs
from drapsweep.pipeline.digits import plain
from drapsweep.pipeline.stats.comparison import Comparison
from drapsweep.pipeline.study.variables import METRICS, Status, Variable
from drapsweep.solver.arrays import Array, Mask, RealArray
from drapsweep.solver.errors import InputError, check_choice, check_number

_TINY = 1e-300  # keeps a ratio of two errors of 0 at 1


def sign_of(metric: Variable) -> int:
    """What a metric is multiplied by, so that lower is better."""
    return -1 if metric.better == "higher" else 1


def outcomes_of(metric: Variable, values: RealArray, failed: Mask, rounding: float) -> RealArray:
    """Return values to compare: lower is better, a failed run is the worst, and errors within rounding are equal."""
    if metric.vanishes:
        values = np.where(np.abs(values) < rounding, rounding, values)
    return np.where(failed, np.inf, sign_of(metric) * values)


@dataclass(frozen=True, eq=False)
class Sample:
    """One metric of some methods under every condition. Its arrays are methods × conditions × trials."""

    runs: Runs
    metric: str
    methods: list[Label]
    source: Array  # methods × conditions: which of the runs' methods each cell is
    done: Mask
    failed: Mask
    lacking: Mask  # finished, but without a value of the metric, and so not `done`
    values: RealArray  # NaN unless done

    @classmethod
    def of(cls, runs: Runs, metric: str) -> "Sample":
        check_choice("metric", metric, [*METRICS, *runs.sweep.metrics])
        if metric not in runs.sweep.variables.names:
            raise InputError(f"metric={metric} is not stored: run the study again with {metric}=true to compute it.")
        if not runs.sweep.computes(metric):
            raise InputError(f"The study has solved nothing, so it has no {metric}: its one metric is bound.")
        runs.require(metric)
        finished = runs.finished_for(metric)
        values = np.where(finished, runs.array(metric), np.nan)
        done = ~np.isnan(values)
        if finished.any() and not done.any():
            raise InputError(f"metric={metric} is blank in every run. {missing.remedy(runs, metric)}")
        source = np.broadcast_to(np.arange(len(runs.methods))[:, None], runs.present.shape)
        return cls(runs, metric, runs.methods, source, done, runs.status == Status.FAILED, finished & ~done, values)

    @property
    def variable(self) -> Variable:
        return self.runs.sweep.variables[self.metric]

    @cached_property
    def is_solved(self) -> bool:
        """Whether every run that has the metric has the results of a solve too."""
        return self.variable.needs_solve or not self.runs.unsolved.any()

    @cached_property
    def has_ratios(self) -> bool:
        """Whether its values are all above 0, or as good as. A user's may be 0 or negative."""
        return self.variable.vanishes or not (self.values <= 0).any()

    @property
    def sign(self) -> int:
        return sign_of(self.variable)

    @property
    def losses(self) -> RealArray:
        """The values, turned so that lower is better."""
        return self.values if self.sign > 0 else -self.values

    @cached_property
    def outcomes(self) -> RealArray:
        return outcomes_of(self.variable, self.values, self.failed, self.runs.rounding)

    @cached_property
    def incomplete(self) -> Mask:
        """The conditions in which some run of the study lacks the metric, so that no verdict can be given."""
        return np.asarray(self.runs.lacking(self.metric).any(axis=(0, 2)))

    @cached_property
    def comparison(self) -> Comparison:
        """Of the methods, in each condition."""
        return Comparison(self.outcomes, self.runs.design, self.incomplete)

    @cached_property
    def tried(self) -> Array:
        return np.asarray(np.count_nonzero(self.done | self.failed, axis=2))

    def is_rounding(self, value: float) -> bool:
        """Return whether a value of the metric is too small to be told from 0."""
        return self.variable.vanishes and value <= self.runs.rounding

    def format_value(self, value: float) -> str:
        """Return a value of the metric as text for a sentence, such as "0.0451" or "under 1e-5"."""
        return f"under {plain(self.runs.rounding, 1)}" if self.is_rounding(value) else plain(value)

    def check_threshold(self, threshold: float) -> None:
        """Our metrics are never negative."""
        check_number("threshold", threshold, above=None if self.metric in self.runs.sweep.metrics else 0)

    def succeeded(self, threshold: float) -> Mask:
        """The runs that ended on the better side of the threshold."""
        return self.losses < self.sign * threshold

    def successes(self, threshold: float) -> Array:
        return np.asarray(np.count_nonzero(self.succeeded(threshold), axis=2))

    def factors_from_the_best(self, values: RealArray) -> RealArray:
        """How many times worse each value is than the best along the first axis."""
        if self.sign > 0:
            return np.asarray((values + _TINY) / (np.fmin.reduce(values, axis=0) + _TINY))
        return np.asarray((np.fmax.reduce(values, axis=0) + _TINY) / (values + _TINY))

    def take(self, array: Array) -> RealArray:
        """Any array of the runs, for the runs that count here."""
        return np.where(self.done, array[self.source, np.arange(array.shape[1])], np.nan)

    def read(self, name: str) -> RealArray:
        """Another variable of those runs; blank if the dataset lacks it."""
        if name not in self.runs.dataset:
            return np.full(self.values.shape, np.nan)
        return self.take(self.runs.array(name))

    def label(self, method: int, condition: int) -> Label:
        """Of a cell that has runs: all the keys of its method, and of its condition."""
        return self.runs.method_label(self.source[method, condition], condition) | self.runs.conditions[condition]

    def choose(self, methods: list[Label], rows: Array, trials: Mask | None = None) -> "Sample":
        """A sample of some trials, whose method i is, under condition j, our method rows[i, j]."""
        cells = rows, np.arange(rows.shape[1])
        kept = True if trials is None else trials
        done, failed, lacking = (mask[cells] & kept for mask in (self.done, self.failed, self.lacking))
        values = np.where(done, self.values[cells], np.nan)
        return Sample(self.runs, self.metric, methods, self.source[cells], done, failed, lacking, values)

    @cached_property
    def rows(self) -> tuple[Array, Array]:
        """The method and the condition of each row of a frame. A condition's methods come together."""
        conditions, methods = np.nonzero((self.done | self.failed | self.lacking).any(axis=2).T)
        return methods, conditions

    def frame(self, columns: dict[str, Any]) -> pd.DataFrame:
        """The axes and the metric, then columns of methods × conditions."""
        methods, conditions = self.rows
        content: dict[str, Any] = self.runs.method_columns(self.source[methods, conditions], conditions)
        content |= self.runs.condition_columns(conditions)
        content["metric"] = self.metric
        for name, values in columns.items():
            content[name] = np.broadcast_to(values, self.source.shape)[methods, conditions]
        return pd.DataFrame(content, index=pd.RangeIndex(len(methods)))
