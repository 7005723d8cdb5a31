"""What the passes share: the way from a field to one plane's columns, and back.

A plane is transformed along x for the window's rows only, transposed, then transformed along y in blocks of LANES
columns. A block fits the first-level cache, and a pass does all its work on one before it moves to the next.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from drapsweep.solver.kernel.layout import Layout
from drapsweep.solver.kernel.machine import LANES
from drapsweep.solver.kernel.tracing import Floats, Index, repeat
from drapsweep.solver.kernel.vectors import ZERO
from drapsweep.solver.kernel.views import Pairs, Points, Reals, transpose, transposed_points


def tiles(count: int) -> Iterator[tuple[Index | int, int]]:
    """The number and the width of each run of LANES in `count`, and of a shorter one at the end."""
    whole, rest = divmod(count, LANES)
    for number in repeat(whole):
        yield number, LANES
    if rest:
        yield whole, rest


@dataclass(frozen=True)
class Block:
    """Its columns in stacks that are laid out as [plane, block, y, lane]."""

    size: int
    plane: Index
    number: Index | int
    width: int

    def _start(self, stack: Floats, plane: Index, floats: int) -> Floats:
        return stack + (plane * self.size + self.number * LANES) * (self.size * floats)

    def reals(self, stack: Floats) -> Reals:
        return Reals(self._start(stack, self.plane, 1), self.width)

    def points(self, stack: Floats) -> Points:
        return Points(self._start(stack, self.plane, 2), self.width)

    def parts(self, stack: Floats) -> tuple[Reals, Reals]:
        """In a stack that has each plane's real part, and then its imaginary one."""
        re = self._start(stack, self.plane * 2, 1)
        return Reals(re, self.width), Reals(re + self.size**2, self.width)


class Work:
    """One pass's use of the scratch space."""

    def __init__(self, layout: Layout, scratch: Floats, factors: Floats, planes: Index) -> None:
        """`factors` is exp(iφ) with M's normalisation: [plane, band, x]."""
        self.layout = layout
        self.planes = planes
        self._factors = Points(factors)
        offsets = layout.offsets
        points = Points(scratch)
        self.line = points + offsets.line
        self._twiddles = (points + offsets.twiddles).start
        self._band = points + offsets.band
        self._field = points + offsets.field
        self._result = points + offsets.result
        self._columns = points + offsets.columns

    def _window_tiles(self, x: Floats, bands: Points) -> Iterator[tuple[Pairs, int, Points]]:
        """Each tile of a field: its first row, its number of rows, and its place among the bands."""
        side = self.layout.side
        for band, rows in tiles(side):
            for tile, width in tiles(side):
                corner = Pairs(x, width) + band * (LANES * side) + tile * LANES
                yield corner, rows, bands + band * side + tile * LANES

    def take(self, x: Floats) -> None:
        """Lay a complex field out in bands."""
        for corner, rows, target in self._window_tiles(x, self._field):
            columns = transposed_points([corner[row * self.layout.side] for row in range(rows)])
            for column in range(corner.width):
                target[column] = columns[column]

    def clear_result(self) -> None:
        for i in repeat(self.layout.bands * self.layout.side):
            self._result[i] = ZERO

    def give(self, x: Floats, factor: float = 1.0) -> None:
        """The reverse of `take`, for a multiple of the result."""
        for corner, rows, source in self._window_tiles(x, self._result):
            values = transposed_points([source[column] for column in range(corner.width)])
            for row in range(rows):
                corner[row * self.layout.side] = values[row] * factor

    def _factors_of(self, plane: Index, band: Index) -> Points:
        return self._factors + (plane * self.layout.bands + band) * self.layout.side

    def band_forward(self, plane: Index, band: Index) -> None:
        """Transform a band of the field into `line`."""
        factors = self._factors_of(plane, band)
        field = self._field + band * self.layout.side
        for x in repeat(self.layout.side):
            self._band[x] = factors[x] * field[x]
        self.layout.fft.forward(self._band.start, self.line.start, self._twiddles)

    def band_inverse(self, plane: Index, band: Index) -> None:
        """Transform `line` back, and add it to a band of the result."""
        self.layout.fft.inverse(self.line.start, self._band.start, self._twiddles)
        factors = self._factors_of(plane, band)
        result = self._result + band * self.layout.side
        for x in repeat(self.layout.side):
            result[x] = result[x].plus_product(self._band[x], factors[x].conjugate())

    def _block(self, number: Index | int) -> Points:
        return self._columns + number * self.layout.block_stride

    def to_columns(self, rows: Points, band: Index) -> None:
        for number, width in tiles(self.layout.size):
            transpose(rows + number * LANES, width, self._block(number) + band * LANES, LANES)

    def from_columns(self, rows: Points, band: Index) -> None:
        for number, width in tiles(self.layout.size):
            transpose(self._block(number) + band * LANES, LANES, rows + number * LANES, width)

    def rows_forward(self, plane: Index) -> None:
        for band in repeat(self.layout.bands):
            self.band_forward(plane, band)
            self.to_columns(self.line, band)

    def rows_inverse(self, plane: Index) -> None:
        for band in repeat(self.layout.bands):
            self.from_columns(self.line, band)
            self.band_inverse(plane, band)

    def blocks(self, plane: Index) -> Iterator[Block]:
        for number, width in tiles(self.layout.size):
            yield Block(self.layout.size, plane, number, width)

    def block_forward(self, block: Block) -> None:
        self.layout.fft.forward(self._block(block.number).start, self.line.start, self._twiddles)

    def block_inverse(self, block: Block) -> None:
        self.layout.fft.inverse(self.line.start, self._block(block.number).start, self._twiddles)

    # The three ways through a stack. Each gives the blocks in turn, and the caller works on `line`.

    def there(self, x: Floats) -> Iterator[Block]:
        """`line` holds the block of Mx."""
        self.take(x)
        for plane in repeat(self.planes):
            self.rows_forward(plane)
            for block in self.blocks(plane):
                self.block_forward(block)
                yield block

    def back(self, out: Floats) -> Iterator[Block]:
        """`out` becomes M* of what the caller leaves in `line`."""
        self.clear_result()
        for plane in repeat(self.planes):
            for block in self.blocks(plane):
                yield block
                self.block_inverse(block)
            self.rows_inverse(plane)
        self.give(out)

    def there_and_back(self, x: Floats, out: Floats, factor: float = 1.0) -> Iterator[Block]:
        """Both, with `out` multiplied by the factor."""
        self.take(x)
        self.clear_result()
        for plane in repeat(self.planes):
            self.rows_forward(plane)
            for block in self.blocks(plane):
                self.block_forward(block)
                yield block
                self.block_inverse(block)
            self.rows_inverse(plane)
        self.give(out, factor)
