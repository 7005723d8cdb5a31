"""Figures against cost: the median error, and the share of error targets that the runs have reached.

Cost is counted in transforms, each of which is one propagation of a whole stack. A history is the record of a run's
error or cost along its iterations.
"""

from dataclasses import dataclass

import numpy as np

from drapsweep.pipeline.analysis import costs
from drapsweep.pipeline.analysis.costs import TARGETS, CostCurves
from drapsweep.pipeline.analysis.display_names import metric_name
from drapsweep.pipeline.analysis.histories import stage_starts
from drapsweep.pipeline.analysis.sample import Sample
from drapsweep.pipeline.messages import format_count, format_list
from drapsweep.pipeline.report.figures.lines import (
    STAGES_CAPTION,
    MethodLine,
    choose_conditions,
    choose_lines,
    mark_stages,
    sample_omission_note,
)
from drapsweep.pipeline.report.figures.style import NamedFigure, add_labels_and_legend, create_panels, set_log_scale
from drapsweep.pipeline.stats import descriptive
from drapsweep.solver.arrays import RealArray
from drapsweep.solver.options import ITERATION_COST

_MAX_TRIALS = 200  # the histories of only this many trials are read
_MAX_CONDITIONS = 16
_MANY_PANELS = 9  # a figure with at least this many panels has four columns
_GRID_POINTS = 300  # the number of costs at which the curves are evaluated


@dataclass(frozen=True)
class _CostFigureData:
    """The data that both figures are drawn from: the error against the cost, for each method whose cost is known."""

    metric: str
    lines: list[MethodLine]
    titles: list[str]  # the panel title of each condition
    curves: list[list[CostCurves]]  # indexed by line and then by condition
    stage_costs: list[list[list[float]]]  # the cost at which each later stage begins, indexed like `curves`
    grid: RealArray  # the costs at which the curves are evaluated
    caption_ending: str  # the last sentences of both captions


def _choose_metric(sample: Sample) -> str:
    """Return the metric to draw: the sample's own if it has a history, and otherwise the field error."""
    runs = sample.runs
    # The phase error has a history only with history.stride, and the wavefront error only with a budget.
    if sample.metric == "phase_error" and not runs.sweep.storage_options.history_stride:
        return "field_error"
    if sample.metric == "wavefront_error" and None in runs.sweep.values("budget"):
        return "field_error"
    if costs.has_history(runs, sample.metric):
        return sample.metric
    return "field_error"


def _read_histories(sample: Sample) -> _CostFigureData | None:
    """Read the histories. Return None if there are none, or if no run cost more than one iteration."""
    spent = sample.read("transforms")
    metric = _choose_metric(sample)
    if not costs.has_history(sample.runs, metric) or not (spent > ITERATION_COST).any():
        return None
    all_lines = choose_lines(sample)
    lines = [line for line in all_lines if np.isfinite(spent[line.members]).any()]
    conditions, titles = choose_conditions(sample, _MAX_CONDITIONS)
    curves = [
        [CostCurves.from_sample(sample, metric, line.members[0], each, _MAX_TRIALS) for each in conditions]
        for line in lines
    ]
    stage_costs = [
        [stage_starts(sample, line.members[0], each, _MAX_TRIALS, "transforms_history") for each in conditions]
        for line in lines
    ]
    ending = sample_omission_note(sample, all_lines, conditions)
    if metric == "phase_error":
        ending += f" The error is recorded with history.stride={sample.runs.sweep.storage_options.history_stride}."
    if sample.runs.sweep.trials > _MAX_TRIALS:
        ending += f" The figure uses only the first {_MAX_TRIALS} trials."
    if unknown := [line.name for line in all_lines if np.isnan(spent[line.members]).all()]:
        ending += f" Methods whose cost is unknown are not drawn: {format_list(unknown)}."
    return _CostFigureData(
        metric, lines, titles, curves, stage_costs, np.geomspace(ITERATION_COST, np.nanmax(spent), _GRID_POINTS), ending
    )


def _plot_errors(data: _CostFigureData) -> NamedFigure:
    """Draw the median error against the cost, with a panel for each condition."""
    figure, axes = create_panels(data.titles, columns=4 if len(data.titles) >= _MANY_PANELS else 0, sharex=True)
    for line, row, row_starts in zip(data.lines, data.curves, data.stage_costs, strict=True):
        for panel, curves, starts in zip(axes, row, row_starts, strict=True):
            end = np.nanmax(curves.costs, initial=0)
            grid = np.append(data.grid[data.grid < end], end)
            # Each failed run adds a row of infinite errors, so that it counts as the worst in the median.
            errors = np.vstack([curves.errors_at(grid), np.full((curves.failed, len(grid)), np.inf)])
            median = descriptive.median(errors.T) if len(errors) else np.full(len(grid), np.nan)
            style = line.plot_keywords(markevery=[-1], linewidth=1.1, markersize=3)
            panel.plot(grid, np.where(np.isfinite(median), median, np.nan), drawstyle="steps-post", **style)
            if starts and len(curves.costs):
                mark_stages(panel, line, starts, descriptive.median(curves.errors_at(np.array(starts)).T))
    for panel in axes:
        panel.set_xlim(0, data.grid[-1] * 1.04)
        set_log_scale(panel.yaxis)
    name = metric_name(data.metric)
    add_labels_and_legend(figure, "transforms", name)
    caption = (
        f"The median {name} against the cost. A marker shows where the longest run ends. A failed run counts as the "
        "worst result."
    )
    if any(starts for row in data.stage_costs for starts in row):
        caption += STAGES_CAPTION
    return NamedFigure("cost", figure, caption + data.caption_ending)


def _plot_targets(data: _CostFigureData) -> NamedFigure:
    """Draw the share of (run, target error) pairs that are reached within each cost, as the COCO benchmark does."""
    figure, (panel,) = create_panels([""], height=3.8)
    for line, row in zip(data.lines, data.curves, strict=True):
        runtimes = np.sort(np.concatenate([curves.runtimes() for curves in row]))
        share = np.searchsorted(runtimes, data.grid, side="right") / max(len(runtimes), 1)
        panel.step(data.grid, 100 * share, where="post", **line.plot_keywords(markevery=[-1]))
    panel.set_ylim(bottom=0)
    set_log_scale(panel.xaxis)
    add_labels_and_legend(figure, "transforms", "runs and targets reached (%)")
    caption = (
        "Each run is paired with each target, and the curves show the share of those pairs in which the run reaches "
        f"the target within a given cost, over {format_count(len(data.titles), 'condition')}. This is the measure of "
        f"the COCO benchmark, but without restarts. The {len(TARGETS)} targets for the {metric_name(data.metric)} "
        f"range from {TARGETS[0]:.2g} down to {TARGETS[-1]:g}, with five in each decade. A failed run reaches no "
        "target."
    )
    return NamedFigure("targets", figure, caption + data.caption_ending)


def plot_against_cost(sample: Sample) -> list[NamedFigure]:
    """Draw both figures against cost, or none if the study has no histories to draw."""
    data = _read_histories(sample)
    if data is None:
        return []
    return [_plot_errors(data), _plot_targets(data)]
