"""Figures of a metric, and of the success rate, along the axes that were swept."""

import textwrap
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from drapsweep.pipeline.analysis import describe
from drapsweep.pipeline.analysis.arrangement import grouped
from drapsweep.pipeline.analysis.baseline import Baseline
from drapsweep.pipeline.analysis.names import label_name, metric_name
from drapsweep.pipeline.analysis.sample import Sample
from drapsweep.pipeline.messages import listed
from drapsweep.pipeline.report.figures.lines import Line, left_out, lines_of, shown_panels
from drapsweep.pipeline.report.figures.scales import Scale, stepping, title_of
from drapsweep.pipeline.report.figures.style import (
    DOTTED_GUIDE,
    NamedFigure,
    add_legend,
    finish,
    logarithmic,
    panels,
    side_by_side,
    spread,
)
from drapsweep.pipeline.report.tables.conclusions import success_note
from drapsweep.pipeline.stats import descriptive
from drapsweep.pipeline.study.keys import dimension
from drapsweep.solver.arrays import Array, RealArray

_BOUND: dict[str, Any] = {"color": "grey", "linestyle": ":", "linewidth": 1.8, "label": "Cramér–Rao bound"}
_MOST_PANELS = 8
_MOST_PLATES = 4
_TITLE_WIDTH = 30  # characters
_MOST_MARKERS = 25  # on a line
_SIDE_BY_SIDE = 0.4  # the width that the methods at one choice are spread over
_HALF_A_BAR = 0.3


class _Curves(NamedTuple):
    """A value and its interval, as methods × conditions."""

    centre: RealArray
    low: RealArray
    high: RealArray


def _draw_line(panel: Axes, curves: _Curves, scale: Scale, line: Line, conditions: Array, shift: float) -> None:
    """What does not depend on the axis is a level line."""
    cells = scale.cells(line.members, conditions)
    x = scale.places(*cells)
    centre, low, high = (each[cells] for each in curves)
    style = line.styled()
    level = np.isnan(x)
    if level.all():
        style["marker"] = None
    for height in centre[level & np.isfinite(centre)]:
        panel.axhline(height, **line.styled(marker=None, label=None))
    order = np.argsort(x)[: np.count_nonzero(~level)]
    x, centre, low, high = (each[order] for each in (x, centre, low, high))
    if not scale.numeric:
        x += shift
    if x.size and not (scale.numeric and np.diff(x).all()):  # a zipped key may have a value at several points
        style["linestyle"] = ""
    elif len(x) > _MOST_MARKERS:
        style["marker"] = None
    panel.plot(x, centre, **style)  # also if it is empty, for the legend
    panel.vlines(x, low, high, style["color"], linewidth=1, alpha=0.6)


def _draw_bound(panel: Axes, sample: Sample, scale: Scale, bounds: RealArray, conditions: Array) -> None:
    conditions = conditions[np.isfinite(bounds[conditions])]
    if not conditions.size:
        return
    some_method = sample.done[:, conditions].any(axis=2).argmax(axis=0)
    x = scale.places(some_method, conditions)
    if len(conditions) == 1 or np.isnan(x).all():
        panel.axhline(bounds[conditions[0]], **_BOUND)
    elif scale.numeric:
        panel.plot(np.sort(x), bounds[conditions][np.argsort(x)], **_BOUND)
    else:
        panel.hlines(bounds[conditions], x - _HALF_A_BAR, x + _HALF_A_BAR, **_BOUND)


def _bounds(sample: Sample) -> RealArray:
    """The Cramér–Rao bound of each condition; NaN where there is none to draw."""
    runs = sample.runs
    if "bound" not in runs.dataset or sample.metric != "phase_error":
        return np.full(len(runs.conditions), np.nan)
    bounds = np.fmin.reduce(describe.root_mean_square(sample.take(runs.array("bound"))), axis=0)
    return np.where(bounds > describe.LEAST_BOUND, bounds, np.nan)


