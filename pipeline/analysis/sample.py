"""One metric of a study's runs, from which every statistic, table and figure starts.

A *cell* is one method under one condition, and a *run* is one trial of a cell. A metric comes in three forms. Its
*values* are as they were recorded. *Losses* are the values with their sign set so that lower is better. *Outcomes* are
the losses as the paired tests take them, with +∞ for a failed run and NaN for a run without a result.
"""

import dataclasses
import logging
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from drapsweep.pipeline.analysis import missing
from drapsweep.pipeline.analysis.arrangement import Label
from drapsweep.pipeline.analysis.display_names import method_name
from drapsweep.pipeline.analysis.runs import Runs
from drapsweep.pipeline.number_format import format_number
from drapsweep.pipeline.report_options import ReportOptions
from drapsweep.pipeline.stats.comparison import Comparison, TrialDesign
from drapsweep.pipeline.study.settings import COST_TO_THRESHOLD
from drapsweep.pipeline.study.units import RADIANS, WAVELENGTH, convert_at_one_wavelength, unit_in
from drapsweep.pipeline.study.variables import METRICS, VARIABLES, Status, Variable, check_threshold_unit, is_phase
from drapsweep.solver.arrays import Array, Mask, RealArray
from drapsweep.solver.errors import InputError, check_choice, check_number

log = logging.getLogger(__name__)

_TINY = 1e-300  # added to both sides of a ratio, so that two errors of 0 have the ratio 1


def loss_sign(metric: Variable) -> int:
    """Return 1 or −1: the factor that turns the metric's values into losses, for which lower is better."""
    return -1 if metric.better == "higher" else 1


def to_outcomes(metric: Variable, values: RealArray, failed: Mask, rounding: float) -> RealArray:
    """Return the values as outcomes, in which lower is better and a failed run is +∞.

    If the metric is an error that is 0 at an exact solution, all its values below `rounding` count as equal.
    """
    if metric.vanishes:
        values = np.where(np.abs(values) < rounding, rounding, values)
    return np.where(failed, np.inf, loss_sign(metric) * values)


