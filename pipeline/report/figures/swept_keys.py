"""Figures of the metric, and of the success rate, against a swept key.

Each figure has a line for each method, and a panel for each combination of the conditions' other keys. If there is one
such combination and many methods, each method's success rate has its own panel. Keys are zipped if their values change
together. In some studies the first condition is a baseline, and each other condition departs from it in a key or two.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from drapsweep.pipeline.analysis import describe
from drapsweep.pipeline.analysis.arrangement import group_labels
from drapsweep.pipeline.analysis.baseline import Baseline
from drapsweep.pipeline.analysis.crossings import numeric_axes
from drapsweep.pipeline.analysis.display_names import key_name, label_name, metric_title
from drapsweep.pipeline.analysis.sample import Sample
from drapsweep.pipeline.messages import format_list
from drapsweep.pipeline.report.figures.lines import (
    ANSWER_STYLE,
    PALE_NOTE,
    MethodLine,
    choose_lines,
    lines_note,
    omission_note,
)
from drapsweep.pipeline.report.figures.panels import Panel, plot_panels
from drapsweep.pipeline.report.figures.scales import KeyScale, axis_title, zipped_keys_note
from drapsweep.pipeline.report.figures.style import DOTTED_GUIDE_STYLE, NamedFigure, dodge_offsets, set_log_scale
from drapsweep.pipeline.report.tables.topic_tables import success_note
from drapsweep.pipeline.stats import descriptive
from drapsweep.pipeline.study.keys import dimension_name
from drapsweep.pipeline.study.variables import BOUNDS
from drapsweep.solver.arrays import Array, Mask, RealArray

_BOUND_STYLE: dict[str, Any] = {"color": "grey", "linestyle": ":", "linewidth": 1.8, "label": "Cramér–Rao bound"}
_OTHERS_STYLE: dict[str, Any] = {"color": "#d4d4d4", "linewidth": 0.8, "zorder": 1}
_MAX_SHARED_LINES = 6  # more success curves than this hide each other, because many rates are exactly 0 or 100%
_METHOD_PANEL_WIDTH = 1.4  # inches, when each method has a panel
_MAX_MARKERS = 25  # a line with more points than this has no markers
_DODGE_WIDTH = 0.4  # the width that the methods are spread over at one tick of an axis that is not numeric
_BAR_HALF_WIDTH = 0.3  # half the width of the bound's bar on such an axis, whose ticks are 1 apart


class _IntervalCurves(NamedTuple):
    """Estimates with the ends of their confidence intervals, each as methods × conditions."""

    centre: RealArray
    low: RealArray
    high: RealArray


def _draw_line(
    panel: Axes, curves: _IntervalCurves, scale: KeyScale, line: MethodLine, conditions: Array, shift: float
) -> None:
    """Draw one method's points and their intervals. A method that does not depend on the key is a horizontal line.

    `shift` moves the points sideways on an axis that is not numeric, so that methods do not overlap.
    """
    cells = scale.cells(line.members, conditions)
    x = scale.positions(*cells)
    centre, low, high = (each[cells] for each in curves)
    style = line.plot_keywords()
    is_constant = np.isnan(x)
    if is_constant.all():
        style["marker"] = None
    for height in centre[is_constant & np.isfinite(centre)]:
        panel.axhline(height, **line.plot_keywords(marker=None, label=None))
    order = np.argsort(x)[: np.count_nonzero(~is_constant)]  # NaN sorts last, and is cut off
    x, centre, low, high = (each[order] for each in (x, centre, low, high))
    if not scale.numeric:
        x += shift
    # No line joins the points if the key is not numeric, or if it is zipped and repeats a value.
    if x.size and not (scale.numeric and np.diff(x).all()):
        style["linestyle"] = ""
    elif len(x) > _MAX_MARKERS:
        style["marker"] = None
    panel.plot(x, centre, **style)  # plotted even if empty, so that the legend has the method
    panel.vlines(x, low, high, style["color"], linewidth=1, alpha=0.6)


def _draw_bound(panel: Axes, sample: Sample, scale: KeyScale, bounds: RealArray, conditions: Array) -> None:
    """Draw the Cramér–Rao bound of the conditions as a horizontal line, a curve, or a bar at each tick."""
    conditions = conditions[np.isfinite(bounds[conditions])]
    if not conditions.size:
        return
    # The bound is the same for every method, so any method that has runs can give a condition's position.
    some_method = sample.done[:, conditions].any(axis=2).argmax(axis=0)
    x = scale.positions(some_method, conditions)
    if len(conditions) == 1 or np.isnan(x).all():
        panel.axhline(bounds[conditions[0]], **_BOUND_STYLE)
    elif scale.numeric:
        panel.plot(np.sort(x), bounds[conditions][np.argsort(x)], **_BOUND_STYLE)
    else:
        panel.hlines(bounds[conditions], x - _BAR_HALF_WIDTH, x + _BAR_HALF_WIDTH, **_BOUND_STYLE)


def _bounds(sample: Sample) -> RealArray:
    """Return the Cramér–Rao bound of each condition, or NaN where there is none to draw."""
    runs = sample.runs
    if BOUNDS.get(sample.metric, "") not in runs.dataset:
        return np.full(len(runs.conditions), np.nan)
    bounds = np.fmin.reduce(describe.root_mean_square(sample.read(BOUNDS[sample.metric])), axis=0)
    return np.where(bounds > describe.MIN_MEANINGFUL_BOUND, bounds, np.nan)


def _condition_panels(sample: Sample, key: str, draw: Callable[..., None]) -> list[Panel]:
    """Return a panel for each combination of the conditions' other keys. `draw` is given its `conditions`."""
    runs = sample.runs
    baseline = Baseline.from_sweep(runs.sweep)
    return [
        Panel(label, baseline.format_label(label), partial(draw, conditions=members))
        for label, members in group_labels(runs.conditions, runs.with_zipped_axes([key]))
        if sample.trial_counts[:, members].any()
    ]


