"""TIFF, with the axes and the optics that ImageJ, OME and Micro-Manager record in it."""

import contextlib
import dataclasses
import logging
import math
import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from drapsweep.pipeline.readers.candidates import (
    MAX_PIXELS,
    Axis,
    Candidate,
    Candidates,
    Channel,
    Geometry,
    Index,
    library,
    stacked,
)
from drapsweep.pipeline.readers.ome import with_ome
from drapsweep.pipeline.readers.tiff_tags import as_intensities, oriented
from drapsweep.solver.errors import InputError
from drapsweep.solver.model.units import microns_in

_BUILT_IN = ("NONE", "ADOBE_DEFLATE", "DEFLATE", "PACKBITS", "LZMA")  # what tifffile decodes by itself
_WHOLE_BYTES = (1, 8, 16, 32, 64)  # bits a value
_INTEGER_PREDICTOR = 2
_MICRONS_BY_RESOLUTION_UNIT = {2: 25400, 3: 1e4}  # an inch and a centimetre
_WIDEST_PIXEL = 50  # µm; a wider one is a screen's
_MOST_COLOURS = 4
_DAMAGE = re.compile("corrupt|invalid page|invalid offset|failed to read(?! display| comments)|missing")
_POSITIONS = "R"  # tifffile's letter for a stage's positions


def _geometry(tiff: Any, page: Any) -> Geometry:
    imagej = tiff.imagej_metadata or {}
    # ImageJ names the unit of y or z only where it is not that of x.
    x_unit, y_unit, z_unit = (microns_in(str(imagej.get(f"{axis}unit", imagej.get("unit", "")))) for axis in "xyz")

    def side(unit: float | None, resolution: float) -> float | None:
        microns = unit or _MICRONS_BY_RESOLUTION_UNIT.get(page.resolutionunit)
        return microns / resolution if microns and resolution > microns / _WIDEST_PIXEL else None

    z_step = imagej["spacing"] * z_unit if z_unit and "spacing" in imagej else None
    return Geometry(side(x_unit, page.resolution[0]), side(y_unit, page.resolution[1]), z_step)


def _unit(tiff: Any) -> str:
    """Return the unit of the values, unless it is that of a calibration curve of ImageJ's, which is not applied."""
    imagej = tiff.imagej_metadata or {}
    return "" if "cf" in imagej else str(imagej.get("vunit", ""))


def _orientation(path: Path, series: Any) -> int:
    pages = series.pages if series.kind == "generic" else []  # the other kinds are one array by their own account
    found = {int(page.aspage().tags.valueof("Orientation", 1)) for page in [series.keyframe, *pages]}
    if len(found) > 1:
        raise InputError(f"The pages of {path} differ in their Orientation tag: export them with one orientation.")
    return found.pop()


def _channel_names(tiff: Any) -> list[str]:
    if tiff.is_micromanager:
        return list(map(str, tiff.micromanager_metadata.get("Summary", {}).get("ChNames", [])))
    imagej = tiff.imagej_metadata or {}
    labels = list(imagej.get("Labels", []))  # one for each page
    names = labels[: imagej.get("channels", 1)]
    repeats = len(labels) // max(len(names), 1)
    if repeats > 1 and labels == names * repeats:
        return names
    return []


def _axes(tiff: Any, series: Any) -> tuple[Axis, ...]:
    axes = [Axis.labelled(letter) for letter in series.axes]
    imagej = tiff.imagej_metadata or {}
    if series.axes == "CYX" and imagej.get("mode") == "composite" and series.shape[0] <= _MOST_COLOURS:
        axes[0] = Axis.COLOUR
    # Unless it is told otherwise, tifffile saves any three or four planes as the colours of one image.
    is_photograph = series.axes == "SYX" and series.dtype == np.uint8
    if series.kind == "shaped" and series.axes.endswith("SYX") and not is_photograph:
        axes[-3] = Axis.UNKNOWN
    return tuple(axes)


