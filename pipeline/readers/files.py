"""The opening of an image file of any format, and the choice of one of the arrays in it."""

import contextlib
import dataclasses
import math
import pickle
import shlex
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from drapsweep.pipeline.readers.file_arrays import MAX_PIXELS, AxisKind, FileArray, FileArrays, Slices
from drapsweep.pipeline.readers.formats import SIGNATURE_BYTES, choose_reader
from drapsweep.pipeline.readers.ics import find_header
from drapsweep.solver.arrays import Array
from drapsweep.solver.errors import InputError, format_suggestion

_ARRAYS_LISTED = 12  # the most arrays that an error message names


def _choose_array(path: Path, arrays: FileArrays, name: str | None, key: str | None, rank: int) -> FileArray:
    """Return the array called `name`, or else the only array with at least `rank` axes.

    If no array has that many axes, return the only image, or else the only array. Raise InputError if the choice is not
    clear, or if the array cannot be read. `key` is the config key that names an array, for the messages.
    """
    if name is not None:
        if name.lstrip("/") not in arrays:
            raise InputError(f"{key}={name} is not in {path}. {format_suggestion(name, arrays)}")
        if message := arrays[name.lstrip("/")].error_message:
            raise InputError(message)
        return arrays[name.lstrip("/")]
    ranks = {each: _rank(array) for each, array in arrays.items()}
    of_that_rank = [each for each in arrays if ranks[each] >= rank]
    messages = [each.error_message for each in arrays.values() if each.error_message]
    if messages and not of_that_rank:
        raise InputError(messages[0])
    images = [each for each in arrays if ranks[each] == 2]
    likely = of_that_rank or images or list(arrays)
    if not likely:
        raise InputError(f"{path} holds no numeric array: save the images as one.")
    if len(likely) > 1:
        listed = ", ".join(f"{each} {arrays[each].shape}" for each in likely[:_ARRAYS_LISTED])
        fix = "Save the one you mean in a file of its own."
        if not of_that_rank:
            fix = f"None of them has {rank} axes: save the images as one array."
        elif key:
            fix = f"Name one, as in {shlex.quote(f'{key}={likely[0]}')}."
        raise InputError(f"{path} holds several arrays: {listed}. {fix}")
    chosen = arrays[likely[0]]
    if messages:
        return dataclasses.replace(chosen, notes=(*chosen.notes, f"The array {likely[0]} is used. {messages[0]}"))
    return chosen


def _rank(array: FileArray) -> int:
    """Return the number of axes that are longer than 1.

    A colour axis does not count, because a colour thumbnail would then pass for a stack.
    """
    return sum(length > 1 for length in array.shape) - (AxisKind.COLOUR in array.axes)


def check_size(path: Path, shape: Sequence[int], fix: str = "crop it around the spot") -> None:
    """Raise InputError, with `fix` as the advice, if an array of this shape has too many pixels to load."""
    if math.prod(shape) > MAX_PIXELS:
        raise InputError(f"{path} holds {' × '.join(map(str, shape))} pixels, and the limit is {MAX_PIXELS:,}: {fix}.")


def _squeeze(path: Path, raw: FileArray) -> FileArray:
    """Return the array without its axes of length 1, and with a label (perhaps UNKNOWN) for each remaining axis.

    Reading from the result raises InputError if the values are not real numbers, or if the whole array would have to be
    loaded and is too large.
    """
    kept = [axis for axis, length in enumerate(raw.shape) if length != 1]
    labels = raw.axes or (AxisKind.UNKNOWN,) * len(raw.shape)

    def read(index: Slices) -> Array:
        if not raw.can_read_parts:
            check_size(path, raw.shape)
        parts = dict(zip(kept, index, strict=True))
        values = np.array(raw.read(tuple(parts.get(axis, slice(None)) for axis in range(len(raw.shape)))))
        if values.dtype.kind not in "biuf":
            raise InputError(f"{path} holds values of type {values.dtype}: save the intensities as real numbers.")
        return values.reshape([values.shape[axis] for axis in kept])

    shape = tuple(raw.shape[axis] for axis in kept)
    return dataclasses.replace(raw, shape=shape, read=read, axes=tuple(labels[axis] for axis in kept))


@contextlib.contextmanager
def open_file(path: Path, name: str | None, key: str | None, *, rank: int) -> Iterator[FileArray]:
    """Open a file, and yield the array called `name`, or else the only array with at least `rank` axes.

    `key` is the config key with which the user can name an array, if there is one. The array can be read only inside
    the `with` block. Any exception in that block is reported as an InputError about the file.
    """
    path = find_header(path)
    try:
        start = b""
        if not path.is_dir():
            with path.open("rb") as file:
                start = file.read(SIGNATURE_BYTES)
        reader = choose_reader(path, start)
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}): check the name.") from None
    if reader is None:
        problem = "is in no known format"
        if path.is_dir():
            problem = "is a folder, but not a Zarr store"
        elif not start:
            problem = "is empty"
        elif start.startswith(pickle.PROTO):
            problem = "is a Python pickle, which is never loaded"
        raise InputError(
            f"{path} {problem}: give a TIFF, ICS, FITS, NumPy, MATLAB, HDF5, netCDF, Zarr, PNG or PGM file."
        )
    try:
        with warnings.catch_warnings(action="ignore"), reader(path) as arrays:
            yield _squeeze(path, _choose_array(path, arrays, name, key, rank))
    except InputError:
        raise
    except Exception as error:  # each format's library raises its own types of exception
        raise InputError(
            f"{path} cannot be read; it may be truncated or damaged ({error}). Copy or export it again."
        ) from None