def _draw_lines(
    panel: Axes, curves: _IntervalCurves, scale: KeyScale, lines: list[MethodLine], conditions: Array
) -> None:
    for line, shift in zip(lines, dodge_offsets(len(lines), _DODGE_WIDTH), strict=True):
        _draw_line(panel, curves, scale, line, conditions, shift)
    scale.set_ticks(panel)
    panel.set_xlabel(scale.title)


def _median_curves(sample: Sample) -> _IntervalCurves:
    """Return the metric's medians and their 95% intervals. A failed run counts as the worst; infinities become NaN."""
    losses = np.where(sample.failed, np.inf, sample.losses)
    interval = descriptive.median_interval(losses, sample.runs.has_stopping_rule)
    ends = sample.sign * np.array([descriptive.median(losses), *interval])
    return _IntervalCurves(*np.where(np.isfinite(ends), ends, np.nan))


def _label_median_axis(panel: Axes, sample: Sample) -> None:
    if sample.has_ratios:
        set_log_scale(panel.yaxis)
    panel.set_ylabel(f"median {metric_title(sample.metric)}")


def _failures_note(sample: Sample) -> str:
    if not sample.failed.any():
        return ""
    return " Here a failed run counts as the worst result, so a point is missing where most runs failed."


def plot_metric_against(sample: Sample, key: str, is_answer: Mask | None = None) -> list[NamedFigure]:
    """Draw the metric's median against a swept key, and mark the cells of `is_answer` as the method to use."""
    curves, bounds, scale = _median_curves(sample), _bounds(sample), KeyScale(sample, key)
    lines = choose_lines(sample, sample.runs.with_zipped_axes([key]), is_answer)

    def draw(panel: Axes, conditions: Array) -> None:
        _draw_bound(panel, sample, scale, bounds, conditions)
        if is_answer is not None:
            methods, columns = np.nonzero(is_answer[:, conditions])
            cells = methods, conditions[columns]
            # A method that does not depend on the key is a horizontal line, and gets its mark at the left end.
            panel.plot(
                np.nan_to_num(scale.positions(*cells), nan=scale.values[0]), curves.centre[cells], **ANSWER_STYLE
            )
        _draw_lines(panel, curves, scale, lines, conditions)
        _label_median_axis(panel, sample)

    caption = (
        f"The median {metric_title(sample.metric)} against {key_name(key)}, with 95% intervals where there are enough "
        f"runs.{_failures_note(sample)}{zipped_keys_note(sample, key)}{lines_note(sample, lines)}"
    )
    return plot_panels(f"against_{dimension_name(key)}", _condition_panels(sample, key, draw), caption)


