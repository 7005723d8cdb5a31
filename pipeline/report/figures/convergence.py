"""Figures against cost: the metric along the runs, and the share of error targets that the runs have reached.

Cost is counted in transforms, each of which is one propagation of a whole stack. A history is the record of a run's
error or cost along its iterations. The polish is the closing steps of alternating projection.
"""

import dataclasses
import itertools
from functools import cache, cached_property, partial

import numpy as np
from matplotlib.axes import Axes

from drapsweep.pipeline.analysis import costs
from drapsweep.pipeline.analysis.costs import TARGETS, CostCurves
from drapsweep.pipeline.analysis.display_names import metric_name, metric_title, with_unit
from drapsweep.pipeline.analysis.sample import Sample
from drapsweep.pipeline.messages import format_count
from drapsweep.pipeline.report.figures.lines import ANSWER_STYLE, MethodLine, choose_lines, lines_note
from drapsweep.pipeline.report.figures.panels import (
    MAX_PANELS,
    USUAL_PANEL,
    WIDE_PANEL,
    Panel,
    plot_panels,
    tried_conditions,
)
from drapsweep.pipeline.report.figures.style import NamedFigure, pick_evenly, set_log_scale
from drapsweep.pipeline.stats import descriptive
from drapsweep.pipeline.study.units import RADIANS
from drapsweep.pipeline.study.variables import is_phase
from drapsweep.solver.arrays import Mask, RealArray
from drapsweep.solver.options import ITERATION_COST

_MAX_TRIALS = 200  # the histories of only this many trials are read
_MAX_CELLS_CHECKED = 100  # the most cells that are read to learn whether there are any histories
_GRID_POINTS = 200  # the number of costs at which the curves are evaluated
_MAX_BANDS = 8  # with more lines than this, only the method to use has a band
_LEVELS = [0.1, 0.5, 0.9]  # the quantiles of a band's edges and of its curve


