"""The sizes that a pass is compiled for, and where its tables and its scratch space lie."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from drapsweep.solver.kernel.fft import FFT
from drapsweep.solver.kernel.machine import LANES


class Offsets(NamedTuple):
    """In one array of scratch space, counted in points of LANES complex numbers."""

    line: int  # the transform under way
    twiddles: int
    band: int  # one band of the window, times a plane's factors
    field: int  # the input: [band, x]
    result: int  # the output: [band, x]
    columns: int  # one plane between its two transforms: [block, y]
    end: int


@dataclass(frozen=True)
class Layout:
    """A band is LANES rows of the window, one to a lane; a block is LANES columns of an image, likewise.

    The last of either may have fewer.
    """

    size: int
    side: int  # of the window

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
        """It is odd, which keeps the blocks out of each other's cache sets."""
        return self.bands * LANES + 1

    @cached_property
    def offsets(self) -> Offsets:
        window = self.bands * self.side
        lengths = self.size, self.blocks, self.side, window, window, self.blocks * self.block_stride
        return Offsets(*itertools.accumulate(lengths, initial=0))
