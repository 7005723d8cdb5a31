"""The reader for Image Cytometry Standard (ICS) files.

An ICS file has a text header. The pixels follow it (version 2), or lie in an .ids file beside it. The format is parsed
here because it is simple, and the libraries that read it (DIPlib, Bio-Formats) are all large.
"""

import codecs
import contextlib
import gzip
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from drapsweep.pipeline.readers.file_arrays import AxisKind, Channel, FileArray, FileArrays, FileGeometry, Slices
from drapsweep.solver.errors import InputError
from drapsweep.solver.model.units import microns_per_unit

# A header starts with any byte-order mark, a line that declares its separators, and then "ics_version".
SIGNATURE = re.compile(rb"(?:\xef\xbb\xbf)?.?\s*ics_version", re.IGNORECASE)
_LONGEST_HEADER = 1 << 22  # bytes
_KINDS = {"real": "f", "float": "f", "complex": "c"}  # NumPy's kind for each "representation format" but "integer"
# The sizes in bits that each of NumPy's kinds may have.
_BITS = {"u": (8, 16, 32, 64), "i": (8, 16, 32, 64), "f": (16, 32, 64), "c": (64, 128)}


@dataclass(frozen=True)
class _IcsHeader:
    """The header of an ICS file. Each line has a name of one or more words, such as "layout sizes", and then values."""

    path: Path
    lines: list[list[str]]  # each line, split into its fields
    end: int | None  # the byte offset after the "end" line, where any pixels in this file begin; None without that line

    def values(self, name: str) -> list[str]:
        """Return the values on the first line with this name, or an empty list if there is no such line."""
        words = name.split()
        for line in self.lines:
            if [field.lower() for field in line[: len(words)]] == words:
                return line[len(words) :]
        return []

    def first_value(self, name: str, default: str) -> str:
        """Return the first value on the line with this name, or else the default, in lower case."""
        return next(iter(self.values(name)), default).lower()

    def line_error(self, name: str) -> InputError:
        """Return the error for a line that is missing, or whose values are not supported."""
        stated = " ".join([name, *self.values(name)])
        if not self.values(name):
            return InputError(
                f"The header of {self.path} has no line '{name}', so the file may be truncated: "
                "copy or export it again."
            )
        return InputError(
            f"The header of {self.path} has the line '{stated}', which cannot be read. Export the file again, "
            "uncompressed or with gzip, as integers or real numbers."
        )


def _decode_text(raw: bytes) -> str:
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode("latin-1")


def _read_header(path: Path) -> _IcsHeader:
    with path.open("rb") as file:
        start = file.read(_LONGEST_HEADER)
    end = re.search(rb"^end[^\w\n]*\n", start, re.MULTILINE)
    if end:
        start = start[: end.start()]
    text = _decode_text(start.removeprefix(codecs.BOM_UTF8))
    # The first character declares the separator between fields, unless it is a letter because that line is missing.
    separator = "\t" if text[0].isalpha() or text[0].isspace() else text[0]
    lines = [line.replace(separator, " ").split() for line in text.splitlines()]
    return _IcsHeader(path, lines, end.end() if end else None)


def _read_sizes(header: _IcsHeader) -> list[int]:
    """Return the size of each entry on the line "layout order": [16, 64, 64, 9] for "bits x y z", for example."""
    order = header.values("layout order")
    sizes = header.values("layout sizes")
    if "bits" not in map(str.lower, order):
        raise header.line_error("layout order")
    if len(sizes) != len(order) or not all(size.isdecimal() and int(size) for size in sizes):
        raise header.line_error("layout sizes")
    return list(map(int, sizes))


def _read_dtype(header: _IcsHeader, bits: int) -> np.dtype[Any]:
    """Return the NumPy type of the pixels, with their byte order."""
    form = header.first_value("representation format", "integer")
    kind = _KINDS.get(form)
    if form == "integer":
        # Integers are signed by default, as in libics.
        kind = "u" if header.first_value("representation sign", "signed") == "unsigned" else "i"
    if kind is None:
        raise header.line_error("representation format")
    if bits not in _BITS[kind]:
        raise header.line_error("layout sizes")
    size = bits // 8
    order = header.values("representation byte_order")
    rising = [str(index + 1) for index in range(len(order))]  # "1 2 3 4" is little-endian
    if size > 1 and (len(order) < 2 or order not in (rising, rising[::-1])):
        raise header.line_error("representation byte_order")
    return np.dtype(f"{'<' if order == rising else '>'}{kind}{size}")


