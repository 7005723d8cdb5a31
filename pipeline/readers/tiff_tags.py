"""The tags of a TIFF page that say how its stored values become an image. tifffile reports them, and applies none."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from drapsweep.pipeline.readers.candidates import Candidate, Index
from drapsweep.solver.arrays import Array

_MIN_IS_WHITE = 0
_PALETTE = 3
# For each orientation: whether rows and columns change places, and whether the rows and the columns are then reversed.
_ORIENTATIONS = {
    2: (False, False, True),
    3: (False, True, True),
    4: (False, True, False),
    5: (True, False, False),
    6: (True, False, True),
    7: (True, True, True),
    8: (True, True, False),
}


def _noting(candidate: Candidate, note: str) -> Candidate:
    return dataclasses.replace(candidate, notes=(*candidate.notes, note))


def _converted(stored: Candidate, convert: Callable[[Array], Array]) -> Candidate:
    return dataclasses.replace(stored, read=lambda index: convert(np.asarray(stored.read(index))))


def oriented(stored: Candidate, orientation: int, rows: int, columns: int) -> Candidate:
    """Return the image as a viewer shows it. `rows` and `columns` are the numbers of those axes."""
    if orientation not in _ORIENTATIONS:
        return stored
    is_transposed, *are_reversed = _ORIENTATIONS[orientation]
    order = list(range(len(stored.shape)))
    if is_transposed:
        order[rows], order[columns] = columns, rows
    shape = tuple(stored.shape[axis] for axis in order)
    flipped = tuple(axis for axis, is_reversed in zip((rows, columns), are_reversed, strict=True) if is_reversed)

    def read(index: Index) -> Any:
        parts = list(index)
        for axis in flipped:
            places = range(shape[axis])[::-1][index[axis]][::-1]
            parts[axis] = slice(places.start, places.stop, places.step)
        return np.flip(np.transpose(stored.read(tuple(parts[axis] for axis in order)), order), flipped)

    return _noting(
        dataclasses.replace(stored, shape=shape, read=read),
        f"The file has Orientation={orientation}, which was applied: rows and columns count as a viewer shows them.",
    )


def _inverted(stored: Candidate, page: Any) -> Candidate:
    def invert(values: Array) -> Array:
        if values.dtype.kind == "u":
            return np.asarray(values.dtype.type(2**page.bitspersample - 1) - values)
        if values.dtype.kind == "f":  # it has no greatest value, so the file's own stands for black
            return np.asarray(np.nanmax(stored.read((slice(None),) * len(stored.shape))) - values)
        return ~values

    return _noting(_converted(stored, invert), "The file stores white as 0 (MinIsWhite), so its values were inverted.")


def _through_palette(stored: Candidate, palette: Array) -> Candidate:
    if (palette != palette[0]).any():
        return _noting(stored, "The file has a colour palette, which is taken as false colour: its indices are used.")
    greys = palette[0]
    has_8_bits = greys.max() > 255 and ((greys % 256 == 0) | (greys % 257 == 0)).all()
    if has_8_bits:
        greys = greys >> 8
    if np.array_equal(greys, np.arange(len(greys))):
        return stored
    looked_up = _converted(stored, lambda indices: np.take(greys, indices))
    return _noting(looked_up, "The file has a palette of greys, which was applied.")


def as_intensities(stored: Candidate, page: Any, *, is_imagej: bool) -> Candidate:
    """Return the image with values that grow with the light, and with NaN where the file marks a pixel as missing."""
    if "GDAL_NODATA" in page.tags:
        missing = float(page.tags.valueof("GDAL_NODATA"))
        return _converted(stored, lambda values: np.where(values == missing, np.nan, values))
    photometric = page.tags.valueof("PhotometricInterpretation")  # the page's attribute is 0 without the tag
    if photometric not in (_MIN_IS_WHITE, _PALETTE):
        return stored
    if is_imagej:
        return _noting(
            stored, "The file's lookup table is only ImageJ's way to show it, so the stored values are used."
        )
    if photometric == _PALETTE:
        return stored if page.colormap is None else _through_palette(stored, page.colormap)
    if page.bitspersample == 1 and page.software.startswith("tifffile"):
        return stored  # tifffile marks every array of booleans so, without inverting it
    return _inverted(stored, page)
