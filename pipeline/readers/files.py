"""The one array that a file is meant to give."""

import contextlib
import dataclasses
import math
import pickle
import shlex
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from drapsweep.pipeline.readers.candidates import MAX_PIXELS, Axis, Candidate, Candidates, Index
from drapsweep.pipeline.readers.formats import SIGNATURE_BYTES, reader_for
from drapsweep.pipeline.readers.ics import header_beside
from drapsweep.solver.arrays import Array
from drapsweep.solver.errors import InputError, suggestion

_ARRAYS_LISTED = 12


def _chosen(path: Path, found: Candidates, name: str | None, key: str | None, rank: int) -> Candidate:
    if name is not None:
        if name.lstrip("/") not in found:
            raise InputError(f"{key}={name} is not in {path}. {suggestion(name, found)}")
        if fault := found[name.lstrip("/")].fault:
            raise InputError(fault)
        return found[name.lstrip("/")]
    ranks = {each: _rank(candidate) for each, candidate in found.items()}
    of_that_rank = [each for each in found if ranks[each] >= rank]
    faults = [each.fault for each in found.values() if each.fault]
    if faults and not of_that_rank:
        raise InputError(faults[0])
    images = [each for each in found if ranks[each] == 2]
    likely = of_that_rank or images or list(found)
    if not likely:
        raise InputError(f"{path} holds no numeric array: save the images as one.")
    if len(likely) > 1:
        listed = ", ".join(f"{each} {found[each].shape}" for each in likely[:_ARRAYS_LISTED])
        fix = "Save the one you mean in a file of its own."
        if not of_that_rank:
            fix = f"None of them has {rank} axes: save the images as one array."
        elif key:
            fix = f"Name one, as in {shlex.quote(f'{key}={likely[0]}')}."
        raise InputError(f"{path} holds several arrays: {listed}. {fix}")
    chosen = found[likely[0]]
    if faults:
        return dataclasses.replace(chosen, notes=(*chosen.notes, f"The array {likely[0]} is taken. {faults[0]}"))
    return chosen


def _rank(candidate: Candidate) -> int:
    """Colours do not count, or a thumbnail would pass for a stack."""
    return sum(length > 1 for length in candidate.shape) - (Axis.COLOUR in candidate.axes)


def check_size(path: Path, shape: Sequence[int], fix: str = "crop it around the spot") -> None:
    if math.prod(shape) > MAX_PIXELS:
        raise InputError(f"{path} holds {' × '.join(map(str, shape))} pixels, and the limit is {MAX_PIXELS:,}: {fix}.")


def _plain(path: Path, raw: Candidate) -> Candidate:
    """Without its axes of length 1, with a label for each other, and giving only real numbers."""
    kept = [axis for axis, length in enumerate(raw.shape) if length != 1]
    labels = raw.axes or (Axis.UNKNOWN,) * len(raw.shape)

    def read(index: Index) -> Array:
        if not raw.in_parts:
            check_size(path, raw.shape)
        parts = dict(zip(kept, index, strict=True))
        values = np.array(raw.read(tuple(parts.get(axis, slice(None)) for axis in range(len(raw.shape)))))
        if values.dtype.kind not in "biuf":
            raise InputError(f"{path} holds {values.dtype}: give real intensities.")
        return values.reshape([values.shape[axis] for axis in kept])

    shape = tuple(raw.shape[axis] for axis in kept)
    return dataclasses.replace(raw, shape=shape, read=read, axes=tuple(labels[axis] for axis in kept))


@contextlib.contextmanager
def open_file(path: Path, name: str | None, key: str | None, *, rank: int) -> Iterator[Candidate]:
    """The array called `name`, which `key` gave; or else the only one with `rank` axes or more."""
    path = header_beside(path)
    try:
        start = b""
        if not path.is_dir():
            with path.open("rb") as file:
                start = file.read(SIGNATURE_BYTES)
        reader = reader_for(path, start)
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}): check the name.") from None
    if reader is None:
        what = "is in no known format"
        if path.is_dir():
            what = "is a folder, and no Zarr store"
        elif not start:
            what = "is empty"
        elif start.startswith(pickle.PROTO):
            what = "is a pickle, which is never loaded"
        raise InputError(f"{path} {what}: give a TIFF, ICS, FITS, NumPy, MATLAB, HDF5, netCDF, Zarr, PNG or PGM file.")
    try:
        with warnings.catch_warnings(action="ignore"), reader(path) as found:
            yield _plain(path, _chosen(path, found, name, key, rank))
    except InputError:
        raise
    except Exception as error:  # each library has its own ways to fail
        raise InputError(
            f"{path} cannot be read; it may be truncated or damaged ({error}). Copy or export it again."
        ) from None