def plot_departures(sample: Sample, baseline: Baseline) -> list[NamedFigure]:
    """Draw a panel for each key that departs from the baseline, at each combination of any other swept keys."""
    runs = sample.runs
    curves = _median_curves(sample)
    lines = choose_lines(sample)

    def draw(panel: Axes, key: str, conditions: Array) -> None:
        _draw_lines(panel, curves, KeyScale(sample, key), lines, conditions)
        _label_median_axis(panel, sample)
        panel.set_xlabel(axis_title(key))

    panels = []
    for others, members in group_labels(runs.conditions, baseline.values):
        for key, points in baseline.departures.items():
            labels = [others | point for point in (baseline.values, *points)]
            conditions = np.array([each for each in members if runs.conditions[each] in labels], int)
            moving = baseline.strip_baseline(points[0])
            partners = format_list([key_name(other) for other in moving if other != key])
            title = ", ".join(filter(None, [label_name(others), partners and f"with {partners}"]))
            unmoved = {name: value for name, value in baseline.values.items() if name not in moving}
            panels.append(Panel(others | unmoved, title, partial(draw, key=key, conditions=conditions)))
    caption = (
        f"The median {metric_title(sample.metric)} as each key departs from the baseline. The bars are 95% intervals."
        f"{_failures_note(sample)}{lines_note(sample, lines)}"
    )
    return plot_panels("departures", panels, caption)


def plot_success_against(sample: Sample, key: str, threshold: float) -> list[NamedFigure]:
    """Draw the success rate against a swept key, unless every run succeeds or none does."""
    successes = sample.successes(threshold)
    if successes.sum() in (0, sample.trial_counts.sum()):
        return []
    runs = sample.runs
    low, high = descriptive.wilson_interval(successes, sample.trial_counts, runs.has_stopping_rule)
    curves = _IntervalCurves(100 * descriptive.ratio(successes, sample.trial_counts), 100 * low, 100 * high)
    scale = KeyScale(sample, key)
    lines = choose_lines(sample, runs.with_zipped_axes([key]))

    def draw(panel: Axes, conditions: Array, shown: list[MethodLine] = lines) -> None:
        _draw_lines(panel, curves, scale, shown, conditions)
        panel.axhline(50, **DOTTED_GUIDE_STYLE)
        panel.set(ylim=(-4, 104), ylabel="success (%)")

    def draw_alone(panel: Axes, line: MethodLine) -> None:
        """Draw one method's curve in front of the others' curves."""
        conditions = np.arange(len(runs.conditions))
        for other in lines:
            cells = scale.cells(other.members, conditions)
            x = scale.positions(*cells)
            panel.plot(np.sort(x), curves.centre[cells][np.argsort(x)], **_OTHERS_STYLE)
        style = {"color": line.colour, "linestyle": "-", "marker": "o", "markersize": 3}
        draw(panel, conditions, [dataclasses.replace(line, style=style, is_named=False)])

    name = f"success_{dimension_name(key)}"
    caption = (
        f"The success rate against {key_name(key)}, with Wilson's 95% intervals. {success_note(sample, threshold)}"
        f"{zipped_keys_note(sample, key)}"
    )
    panels = _condition_panels(sample, key, draw)
    if len(lines) > _MAX_SHARED_LINES and len(panels) == 1 and key in numeric_axes(runs.sweep):
        panels = [Panel({}, line.name, partial(draw_alone, line=line)) for line in lines]
        return plot_panels(name, panels, caption + PALE_NOTE + omission_note(sample, lines), _METHOD_PANEL_WIDTH)
    return plot_panels(name, panels, caption + lines_note(sample, lines))
