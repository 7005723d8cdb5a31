"""The application of the TIFF tags that say how a page's stored values become an image.

Those tags give the orientation, the photometric interpretation, the palette and the value of missing pixels. tifffile
reports them, but applies none of them.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from drapsweep.pipeline.readers.file_arrays import FileArray, Slices
from drapsweep.solver.arrays import Array

_MIN_IS_WHITE = 0  # 0 and 3 are values of the tag PhotometricInterpretation
_PALETTE = 3
# For each value of the Orientation tag: whether to transpose, then whether to reverse the rows, and then the columns.
_ORIENTATIONS = {
    2: (False, False, True),
    3: (False, True, True),
    4: (False, True, False),
    5: (True, False, False),
    6: (True, False, True),
    7: (True, True, True),
    8: (True, True, False),
}


def _with_note(array: FileArray, note: str) -> FileArray:
    return dataclasses.replace(array, notes=(*array.notes, note))


def _with_conversion(stored: FileArray, convert: Callable[[Array], Array]) -> FileArray:
    """Return the array with `convert` applied to every part that is read."""
    return dataclasses.replace(stored, read=lambda index: convert(np.asarray(stored.read(index))))


def apply_orientation(stored: FileArray, orientation: int, rows: int, columns: int) -> FileArray:
    """Return the array transposed and flipped as a viewer shows it.

    `rows` and `columns` are the indices of those two axes.
    """
    if orientation not in _ORIENTATIONS:
        return stored
    is_transposed, *are_reversed = _ORIENTATIONS[orientation]
    order = list(range(len(stored.shape)))
    if is_transposed:
        order[rows], order[columns] = columns, rows
    shape = tuple(stored.shape[axis] for axis in order)
    flipped = tuple(axis for axis, is_reversed in zip((rows, columns), are_reversed, strict=True) if is_reversed)

    def read(index: Slices) -> Any:
        parts = list(index)
        for axis in flipped:
            # Find the stored indices that the slice covers in the flipped axis, and read them in rising order.
            indices = range(shape[axis])[::-1][index[axis]][::-1]
            parts[axis] = slice(indices.start, indices.stop, indices.step)
        return np.flip(np.transpose(stored.read(tuple(parts[axis] for axis in order)), order), flipped)

    return _with_note(
        dataclasses.replace(stored, shape=shape, read=read),
        f"The file has the tag Orientation={orientation}, which was applied. Rows and columns are counted as an image "
        "viewer shows them.",
    )


def _invert_values(stored: FileArray, page: Any) -> FileArray:
    """Return a MinIsWhite array with its values inverted, so that they grow with the light."""

    def invert(values: Array) -> Array:
        if values.dtype.kind == "u":
            return np.asarray(values.dtype.type(2**page.bitspersample - 1) - values)
        if values.dtype.kind == "f":  # floats have no full scale, so the file's greatest value stands for black
            return np.asarray(np.nanmax(stored.read((slice(None),) * len(stored.shape))) - values)
        return ~values

    return _with_note(
        _with_conversion(stored, invert), "The file stores white as 0 (MinIsWhite), so its values were inverted."
    )


def _apply_palette(stored: FileArray, palette: Array) -> FileArray:
    """Return the array with its palette applied, if that is a palette of greys. A colour palette is ignored.

    `palette` has one row each for red, green and blue.
    """
    if (palette != palette[0]).any():
        return _with_note(
            stored,
            "The file has a colour palette, which is taken to be false colour. The stored palette indices are used as "
            "the counts.",
        )
    greys = palette[0]
    # A palette has 16 bits, so writers multiply 8-bit greys by 256 or 257. Undo that, to get the original counts.
    has_8_bits = greys.max() > 255 and ((greys % 256 == 0) | (greys % 257 == 0)).all()
    if has_8_bits:
        greys = greys >> 8
    if np.array_equal(greys, np.arange(len(greys))):
        return stored
    looked_up = _with_conversion(stored, lambda indices: np.take(greys, indices))
    return _with_note(looked_up, "The file has a palette of greys, which was applied.")


def convert_to_intensities(stored: FileArray, page: Any, *, is_imagej: bool) -> FileArray:
    """Return the image with values that grow with the light, or with NaN where the tag GDAL_NODATA marks a pixel.

    A page with that tag is neither inverted nor passed through its palette.
    """
    if "GDAL_NODATA" in page.tags:
        missing = float(page.tags.valueof("GDAL_NODATA"))
        return _with_conversion(stored, lambda values: np.where(values == missing, np.nan, values))
    photometric = page.tags.valueof("PhotometricInterpretation")  # page.photometric would be 0 if the tag is missing
    if photometric not in (_MIN_IS_WHITE, _PALETTE):
        return stored
    if is_imagej:
        return _with_note(
            stored, "The file's lookup table only sets how ImageJ displays the images, so the stored values are used."
        )
    if photometric == _PALETTE:
        return stored if page.colormap is None else _apply_palette(stored, page.colormap)
    if page.bitspersample == 1 and page.software.startswith("tifffile"):
        return stored  # tifffile marks every array of booleans as MinIsWhite, without inverting it
    return _invert_values(stored, page)
