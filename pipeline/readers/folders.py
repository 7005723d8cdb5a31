"""The reader for a folder that has one image file for each plane. It presents the files as a single array."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from drapsweep.pipeline.commands import Recording
from drapsweep.pipeline.messages import format_list
from drapsweep.pipeline.readers.file_arrays import AxisKind, Channel, FileArray, Slices
from drapsweep.pipeline.readers.files import open_file
from drapsweep.pipeline.readers.ordering import FileOrder, apply_given_order, infer_order
from drapsweep.solver.arrays import Array
from drapsweep.solver.errors import InputError

_SUFFIXES = (
    *(".tif", ".tiff", ".ics", ".fits", ".fit", ".fts", ".gz", ".npy", ".npz", ".mat"),
    *(".h5", ".hdf5", ".nc", ".png", ".pgm", ".ppm", ".pnm"),
)
_MOST_NAMED = 64  # the most files that the note on the planes' order names in full
_NAMED_AT_AN_END = 8  # with more files than that, the note names this many at each end


def _list_images(folder: Path) -> list[Path]:
    """Return the image files in a folder, sorted by name. Raise InputError if there are fewer than two."""
    try:
        paths = sorted(path for path in folder.iterdir() if path.suffix.lower() in _SUFFIXES and not path.is_dir())
    except OSError as error:
        raise InputError(f"{folder} cannot be read ({error.strerror}): check its permissions.") from None
    # .gz is listed for compressed FITS files. An .ids.gz file holds only the pixels of an .ics file.
    paths = [path for path in paths if not path.name.startswith(".") and not path.name.lower().endswith(".ids.gz")]
    if not paths:
        raise InputError(f"{folder} holds no images: give a folder with one TIFF, FITS or NumPy file for each plane.")
    if len(paths) == 1:
        raise InputError(
            f"{folder} holds only one image file. If that file is the whole stack, give its path instead: {paths[0]}."
        )
    return paths


def _image_axes(path: Path, image: FileArray) -> tuple[AxisKind, ...]:
    """Return the labels of one file's axes. Raise InputError unless it holds one image, in any colours or channels."""
    if len(image.shape) == 2:
        return image.axes if set(image.axes) == {AxisKind.Y, AxisKind.X} else (AxisKind.Y, AxisKind.X)
    if set(image.axes) in ({AxisKind.Y, AxisKind.X, AxisKind.COLOUR}, {AxisKind.Y, AxisKind.X, AxisKind.CHANNEL}):
        return image.axes
    raise InputError(
        f"{path} has shape {image.shape}, but each file in a folder must hold one image. "
        "Move that file out of the folder, or give its path if it is the whole stack."
    )


def _order_notes(order: FileOrder, plane_count: int, paths: Sequence[Path]) -> list[str]:
    """Return the notes that list the planes' files in order, and name the files that were left out."""
    names = [path.name for path in order.paths[:plane_count]]
    if len(names) > _MOST_NAMED:
        names = [*names[:_NAMED_AT_AN_END], "…", *names[-_NAMED_AT_AN_END:]]
    other_axes_note = " The files of the other channels and times are in the same order." if order.outer_axes else ""
    notes = [f"The planes are ordered {order.description}: {', '.join(names)}.{other_axes_note}"]
    if unused := sorted(set(paths) - set(order.paths)):
        notes.append(f"These files are not used as planes: {format_list([path.name for path in unused])} (see order=).")
    return notes


def open_folder(folder: Path, recording: Recording) -> FileArray:
    """Return the images in a folder as one array, whose files are read on demand.

    Its axes are any channels and times in the file names, then the planes, and then the axes of one image.
    """
    paths = _list_images(folder)
    order = apply_given_order(folder, paths, recording.order) if recording.order else infer_order(folder, paths)
    grid = np.array(order.paths).reshape(*(len(steps) for _, steps in order.outer_axes), -1)
    with open_file(order.paths[0], recording.array, "array", rank=2) as first:
        axes = (*(axis for axis, _ in order.outer_axes), AxisKind.PLANE, *_image_axes(order.paths[0], first))

    def read_one(path: Path, index: Slices) -> Array:
        with open_file(path, recording.array, "array", rank=2) as image:
            if image.shape != first.shape:
                raise InputError(
                    f"{path} has shape {image.shape}, but each file in a folder must hold one image like "
                    f"{order.paths[0].name}, which has shape {first.shape}. Move {path.name} out of the folder, or "
                    "give its path if it is the whole stack."
                )
            return np.asarray(image.read(index))

    def read(index: Slices) -> Array:
        chosen = grid[index[: grid.ndim]]
        images = np.stack([read_one(path, index[grid.ndim :]) for path in chosen.flat])
        return images.reshape(*chosen.shape, *images.shape[1:])

    names = dict(order.outer_axes).get(AxisKind.CHANNEL, ())
    return dataclasses.replace(
        first,
        shape=(*grid.shape, *first.shape),
        read=read,
        axes=axes,
        channels=tuple(map(Channel, names)) or first.channels,
        numbering=order.numbering,
        notes=(*_order_notes(order, grid.shape[-1], paths), *first.notes),
    )
