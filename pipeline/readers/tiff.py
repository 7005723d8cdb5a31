"""The reader for TIFF files, with the axes and the optics that ImageJ, OME and Micro-Manager record in them.

In tifffile's terms, a *page* is one image, a *series* is a set of pages that form one array, and its *keyframe* is the
page whose tags stand for the series.
"""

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

from drapsweep.pipeline.readers.file_arrays import (
    MAX_PIXELS,
    AxisKind,
    Channel,
    FileArray,
    FileArrays,
    FileGeometry,
    Slices,
    import_optional,
    stack_arrays,
)
from drapsweep.pipeline.readers.ome import add_ome_metadata
from drapsweep.pipeline.readers.tiff_tags import apply_orientation, convert_to_intensities
from drapsweep.solver.errors import InputError
from drapsweep.solver.model.units import microns_per_unit

# the compressions that tifffile decodes without imagecodecs
_BUILT_IN_COMPRESSIONS = ("NONE", "ADOBE_DEFLATE", "DEFLATE", "PACKBITS", "LZMA")
_BUILT_IN_BIT_DEPTHS = (1, 8, 16, 32, 64)  # the bits per sample that tifffile unpacks without imagecodecs
_INTEGER_PREDICTOR = 2  # tifffile needs imagecodecs for any higher value of the Predictor tag
_RESOLUTION_UNITS = {2: "inch", 3: "cm"}
_WIDEST_PIXEL = 50  # µm; a wider pixel is taken to be a screen's, such as 72 dpi, and is ignored
_MOST_COLOURS = 4
# tifffile's log messages that mean damage. Unreadable display settings or comments of Micro-Manager do no harm.
_DAMAGE_MESSAGE = re.compile("corrupt|invalid page|invalid offset|failed to read(?! display| comments)|missing")
_POSITION_AXIS = "R"  # tifffile's letter for an axis of stage positions


def _read_geometry(tiff: Any, page: Any) -> FileGeometry:
    """Return the pixel size from the resolution tags, and the z step from ImageJ's metadata."""
    imagej = tiff.imagej_metadata or {}
    # ImageJ names the unit of y or z only where it is not that of x.
    x_unit, y_unit, z_unit = (
        microns_per_unit(str(imagej.get(f"{axis}unit", imagej.get("unit", "")))) for axis in "xyz"
    )

    def side(unit: float | None, resolution: float) -> float | None:
        microns = unit or microns_per_unit(_RESOLUTION_UNITS.get(page.resolutionunit, ""))
        return microns / resolution if microns and resolution > microns / _WIDEST_PIXEL else None

    z_step = imagej["spacing"] * z_unit if z_unit and "spacing" in imagej else None
    return FileGeometry(side(x_unit, page.resolution[0]), side(y_unit, page.resolution[1]), z_step)


def _read_unit(tiff: Any) -> str:
    """Return the unit of the values that ImageJ recorded, or an empty string.

    If ImageJ also recorded a calibration curve, the unit is that of the curve's result. The curve is not applied, so no
    unit is returned.
    """
    imagej = tiff.imagej_metadata or {}
    return "" if "cf" in imagej else str(imagej.get("vunit", ""))


def _read_orientation(path: Path, series: Any) -> int:
    """Return the Orientation tag of a series. Raise InputError if its pages differ in it."""
    # tifffile forms a "generic" series from pages that merely look alike. Any other series was written as one array.
    pages = series.pages if series.kind == "generic" else []
    orientations = {int(page.aspage().tags.valueof("Orientation", 1)) for page in [series.keyframe, *pages]}
    if len(orientations) > 1:
        raise InputError(f"The pages of {path} differ in their Orientation tag: export them with one orientation.")
    return orientations.pop()


def _channel_names(tiff: Any) -> list[str]:
    """Return the channels' names from Micro-Manager's metadata, or from ImageJ's page labels if those repeat."""
    if tiff.is_micromanager:
        return list(map(str, tiff.micromanager_metadata.get("Summary", {}).get("ChNames", [])))
    imagej = tiff.imagej_metadata or {}
    labels = list(imagej.get("Labels", []))  # one for each page
    names = labels[: imagej.get("channels", 1)]
    repeats = len(labels) // max(len(names), 1)
    if repeats > 1 and labels == names * repeats:
        return names
    return []


def _read_axes(tiff: Any, series: Any) -> tuple[AxisKind, ...]:
    """Return the kinds of a series' axes, corrected where the writer is known to confuse colours with other axes.

    In tifffile's letters, C counts channels and S counts colours. A "shaped" series is one that tifffile wrote itself.
    """
    axes = [AxisKind.from_label(letter) for letter in series.axes]
    imagej = tiff.imagej_metadata or {}
    if series.axes == "CYX" and imagej.get("mode") == "composite" and series.shape[0] <= _MOST_COLOURS:
        axes[0] = AxisKind.COLOUR
    # Unless it is told otherwise, tifffile saves any three or four planes as the colours of one image.
    is_photograph = series.axes == "SYX" and series.dtype == np.uint8
    if series.kind == "shaped" and series.axes.endswith("SYX") and not is_photograph:
        axes[-3] = AxisKind.UNKNOWN
    return tuple(axes)


