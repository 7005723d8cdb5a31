"""The layout of a figure as a grid of panels, each of which is one Matplotlib `Axes`.

Every panel has its own scales and labels. So no condition flattens another, and the page can show a panel alone.
"""

import math
import re
import textwrap
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from drapsweep.pipeline.analysis.arrangement import Label
from drapsweep.pipeline.analysis.baseline import Baseline
from drapsweep.pipeline.analysis.sample import Sample
from drapsweep.pipeline.report.figures.lines import ANSWER_STYLE, SEE_THE_OTHERS
from drapsweep.pipeline.report.figures.style import (
    FIGURE_WIDTH,
    NamedFigure,
    characters_in,
    figure_width,
    font_scale,
    pick_evenly,
)

MAX_PANELS = 120  # the most panels on one topic; each takes about a fifth of a second to draw
# These lengths are in inches, at the default font size.
USUAL_PANEL = 2.3  # the least width of a panel
WIDE_PANEL = 3.3  # the same for a panel that is crowded, or has labels on both sides
_LONE_WIDTH = 5.0  # of a figure that has one panel, unless that is crowded
_MAX_HEIGHT = 9.5  # of a figure's panels together, so that it fits a page
_LINE_HEIGHT = 0.16  # of a line of text
_AXIS_HEIGHT = 0.75  # of a panel's title and x axis
_ASPECT = 0.55  # the height of the area within a panel's axes, over the panel's width
_LABEL_SHARE = 0.5  # the most of a panel's width that the labels of its rows take
_MANY_ROWS = 12
_HANDLE_CHARACTERS = 7  # the width of a legend entry's line and marker, in characters


class Panel(NamedTuple):
    """One panel that has yet to be drawn."""

    label: Label  # the values of the swept keys that it is about
    title: str
    draw: Callable[[Axes], object]
    rows: Sequence[str] = ()  # the names of its rows from the top, if its y axis is a list of methods


def wrap(text: str, width: int) -> str:
    """Wrap text to `width` characters. A word that is too long breaks after a dot, `_`, `+` or `=` if it can."""
    words = [re.sub(r"([=_+]|\.(?=\D))", "\\1\t", word) if len(word) > width else word for word in text.split()]
    return textwrap.fill(" ".join(words), width, expand_tabs=False, replace_whitespace=False).replace("\t", "")


def tried_conditions(sample: Sample) -> Iterator[tuple[int, Label, str]]:
    """Yield the index, the label and the title of each condition that has runs.

    A title also gives the method's keys that are zipped with the condition.
    """
    runs = sample.runs
    baseline = Baseline.from_sweep(runs.sweep)
    for index in np.flatnonzero(sample.trial_counts.any(axis=0)).tolist():
        yield index, runs.conditions[index], baseline.format_label(runs.condition_label(index))


def add_legend(figure: Figure) -> None:
    """Put one legend above the figure, with each label of its panels once, and make the figure taller to fit it."""
    entries = {
        label: handle for panel in figure.axes for handle, label in zip(*panel.get_legend_handles_labels(), strict=True)
    }
    if not entries:
        return
    if ANSWER_STYLE["label"] in entries:  # it comes after the methods, wherever it was drawn
        entries[ANSWER_STYLE["label"]] = entries.pop(ANSWER_STYLE["label"])
    room = characters_in(figure.get_figwidth())
    names = [wrap(name, max(room - _HANDLE_CHARACTERS, _HANDLE_CHARACTERS)) for name in entries]
    widths = [_HANDLE_CHARACTERS + max(map(len, name.splitlines())) for name in names]
    # Matplotlib fills the columns one after another, and each is as wide as its widest entry.
    fitting = (count for count in range(len(names), 1, -1) if sum(map(max, np.array_split(widths, count))) <= room)
    columns = math.ceil(len(names) / math.ceil(len(names) / next(fitting, 1)))
    figure.legend(entries.values(), names, loc="outside upper center", ncols=columns, columnspacing=1.2)
    lines = math.ceil(sum(1 + name.count("\n") for name in names) / columns)
    figure.set_figheight(figure.get_figheight() + 1.25 * _LINE_HEIGHT * font_scale() * lines)


