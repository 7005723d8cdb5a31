"""The colours, fonts and scales that all figures share.

The user's choices come first: the report's own keys, then any Matplotlib setting that is not at its default.
"""

import contextlib
import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import matplotlib as mpl
import numpy as np
from matplotlib import ticker
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties

from drapsweep.pipeline.analysis.arrangement import Label
from drapsweep.pipeline.report_options import current_style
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
_FONT_SIZE = 9  # points
_PREFERRED_RC_PARAMS = {
    "font.size": _FONT_SIZE,
    "axes.titlesize": "medium",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#e8e8e8",
    "legend.frameon": False,
    "lines.linewidth": 1.4,
    "lines.markersize": 4,
    "image.interpolation": "nearest",
    "pdf.fonttype": 42,  # journals refuse Type 3 fonts
}
# No style may change these, because a map would be flipped, or a $ or _ in a user's name would not be text.
_REQUIRED_RC_PARAMS = {
    "image.origin": "lower",
    "text.parse_math": False,
    "text.usetex": False,
    "axes.formatter.use_mathtext": False,
}
_TEXT_SIZES = ("axes.titlesize", "axes.labelsize", "xtick.labelsize", "ytick.labelsize", "legend.fontsize")
_CHARACTERS_PER_INCH = 13.5  # of text at the default font size
_TICKS_IN_A_DECADE = ((1, 1.5, 2, 3, 5, 7), (1, 2, 3, 5), (1, 2, 5), (1, 3), (1,))  # from the densest to the sparsest
_MAX_TICKS = 7  # the most labels on a log axis
_TICK_CHARACTERS = 7  # the room that a label needs along an x axis
_JUST_ABOVE = 1.0001  # a colour scale needs two different ends, even if there is only one value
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
    label: Label = field(default_factory=dict)  # the values of the swept keys that the whole figure is about
    is_overview: bool = False  # whether it pools the conditions, and so is not about any one of them
    panel_labels: Sequence[Label] = ()  # each panel's label, if every panel can be read without the others


def _is_customised(name: Any) -> bool:
    """Return whether the user has set one of Matplotlib's settings, in a style, a matplotlibrc or `rcParams`."""
    return name in current_style().rc_params or bool(mpl.rcParams[name] != mpl.rcParamsDefault[name])


@contextlib.contextmanager
def figure_style() -> Iterator[None]:
    """Apply the report's Matplotlib settings, and silence Matplotlib's harmless warnings, within a `with` block."""
    style = current_style()
    settings: Any = {name: value for name, value in _PREFERRED_RC_PARAMS.items() if not _is_customised(name)}
    settings |= {**style.rc_params, **_REQUIRED_RC_PARAMS}
    settings.pop("backend", None)
    if style.font_size:
        settings |= {"font.size": style.font_size, **dict.fromkeys(_TEXT_SIZES, "medium")}
    with mpl.rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Data has no positive|Attempting to set identical|constrained_layout")
        yield


def font_scale() -> float:
    """Return the size of the axes' labels over the default size, by which lengths that hold text must grow."""
    return FontProperties(size=mpl.rcParams["axes.labelsize"]).get_size_in_points() / _FONT_SIZE


def characters_in(inches: float) -> int:
    """Return about how many characters of text fit in a length, and at least a few."""
    return max(6, int(inches * _CHARACTERS_PER_INCH / font_scale()))


def figure_width(usual: float = FIGURE_WIDTH) -> float:
    """Return the width in inches that the user asked for, or else the `usual` one, which grows with large text."""
    if width := current_style().column_width:
        return width
    return (
        float(mpl.rcParams["figure.figsize"][0]) if _is_customised("figure.figsize") else usual * max(font_scale(), 1)
    )


def _colours_and_dashes(known: Sequence[str]) -> dict[str, tuple[Any, int]]:
    """Return the colour of each of the study's algorithms, and the index of its dashes."""
    cycle = mpl.rcParams["axes.prop_cycle"].by_key().get("color") if _is_customised("axes.prop_cycle") else None
    styles: dict[str, tuple[Any, int]] = {}
    if not cycle:
        styles = {name: (colour, 0) for name, colour in _COLOURS.items()} | _RELATED_STYLES
        # Black would not show on a dark style's background.
        styles |= {
            name: (mpl.rcParams["text.color"], dashes)
            for name, (each, dashes) in styles.items()
            if each == _COLOURS["ap"]
        }
    colours = cycle or _USER_COLOURS
    for index, name in enumerate([name for name in known if name not in styles]):
        styles[name] = colours[index % len(colours)], index // len(colours)  # reused colours get other dashes
    return styles | {name: (colour, 0) for name, colour in current_style().colours.items()}


def line_styles(algorithms: Sequence[str], known: Sequence[str]) -> list[dict[str, Any]]:
    """Return Matplotlib's colour, dashes and marker for each line, given the algorithm of each line.

    `known` lists all the study's algorithms, so that each has the same colour in every figure. Lines of the same
    algorithm differ in their dashes and markers.
    """
    styles = _colours_and_dashes(known)
    return [
        {
            "color": styles[name][0],
            "linestyle": _DASHES[(algorithms[:index].count(name) + styles[name][1]) % len(_DASHES)],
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


def set_log_scale(axis: Any, *, is_narrow: bool = False) -> None:
    """Give an axis a log scale whose ticks are plain numbers. Call this after the data are drawn.

    `is_narrow` says that the labels of rows take up much of the panel's width.
    """
    axis.axes.set(**{f"{axis.axis_name}scale": "log"})
    low, high = sorted(axis.get_view_interval())
    if low <= 0:  # nothing was drawn, for example because every run failed
        axis.axes.set(**{f"{axis.axis_name}scale": "linear", f"{axis.axis_name}ticks": []})
        return
    max_ticks = _MAX_TICKS
    if axis.axis_name == "x":
        width = axis.axes.get_figure(root=True).get_figwidth() / axis.axes.get_gridspec().ncols
        max_ticks = int(np.clip(characters_in(width * (0.6 if is_narrow else 0.8)) // _TICK_CHARACTERS, 2, _MAX_TICKS))
    decades = 10.0 ** np.arange(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    for steps in _TICKS_IN_A_DECADE:
        ticks = [tick for tick in np.outer(decades, steps).flat if low <= tick <= high]
        if len(ticks) <= max_ticks:
            break
    if high < 2.5 * low:  # so short a span is nearly linear, and may hold none of those ticks
        axis.set_major_locator(ticker.MaxNLocator(max(max_ticks - 1, 2), steps=[1, 2, 5]))
    else:
        axis.set_major_locator(ticker.FixedLocator(ticks[:: math.ceil(len(ticks) / max_ticks) or 1]))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(ticker.NullLocator())


def colour_scale(low: float, high: float, *, by_ratio: bool, lower_is_better: bool) -> dict[str, Any]:
    """Return Matplotlib's keywords for a colour scale on which the better end is bright."""
    norm = LogNorm(low, high * _JUST_ABOVE) if by_ratio else Normalize(low, high)
    return {"norm": norm, "cmap": "viridis_r" if lower_is_better else "viridis"}
