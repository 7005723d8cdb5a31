"""The colours, layout and scales that all figures share, and the saving of a figure.

A panel is one of a figure's Matplotlib `Axes`.
"""

import base64
import contextlib
import io
import math
import textwrap
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import matplotlib as mpl
import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from drapsweep.pipeline.store.files import write_atomically
from drapsweep.solver.arrays import Mask, RealArray

Item = TypeVar("Item")

# The built-in algorithms have Okabe and Ito's colours, and users' algorithms have Paul Tol's muted ones. Both sets are
# safe for colour-blind readers.
_COLOURS = {
    "ap": "#000000",
    "dr": "#56B4E9",
    "kmdr": "#009E73",
    "hio": "#E69F00",
    "raar": "#D55E00",
    "drap": "#0072B2",
    "cyclic": "#CC79A7",
}
# Each of the other built-in algorithms has the colour of its nearest relative, or grey, and an index into _DASHES.
_RELATED_STYLES = {
    "fast_ap": (_COLOURS["ap"], 1),
    "difference_map": (_COLOURS["dr"], 1),
    "admm": (_COLOURS["kmdr"], 1),
    "scheduled_raar": (_COLOURS["raar"], 1),
    "cdr": (_COLOURS["cyclic"], 1),
    "misell": (_COLOURS["cyclic"], 3),
    "lbfgs": ("#888888", 0),
    "wirtinger": ("#888888", 2),
}
_USER_COLOURS = ("#882255", "#999933", "#332288", "#44AA99", "#AA4499", "#117733", "#DDCC77")
_DASHES = ("-", "--", "-.", ":")
_MARKERS = "osD^vP<X"
_RC_PARAMS: Any = {
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#e8e8e8",
    "legend.frameon": False,
    "lines.linewidth": 1.4,
    "lines.markersize": 4,
    "image.origin": "lower",
    "image.interpolation": "nearest",
    "pdf.fonttype": 42,  # journals refuse Type 3 fonts
    "text.parse_math": False,  # a $ in a user's name is text
    "text.usetex": False,
}
# A log axis that spans over 0.5 decades has ticks at 1, 1.5, 2, 3, 5 and 7. A wider span has fewer in each decade.
_TICKS_IN_A_DECADE = ((0.5, (1, 1.5, 2, 3, 5, 7)), (1, (1, 2, 5)), (2.5, (1,)))
_MAX_TICKS = 8  # the most decades of a log axis that get a label
_MAX_NARROW_TICKS = 3  # the same limit for the x axis of a narrow panel
_NARROW_COLUMNS = 4  # a figure with at least this many columns has smaller titles
_TITLE_CHARACTERS = 90  # the characters of title text that fit across the page
_ROW_CHARACTERS = 28  # a row's label is wrapped at this width
_ROW_HEIGHT = 0.15  # inches for each line of a row's label
_LEGEND_ROW = 0.2  # inches for each row of the legend
# The file formats, each with the metadata that is left out so that the same figure always gives the same file.
_FORMATS = {"pdf": {"CreationDate": None}, "png": {"Software": None}}
_DPI = 200
_JUST_ABOVE = 1.0001  # a colour scale needs two different ends, even if there is only one value
_COLUMNS = {1: 1, 2: 2, 4: 2, 7: 4, 8: 4}  # the number of columns, by the number of panels
_USUAL_COLUMNS = 3
_PANEL_HEIGHTS = {1: 3.2, 2: 2.5}  # inches, by the number of columns
_USUAL_PANEL_HEIGHT = 2.1
_LEGEND_CHARACTERS = 100  # the characters of legend text that fit across the page
_HANDLE_CHARACTERS = 8  # the width of a legend entry's line and marker, in characters
GUIDE_STYLE: dict[str, Any] = {"color": "grey", "linewidth": 0.8}  # the style of a reference line
DOTTED_GUIDE_STYLE: dict[str, Any] = GUIDE_STYLE | {"linestyle": ":"}
FIGURE_WIDTH = 7.2  # inches: the full width of a journal's page
FRINGE_TICKS = (2, 4, 9, 16, 25, 37)  # the Fringe indices of the first tilt, and of rotationally symmetric terms