@dataclass(frozen=True, eq=False)
class Sample:
    """One metric of some methods under every condition.

    Its arrays are methods × conditions × trials, unless stated otherwise.
    """

    runs: Runs
    metric: str
    methods: list[Label]
    # For each cell, as methods × conditions, the index of its method in `runs`. After `select`, one of the sample's
    # methods can stand for a different method of `runs` in each condition.
    method_index: Array
    done: Mask  # the runs that finished with a value of the metric
    failed: Mask
    has_no_value: Mask  # the runs that finished without a value of the metric, and so are not `done`
    values: RealArray  # the metric, which is NaN unless the run is `done`

    @classmethod
    def from_runs(cls, runs: Runs, metric: str) -> "Sample":
        """Return the sample of all the methods. Raise InputError if the runs do not have this metric."""
        if metric == COST_TO_THRESHOLD and metric not in runs.sweep.metrics:
            raise InputError(
                f"metric={metric} is only for tune. Give the error and its threshold, as in metric=phase_error "
                "threshold=0.1, and read the cost in the columns reached and expected_cost."
            )
        check_choice("metric", metric, [*METRICS, *runs.sweep.metrics])
        if metric not in runs.sweep.variables.names:
            raise InputError(
                f"metric={metric} is not stored: run the study again with {VARIABLES[metric].needs}=true to compute it."
            )
        if not runs.sweep.computes(metric):
            raise InputError(
                f"The study has solved nothing, so it has no {metric}. Its metrics are bound and wavefront_bound."
            )
        runs.require(metric)
        finished = runs.finished_for(metric)
        values = np.where(finished, runs.read_arranged(metric), np.nan)
        done = ~np.isnan(values)
        if finished.any() and not done.any():
            raise InputError(f"metric={metric} has no value in any run. {missing.remedy(runs, metric)}")
        method_index = np.broadcast_to(np.arange(len(runs.methods))[:, None], runs.present.shape)
        return cls(
            runs, metric, runs.methods, method_index, done, runs.status == Status.FAILED, finished & ~done, values
        )

    @property
    def variable(self) -> Variable:
        return self.runs.variable(self.metric)

    @cached_property
    def rounding(self) -> float:
        """The error below which the metric's values cannot be told from 0, or from each other."""
        return self.runs.rounding(self.metric)

    @cached_property
    def is_solved(self) -> bool:
        """Whether every run that has the metric was also solved, and not only simulated for its bound."""
        return self.variable.needs_solve or not self.runs.unsolved.any()

    @cached_property
    def has_ratios(self) -> bool:
        """Whether ratios of the values make sense, because all are positive or are errors that reach 0 at best.

        A user's own metric may be 0 or negative.
        """
        return self.variable.vanishes or not (self.values <= 0).any()

    @property
    def sign(self) -> int:
        return loss_sign(self.variable)

    @property
    def losses(self) -> RealArray:
        """The values, with their sign set so that lower is better."""
        return self.values if self.sign > 0 else -self.values

    @cached_property
    def outcomes(self) -> RealArray:
        """The losses for the paired tests, in which a failed run is +∞ and errors at rounding level are equal."""
        return to_outcomes(self.variable, self.values, self.failed, self.rounding)

    @cached_property
    def incomplete(self) -> Mask:
        """A mask of the conditions that get no verdict, because a finished run of the study has no value there."""
        return np.asarray(self.runs.find_missing(self.metric).any(axis=(0, 2)))

    @cached_property
    def comparison(self) -> Comparison:
        """The paired tests and verdicts of the methods, in each condition."""
        design = self.runs.design
        search = self.runs.provenance.latest_search
        if design is TrialDesign.RACED and (
            self.runs.provenance.raced_separately or (search and search.verb == "find")
        ):
            # The algorithms never raced each other, so the one with the most trials has no claim to be the leader.
            design = TrialDesign.STOPPED
        return Comparison(self.outcomes, design, self.incomplete)

    @cached_property
    def trial_counts(self) -> Array:
        """The number of each cell's runs that are done or failed, as methods × conditions."""
        return np.asarray(np.count_nonzero(self.done | self.failed, axis=2))

    def is_rounding(self, value: float) -> bool:
        """Return whether a value of the metric is too small to be told from 0."""
        return self.variable.vanishes and value <= self.rounding

    def format_value(self, value: float) -> str:
        """Return a value of the metric as text for a sentence, such as "0.0451", "0.727 rad" or "under 1e-5"."""
        text = f"under {format_number(self.rounding, 1)}" if self.is_rounding(value) else format_number(value)
        return text if self.variable.units == "1" else f"{text} {self.variable.units}"

    def convert_threshold(self, threshold: float | None) -> float:
        """Return a threshold in the unit of the values, or the default for None. A phase without a unit is in radians.

        Raise InputError unless it is a valid number, which for a built-in metric must be above 0.
        """
        factors = self.runs.per_radian(self.metric)
        if threshold is None:
            return ReportOptions.threshold * float(factors.min())
        check_number("threshold", threshold, above=None if self.metric in self.runs.sweep.metrics else 0)
        check_threshold_unit(threshold, self.metric)
        unit = unit_in(threshold) or RADIANS
        if unit == self.runs.unit or not is_phase(self.metric):
            return float(threshold)
        return convert_at_one_wavelength(threshold, self.runs.unit, self.runs.sweep.values(WAVELENGTH))

    def remembered_threshold(self) -> float | None:
        """Return the study's latest threshold for the metric in the unit of the values, or None if there is none.

        A later command may have added wavelengths or changed the unit, so that it is no single number in that unit. It
        is then dropped with a warning.
        """
        threshold = self.runs.provenance.threshold_for(self.metric)
        try:
            return None if threshold is None else self.convert_threshold(threshold)
        except InputError as error:
            log.warning(f"The study's threshold is left out: {error}")
            return None

    def succeeded(self, threshold: float) -> Mask:
        """Return a mask of the runs that ended on the better side of the threshold."""
        return self.losses < self.sign * threshold

    def successes(self, threshold: float) -> Array:
        """Return the number of each cell's runs that ended on the better side of the threshold."""
        return np.asarray(np.count_nonzero(self.succeeded(threshold), axis=2))

    def factors_from_the_best(self, values: RealArray) -> RealArray:
        """Return how many times worse each value is than the best value along the first axis."""
        if self.sign > 0:
            return np.asarray((values + _TINY) / (np.fmin.reduce(values, axis=0) + _TINY))
        return np.asarray((np.fmax.reduce(values, axis=0) + _TINY) / (values + _TINY))

    def take(self, array: Array) -> RealArray:
        """Return the sample's part of an array that is arranged as in `runs`, with NaN for a run that is not `done`."""
        return np.where(self.done, array[self.method_index, np.arange(array.shape[1])], np.nan)

    def read(self, name: str) -> RealArray:
        """Return another variable of the runs that are `done`. It is all NaN if the dataset lacks the variable."""
        if name not in self.runs.dataset:
            return np.full(self.values.shape, np.nan)
        return self.take(self.runs.read_arranged(name))

    def label(self, method: int, condition: int) -> Label:
        """Return the label of a cell that has runs, with all the swept keys of its method and of its condition."""
        return self.runs.method_label(self.method_index[method, condition], condition) | self.runs.conditions[condition]

    def method_name(self, method: int, condition: int) -> str:
        """Return the name of a cell's method, with the values that its parameters have in that condition."""
        return method_name(self.runs.sweep, self.runs.method_label(self.method_index[method, condition], condition))

    def select(self, methods: list[Label], rows: Array) -> "Sample":
        """Return a new sample whose method i is, under condition j, this sample's method `rows[i, j]`.

        `methods` are the new sample's labels.
        """
        cells = rows, np.arange(rows.shape[1])
        arrays = (self.method_index, self.done, self.failed, self.has_no_value, self.values)
        return Sample(self.runs, self.metric, methods, *(each[cells] for each in arrays))

    def keep_runs(self, kept: Mask) -> "Sample":
        """Return the sample with only the runs marked in `kept`, which must broadcast to the sample's shape."""
        masks = {name: getattr(self, name) & kept for name in ("done", "failed", "has_no_value")}
        return dataclasses.replace(self, values=np.where(kept, self.values, np.nan), **masks)

    @cached_property
    def rows(self) -> tuple[Array, Array]:
        """The method index and the condition index of each row of `to_frame`, sorted by condition.

        Only the cells that have a finished or failed run get a row.
        """
        conditions, methods = np.nonzero((self.done | self.failed | self.has_no_value).any(axis=2).T)
        return methods, conditions

    def key_columns(self, methods: Array, conditions: Array) -> dict[str, Array]:
        """Return a DataFrame column for each swept key. Row i is the cell (`methods[i]`, `conditions[i]`)."""
        columns = self.runs.method_columns(self.method_index[methods, conditions], conditions)
        return columns | self.runs.condition_columns(conditions)

    def to_frame(self, columns: dict[str, Any]) -> pd.DataFrame:
        """Return a DataFrame with a row for each cell: its swept keys, the metric's name, and then the `columns`.

        Each of the `columns` must broadcast to methods × conditions.
        """
        methods, conditions = self.rows
        content: dict[str, Any] = {**self.key_columns(methods, conditions), "metric": self.metric}
        for name, values in columns.items():
            content[name] = np.broadcast_to(values, self.method_index.shape)[methods, conditions]
        return pd.DataFrame(content, index=pd.RangeIndex(len(methods)))
