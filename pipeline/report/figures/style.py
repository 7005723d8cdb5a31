"""How every figure looks, and how it is saved."""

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

# Okabe and Ito's colours for ours, and Paul Tol's muted ones for users': both sets are safe for colour-blind readers.
_COLOURS = {
    "ap": "#000000",
    "dr": "#56B4E9",
    "kmdr": "#009E73",
    "hio": "#E69F00",
    "raar": "#D55E00",
    "drap": "#0072B2",
    "cyclic": "#CC79A7",
}
# The rivals share the colours of their nearest relatives, and begin with other dashes.
_RIVALS = {
    "fast_ap": (_COLOURS["ap"], 1),
    "difference_map": (_COLOURS["dr"], 1),
    "admm": (_COLOURS["kmdr"], 1),
    "scheduled_raar": (_COLOURS["raar"], 1),
    "cdr": (_COLOURS["cyclic"], 1),
    "misell": (_COLOURS["cyclic"], 3),
    "lbfgs": ("#888888", 0),
    "wirtinger": ("#888888", 2),
}
_USERS_COLOURS = ("#882255", "#999933", "#332288", "#44AA99", "#AA4499", "#117733", "#DDCC77")
_DASHES = ("-", "--", "-.", ":")
_MARKERS = "osD^vP<X"
_SETTINGS: Any = {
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
_TICKS_IN_A_DECADE = ((0.5, (1, 1.5, 2, 3, 5, 7)), (1, (1, 2, 5)), (2.5, (1,)))  # for axes of more decades than that
_MOST_TICKS = 8  # decades with a label
_MOST_NARROW_TICKS = 3
_NARROW_COLUMNS = 4  # from which titles are set smaller
_TITLE_CHARACTERS = 90  # across the page
_ROW_CHARACTERS = 28
_ROW_HEIGHT = 0.15  # inches a line of text
_LEGEND_ROW = 0.2  # inches
_FORMATS = {"pdf": {"CreationDate": None}, "png": {"Software": None}}  # without what would differ between runs
_DOTS_AN_INCH = 200
_JUST_ABOVE = 1.0001  # a colour scale needs two ends, even for one value
_COLUMNS = {1: 1, 2: 2, 4: 2, 7: 4, 8: 4}  # by the number of panels
_USUAL_COLUMNS = 3
_PANEL_HEIGHTS = {1: 3.2, 2: 2.5}  # inches, by the number of columns
_USUAL_PANEL_HEIGHT = 2.1
_LEGEND_CHARACTERS = 100  # across the page
_HANDLE_CHARACTERS = 8  # the width of an entry's line and marker
GUIDE: dict[str, Any] = {"color": "grey", "linewidth": 0.8}  # a line to read the data against
DOTTED_GUIDE: dict[str, Any] = GUIDE | {"linestyle": ":"}
WIDTH = 7.2  # inches: a journal's full page
FRINGE_TICKS = (2, 4, 9, 16, 25, 37)  # the first term, and the spherical ones


@dataclass(frozen=True)
class NamedFigure:
    name: str  # of its files
    figure: Figure
    caption: str


@contextlib.contextmanager
def drawing() -> Iterator[None]:
    with mpl.rc_context(_SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Data has no positive|Attempting to set identical|constrained_layout")
        yield


def line_styles(algorithms: Sequence[str], known: Sequence[str]) -> list[dict[str, Any]]:
    """One colour for each of the study's `known` algorithms; its variants differ in dashes and markers."""
    users = [name for name in known if name not in _COLOURS | _RIVALS]
    colours = _COLOURS | {name: _USERS_COLOURS[index % len(_USERS_COLOURS)] for index, name in enumerate(users)}
    laps = {name: index // len(_USERS_COLOURS) for index, name in enumerate(users)}  # a colour may come again
    for name, (colour, lap) in _RIVALS.items():
        colours[name] = colour
        laps[name] = lap
    return [
        {
            "color": colours[name],
            "linestyle": _DASHES[(algorithms[:index].count(name) + laps.get(name, 0)) % len(_DASHES)],
            "marker": _MARKERS[index % len(_MARKERS)],
        }
        for index, name in enumerate(algorithms)
    ]


def spread(items: Sequence[Item], most: int) -> list[Item]:
    """At most that many, evenly from the first to the last."""
    return [items[index] for index in np.linspace(0, len(items) - 1, min(most, len(items))).round().astype(int)]


def side_by_side(count: int, width: float) -> list[float]:
    """Offsets that spread so many marks evenly over a width about 0."""
    return [width * ((index + 0.5) / count - 0.5) for index in range(count)]


def drawable(values: RealArray, *, by_ratio: bool) -> Mask:
    """The values that have a place on a scale: finite, and above 0 if it goes by ratio."""
    if by_ratio:
        return np.isfinite(values) & (values > 0)
    return np.isfinite(values)


def panels(
    titles: Sequence[str], *, columns: int = 0, height: float = 0, margin: int = 0, **sharing: Any
) -> tuple[Figure, list[Axes]]:
    """`margin` is the characters of width that go on the rows' labels."""
    columns = columns or _COLUMNS.get(len(titles), _USUAL_COLUMNS)
    rows = math.ceil(len(titles) / columns)
    height = height or _PANEL_HEIGHTS.get(columns, _USUAL_PANEL_HEIGHT)
    figure = Figure((WIDTH, 0.6 + rows * height), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **sharing).flat)
    for index in range(len(titles), len(axes)):
        axes[index].remove()
        axes[index - columns].tick_params(labelbottom=True)
    for panel, title in zip(axes, titles, strict=False):
        text = textwrap.fill(title, (_TITLE_CHARACTERS - margin) // columns, break_long_words=False)
        panel.set_title(text, fontsize="x-small" if columns >= _NARROW_COLUMNS else "medium")
    return figure, axes[: len(titles)]


def method_rows(titles: Sequence[str], names: Sequence[str], **layout: Any) -> tuple[Figure, list[Axes]]:
    """Panels with a row for each name, the first at the top."""
    labels = [textwrap.fill(name, _ROW_CHARACTERS, break_long_words=False) for name in names]
    row = _ROW_HEIGHT * max(2, 1 + max(label.count("\n") for label in labels))
    margin = min(max(map(len, names)), _ROW_CHARACTERS)
    figure, axes = panels(titles, height=0.7 + row * len(names), margin=margin, sharey=True, **layout)
    for panel in axes:
        panel.set_yticks(range(len(names)), labels)
        panel.set_ylim(len(names) - 0.5, -0.5)
    return figure, axes


def logarithmic(axis: Any) -> None:
    """A log scale with plain numbers. Call it once the data are drawn."""
    axis.axes.set(**{f"{axis.axis_name}scale": "log"})
    low, high = sorted(axis.get_view_interval())
    if low <= 0:  # nothing is drawn, as where every run failed
        axis.axes.set(**{f"{axis.axis_name}scale": "linear", f"{axis.axis_name}ticks": []})
        return
    decades = math.log10(high / low)
    most = _MOST_TICKS
    if axis.axis_name == "x" and axis.axes.get_gridspec().ncols > 2:
        decades *= 2  # a narrow panel has room for half as many labels
        most = _MOST_NARROW_TICKS
    axis.set_major_locator(ticker.MaxNLocator(5, steps=[1, 2, 5]))
    for least_decades, steps in _TICKS_IN_A_DECADE:
        if decades > least_decades:
            axis.set_major_locator(ticker.LogLocator(subs=steps, numticks=most))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(ticker.NullLocator())


def colour_scale(low: float, high: float, *, by_ratio: bool, lower_is_better: bool) -> dict[str, Any]:
    """Matplotlib's keywords for a map on which the better end is bright."""
    norm = LogNorm(low, high * _JUST_ABOVE) if by_ratio else Normalize(low, high)
    return {"norm": norm, "cmap": "viridis_r" if lower_is_better else "viridis"}


def finish(figure: Figure, x: str, y: str) -> None:
    """Label the axes, and put one legend above all panels."""
    if len(figure.axes) == 1:
        figure.axes[0].set(xlabel=x, ylabel=y)
    else:
        figure.supxlabel(x, fontsize="medium")
        figure.supylabel(y, fontsize="medium")
    add_legend(figure)


def add_legend(figure: Figure) -> None:
    entries = {
        label: handle for panel in figure.axes for handle, label in zip(*panel.get_legend_handles_labels(), strict=True)
    }
    if entries:
        widest = _HANDLE_CHARACTERS + max(map(len, entries))
        columns = max(1, min(len(entries), _LEGEND_CHARACTERS // widest))
        figure.legend(entries.values(), entries, loc="outside upper center", ncols=columns)
        figure.set_figheight(figure.get_figheight() + _LEGEND_ROW * (math.ceil(len(entries) / columns) - 1))


def saved(plate: NamedFigure, folder: Path) -> dict[str, str]:
    """Write the PDF and the PNG, and return what a page needs to hold the figure itself."""
    for suffix, metadata in _FORMATS.items():
        buffer = io.BytesIO()
        plate.figure.savefig(buffer, format=suffix, dpi=_DOTS_AN_INCH, metadata=metadata)
        write_atomically(folder / f"{plate.name}.{suffix}", buffer.getvalue())
        plate.figure.set_layout_engine("none")  # laying it out takes as long as drawing it
    return {"name": plate.name, "caption": plate.caption, "png": base64.b64encode(buffer.getvalue()).decode()}
