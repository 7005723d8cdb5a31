"""What every format's reader gives: the arrays in a file, and what the file says of them."""

import enum
import importlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from drapsweep.solver.errors import InputError

MAX_PIXELS = 1 << 28


class Axis(enum.Enum):
    """What an axis counts, with the labels that files give it."""

    PLANE = ("z", "plane", "slice", "depth", "focus", "defocus")
    CHANNEL = ("c", "ch", "chan", "channel", "w", "wavelength", "lambda", "probe", "tensor")
    TIME = ("t", "tp", "time", "timepoint", "frame")
    COLOUR = ("s", "rgb", "srgb", "rgba")
    Y = ("y", "row", "height")
    X = ("x", "col", "column", "width")
    UNKNOWN = ()

    @classmethod
    def labelled(cls, label: str) -> "Axis":
        label = label.strip().lower()
        return next((axis for axis in cls if label in axis.value or label.removesuffix("s") in axis.value), cls.UNKNOWN)


@dataclass(frozen=True)
class Channel:
    name: str = ""
    wavelength: str = ""  # with its unit


@dataclass(frozen=True)
class Geometry:
    """The sizes that a file states, in µm."""

    width: float | None = None  # of a pixel
    height: float | None = None
    z_step: float | None = None
    positions: tuple[float, ...] = ()  # of the planes
    positions_in_microns: bool = False  # a file may leave their unit open


Index = tuple[slice, ...]


@dataclass(frozen=True)
class Candidate:
    """An array in a file, not yet read."""

    shape: tuple[int, ...]
    read: Callable[[Index], Any]  # a slice of each axis
    axes: tuple[Axis, ...] = ()  # none, if the file does not say
    header: dict[str, str] = field(default_factory=dict)  # the NA and the wavelength that the file states, by our keys
    channels: tuple[Channel, ...] = ()
    in_parts: bool = False  # whether a part can be read without holding the whole
    is_bytes: bool = False  # whether it has 8 bits a value, as most colour images do
    blends: bool = False  # whether its colours are read as their brightness, unless one is asked for
    numbering: tuple[float, ...] = ()  # of the planes, in a folder's names
    notes: tuple[str, ...] = ()
    geometry: Geometry = Geometry()
    unit: str = ""  # of the values, as the file spells it
    fault: str = ""  # why it cannot be read, if it cannot


Candidates = dict[str, Candidate]


def library(name: str, path: Path) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        package = name.partition(".")[0]
        raise InputError(
            f"{path} needs the package {package}, which is not installed: "
            f"pip install {package} (drapsweep's images extra has all the readers and codecs)."
        ) from None


def stacked(images: list[Candidate]) -> Candidate:
    """Return images of one shape as a single array, with a new first axis."""

    def read(index: Index) -> Any:
        return np.stack([image.read(index[1:]) for image in images[index[0]]])

    first = images[0]
    axes = first.axes or (Axis.UNKNOWN,) * len(first.shape)
    return replace(first, shape=(len(images), *first.shape), read=read, axes=(Axis.UNKNOWN, *axes))