class ConvergenceFigures:
    """The figures against cost of one sample, which share the histories that they read.

    `is_answer` marks the sample's cells that are the method to use.
    """

    def __init__(self, sample: Sample, is_answer: Mask) -> None:
        self._sample = sample
        self._is_answer = is_answer
        self._lines = choose_lines(sample, leaders=is_answer)
        self._panel_width = WIDE_PANEL if len(self._lines) > _MAX_BANDS else USUAL_PANEL
        self._spent = descriptive.median(sample.read("transforms"))
        self._has_costs = bool(np.isfinite(self._spent).any())  # a store of format 1 has none
        self._stride = costs.history_stride(sample.runs, sample.metric)
        self._curves = cache(partial(CostCurves.from_sample, sample, trials=_MAX_TRIALS, by_cost=self._has_costs))

    @cached_property
    def _has_history(self) -> bool:
        """Whether any drawn run has a history of the metric. A store may be older than that variable."""
        cells = ((int(line.members[0]), each) for each, _, _ in tried_conditions(self._sample) for line in self._lines)
        histories = (self._curves(*cell).errors[:, :-1] for cell in itertools.islice(cells, _MAX_CELLS_CHECKED))
        return bool(self._stride) and any(np.isfinite(each).any() for each in histories)

    def _draw_history(self, panel: Axes, line: MethodLine, condition: int, *, has_band: bool) -> float:
        """Draw a method's median history and its band, and return the cost at which it ends."""
        curves = self._curves(int(line.members[0]), condition)
        end = float(np.nanmax(curves.costs, initial=0))
        if not len(curves.costs):
            return np.nan
        grid = np.linspace(0, end, _GRID_POINTS)
        low, median, high = descriptive.quantiles(curves.errors_at(grid).T, _LEVELS)
        panel.plot(grid, median, **line.plot_keywords(marker=None, label=None))
        if has_band:
            panel.fill_between(grid, low, high, color=line.colour, alpha=0.13, linewidth=0)
        if line.is_named and curves.stage_starts:
            heights = np.interp(curves.stage_starts, grid, median)
            panel.plot(curves.stage_starts, heights, "|", color=line.colour, markersize=9, markeredgewidth=1.2)
        return end

    def _draw_method(self, panel: Axes, line: MethodLine, condition: int) -> None:
        sample = self._sample
        cell = line.members[0], condition
        is_answer = self._is_answer[cell]
        has_band = is_answer or len(self._lines) <= _MAX_BANDS
        low, median, high = descriptive.quantiles(sample.values[cell], _LEVELS)
        panel.plot([], [], **line.plot_keywords())  # an empty line, so that the legend always has the method
        end = self._spent[cell]
        if self._has_history and sample.done[cell].any():
            end = self._draw_history(panel, line, condition, has_band=has_band)
        if np.isfinite(end):
            panel.plot(end, median, **line.plot_keywords(linestyle="", label=None))
            if has_band or not self._has_history:
                panel.vlines(end, low, high, line.colour, linewidth=1, alpha=0.5)
            if is_answer:
                panel.plot(end, median, **ANSWER_STYLE)
        elif np.isfinite(median):
            panel.axhline(float(median), **line.plot_keywords(marker=None, label=None))

    def _draw_condition(self, panel: Axes, condition: int) -> None:
        for line in self._lines:
            self._draw_method(panel, line, condition)
        if self._sample.has_ratios:
            set_log_scale(panel.yaxis)
        right = panel.get_xlim()[1]
        panel.set_xlim(-0.02 * right, right * (1 if self._has_history else 1.1))
        panel.set(
            xlabel="cost (transforms)" if self._has_costs else "iteration", ylabel=metric_title(self._sample.metric)
        )

    def _caption(self) -> str:
        sample = self._sample
        sweep = sample.runs.sweep
        title = metric_title(sample.metric)
        if self._has_history:
            bands = "" if len(self._lines) <= _MAX_BANDS else " for the method to use"
            caption = (
                f"The median {title} against the {'cost' if self._has_costs else 'iteration'}, with a band from the "
                f"10th to the 90th percentile{bands}. The marker is the final median that the tables give. A short "
                "vertical bar shows where a new stage or the polish begins."
            )
            if self._stride > 1:
                caption += f" The error is recorded every {self._stride} iterations."
            if sweep.trials > _MAX_TRIALS:
                caption += f" The curves use only the first {_MAX_TRIALS} trials."
        else:
            caption = (
                f"The final median {title} against the median cost, with a bar from the 10th to the 90th percentile. "
                "The study did not record this metric along the runs, so there are no curves."
            )
            if self._stride:
                caption += " If the store is older than that record, add fill=true to the study's command."
            elif f"{sample.metric}_history" in sample.runs.dataset:
                caption += " To record it, run the study with history.stride=10 in a new folder."
        if self._has_costs and (np.isnan(self._spent) & sample.done.any(axis=2)).any():
            caption += " A horizontal line is the final median of a method whose cost is unknown."
        if sample.failed.any():
            caption += " Failed runs are left out."
        return caption + lines_note(self._sample, self._lines)

    def plot_metric(self) -> list[NamedFigure]:
        """Draw the metric against the cost, with a panel for each condition.

        There is no figure if the metric is itself a cost or needs no solve, or if neither it nor the cost is recorded.
        """
        sample = self._sample
        if sample.metric in ("transforms", "seconds") or not sample.variable.needs_solve:
            return []
        if not (self._has_history or self._has_costs):
            return []
        panels = [
            Panel(label, title, partial(self._draw_condition, condition=index))
            for index, label, title in tried_conditions(sample)
        ]
        return plot_panels("convergence", panels, self._caption(), self._panel_width)

    def plot_targets(self) -> list[NamedFigure]:
        """Draw the share of (run, target error) pairs that are reached within each cost, as the COCO benchmark does."""
        sample = self._sample
        if not (self._has_history and self._has_costs and np.nanmax(self._spent) > ITERATION_COST):
            return []
        conditions = pick_evenly([index for index, _, _ in tried_conditions(sample)], MAX_PANELS)
        grid = np.geomspace(ITERATION_COST, np.nanmax(sample.read("transforms")), _GRID_POINTS)

        def shares(line: MethodLine) -> RealArray:
            factors = sample.runs.per_radian(sample.metric)
            method = int(line.members[0])
            runtimes = np.concatenate([self._curves(method, each).runtimes(factors[each]) for each in conditions])
            return np.searchsorted(np.sort(runtimes), grid, side="right") / max(len(runtimes), 1)

        known = [line for line in self._lines if np.isfinite(self._spent[line.members[0]]).any()]

        def draw(panel: Axes) -> None:
            for line in known:
                panel.step(grid, 100 * shares(line), where="post", **line.plot_keywords(markevery=[-1]))
            panel.set(xlabel="cost (transforms)", ylabel="runs and targets reached (%)", ylim=(0, None))
            set_log_scale(panel.xaxis)

        stored_title = (
            with_unit(metric_name(sample.metric), RADIANS) if is_phase(sample.metric) else metric_title(sample.metric)
        )
        caption = (
            "Each run is paired with each target, and the curves show the share of those pairs in which the run "
            f"reaches the target within a given cost, over {format_count(len(conditions), 'condition')}. This is the "
            f"measure of the COCO benchmark, but without restarts. The {len(TARGETS)} targets for the "
            f"{stored_title} range from {TARGETS[0]:.2g} down to {TARGETS[-1]:g}, with five in each "
            "decade. A failed run reaches no target. A method can be ahead here by reaching easy targets sooner, "
            f"whereas the answers go by the final {metric_name(sample.metric)}."
        )
        if len(known) < len(self._lines):
            caption += " Methods whose cost is unknown cannot be drawn."
        figures = plot_panels(
            "targets", [Panel({}, "", draw)], caption + lines_note(self._sample, self._lines), self._panel_width
        )
        return [dataclasses.replace(each, is_overview=True) for each in figures]