def _locate_pixels(header: _IcsHeader) -> tuple[Path, int]:
    """Return the file that holds the pixels, and the byte offset at which they begin."""
    path = header.path
    if source := " ".join(header.values("source file")):
        name = re.split(r"[/\\]", source)[-1]  # drop any folders, so that a header cannot lead out of its own folder
        paths = [path.with_name(name)]
    elif header.end is not None and header.end < path.stat().st_size:
        return path, header.end
    else:
        paths = [path.with_suffix(suffix) for suffix in (".ids", ".IDS", ".ids.gz")]
    for pixels_path in paths:
        if pixels_path.is_file():
            return pixels_path, int(header.first_value("source offset", "0"))
    raise InputError(
        f"{path} is only a header. Its pixels belong in {paths[0].name}, but that file is not beside it: copy that "
        f"file too. If there never was such a file, {path.name} is truncated."
    )


def _read_geometry(header: _IcsHeader, order: list[str]) -> FileGeometry:
    """Return the pixel size and the z step that the header states. `order` holds the entries of "layout order"."""
    sizes = {}
    scales = zip(order, header.values("parameter scale"), header.values("parameter units"), strict=False)
    for name, scale, unit in scales:
        if microns := microns_per_unit(unit):
            with contextlib.suppress(ValueError):  # the sizes are only suggestions, so skip one that is no number
                sizes[name] = float(scale) * microns
    return FileGeometry(sizes.get("x"), sizes.get("y"), sizes.get("z"))


def _read_unit(header: _IcsHeader) -> str:
    """Return the unit of the values, or an empty string unless they are stored in that unit with a scale of 1.

    The values' unit and scale come first on their lines, before those of the axes.
    """
    unit = header.first_value("parameter units", "relative")
    with contextlib.suppress(ValueError):
        if float(header.first_value("parameter scale", "1")) == 1 and unit not in ("relative", "undefined"):
            return unit
    return ""


def _read_sensor_values(header: _IcsHeader, name: str) -> list[float]:
    """Return a sensor parameter's value for each channel, or an empty list unless all are numbers other than 0."""
    with contextlib.suppress(ValueError):
        values = list(map(float, header.values(f"sensor s_params {name}")))
        if all(values):
            return values
    return []


@contextlib.contextmanager
def open_ics(path: Path) -> Iterator[FileArrays]:
    """Yield the one array in an ICS file, under the name "0"."""
    header = _read_header(path)
    order = [name.lower() for name in header.values("layout order")]
    sizes = _read_sizes(header)
    dtype = _read_dtype(header, sizes[order.index("bits")])
    # ICS lists the fastest axis first, and NumPy lists it last.
    slowest_first = [axis for axis in reversed(range(len(order))) if order[axis] != "bits"]
    shape = tuple(sizes[axis] for axis in slowest_first)
    compression = header.first_value("representation compression", "uncompressed")
    if compression not in ("uncompressed", "gzip"):
        raise header.line_error("representation compression")
    source, offset = _locate_pixels(header)
    is_zipped = compression == "gzip" or source.suffix == ".gz"
    needed = math.prod(shape) * dtype.itemsize

    def check_length(available: int) -> None:
        if available < needed:
            raise ValueError(f"{source.name} has {available:,} bytes of pixels, and the header promises {needed:,}")

    def read(index: Slices) -> Any:
        if not is_zipped:
            check_length(source.stat().st_size - offset)
            return np.memmap(source, dtype, "r", offset, shape)[index]
        with source.open("rb") as file:
            file.seek(offset)
            pixels = gzip.GzipFile(fileobj=file).read(needed + 1)  # reading past the end makes gzip test the checksum
        check_length(len(pixels))
        return np.frombuffer(pixels, dtype, math.prod(shape)).reshape(shape)[index]

    axes = tuple(AxisKind.from_label(order[axis]) for axis in slowest_first)
    channels = tuple(Channel(wavelength=f"{value:g}nm") for value in _read_sensor_values(header, "lambdaem"))
    na = _read_sensor_values(header, "numaperture")
    optics = {"optics.na": f"{na[0]:g}"} if na else {}
    geometry = _read_geometry(header, order)
    unit = _read_unit(header)
    yield {
        "0": FileArray(shape, read, axes, optics, channels, can_read_parts=not is_zipped, geometry=geometry, unit=unit)
    }


def find_header(path: Path) -> Path:
    """Return the .ics header that belongs to an .ids file. Return any other path unchanged."""
    if path.suffix.lower() != ".ids":
        return path
    for suffix in (".ics", ".ICS"):
        if path.with_suffix(suffix).is_file():
            return path.with_suffix(suffix)
    raise InputError(f"{path} needs its header, {path.with_suffix('.ics').name}, beside it: copy that too.")
