"""What every format's reader gives: the arrays in a file, and what the file says of them."""

import enum
import importlib
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from drapsweep.solver.errors import InputError

MAX_PIXELS = 1 << 28
MICRONS = {
    "nm": 1e-3,
    "nanometer": 1e-3,
    "um": 1.0,
    "µm": 1.0,  # the micro sign
    "μm": 1.0,  # the Greek letter
    "\\u00b5m": 1.0,  # as ImageJ writes it
    "micron": 1.0,
    "micrometer": 1.0,
    "micrometre": 1.0,
    "mm": 1e3,
    "millimeter": 1e3,
}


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


Index = tuple[slice, ...]


@dataclass(frozen=True)
class Candidate:
    """An array in a file, not yet read."""

    shape: tuple[int, ...]
    read: Callable[[Index], Any]  # a slice of each axis
    axes: tuple[Axis, ...] = ()  # none, if the file does not say
    header: dict[str, str] = field(default_factory=dict)  # what the file says of the optics, by our keys
    channels: tuple[Channel, ...] = ()
    in_parts: bool = False  # whether a part can be read without holding the whole
    is_bytes: bool = False  # whether it has 8 bits a value, as most colour images do
    blends: bool = False  # whether its colours are read as their brightness, unless one is asked for
    numbering: tuple[float, ...] = ()  # of the planes, in a folder's names
    notes: tuple[str, ...] = ()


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


def microns_in(unit: str) -> float | None:
    return MICRONS.get(unit.strip().lower().removesuffix("s"))


def length(microns: float) -> str:
    """As our keys take it."""
    return f"{microns:.4g}um"
