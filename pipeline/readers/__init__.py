"""The one array that a file or a folder is meant to give."""

import math
import pickle
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from drapsweep.pipeline.readers.formats import Candidate, Candidates, reader_for
from drapsweep.solver.arrays import Array
from drapsweep.solver.errors import InputError, suggestion

MAX_PIXELS = 1 << 28
_SIGNATURE_BYTES = 520  # MATLAB puts 512 before HDF5's
_ARRAYS_LISTED = 12
_SUFFIXES = (".tif", ".tiff", ".fits", ".fit", ".fts", ".gz", ".npy", ".npz", ".mat", ".h5", ".hdf5", ".png")


@dataclass(frozen=True)
class Picture:
    values: Array
    planes_first: bool
    header: dict[str, str]


def _chosen(path: Path, found: Candidates, name: str | None, key: str | None, rank: int) -> Candidate:
    if name is not None:
        if name.lstrip("/") not in found:
            raise InputError(f"{key}={name} is not in {path}. {suggestion(name, found)}")
        return found[name.lstrip("/")]
    ranks = {each: sum(length > 1 for length in candidate.shape) for each, candidate in found.items()}
    likely = (
        [each for each in found if ranks[each] >= rank] or [each for each in found if ranks[each] == 2] or list(found)
    )
    if not likely:
        raise InputError(f"{path} holds no numeric array: save the images as one.")
    if len(likely) > 1:
        listed = ", ".join(f"{each} {found[each].shape}" for each in likely[:_ARRAYS_LISTED])
        fix = f"Name one, as in {key}={likely[0]}." if key else "Save the one you mean in a file of its own."
        raise InputError(f"{path} holds several arrays: {listed}. {fix}")
    return found[likely[0]]


def _check_size(path: Path, shape: tuple[int, ...]) -> None:
    if math.prod(shape) > MAX_PIXELS:
        raise InputError(
            f"{path} holds {' × '.join(map(str, shape))} pixels, and the limit is {MAX_PIXELS:,}: "
            "crop it around the spot."
        )


def _read_file(path: Path, name: str | None, key: str | None, rank: int) -> Picture:
    try:
        with path.open("rb") as file:
            start = file.read(_SIGNATURE_BYTES)
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}): check the name.") from None
    reader = reader_for(start)
    if reader is None:
        what = "is in no known format"
        if not start:
            what = "is empty"
        elif start.startswith(pickle.PROTO):
            what = "is a pickle, which is never loaded"
        raise InputError(f"{path} {what}: give a TIFF, FITS, NumPy, MATLAB, HDF5 or PNG file.")
    try:
        with warnings.catch_warnings(action="ignore"), reader(path) as found:
            candidate = _chosen(path, found, name, key, rank)
            _check_size(path, candidate.shape)
            values = np.squeeze(candidate.read())
    except InputError:
        raise
    except Exception as error:  # each library has its own ways to fail
        raise InputError(
            f"{path} cannot be read; it may be truncated or damaged ({error}). Copy or export it again."
        ) from None
    if values.dtype.kind not in "biuf":
        raise InputError(f"{path} holds {values.dtype}: give real intensities.")
    return Picture(values, candidate.planes_first, candidate.header)


def _read_folder(folder: Path, name: str | None) -> Picture:
    from natsort import natsorted, ns

    paths = [path for path in folder.iterdir() if path.suffix.lower() in _SUFFIXES and not path.name.startswith(".")]
    if not paths:
        raise InputError(f"{folder} holds no images: give a folder with one TIFF, FITS or NumPy file for each plane.")
    # In z-2, z-1, z0, z1 the dash is a sign; in img-1, img-2 it is not.
    order: int = ns.IGNORECASE
    if len({bool(re.search(r"-\d", path.stem)) for path in paths}) > 1:
        order |= ns.SIGNED
    if any(re.search(r"\d\.\d", path.stem) for path in paths):
        order |= ns.FLOAT | ns.NOEXP
    paths = natsorted(paths, key=lambda path: path.stem, alg=order)
    pictures: list[Picture] = []
    for path in paths:
        pictures.append(_read_file(path, name, "array", 2))
        shape = pictures[-1].values.shape
        first = pictures[0].values.shape
        _check_size(folder, (len(paths), *shape))
        if len(shape) != 2 or shape != first:
            wanted = f"one image like {paths[0].name}, {first}" if len(first) == 2 else "one image"
            raise InputError(
                f"{path} has shape {shape}, but each file in a folder must hold {wanted}. "
                "Move it away, or name it itself."
            )
    return Picture(np.stack([picture.values for picture in pictures]), True, pictures[0].header)


def read_images(path: Path, name: str | None = None) -> Picture:
    """The stack in a file, or in a folder of one image a plane. `name` picks among several arrays."""
    return _read_folder(path, name) if path.is_dir() else _read_file(path, name, "array", 3)


def read_map(key: str, name: str, folders: Sequence[Path]) -> Array:
    """The one 2-D array in a file, from the first of the folders that has it."""
    paths = [folder / Path(name).expanduser() for folder in folders]
    path = next((path for path in paths if path.exists()), paths[0])
    try:
        return _read_file(path, None, None, 2).values.astype(float)
    except InputError as error:
        raise InputError(f"{key}: {error}") from None
