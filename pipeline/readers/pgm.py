"""Netpbm's PGM and PPM, in binary or as text, with one image or several in a row.

Pillow would stretch the values to 8 or 16 bits, which alters a camera's counts, and reads only the first image.
"""

import contextlib
import math
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from drapsweep.pipeline.readers.candidates import Axis, Candidate, Candidates, stacked
from drapsweep.solver.arrays import Array

SIGNATURE = re.compile(rb"P[2356][\s#]")
_COMMENT = rb"#[^\r\n]*+"
_NUMBER = rb"(?:\s|" + _COMMENT + rb")++(\d+)"
_HEADER = re.compile(rb"\s*P([2356])" + 3 * _NUMBER + rb"(?:" + _COMMENT + rb")?\s")


def _read_image(content: bytes, start: int) -> tuple[Array, int]:
    """Return the image that begins there, and where it ends."""
    header = _HEADER.match(content, start)
    if header is None:
        raise ValueError(f"no header is at byte {start:,}")
    kind, width, height, white = map(int, header.groups())
    shape = (height, width, 3) if kind in (3, 6) else (height, width)
    dtype = np.dtype("u1" if white < 256 else ">u2")
    begin = header.end()
    if kind in (2, 3):
        text = re.compile(rb"(?:[^P#]++|" + _COMMENT + rb")*+").match(content, begin)
        assert text is not None
        return np.array(re.sub(_COMMENT, b"", text[0]).split()).astype(dtype).reshape(shape), text.end()
    size = math.prod(shape) * dtype.itemsize
    if content[begin - 1 : begin + 1] == b"\r\n" and len(content) == begin + size + 1:
        begin += 1  # the header was written with Windows' line ends
    return np.frombuffer(content, dtype, math.prod(shape), begin).reshape(shape), begin + size


@contextlib.contextmanager
def open_pgm(path: Path) -> Iterator[Candidates]:
    content = path.read_bytes()
    last = len(content.rstrip())
    images = []
    end = 0
    while end < last:
        values, end = _read_image(content, end)
        axes = (Axis.Y, Axis.X, Axis.COLOUR)[: values.ndim]
        images.append(Candidate(values.shape, values.__getitem__, axes, blends=True))
    yield {"0": stacked(images)}
