"""The figure of how each method's metric varies from run to run."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from drapsweep.pipeline.analysis.display_names import metric_title
from drapsweep.pipeline.analysis.sample import Sample
from drapsweep.pipeline.report.figures.lines import ANSWER_STYLE, MethodLine, choose_lines, omission_note
from drapsweep.pipeline.report.figures.panels import Panel, plot_panels, tried_conditions
from drapsweep.pipeline.report.figures.style import DOTTED_GUIDE_STYLE, NamedFigure, set_log_scale
from drapsweep.pipeline.stats import descriptive
from drapsweep.solver.arrays import Mask, RealArray

_MAX_DOTS = 500  # the most runs of a method that are drawn as dots
_COUNT_STYLE: dict[str, Any] = {"ha": "right", "va": "center", "fontsize": "small"}  # for the count of failed runs
_JITTER = 0.22  # the furthest that a dot is moved up or down, as a fraction of a row's height
_HALF_HEIGHT = 0.3  # half the height of a box, in the same unit


def _draw_rows(panel: Axes, values: RealArray, colours: list[Any]) -> None:
    """Draw each row of values as jittered dots and a box plot.

    All rows share a few artists, because `Axes.boxplot` makes six for each box, which is slow with many panels.
    """
    rows = np.arange(len(values))
    dots = np.array(
        [np.pad(row[np.isfinite(row)], (0, _MAX_DOTS), constant_values=np.nan)[:_MAX_DOTS] for row in values]
    )
    row, run = np.nonzero(np.isfinite(dots))
    jitter = np.random.default_rng(0).uniform(-_JITTER, _JITTER, len(row))
    dot_colours = [colours[each] for each in row]
    panel.scatter(dots[row, run], row + jitter, 7, dot_colours, alpha=0.35, linewidths=0, rasterized=True)
    least, low, median, high, most = descriptive.quantiles(values, [0, 0.25, 0.5, 0.75, 1])
    for heights, starts, ends in ((rows, least, low), (rows, high, most)):
        panel.hlines(heights, starts, ends, colours, linewidth=0.9)
    for shift in (-_HALF_HEIGHT, _HALF_HEIGHT):
        panel.hlines(rows + shift, low, high, colours, linewidth=0.9)
    for positions, width in ((low, 0.9), (median, 1.8), (high, 0.9)):
        panel.vlines(positions, rows - _HALF_HEIGHT, rows + _HALF_HEIGHT, colours, linewidth=width)


def _draw_condition(
    panel: Axes, sample: Sample, lines: list[MethodLine], condition: int, is_answer: Mask, limit: float
) -> None:
    methods = [line.members[0] for line in lines]
    values = sample.values[methods, condition]
    _draw_rows(panel, np.where(np.isfinite(values), values, np.nan), [line.colour for line in lines])
    for row, method in enumerate(methods):
        if failed := int(sample.failed[method, condition].sum()):
            panel.text(
                1, row - _HALF_HEIGHT, f"{failed:,} failed", transform=panel.get_yaxis_transform(), **_COUNT_STYLE
            )
        if is_answer[method, condition]:
            panel.plot(descriptive.median(values[row]), row, **ANSWER_STYLE)
    if (sample.sign * values > limit).any():
        panel.axvline(sample.sign * limit, label="far off", **DOTTED_GUIDE_STYLE)
    if sample.has_ratios:
        set_log_scale(panel.xaxis, is_narrow=True)
    panel.set_xlabel(metric_title(sample.metric))


def plot_distributions(sample: Sample, is_answer: Mask, far_off_limits: RealArray) -> list[NamedFigure]:
    """Draw the distribution of the metric for each method, with a panel for each condition.

    `is_answer` marks the sample's cells that are the method to use, and `far_off_limits` has a loss for each condition.
    """
    all_lines = choose_lines(sample, leaders=is_answer)
    panels = []
    for condition, label, title in tried_conditions(sample):
        lines = [line for line in all_lines if sample.trial_counts[line.members[0], condition]]
        draw = partial(
            _draw_condition,
            sample=sample,
            lines=lines,
            condition=condition,
            is_answer=is_answer,
            limit=far_off_limits[condition],
        )
        if lines:
            panels.append(Panel(label, title, draw, [sample.method_name(line.members[0], condition) for line in lines]))
    caption = (
        f"The {metric_title(sample.metric)} of each run, as a dot. A box holds the middle half of the runs, with a bar "
        "at their median, and its whiskers reach the extremes."
    )
    return plot_panels("distributions", panels, caption + omission_note(sample, all_lines))
