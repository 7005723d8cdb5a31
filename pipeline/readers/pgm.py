"""The reader for Netpbm's PGM and PPM files, binary or text, with one image or several in a row.

Pillow is not used, because it reads only the first image, and stretches the values to 8 or 16 bits, which alters a
camera's counts.
"""

import contextlib
import math
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from drapsweep.pipeline.readers.file_arrays import AxisKind, FileArray, FileArrays, stack_arrays
from drapsweep.solver.arrays import Array

SIGNATURE = re.compile(rb"P[2356][\s#]")
_COMMENT = rb"#[^\r\n]*+"
_NUMBER = rb"(?:\s|" + _COMMENT + rb")++(\d+)"
# A header such as "P5 64 48 4095" has the kind, the width, the height and the value of white. Kinds 2 and 3 are text,
# and 5 and 6 are binary. Kinds 3 and 6 have colours.
_HEADER = re.compile(rb"\s*P([2356])" + 3 * _NUMBER + rb"(?:" + _COMMENT + rb")?\s")


def _read_image(content: bytes, start: int) -> tuple[Array, int]:
    """Return the image whose header begins at the byte offset `start`, and the offset at which the image ends."""
    header = _HEADER.match(content, start)
    if header is None:
        raise ValueError(f"there is no image header at byte {start:,}")
    kind, width, height, white = map(int, header.groups())
    shape = (height, width, 3) if kind in (3, 6) else (height, width)
    dtype = np.dtype("u1" if white < 256 else ">u2")
    begin = header.end()
    if kind in (2, 3):
        text = re.compile(rb"(?:[^P#]++|" + _COMMENT + rb")*+").match(content, begin)  # up to the P of the next header
        assert text is not None
        return np.array(re.sub(_COMMENT, b"", text[0]).split()).astype(dtype).reshape(shape), text.end()
    size = math.prod(shape) * dtype.itemsize
    if content[begin - 1 : begin + 1] == b"\r\n" and len(content) == begin + size + 1:
        begin += 1  # the header was written with Windows' line ends
    return np.frombuffer(content, dtype, math.prod(shape), begin).reshape(shape), begin + size


@contextlib.contextmanager
def open_pgm(path: Path) -> Iterator[FileArrays]:
    """Yield all the images in a PGM or PPM file as one array, under the name "0"."""
    content = path.read_bytes()
    last = len(content.rstrip())
    images = []
    end = 0
    while end < last:
        values, end = _read_image(content, end)
        axes = (AxisKind.Y, AxisKind.X, AxisKind.COLOUR)[: values.ndim]
        images.append(FileArray(values.shape, values.__getitem__, axes, blend_colours=True))
    yield {"0": stack_arrays(images)}
