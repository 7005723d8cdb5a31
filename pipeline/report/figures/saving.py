"""The saving of a figure as PDF and PNG, and its cutting into the pictures that a page shows.

A page lays out a figure's panels and legend itself. It can then fit them to a narrow screen, or show only the panels of
one condition, without a second drawing.
"""

import base64
import io
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.image import imsave
from matplotlib.transforms import Bbox

from drapsweep.pipeline.analysis.arrangement import Label
from drapsweep.pipeline.report.figures.style import NamedFigure, font_scale
from drapsweep.pipeline.store.files import write_atomically
from drapsweep.solver.arrays import Array

_DPI = 200
_SCREEN_DPI = 104  # CSS pixels for each inch at the default font size, which makes the text 13 pixels high
_PADDING = 0.02  # inches around a panel


@dataclass(frozen=True)
class Picture:
    """A part of a figure, for a page."""

    png: str  # the PNG file, in base64
    width: int  # the width at which to show it, in CSS pixels
    area: int  # the area that it then covers
    text: str  # a panel's title, or a legend's entry
    label: Label  # the values of the swept keys that it is about


@dataclass(frozen=True)
class SavedFigure:
    """A figure's name and caption, and the pictures that stand for it on a page."""

    name: str
    caption: str
    pictures: list[Picture]
    legend: list[Picture]  # the line or marker of each entry, unless the legend is part of the pictures
    is_overview: bool


def _encode_png(pixels: Array) -> bytes:
    buffer = io.BytesIO()
    # The metadata is left out, so that the same figure always gives the same file.
    metadata: Any = {"Software": None}
    imsave(buffer, pixels, format="png", origin="upper", dpi=_DPI, metadata=metadata)
    return buffer.getvalue()


def _to_picture(png: bytes, pixels: Array, text: str, label: Label) -> Picture:
    height, width = (round(length / _DPI * _SCREEN_DPI / font_scale()) for length in pixels.shape[:2])
    return Picture(base64.b64encode(png).decode(), width, width * height, " ".join(text.split()), label)


def _cut(pixels: Array, box: Bbox, text: str, label: Label) -> Picture:
    """Return the part of a figure's pixels within a box, whose y axis points up."""
    height = len(pixels)
    rows = slice(max(0, math.floor(height - box.y1)), math.ceil(height - box.y0))
    part = np.ascontiguousarray(pixels[rows, max(0, math.floor(box.x0)) : math.ceil(box.x1)])
    return _to_picture(_encode_png(part), part, text, label)


def _cut_legend(pixels: Array, figure: Figure) -> list[Picture]:
    """Return the handle of each entry of the figure's legend, which lies just to the left of the entry's text."""
    pictures = []
    for legend in figure.legends:
        for text in legend.get_texts():
            box = text.get_window_extent()
            em = float(text.get_fontsize()) * _DPI / 72
            left = box.x0 - em * (legend.handlelength + legend.handletextpad + 0.2)
            middle = (box.y0 + box.y1) / 2
            handle = Bbox.from_extents(left, middle - 0.7 * em, box.x0 - 0.3 * em, middle + 0.7 * em)
            pictures.append(_cut(pixels, handle, text.get_text(), {}))
    return pictures


def save_figure(named: NamedFigure, folder: Path) -> SavedFigure:
    """Write the figure as PDF and PNG, and return the pictures to show on a page."""
    figure = named.figure
    figure.set_dpi(_DPI)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()  # type: ignore[no-untyped-call]
    figure.set_layout_engine("none")  # reuse the layout, which takes as long to compute as the drawing
    pixels = np.array(canvas.buffer_rgba())  # type: ignore[no-untyped-call]
    whole = _encode_png(pixels)
    write_atomically(folder / f"{named.name}.png", whole)
    if len(named.panel_labels) == 0:
        pictures, legend = [_to_picture(whole, pixels, "", named.label)], []
    else:
        legend = _cut_legend(pixels, figure)
        pictures = [
            _cut(pixels, (axes.get_tightbbox() or axes.bbox).padded(_PADDING * _DPI), axes.get_title(), label)
            for axes, label in zip(figure.axes, named.panel_labels, strict=True)
        ]
    buffer = io.BytesIO()
    dpi = mpl.rcParams["savefig.dpi"]  # only the dots of a distribution are not vectors
    figure.savefig(buffer, format="pdf", dpi=_DPI if dpi == "figure" else dpi, metadata={"CreationDate": None})
    write_atomically(folder / f"{named.name}.pdf", buffer.getvalue())
    return SavedFigure(named.name, named.caption, pictures, legend, named.is_overview)
