"""The types that every format's reader returns: the arrays in a file, and what the file states about them."""

import enum
import importlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from drapsweep.solver.errors import InputError

MAX_PIXELS = 1 << 28  # the most pixels that a selected stack or a map may have


class AxisKind(enum.Enum):
    """What an axis of an array counts. Each member's value lists the labels that files use for it."""

    PLANE = ("z", "plane", "slice", "depth", "focus", "defocus")
    CHANNEL = ("c", "ch", "chan", "channel", "w", "wavelength", "lambda", "probe", "tensor")
    TIME = ("t", "tp", "time", "timepoint", "frame")
    COLOUR = ("s", "rgb", "srgb", "rgba")
    Y = ("y", "row", "height")
    X = ("x", "col", "column", "width")
    UNKNOWN = ()

    @classmethod
    def from_label(cls, label: str) -> "AxisKind":
        """Return the kind of axis that a file's label stands for, whatever its case and with or without a plural s."""
        label = label.strip().lower()
        return next((axis for axis in cls if label in axis.value or label.removesuffix("s") in axis.value), cls.UNKNOWN)


@dataclass(frozen=True)
class Channel:
    """The name and the emission wavelength that a file states for a channel. Either may be empty."""

    name: str = ""
    wavelength: str = ""  # text with its unit, such as "520nm"


@dataclass(frozen=True)
class FileGeometry:
    """The pixel size and the positions of the planes that a file states. Lengths are in µm, if their unit is known."""

    width: float | None = None  # the width of a pixel
    height: float | None = None
    z_step: float | None = None
    positions: tuple[float, ...] = ()  # the z position of each plane
    positions_in_microns: bool = False  # False if the file does not give the unit of `positions`


Slices = tuple[slice, ...]


@dataclass(frozen=True)
class FileArray:
    """An array in a file, with its metadata. Its values are not loaded until `read` is called."""

    shape: tuple[int, ...]
    read: Callable[[Slices], Any]  # takes one slice for each axis, and returns that part of the array
    axes: tuple[AxisKind, ...] = ()  # empty if the file does not label its axes
    # the NA and the wavelength that the file states, by config key
    header: dict[str, str] = field(default_factory=dict)
    channels: tuple[Channel, ...] = ()
    can_read_parts: bool = False  # whether a part can be read without loading the whole array into memory
    is_8_bit: bool = False  # whether the values are uint8, which suggests that an unlabelled last axis holds colours
    blend_colours: bool = False  # whether colours are converted to brightness, unless the user selects one colour
    numbering: tuple[float, ...] = ()  # for a folder, the number in the file name of each plane
    notes: tuple[str, ...] = ()  # sentences that tell the user how the file was interpreted
    geometry: FileGeometry = FileGeometry()
    unit: str = ""  # the unit of the values, as the file spells it
    error_message: str = ""  # if the array cannot be read, the message that says why


FileArrays = dict[str, FileArray]


def import_optional(name: str, path: Path) -> Any:
    """Import an optional package that is needed to read `path`. Raise InputError if it is not installed."""
    try:
        return importlib.import_module(name)
    except ImportError:
        package = name.partition(".")[0]
        raise InputError(
            f"Reading {path} needs the package {package}, which is not installed. Run pip install {package}, or "
            "install drapsweep's images extra, which has all the readers and codecs."
        ) from None


def stack_arrays(images: list[FileArray]) -> FileArray:
    """Return images of one shape as a single array, with a new first axis and with the first image's metadata."""

    def read(index: Slices) -> Any:
        return np.stack([image.read(index[1:]) for image in images[index[0]]])

    first = images[0]
    axes = first.axes or (AxisKind.UNKNOWN,) * len(first.shape)
    return replace(first, shape=(len(images), *first.shape), read=read, axes=(AxisKind.UNKNOWN, *axes))
