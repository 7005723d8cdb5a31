"""This module writes the two-dimensional transform of each plane, which the passes share.

For a pupil field x on a square window, plane d of the kernel's stack is

    K_d[f, g] = Σ_(a, b) x[a, b] · exp(iφ_d[a, b]) / (N√m) · exp(−2πi (fa + gb) / N),

where a and b count the window's rows and columns from its corner, φ_d is the diversity phase, and there are m planes of
N × N pixels. The frequencies f and g are stored in the FFT's digit-reversed order. Apart from that order and a fixed
phase factor in each pixel (see `centred`), K is Mx, the propagated field, and the docstrings here call it so.

A plane is transformed in three steps. Each SIMD vector holds one value from each of LANES lines.

1. Only the window's rows are transformed along x, in *bands* of LANES rows. All other rows are 0.
2. The result is transposed.
3. The columns are transformed along y, in *blocks* of LANES columns.

A block takes 8 · N · LANES bytes, so at the usual sizes it fits in the first-level cache. A *pass*, which is one
compiled function, does all its work on one block before it moves to the next. The adjoint M* takes the same steps in
reverse, and sums over the planes. The code here writes compiled code, and computes nothing itself: see `tracing`.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from drapsweep.solver.kernel.layout import KernelLayout
from drapsweep.solver.kernel.machine import LANES
from drapsweep.solver.kernel.tracing import FloatPointer, TracedInt, repeat
from drapsweep.solver.kernel.vectors import COMPLEX_ZERO
from drapsweep.solver.kernel.views import InterleavedComplex, RealView, SplitComplex, transpose, transpose_complex


def tiles(count: int) -> Iterator[tuple[TracedInt | int, int]]:
    """Split `count` items into tiles of LANES, and yield the index and the width of each. The last may be narrower."""
    whole, remainder = divmod(count, LANES)
    for number in repeat(whole):
        yield number, LANES
    if remainder:
        yield whole, remainder


@dataclass(frozen=True)
class ColumnBlock:
    """One block of up to LANES columns of a plane, which can locate its pixels in a stack.

    The stacks are indexed [plane, block, y, lane]. The views that the methods return are indexed by y.
    """

    size: int  # N, the side of an image in pixels
    plane: TracedInt
    number: TracedInt | int  # the index of the block in its plane
    width: int  # the number of columns

    def _start(self, stack: FloatPointer, plane: TracedInt, floats: int) -> FloatPointer:
        """Return a pointer to the block's first value, in a stack that has `floats` float32 values for each pixel."""
        return stack + (plane * self.size + self.number * LANES) * (self.size * floats)

    def real_view(self, stack: FloatPointer) -> RealView:
        """Return the block's view of a real stack."""
        return RealView(self._start(stack, self.plane, 1), self.width)

    def complex_view(self, stack: FloatPointer) -> SplitComplex:
        """Return the block's view of a complex stack in which each vector has its real and imaginary parts together."""
        return SplitComplex(self._start(stack, self.plane, 2), self.width)

    def part_views(self, stack: FloatPointer) -> tuple[RealView, RealView]:
        """Return the block's real and imaginary views of a stack that keeps those parts of each plane separate."""
        re = self._start(stack, self.plane * 2, 1)
        return RealView(re, self.width), RealView(re + self.size**2, self.width)