def _check_codec(path: Path, page: Any) -> None:
    """Raise InputError if the page needs imagecodecs and it is not installed, or if the page cannot be decoded."""
    compression = getattr(page.compression, "name", page.compression)
    if (
        compression not in _BUILT_IN_COMPRESSIONS
        or page.predictor > _INTEGER_PREDICTOR
        or page.bitspersample not in _BUILT_IN_BIT_DEPTHS
    ):
        import_optional("imagecodecs", path)
        if page.compression not in import_optional("tifffile", path).TIFF.DECOMPRESSORS:
            raise InputError(
                f"{path} has the compression {compression}, which tifffile and imagecodecs cannot decode: "
                "export it uncompressed, or with LZW or deflate."
            )


def _read_series(path: Path, series: Any, index: Slices) -> Any:
    """Read part of a series. A series that is too large to load is mapped into memory instead."""
    _check_codec(path, series.keyframe)
    if math.prod(series.shape) > MAX_PIXELS:
        return series.asarray(out="memmap")[index]
    return series.asarray()[index]


def _wrap_series(path: Path, tiff: Any, index: int) -> FileArray:
    """Wrap the series with this index as an array, with its tags and any OME metadata applied."""
    series = tiff.series[index]
    notes = []
    if getattr(series.keyframe.compression, "name", "") in ("JPEG", "OJPEG"):
        notes.append(
            "The file is compressed as JPEG, which usually alters the counts. If you can, use a file without JPEG "
            "compression."
        )
    array = FileArray(
        series.shape,
        partial(_read_series, path, series),
        _read_axes(tiff, series),
        channels=tuple(map(Channel, _channel_names(tiff))),
        can_read_parts=True,
        notes=tuple(notes),
        geometry=_read_geometry(tiff, series.keyframe),
        unit=_read_unit(tiff),
    )
    array = convert_to_intensities(array, series.keyframe, is_imagej=tiff.is_imagej)
    # Find the rows and the columns. If the series has no Y and X, use the fact that a page's own axes come last.
    rows, columns = (series.ndim - len(series.keyframe.axes) + series.keyframe.axes.index(axis) for axis in "YX")
    if "Y" in series.axes and "X" in series.axes:
        rows, columns = sorted(map(series.axes.index, "YX"))
    array = apply_orientation(array, _read_orientation(path, series), rows, columns)
    if tiff.ome_metadata:
        return add_ome_metadata(array, tiff.ome_metadata, index)
    return array


def _select_position(whole: FileArray, axis: int, position: int) -> FileArray:
    """Return the part of an array that belongs to one stage position, which keeps `axis` with a length of 1."""

    def read(index: Slices) -> Any:
        return whole.read((*index[:axis], slice(position, position + 1), *index[axis + 1 :]))

    return dataclasses.replace(whole, shape=(*whole.shape[:axis], 1, *whole.shape[axis + 1 :]), read=read)


def _collect_arrays(path: Path, tiff: Any) -> list[FileArray]:
    """Return the arrays in a TIFF file, which are usually one for each series.

    Single images of one shape are joined into a stack, and a series with several stage positions is split.
    """
    arrays = [_wrap_series(path, tiff, number) for number in range(len(tiff.series))]
    are_images = all(each.axes in ("YX", "YXS") for each in tiff.series)
    if len(arrays) > 1 and are_images and len({each.shape for each in arrays}) == 1:
        return [stack_arrays(arrays)]  # the stack was written one page at a time
    if len(arrays) == 1 and _POSITION_AXIS in tiff.series[0].axes and AxisKind.PLANE in arrays[0].axes:
        axis = tiff.series[0].axes.index(_POSITION_AXIS)
        return [_select_position(arrays[0], axis, position) for position in range(arrays[0].shape[axis])]
    return arrays


def _check_log_records(records: list[logging.LogRecord]) -> None:
    """Raise ValueError if one of tifffile's log records says that the file is damaged."""
    for record in records:
        if _DAMAGE_MESSAGE.search(record.getMessage()):
            raise ValueError(record.getMessage())


@contextlib.contextmanager
def open_tiff(path: Path) -> Iterator[FileArrays]:
    """Yield the arrays in a TIFF file, under the names "0", "1" and so on."""
    tifffile = import_optional("tifffile", path)
    # tifffile only logs that a file is cut short, and then returns the pages that it could find.
    records: list[logging.LogRecord] = []

    def capture(record: logging.LogRecord) -> bool:
        records.append(record)
        return False  # the record is not logged

    logger = logging.getLogger("tifffile")
    logger.addFilter(capture)
    try:
        with tifffile.TiffFile(path) as tiff:
            arrays = _collect_arrays(path, tiff)
            _check_log_records(records)
            yield {str(number): each for number, each in enumerate(arrays)}
            _check_log_records(records)  # reading the pixels may have logged more
    finally:
        logger.removeFilter(capture)
