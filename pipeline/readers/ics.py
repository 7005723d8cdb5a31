"""The Image Cytometry Standard: a header of text, with the pixels after it (version 2) or in an .ids file beside it.

The libraries that read it are all large (DIPlib, Bio-Formats), and the format is small.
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

from drapsweep.pipeline.readers.candidates import Axis, Candidate, Candidates, Channel, Geometry, Index
from drapsweep.solver.errors import InputError
from drapsweep.solver.model.units import microns_in

SIGNATURE = re.compile(rb"(?:\xef\xbb\xbf)?.?\s*ics_version", re.IGNORECASE)
_LONGEST_HEADER = 1 << 22  # bytes
_KINDS = {"real": "f", "float": "f", "complex": "c"}
_BITS = {"u": (8, 16, 32, 64), "i": (8, 16, 32, 64), "f": (16, 32, 64), "c": (64, 128)}


@dataclass(frozen=True)
class _Header:
    path: Path
    lines: list[list[str]]
    end: int | None  # where the pixels begin, if they are in this file

    def values(self, name: str) -> list[str]:
        """What follows those words on their line."""
        words = name.split()
        for line in self.lines:
            if [field.lower() for field in line[: len(words)]] == words:
                return line[len(words) :]
        return []

    def word(self, name: str, default: str) -> str:
        return next(iter(self.values(name)), default).lower()

    def refusal(self, name: str) -> InputError:
        stated = " ".join([name, *self.values(name)])
        if not self.values(name):
            return InputError(f"{self.path} has no line '{name}', so it may be truncated: copy or export it again.")
        return InputError(
            f"{self.path} has '{stated}', which cannot be read: export it again, uncompressed or with gzip, "
            "as integers or real numbers."
        )


def _text(raw: bytes) -> str:
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode("latin-1")


def _read_header(path: Path) -> _Header:
    with path.open("rb") as file:
        start = file.read(_LONGEST_HEADER)
    end = re.search(rb"^end[^\w\n]*\n", start, re.MULTILINE)
    if end:
        start = start[: end.start()]
    text = _text(start.removeprefix(codecs.BOM_UTF8))
    separator = "\t" if text[0].isalpha() or text[0].isspace() else text[0]  # the first character declares it
    lines = [line.replace(separator, " ").split() for line in text.splitlines()]
    return _Header(path, lines, end.end() if end else None)


def _sizes(header: _Header) -> list[int]:
    """Of each entry of the layout's order."""
    order = header.values("layout order")
    sizes = header.values("layout sizes")
    if "bits" not in map(str.lower, order):
        raise header.refusal("layout order")
    if len(sizes) != len(order) or not all(size.isdecimal() and int(size) for size in sizes):
        raise header.refusal("layout sizes")
    return list(map(int, sizes))


def _dtype(header: _Header, bits: int) -> np.dtype[Any]:
    form = header.word("representation format", "integer")
    kind = _KINDS.get(form)
    if form == "integer":
        kind = "u" if header.word("representation sign", "signed") == "unsigned" else "i"  # as in libics
    if kind is None:
        raise header.refusal("representation format")
    if bits not in _BITS[kind]:
        raise header.refusal("layout sizes")
    size = bits // 8
    order = header.values("representation byte_order")
    rising = [str(place + 1) for place in range(len(order))]
    if size > 1 and (len(order) < 2 or order not in (rising, rising[::-1])):
        raise header.refusal("representation byte_order")
    return np.dtype(f"{'<' if order == rising else '>'}{kind}{size}")


def _pixels_file(header: _Header) -> tuple[Path, int]:
    """And where they begin in it."""
    path = header.path
    if source := " ".join(header.values("source file")):
        name = re.split(r"[/\\]", source)[-1]  # a header never leads out of its own folder
        places = [path.with_name(name)]
    elif header.end is not None and header.end < path.stat().st_size:
        return path, header.end
    else:
        places = [path.with_suffix(suffix) for suffix in (".ids", ".IDS", ".ids.gz")]
    for place in places:
        if place.is_file():
            return place, int(header.word("source offset", "0"))
    raise InputError(
        f"{path} is only a header, and {places[0].name} is not beside it: copy that too. "
        "If there never was one, this file is truncated."
    )


def _geometry(header: _Header, order: list[str]) -> Geometry:
    sizes = {}
    scales = zip(order, header.values("parameter scale"), header.values("parameter units"), strict=False)
    for name, scale, unit in scales:
        if microns := microns_in(unit):
            with contextlib.suppress(ValueError):  # it is only a suggestion
                sizes[name] = float(scale) * microns
    return Geometry(sizes.get("x"), sizes.get("y"), sizes.get("z"))


def _unit(header: _Header) -> str:
    """Return the unit of the values, which is listed first, if they are stored in it without a scale."""
    unit = header.word("parameter units", "relative")
    with contextlib.suppress(ValueError):
        if float(header.word("parameter scale", "1")) == 1 and unit not in ("relative", "undefined"):
            return unit
    return ""


def _sensor(header: _Header, name: str) -> list[float]:
    """A value for each channel, if all are stated."""
    with contextlib.suppress(ValueError):
        values = list(map(float, header.values(f"sensor s_params {name}")))
        if all(values):
            return values
    return []


@contextlib.contextmanager
def open_ics(path: Path) -> Iterator[Candidates]:
    header = _read_header(path)
    order = [name.lower() for name in header.values("layout order")]
    sizes = _sizes(header)
    dtype = _dtype(header, sizes[order.index("bits")])
    slowest_first = [place for place in reversed(range(len(order))) if order[place] != "bits"]
    shape = tuple(sizes[place] for place in slowest_first)
    compression = header.word("representation compression", "uncompressed")
    if compression not in ("uncompressed", "gzip"):
        raise header.refusal("representation compression")
    source, offset = _pixels_file(header)
    is_zipped = compression == "gzip" or source.suffix == ".gz"
    needed = math.prod(shape) * dtype.itemsize

    def check_length(held: int) -> None:
        if held < needed:
            raise ValueError(f"{source.name} has {held:,} bytes of pixels, and the header promises {needed:,}")

    def read(index: Index) -> Any:
        if not is_zipped:
            check_length(source.stat().st_size - offset)
            return np.memmap(source, dtype, "r", offset, shape)[index]
        with source.open("rb") as file:
            file.seek(offset)
            pixels = gzip.GzipFile(fileobj=file).read(needed + 1)  # past the end, where the checksum is tested
        check_length(len(pixels))
        return np.frombuffer(pixels, dtype, math.prod(shape)).reshape(shape)[index]

    axes = tuple(Axis.labelled(order[place]) for place in slowest_first)
    channels = tuple(Channel(wavelength=f"{value:g}nm") for value in _sensor(header, "lambdaem"))
    na = _sensor(header, "numaperture")
    optics = {"optics.na": f"{na[0]:g}"} if na else {}
    geometry = _geometry(header, order)
    unit = _unit(header)
    yield {"0": Candidate(shape, read, axes, optics, channels, in_parts=not is_zipped, geometry=geometry, unit=unit)}


def header_beside(path: Path) -> Path:
    """The .ics file that describes an .ids file; any other file is its own."""
    if path.suffix.lower() != ".ids":
        return path
    for suffix in (".ics", ".ICS"):
        if path.with_suffix(suffix).is_file():
            return path.with_suffix(suffix)
    raise InputError(f"{path} needs its header, {path.with_suffix('.ics').name}, beside it: copy that too.")