class PlanePass:
    """The steps from which a pass over all the planes is built, and the scratch space that they work in.

    Most passes loop over `forward_blocks`, `adjoint_blocks` or `round_trip_blocks`. In the loop's body they work on
    `line`, which holds the columns of the current block and is indexed by y.
    """

    def __init__(self, layout: KernelLayout, scratch: FloatPointer, factors: FloatPointer, planes: TracedInt) -> None:
        """Divide up the scratch space. `factors` holds exp(iφ) / (N√m), indexed [plane, band, x]."""
        self.layout = layout
        self.planes = planes
        self._factors = SplitComplex(factors)
        offsets = layout.offsets
        points = SplitComplex(scratch)
        self.line = points + offsets.line
        self._twiddles = (points + offsets.twiddles).start
        self._band = points + offsets.band
        self._field = points + offsets.field
        self._result = points + offsets.result
        self._columns = points + offsets.columns

    def _window_tiles(
        self, x: FloatPointer, bands: SplitComplex
    ) -> Iterator[tuple[InterleavedComplex, int, SplitComplex]]:
        """Loop over the tiles of the field `x`, which are squares of up to LANES × LANES pixels.

        For each tile, yield a view of its first row, its number of rows, and a view of its position in `bands`.
        """
        side = self.layout.side
        for band, rows in tiles(side):
            for tile, width in tiles(side):
                corner = InterleavedComplex(x, width) + band * (LANES * side) + tile * LANES
                yield corner, rows, bands + band * side + tile * LANES

    def load_field(self, x: FloatPointer) -> None:
        """Copy the complex64 field `x` into the scratch space, rearranged in bands."""
        for corner, rows, target in self._window_tiles(x, self._field):
            columns = transpose_complex([corner[row * self.layout.side] for row in range(rows)])
            for column in range(corner.width):
                target[column] = columns[column]

    def clear_result(self) -> None:
        for i in repeat(self.layout.bands * self.layout.side):
            self._result[i] = COMPLEX_ZERO

    def store_result(self, x: FloatPointer, factor: float = 1.0) -> None:
        """Copy `factor` times the result out of the scratch space, into the complex64 field `x`."""
        for corner, rows, source in self._window_tiles(x, self._result):
            values = transpose_complex([source[column] for column in range(corner.width)])
            for row in range(rows):
                corner[row * self.layout.side] = values[row] * factor

    def _band_factors(self, plane: TracedInt, band: TracedInt) -> SplitComplex:
        return self._factors + (plane * self.layout.bands + band) * self.layout.side

    def band_forward(self, plane: TracedInt, band: TracedInt) -> None:
        """Multiply a band of the field by the plane's factors, and transform it along x into `line`."""
        factors = self._band_factors(plane, band)
        field = self._field + band * self.layout.side
        for x in repeat(self.layout.side):
            self._band[x] = factors[x] * field[x]
        self.layout.fft.forward(self._band.start, self.line.start, self._twiddles)

    def band_inverse(self, plane: TracedInt, band: TracedInt) -> None:
        """Transform `line` back along x, multiply it by the conjugate factors, and add it to a band of the result."""
        self.layout.fft.inverse(self.line.start, self._band.start, self._twiddles)
        factors = self._band_factors(plane, band)
        result = self._result + band * self.layout.side
        for x in repeat(self.layout.side):
            result[x] = result[x].plus_product(self._band[x], factors[x].conjugate())

    def _block(self, number: TracedInt | int) -> SplitComplex:
        return self._columns + number * self.layout.block_stride

    def transpose_to_columns(self, rows: SplitComplex, band: TracedInt) -> None:
        """Transpose the transformed `rows` of one band into the blocks of columns."""
        for number, width in tiles(self.layout.size):
            transpose(rows + number * LANES, width, self._block(number) + band * LANES, LANES)

    def transpose_from_columns(self, rows: SplitComplex, band: TracedInt) -> None:
        """Transpose the rows of one band out of the blocks of columns, into `rows`."""
        for number, width in tiles(self.layout.size):
            transpose(self._block(number) + band * LANES, LANES, rows + number * LANES, width)

    def rows_forward(self, plane: TracedInt) -> None:
        """Transform every band of a plane along x, and leave the result in the blocks of columns."""
        for band in repeat(self.layout.bands):
            self.band_forward(plane, band)
            self.transpose_to_columns(self.line, band)

    def rows_inverse(self, plane: TracedInt) -> None:
        """Transform every band of a plane back from the blocks of columns, and add it to the result."""
        for band in repeat(self.layout.bands):
            self.transpose_from_columns(self.line, band)
            self.band_inverse(plane, band)

    def blocks(self, plane: TracedInt) -> Iterator[ColumnBlock]:
        for number, width in tiles(self.layout.size):
            yield ColumnBlock(self.layout.size, plane, number, width)

    def block_forward(self, block: ColumnBlock) -> None:
        """Transform a block along y into `line`."""
        self.layout.fft.forward(self._block(block.number).start, self.line.start, self._twiddles)

    def block_inverse(self, block: ColumnBlock) -> None:
        """Transform `line` back along y into a block."""
        self.layout.fft.inverse(self.line.start, self._block(block.number).start, self._twiddles)

    # These are the three ways to loop over a stack. Each yields the blocks in turn, and the caller works on `line`.

    def forward_blocks(self, x: FloatPointer) -> Iterator[ColumnBlock]:
        """Yield each block while `line` holds that block of Mx."""
        self.load_field(x)
        for plane in repeat(self.planes):
            self.rows_forward(plane)
            for block in self.blocks(plane):
                self.block_forward(block)
                yield block

    def adjoint_blocks(self, out: FloatPointer) -> Iterator[ColumnBlock]:
        """Yield each block for the caller to fill `line`. At the end, store M* of that stack in `out`."""
        self.clear_result()
        for plane in repeat(self.planes):
            for block in self.blocks(plane):
                yield block
                self.block_inverse(block)
            self.rows_inverse(plane)
        self.store_result(out)

    def round_trip_blocks(self, x: FloatPointer, out: FloatPointer, factor: float = 1.0) -> Iterator[ColumnBlock]:
        """Yield each block while `line` holds that block of Mx, which the caller may change.

        At the end, store `factor` times M* of the changed stack in `out`.
        """
        self.load_field(x)
        self.clear_result()
        for plane in repeat(self.planes):
            self.rows_forward(plane)
            for block in self.blocks(plane):
                self.block_forward(block)
                yield block
                self.block_inverse(block)
            self.rows_inverse(plane)
        self.store_result(out, factor)
