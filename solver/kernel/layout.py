"""This module defines the sizes that a pass is compiled for, and how the pass divides its scratch space.

The pupil field is given on a square *window*, and its images have N × N pixels. A SIMD vector has LANES lanes, and the
FFT transforms one line in each lane. Lines are therefore grouped:

- A *band* is LANES rows of the window, so there are ⌈side / LANES⌉ bands.
- A *block* is LANES columns of an image, so there are ⌈N / LANES⌉ blocks.

The last band and the last block may have fewer lines.
"""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from drapsweep.solver.kernel.fft import FFT
from drapsweep.solver.kernel.machine import LANES


class ScratchOffsets(NamedTuple):
    """The start of each region of the scratch array, counted in vectors of LANES complex numbers."""

    line: int  # the lines that are being transformed
    twiddles: int  # the FFT's table of twiddle factors
    band: int  # one band of the field, multiplied by one plane's diversity factors
    field: int  # the input field, indexed [band, x]
    result: int  # the output field, indexed [band, x]
    columns: int  # one plane between its transforms along x and along y, indexed [block, y]
    end: int  # the length of the whole array


@dataclass(frozen=True)
class KernelLayout:
    """The image size and the window size that a pass is compiled for, with the sizes that follow from them."""

    size: int  # N, the side of an image in pixels
    side: int  # the side of the window in pixels

    @cached_property
    def fft(self) -> FFT:
        return FFT(self.size, self.side)

    @property
    def bands(self) -> int:
        return math.ceil(self.side / LANES)

    @property
    def blocks(self) -> int:
        return math.ceil(self.size / LANES)

    @property
    def block_stride(self) -> int:
        """The distance between blocks in the `columns` region, in vectors.

        The stride is odd, so that the blocks do not compete for the same cache sets.
        """
        return self.bands * LANES + 1

    @cached_property
    def offsets(self) -> ScratchOffsets:
        window = self.bands * self.side
        # These are in the order of `ScratchOffsets`. The N − 1 twiddle factors fit in ⌈N / LANES⌉ vectors.
        lengths = self.size, self.blocks, self.side, window, window, self.blocks * self.block_stride
        return ScratchOffsets(*itertools.accumulate(lengths, initial=0))
