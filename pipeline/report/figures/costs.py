"""Figures against cost: the error, and the share of runs and targets that were reached."""

from dataclasses import dataclass

import numpy as np

from drapsweep.pipeline.analysis import costs
from drapsweep.pipeline.analysis.costs import TARGETS, Curves
from drapsweep.pipeline.analysis.names import metric_name
from drapsweep.pipeline.analysis.sample import Sample
from drapsweep.pipeline.messages import counted, listed
from drapsweep.pipeline.report.figures.lines import Line, left_out_of, lines_of, shown_conditions
from drapsweep.pipeline.report.figures.style import NamedFigure, finish, logarithmic, panels
from drapsweep.pipeline.stats import descriptive
from drapsweep.solver.arrays import RealArray
from drapsweep.solver.options import ITERATION_COST

_MOST_TRIALS = 200  # whose histories are read
_MOST_CONDITIONS = 16
_MANY_PANELS = 9  # from which they stand four abreast
_POINTS = 300  # along the cost


@dataclass(frozen=True)
class _Read:
    """The curves of the lines that have a known cost."""

    metric: str
    lines: list[Line]
    titles: list[str]
    curves: list[list[Curves]]  # by line and condition
    grid: RealArray  # of costs
    ending: str  # of a caption


def _metric(sample: Sample) -> str:
    """The sample's own, if it is recorded along the way."""
    runs = sample.runs
    if sample.metric == "phase_error" and not runs.sweep.stored.history_stride:
        return "field_error"
    if sample.metric == "wavefront_error" and None in runs.sweep.values("budget"):
        return "field_error"
    if costs.has_history(runs, sample.metric):
        return sample.metric
    return "field_error"


def _read(sample: Sample) -> _Read | None:
    spent = sample.read("transforms")
    metric = _metric(sample)
    if not costs.has_history(sample.runs, metric) or not (spent > ITERATION_COST).any():
        return None
    every = lines_of(sample)
    lines = [line for line in every if np.isfinite(spent[line.members]).any()]
    conditions, titles = shown_conditions(sample, _MOST_CONDITIONS)
    curves = [[Curves.of(sample, metric, line.members[0], each, _MOST_TRIALS) for each in conditions] for line in lines]
    ending = left_out_of(sample, every, conditions)
    if metric == "phase_error":
        ending += f" The error is recorded with history.stride={sample.runs.sweep.stored.history_stride}."
    if sample.runs.sweep.trials > _MOST_TRIALS:
        ending += f" It takes the first {_MOST_TRIALS} trials."
    if unknown := [line.name for line in every if np.isnan(spent[line.members]).all()]:
        ending += f" Not drawn, for want of a known cost: {listed(unknown)}."
    return _Read(metric, lines, titles, curves, np.geomspace(ITERATION_COST, np.nanmax(spent), _POINTS), ending)


def _errors(read: _Read) -> NamedFigure:
    figure, axes = panels(read.titles, columns=4 if len(read.titles) >= _MANY_PANELS else 0, sharex=True)
    for line, row in zip(read.lines, read.curves, strict=True):
        for panel, curves in zip(axes, row, strict=True):
            end = np.nanmax(curves.costs, initial=0)
            grid = np.append(read.grid[read.grid < end], end)
            errors = np.vstack([curves.at(grid), np.full((curves.failed, len(grid)), np.inf)])
            median = descriptive.median(errors.T) if len(errors) else np.full(len(grid), np.nan)
            style = line.styled(markevery=[-1], linewidth=1.1, markersize=3)
            panel.plot(grid, np.where(np.isfinite(median), median, np.nan), drawstyle="steps-post", **style)
    for panel in axes:
        panel.set_xlim(0, read.grid[-1] * 1.04)
        logarithmic(panel.yaxis)
    name = metric_name(read.metric)
    finish(figure, "transforms", name)
    caption = f"The median {name} against the cost. A marker ends the longest run; a failed run counts as the worst."
    return NamedFigure("cost", figure, caption + read.ending)


def _targets(read: _Read) -> NamedFigure:
    figure, (panel,) = panels([""], height=3.8)
    for line, row in zip(read.lines, read.curves, strict=True):
        runtimes = np.sort(np.concatenate([curves.runtimes() for curves in row]))
        share = np.searchsorted(runtimes, read.grid, side="right") / max(len(runtimes), 1)
        panel.step(read.grid, 100 * share, where="post", **line.styled(markevery=[-1]))
    panel.set_ylim(bottom=0)
    logarithmic(panel.xaxis)
    finish(figure, "transforms", "runs and targets reached (%)")
    caption = (
        f"The share of all pairs of a run and a target that were reached within a cost, as in COCO but without "
        f"restarts, over {counted(len(read.titles), 'condition')}. The {len(TARGETS)} targets for the "
        f"{metric_name(read.metric)} run from {TARGETS[0]:.2g} down to {TARGETS[-1]:g}, five to a decade. "
        "A failed run reaches none."
    )
    return NamedFigure("targets", figure, caption + read.ending)


def against_cost(sample: Sample) -> list[NamedFigure]:
    read = _read(sample)
    if read is None:
        return []
    return [_errors(read), _targets(read)]