def _drawn(sample: Sample, key: str, curves: _Curves, bounds: RealArray, title: str) -> tuple[Figure, list[Axes], str]:
    """With the end of its caption."""
    runs = sample.runs
    scale = Scale(sample, key)
    along = runs.moving_with([key])
    lines = lines_of(sample, along)
    every = [(label, members) for label, members in grouped(runs.conditions, along) if sample.tried[:, members].any()]
    groups = [every[index] for index in shown_panels(runs, [label for label, _ in every], _MOST_PANELS)]
    baseline = Baseline.of(runs.sweep)
    figure, axes = panels([baseline.name(label) for label, _ in groups], sharex=True, sharey=True)
    for panel, (_, conditions) in zip(axes, groups, strict=True):
        for line, shift in zip(lines, side_by_side(len(lines), _SIDE_BY_SIDE), strict=True):
            _draw_line(panel, curves, scale, line, conditions, shift)
        _draw_bound(panel, sample, scale, bounds, conditions)
    for panel in axes:
        scale.mark(panel)
    finish(figure, scale.title, title)
    methods = len(grouped(sample.methods, along))
    omitted = left_out(lines=len(lines), of_methods=methods, panels=len(groups), of_panels=len(every))
    return figure, axes, stepping(sample, key) + omitted


def _medians(sample: Sample) -> _Curves:
    losses = np.where(sample.failed, np.inf, sample.losses)
    interval = descriptive.median_interval(losses, sample.runs.is_stopped)
    ends = sample.sign * np.array([descriptive.median(losses), *interval])
    return _Curves(*np.where(np.isfinite(ends), ends, np.nan))


def against(sample: Sample, key: str) -> NamedFigure:
    name = metric_name(sample.metric)
    figure, axes, ending = _drawn(sample, key, _medians(sample), _bounds(sample), f"median {name}")
    if sample.has_ratios:
        logarithmic(axes[0].yaxis)
    caption = f"The median {name} against {key}, with 95% intervals where there are enough runs."
    if sample.failed.any():
        caption += " A failed run counts as the worst, so a point is missing where most failed."
    return NamedFigure(f"against_{dimension(key)}", figure, caption + ending)


def departures(sample: Sample, baseline: Baseline) -> Iterator[NamedFigure]:
    """A panel for each way from the baseline, in a figure for each of a few other conditions."""
    runs = sample.runs
    curves = _medians(sample)
    lines = lines_of(sample)
    name = metric_name(sample.metric)
    every = grouped(runs.conditions, baseline.values)
    for number, (others, members) in enumerate(spread(every, _MOST_PLATES)):
        figure, axes = panels([""] * len(baseline.arms), sharey=True)
        for panel, (key, points) in zip(axes, baseline.arms.items(), strict=True):
            labels = [others | point for point in (baseline.values, *points)]
            conditions = np.array([each for each in members if runs.conditions[each] in labels], int)
            scale = Scale(sample, key)
            for line in lines:
                _draw_line(panel, curves, scale, line, conditions, 0)
            scale.mark(panel)
            beside = [other for other in baseline.trimmed(points[0]) if other != key]
            panel.set_xlabel(title_of(key))
            panel.set_title(textwrap.fill(f"with {listed(beside)}" if beside else "", _TITLE_WIDTH), fontsize="small")
        figure.supylabel(f"median {name}", fontsize="medium")
        add_legend(figure)
        if sample.has_ratios:
            logarithmic(axes[0].yaxis)
        place = f", with {label_name(others)}" if others else ""
        caption = f"The median {name} as each key departs from the baseline{place}. The bars are 95% intervals."
        if len(every) > _MOST_PLATES:
            caption += f" Only {_MOST_PLATES} of the {len(every):,} conditions have such a figure."
        yield NamedFigure(f"departures_{number}", figure, caption)


def success_against(sample: Sample, key: str, threshold: float) -> NamedFigure | None:
    """None if every run succeeds, or none does."""
    successes = sample.successes(threshold)
    if successes.sum() in (0, sample.tried.sum()):
        return None
    low, high = descriptive.wilson_interval(successes, sample.tried, sample.runs.is_stopped)
    percentages = _Curves(100 * descriptive.ratio(successes, sample.tried), 100 * low, 100 * high)
    no_bounds = np.full(len(sample.runs.conditions), np.nan)
    figure, axes, ending = _drawn(sample, key, percentages, no_bounds, "success (%)")
    for panel in axes:
        panel.axhline(50, **DOTTED_GUIDE)
    axes[0].set_ylim(-4, 104)
    caption = f"The success rate against {key}, with Wilson's 95% intervals. {success_note(sample, threshold)}"
    return NamedFigure(f"success_{dimension(key)}", figure, caption + ending)