def _row_labels(panel: Panel, width: float) -> list[str]:
    return [wrap(name, characters_in(_LABEL_SHARE * width)) for name in panel.rows]


def _title(panel: Panel, width: float) -> str:
    return wrap(panel.title, characters_in(width * (1 - _LABEL_SHARE * bool(panel.rows)) - 0.5 * font_scale()))


def _panel_height(panel: Panel, width: float) -> float:
    """Return the height in inches that a panel of this width needs."""
    text = font_scale() * (_AXIS_HEIGHT + _LINE_HEIGHT * _title(panel, width).count("\n"))
    if not panel.rows:
        return text + max(_ASPECT * min(width, _LONE_WIDTH), 1.5 * font_scale() * min(1, width / USUAL_PANEL) ** 2)
    lines = max(1 + label.count("\n") for label in _row_labels(panel, width))
    return text + font_scale() * _LINE_HEIGHT * max(lines, 1.5 if len(panel.rows) <= _MANY_ROWS else 1) * len(
        panel.rows
    )


def _draw_grid(panels: Sequence[Panel], columns: int, width: float, height: float) -> Figure:
    """Draw the panels in a new figure. `width` and `height` are those of one panel, in inches."""
    rows = math.ceil(len(panels) / columns)
    figure = Figure((columns * width, rows * height), layout="constrained")
    for number, panel in enumerate(panels, 1):
        axes = figure.add_subplot(rows, columns, number)
        panel.draw(axes)
        axes.set_title(_title(panel, width))
        if panel.rows:
            axes.set_yticks(range(len(panel.rows)), _row_labels(panel, width))
            axes.set_ylim(len(panel.rows) - 0.5, -0.5)
        for axis, room in ((axes.xaxis, width * (1 - _LABEL_SHARE * bool(panel.rows))), (axes.yaxis, height - 0.3)):
            scale = mpl.rcParams["font.size"] / float(axis.label.get_fontsize())
            axis.set_label_text(wrap(axis.get_label_text(), max(1, int(1.15 * scale * characters_in(room)))))
    add_legend(figure)
    return figure


def plot_panels(
    name: str, panels: Sequence[Panel], caption: str, least_width: float = USUAL_PANEL
) -> list[NamedFigure]:
    """Draw the panels in as many figures as they need, named `name`, `name_2` and so on.

    `least_width` is the narrowest that a panel may be, in inches at the default font size.
    """
    if not panels:
        return []
    if len(panels) > MAX_PANELS:
        caption += (
            f" There is room for only {MAX_PANELS} of the {len(panels):,} panels, evenly spread. {SEE_THE_OTHERS}"
        )
        panels = pick_evenly(panels, MAX_PANELS)
    is_small = len(panels) == 1 and least_width <= USUAL_PANEL
    if names := [name for panel in panels for name in panel.rows]:
        least_width = WIDE_PANEL
        if max(len(panel.rows) for panel in panels) > _MANY_ROWS:  # wrapping their labels would make it twice as high
            least_width = max(least_width, max(map(len, names)) / characters_in(_LABEL_SHARE * font_scale()))
    total_width = figure_width(max(_LONE_WIDTH, least_width) if is_small else FIGURE_WIDTH)
    most_columns = max(1, int(total_width / (font_scale() * least_width)))
    columns = math.ceil(len(panels) / math.ceil(len(panels) / most_columns))  # so that the last row is nearly full
    width = total_width / columns
    height = max(_panel_height(panel, width) for panel in panels)
    rows = math.ceil(len(panels) / columns)
    size = columns * math.ceil(rows / math.ceil(rows / max(1, int(_MAX_HEIGHT / height))))
    figures = []
    for number, start in enumerate(range(0, len(panels), size), 1):
        part = panels[start : start + size]
        figure = _draw_grid(part, columns, width, height)
        stem = name if number == 1 else f"{name}_{number}"
        figures.append(NamedFigure(stem, figure, caption, panel_labels=[panel.label for panel in part]))
    return figures