@dataclass(frozen=True)
class NamedFigure:
    """A figure with its caption and the name of its files."""

    name: str  # the file name, without the suffix
    figure: Figure
    caption: str


@contextlib.contextmanager
def figure_style() -> Iterator[None]:
    """Apply the report's Matplotlib settings, and silence Matplotlib's harmless warnings, within a `with` block."""
    with mpl.rc_context(_RC_PARAMS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Data has no positive|Attempting to set identical|constrained_layout")
        yield


def line_styles(algorithms: Sequence[str], known: Sequence[str]) -> list[dict[str, Any]]:
    """Return Matplotlib's colour, dashes and marker for each line, given the algorithm of each line.

    `known` lists all the study's algorithms, so that each has the same colour in every figure. Lines of the same
    algorithm differ in their dashes and markers.
    """
    users = [name for name in known if name not in _COLOURS | _RELATED_STYLES]
    colours = _COLOURS | {name: _USER_COLOURS[index % len(_USER_COLOURS)] for index, name in enumerate(users)}
    # When the colours run out and are used again, the dashes change.
    dash_offsets = {name: index // len(_USER_COLOURS) for index, name in enumerate(users)}
    for name, (colour, dash_offset) in _RELATED_STYLES.items():
        colours[name] = colour
        dash_offsets[name] = dash_offset
    return [
        {
            "color": colours[name],
            "linestyle": _DASHES[(algorithms[:index].count(name) + dash_offsets.get(name, 0)) % len(_DASHES)],
            "marker": _MARKERS[index % len(_MARKERS)],
        }
        for index, name in enumerate(algorithms)
    ]


def pick_evenly(items: Sequence[Item], max_count: int) -> list[Item]:
    """Return at most `max_count` of the items, evenly spaced from the first to the last."""
    return [items[index] for index in np.linspace(0, len(items) - 1, min(max_count, len(items))).round().astype(int)]


def dodge_offsets(count: int, width: float) -> list[float]:
    """Return offsets that spread `count` marks evenly over a `width` centred on 0."""
    return [width * ((index + 0.5) / count - 0.5) for index in range(count)]


def is_drawable(values: RealArray, *, by_ratio: bool) -> Mask:
    """Return a mask of the values that a scale can show: those that are finite, and positive if it is logarithmic."""
    if by_ratio:
        return np.isfinite(values) & (values > 0)
    return np.isfinite(values)


def create_panels(
    titles: Sequence[str], *, columns: int = 0, height: float = 0, margin: int = 0, **sharing: Any
) -> tuple[Figure, list[Axes]]:
    """Create a figure with a panel for each title, and return the figure and its panels.

    `height` is that of one panel, in inches. A `height` or `columns` of 0 is chosen to suit the number of panels.
    `margin` is the width that the rows' labels take up, in characters. `sharing` is passed to `subplots`.
    """
    columns = columns or _COLUMNS.get(len(titles), _USUAL_COLUMNS)
    rows = math.ceil(len(titles) / columns)
    height = height or _PANEL_HEIGHTS.get(columns, _USUAL_PANEL_HEIGHT)
    figure = Figure((FIGURE_WIDTH, 0.6 + rows * height), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **sharing).flat)
    for index in range(len(titles), len(axes)):
        axes[index].remove()
        axes[index - columns].tick_params(labelbottom=True)  # the panel above is now the lowest in its column
    for panel, title in zip(axes, titles, strict=False):
        text = textwrap.fill(title, (_TITLE_CHARACTERS - margin) // columns, break_long_words=False)
        panel.set_title(text, fontsize="x-small" if columns >= _NARROW_COLUMNS else "medium")
    return figure, axes[: len(titles)]


def create_method_panels(titles: Sequence[str], names: Sequence[str], **layout: Any) -> tuple[Figure, list[Axes]]:
    """Create a figure whose panels have a labelled row for each name, with the first name at the top."""
    labels = [textwrap.fill(name, _ROW_CHARACTERS, break_long_words=False) for name in names]
    row = _ROW_HEIGHT * max(2, 1 + max(label.count("\n") for label in labels))
    margin = min(max(map(len, names)), _ROW_CHARACTERS)
    figure, axes = create_panels(titles, height=0.7 + row * len(names), margin=margin, sharey=True, **layout)
    for panel in axes:
        panel.set_yticks(range(len(names)), labels)
        panel.set_ylim(len(names) - 0.5, -0.5)
    return figure, axes


def set_log_scale(axis: Any) -> None:
    """Give an axis a log scale whose ticks are plain numbers. Call this after the data are drawn."""
    axis.axes.set(**{f"{axis.axis_name}scale": "log"})
    low, high = sorted(axis.get_view_interval())
    if low <= 0:  # nothing was drawn, for example because every run failed
        axis.axes.set(**{f"{axis.axis_name}scale": "linear", f"{axis.axis_name}ticks": []})
        return
    decades = math.log10(high / low)
    max_ticks = _MAX_TICKS
    if axis.axis_name == "x" and axis.axes.get_gridspec().ncols > 2:
        decades *= 2  # a narrow panel has room for half as many labels
        max_ticks = _MAX_NARROW_TICKS
    axis.set_major_locator(ticker.MaxNLocator(5, steps=[1, 2, 5]))
    for least_decades, steps in _TICKS_IN_A_DECADE:
        if decades > least_decades:
            axis.set_major_locator(ticker.LogLocator(subs=steps, numticks=max_ticks))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(ticker.NullLocator())


def colour_scale(low: float, high: float, *, by_ratio: bool, lower_is_better: bool) -> dict[str, Any]:
    """Return Matplotlib's keywords for a colour scale on which the better end is bright."""
    norm = LogNorm(low, high * _JUST_ABOVE) if by_ratio else Normalize(low, high)
    return {"norm": norm, "cmap": "viridis_r" if lower_is_better else "viridis"}


def add_labels_and_legend(figure: Figure, x: str, y: str) -> None:
    """Label the axes, and put one legend above all panels."""
    if len(figure.axes) == 1:
        figure.axes[0].set(xlabel=x, ylabel=y)
    else:
        figure.supxlabel(x, fontsize="medium")
        figure.supylabel(y, fontsize="medium")
    add_legend(figure)


def add_legend(figure: Figure) -> None:
    """Put one legend above the figure, with each label of its panels once, and make the figure taller to fit it."""
    entries = {
        label: handle for panel in figure.axes for handle, label in zip(*panel.get_legend_handles_labels(), strict=True)
    }
    if entries:
        widest = _HANDLE_CHARACTERS + max(map(len, entries))
        columns = max(1, min(len(entries), _LEGEND_CHARACTERS // widest))
        figure.legend(entries.values(), entries, loc="outside upper center", ncols=columns)
        figure.set_figheight(figure.get_figheight() + _LEGEND_ROW * (math.ceil(len(entries) / columns) - 1))


def save_figure(named_figure: NamedFigure, folder: Path) -> dict[str, str]:
    """Write the figure as PDF and PNG, and return its name, caption and base64 PNG for embedding in a page."""
    for suffix, metadata in _FORMATS.items():
        buffer = io.BytesIO()
        named_figure.figure.savefig(buffer, format=suffix, dpi=_DPI, metadata=metadata)
        write_atomically(folder / f"{named_figure.name}.{suffix}", buffer.getvalue())
        named_figure.figure.set_layout_engine("none")  # reuse the layout, which takes as long to compute as the drawing
    return {
        "name": named_figure.name,
        "caption": named_figure.caption,
        "png": base64.b64encode(buffer.getvalue()).decode(),
    }
