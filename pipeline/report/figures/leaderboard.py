"""The heat map of every method in every condition, which shows how far each is from the leading median."""

import math
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from drapsweep.pipeline.analysis.analysis import MetricAnalysis
from drapsweep.pipeline.analysis.baseline import Baseline
from drapsweep.pipeline.analysis.display_names import method_name, metric_name, metric_title
from drapsweep.pipeline.report.figures.lines import ANSWER_STYLE
from drapsweep.pipeline.report.figures.panels import add_legend, wrap
from drapsweep.pipeline.report.figures.style import NamedFigure, characters_in, figure_width, font_scale, set_log_scale
from drapsweep.pipeline.stats import descriptive
from drapsweep.solver.arrays import Array

_FACTOR_LIMITS = (1.1, 10)  # the lowest and the highest factor at which the colour scale may end
_ROW_HEIGHT = 0.16  # inches at the default font size
_MIN_ROWS = 12  # The map is at least this many rows high, so that the colour bar's label fits.
_MAX_ROW_LABELS = 80
_TIE_STYLE: dict[str, Any] = ANSWER_STYLE | {
    "marker": "o",
    "markersize": 3.5,
    "markerfacecolor": "white",
    "label": "ties with it",
}


def _label_every(labels: list[str], room: int) -> tuple[range, list[str]]:
    """Return the positions and the texts of as many evenly spaced labels as there is room for."""
    step = math.ceil(len(labels) / max(room, 1))
    return range(0, len(labels), step), labels[::step]


def plot_leaderboard(analysis: MetricAnalysis, order: Array | None = None) -> list[NamedFigure]:
    """Draw the heat map, if the answers compare several methods in several conditions.

    `order` has the indices of the methods from the top, if they are not to be in the study's order.
    """
    sample = analysis.contenders.sample
    runs = sample.runs
    methods = np.flatnonzero(sample.trial_counts.any(axis=1)) if order is None else order
    conditions = np.flatnonzero(sample.trial_counts.any(axis=0))
    if min(len(methods), len(conditions)) < 2 or not sample.variable.needs_solve:
        return []
    cells = np.ix_(methods, conditions)
    medians = descriptive.median(sample.outcomes)[cells]
    # A median is +∞ if at least half of the runs failed. Such a square gets the worst colour.
    finite = np.where(np.isfinite(medians), medians, np.nan)
    if sample.has_ratios:
        heights = sample.factors_from_the_best(sample.sign * finite)
        norm: Normalize = LogNorm(1, np.clip(np.nanmax(heights, initial=1), *_FACTOR_LIMITS))
        quantity = f"median {metric_name(sample.metric)}, as a factor from the leading one"
    else:
        heights = finite - np.fmin.reduce(finite, axis=0)
        norm = Normalize(0, np.nanmax(heights, initial=0) or 1)
        quantity = f"median {metric_title(sample.metric)}, as a distance from the leading one"
    heights = np.where(np.isposinf(medians), norm.vmax or 1, heights)

    width = figure_width()
    baseline = Baseline.from_sweep(runs.sweep)
    axes = runs.sweep.condition_axes
    labels = [{key: runs.conditions[each].get(key, np.nan) for key in axes} for each in conditions]
    across = [wrap(", ".join(baseline.row_entries(label)), characters_in(3)) for label in labels]
    names = [wrap(method_name(runs.sweep, sample.methods[each]), characters_in(0.45 * width)) for each in methods]
    lines = max(1 + name.count("\n") for name in names)
    rows = np.clip(len(names) * lines, _MIN_ROWS, _MAX_ROW_LABELS)
    longest = max(len(line) for text in across for line in text.splitlines() or [""])
    are_labels_rotated = (longest + 1) * len(across) > characters_in(0.45 * width)
    # A character's size is taken over 100 inches, because `characters_in` rounds down.
    label_height = (longest if are_labels_rotated else 2) * 100 / characters_in(100)
    height = font_scale() * (0.5 + _ROW_HEIGHT * rows) + label_height
    figure = Figure((width, height), layout="constrained")
    panel = figure.add_subplot()
    image = panel.imshow(heights, aspect="auto", origin="upper", norm=norm, cmap="viridis_r")
    is_answer = analysis.is_answer(sample)[cells]
    ties = (analysis.contenders.to_cells(analysis.contenders.comparison.verdicts, "") != "")[cells] & ~is_answer
    room = int(0.5 * width / (_ROW_HEIGHT * font_scale() * max(1 + text.count("\n") for text in across)))
    shrink = min(1, rows / len(names), room / len(conditions))  # so that a mark stays within its square
    for marked, style in ((is_answer, ANSWER_STYLE), (ties, _TIE_STYLE)):
        if marked.any():
            panel.plot(*np.nonzero(marked)[::-1], **style | {"markersize": style["markersize"] * max(shrink, 0.3)})
    panel.set_yticks(*_label_every(names, _MAX_ROW_LABELS // lines))
    panel.set_xticks(
        *_label_every(across, int(1.4 * room)),
        rotation=90 * are_labels_rotated,
        fontsize="small" if shrink < 1 else None,
    )
    panel.set_xlabel(wrap(", ".join(baseline.headings(axes)), characters_in(0.6 * width)))
    panel.grid(False)
    add_legend(figure)
    bar = figure.colorbar(image, ax=panel, extend="max")
    bar.set_label(wrap(quantity, characters_in(_ROW_HEIGHT * font_scale() * rows)))
    if sample.has_ratios:
        set_log_scale(bar.ax.yaxis)
    caption = f"Every method in every condition. The colour is the {quantity} in that condition."
    if order is not None:
        caption += " The methods are in order of mean rank."
    if sample.failed.any():
        caption += " A failed run counts as the worst result."
    return [NamedFigure("leaderboard", figure, caption, is_overview=True)]