def _check_codec(path: Path, page: Any) -> None:
    compression = getattr(page.compression, "name", page.compression)
    if compression not in _BUILT_IN or page.predictor > _INTEGER_PREDICTOR or page.bitspersample not in _WHOLE_BYTES:
        library("imagecodecs", path)
        if page.compression not in library("tifffile", path).TIFF.DECOMPRESSORS:
            raise InputError(
                f"{path} has the compression {compression}, which tifffile and imagecodecs cannot decode: "
                "export it uncompressed, or with LZW or deflate."
            )


def _read(path: Path, series: Any, index: Index) -> Any:
    _check_codec(path, series.keyframe)
    if math.prod(series.shape) > MAX_PIXELS:
        return series.asarray(out="memmap")[index]
    return series.asarray()[index]


def _candidate(path: Path, tiff: Any, number: int) -> Candidate:
    series = tiff.series[number]
    notes = []
    if getattr(series.keyframe.compression, "name", "") in ("JPEG", "OJPEG"):
        notes.append("The file is compressed as JPEG, which usually alters the counts: prefer one that is not.")
    candidate = Candidate(
        series.shape,
        partial(_read, path, series),
        _axes(tiff, series),
        channels=tuple(map(Channel, _channel_names(tiff))),
        in_parts=True,
        notes=tuple(notes),
        geometry=_geometry(tiff, series.keyframe),
        unit=_unit(tiff),
    )
    candidate = as_intensities(candidate, series.keyframe, is_imagej=tiff.is_imagej)
    # A page's own axes come last, whatever the writer has named them.
    rows, columns = (series.ndim - len(series.keyframe.axes) + series.keyframe.axes.index(axis) for axis in "YX")
    if "Y" in series.axes and "X" in series.axes:
        rows, columns = sorted(map(series.axes.index, "YX"))
    candidate = oriented(candidate, _orientation(path, series), rows, columns)
    if tiff.ome_metadata:
        return with_ome(candidate, tiff.ome_metadata, number)
    return candidate


def _at_position(whole: Candidate, axis: int, position: int) -> Candidate:
    def read(index: Index) -> Any:
        return whole.read((*index[:axis], slice(position, position + 1), *index[axis + 1 :]))

    return dataclasses.replace(whole, shape=(*whole.shape[:axis], 1, *whole.shape[axis + 1 :]), read=read)


def _arrays(path: Path, tiff: Any) -> list[Candidate]:
    found = [_candidate(path, tiff, number) for number in range(len(tiff.series))]
    are_images = all(each.axes in ("YX", "YXS") for each in tiff.series)
    if len(found) > 1 and are_images and len({each.shape for each in found}) == 1:
        return [stacked(found)]  # it was written a page at a time
    if len(found) == 1 and _POSITIONS in tiff.series[0].axes and Axis.PLANE in found[0].axes:
        axis = tiff.series[0].axes.index(_POSITIONS)
        return [_at_position(found[0], axis, position) for position in range(found[0].shape[axis])]
    return found


def _check_complaints(complaints: list[logging.LogRecord]) -> None:
    for record in complaints:
        if _DAMAGE.search(record.getMessage()):
            raise ValueError(record.getMessage())


@contextlib.contextmanager
def open_tiff(path: Path) -> Iterator[Candidates]:
    tifffile = library("tifffile", path)
    # tifffile only logs that a file is cut short, and then returns the pages that it could find.
    complaints: list[logging.LogRecord] = []

    def withhold(record: logging.LogRecord) -> bool:
        complaints.append(record)
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(withhold)
    try:
        with tifffile.TiffFile(path) as tiff:
            arrays = _arrays(path, tiff)
            _check_complaints(complaints)
            yield {str(number): each for number, each in enumerate(arrays)}
            _check_complaints(complaints)
    finally:
        logger.removeFilter(withhold)
