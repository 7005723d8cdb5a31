"""A folder of one image a plane, as one array."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from drapsweep.pipeline.commands import Recording
from drapsweep.pipeline.messages import listed
from drapsweep.pipeline.readers.candidates import Axis, Candidate, Channel, Index
from drapsweep.pipeline.readers.files import open_file
from drapsweep.pipeline.readers.ordering import Order, found_order, given_order
from drapsweep.solver.arrays import Array
from drapsweep.solver.errors import InputError

_SUFFIXES = (
    *(".tif", ".tiff", ".ics", ".fits", ".fit", ".fts", ".gz", ".npy", ".npz", ".mat"),
    *(".h5", ".hdf5", ".nc", ".png", ".pgm", ".ppm", ".pnm"),
)
_MOST_NAMED = 64  # planes, in the note of their order
_NAMED_AT_AN_END = 8


def _images_in(folder: Path) -> list[Path]:
    try:
        paths = sorted(path for path in folder.iterdir() if path.suffix.lower() in _SUFFIXES and not path.is_dir())
    except OSError as error:
        raise InputError(f"{folder} cannot be read ({error.strerror}): check its permissions.") from None
    paths = [path for path in paths if not path.name.startswith(".") and not path.name.lower().endswith(".ids.gz")]
    if not paths:
        raise InputError(f"{folder} holds no images: give a folder with one TIFF, FITS or NumPy file for each plane.")
    if len(paths) == 1:
        raise InputError(f"{folder} holds only one image file. If that is the stack, name it itself: {paths[0]}.")
    return paths


def _image_axes(path: Path, image: Candidate) -> tuple[Axis, ...]:
    if len(image.shape) == 2:
        return image.axes if set(image.axes) == {Axis.Y, Axis.X} else (Axis.Y, Axis.X)
    if set(image.axes) in ({Axis.Y, Axis.X, Axis.COLOUR}, {Axis.Y, Axis.X, Axis.CHANNEL}):
        return image.axes
    raise InputError(
        f"{path} has shape {image.shape}, but each file in a folder must hold one image. "
        "Move it away, or name it itself."
    )


def _notes(order: Order, planes: int, paths: Sequence[Path]) -> list[str]:
    names = [path.name for path in order.paths[:planes]]
    if len(names) > _MOST_NAMED:
        names = [*names[:_NAMED_AT_AN_END], "…", *names[-_NAMED_AT_AN_END:]]
    alike = " The other channels and times follow suit." if order.outer else ""
    notes = [f"Order of the planes, {order.how}: {', '.join(names)}.{alike}"]
    if strays := sorted(set(paths) - set(order.paths)):
        notes.append(f"Not taken as planes: {listed([path.name for path in strays])} (see order=).")
    return notes


def open_folder(folder: Path, recording: Recording) -> Candidate:
    paths = _images_in(folder)
    order = given_order(folder, paths, recording.order) if recording.order else found_order(folder, paths)
    grid = np.array(order.paths).reshape(*(len(steps) for _, steps in order.outer), -1)
    with open_file(order.paths[0], recording.array, "array", rank=2) as first:
        axes = (*(axis for axis, _ in order.outer), Axis.PLANE, *_image_axes(order.paths[0], first))

    def read_one(path: Path, index: Index) -> Array:
        with open_file(path, recording.array, "array", rank=2) as image:
            if image.shape != first.shape:
                raise InputError(
                    f"{path} has shape {image.shape}, but each file in a folder must hold one image like "
                    f"{order.paths[0].name}, {first.shape}. Move it away, or name it itself."
                )
            return np.asarray(image.read(index))

    def read(index: Index) -> Array:
        chosen = grid[index[: grid.ndim]]
        images = np.stack([read_one(path, index[grid.ndim :]) for path in chosen.flat])
        return images.reshape(*chosen.shape, *images.shape[1:])

    names = dict(order.outer).get(Axis.CHANNEL, ())
    return dataclasses.replace(
        first,
        shape=(*grid.shape, *first.shape),
        read=read,
        axes=axes,
        channels=tuple(map(Channel, names)) or first.channels,
        numbering=order.numbering,
        notes=(*_notes(order, grid.shape[-1], paths), *first.notes),
    )
