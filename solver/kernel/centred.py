"""M, M* and P_B on stacks as users see them: complex, centred and [plane, y, x].

Along either axis, the kernel's output differs from M's in two ways. `pixels` has the pixel of each place in a line,
as 32-bit integers. `turns` has the phase factor there, as pairs: the kernel puts the axis at the window's corner.
`row` is scratch space for a line in the pixels' order.
"""

from collections.abc import Iterator

from drapsweep.solver.kernel.machine import LANES
from drapsweep.solver.kernel.passes import onto_modulus
from drapsweep.solver.kernel.planes import Block, Work, tiles
from drapsweep.solver.kernel.tracing import Floats, Index, repeat
from drapsweep.solver.kernel.vectors import Point
from drapsweep.solver.kernel.views import Pairs, Points, Reals


def _places(work: Work, pixels: Floats, turns: Floats) -> Iterator[tuple[Index, Index, Point]]:
    """Each place in a line, with its pixel and its turn."""
    for i in repeat(work.layout.size):
        yield i, (pixels + i).integer(), Point.splat(turns + i * 2)


def _first_row(block: Block, y: Floats) -> Pairs:
    return Pairs(y, block.width) + block.plane * block.size**2 + block.number * LANES


def forward(work: Work, pixels: Floats, turns: Floats, row: Floats, x: Floats, y: Floats) -> None:
    """y = Mx."""
    work.take(x)
    for plane in repeat(work.planes):
        for band in repeat(work.layout.bands):
            work.band_forward(plane, band)
            for i, pixel, turn in _places(work, pixels, turns):
                Points(row)[pixel] = work.line[i] * turn
            work.to_columns(Points(row), band)
        for block in work.blocks(plane):
            work.block_forward(block)
            columns = _first_row(block, y)
            for i, pixel, turn in _places(work, pixels, turns):
                columns[pixel * block.size] = work.line[i] * turn


def adjoint(work: Work, pixels: Floats, turns: Floats, row: Floats, y: Floats, x: Floats) -> None:
    """x = M*y."""
    work.clear_result()
    for plane in repeat(work.planes):
        for block in work.blocks(plane):
            columns = _first_row(block, y)
            for i, pixel, turn in _places(work, pixels, turns):
                work.line[i] = columns[pixel * block.size] * turn.conjugate()
            work.block_inverse(block)
        for band in repeat(work.layout.bands):
            work.from_columns(Points(row), band)
            for i, pixel, turn in _places(work, pixels, turns):
                work.line[i] = Points(row)[pixel] * turn.conjugate()
            work.band_inverse(plane, band)
    work.give(x)


def project(length: int, rows: Index, y: Floats, modulus: Floats, out: Floats) -> None:
    """out = P_B(y), for so many rows of that length."""
    for row in repeat(rows):
        for tile, width in tiles(length):
            i = row * length + tile * LANES
            Pairs(out, width)[i] = onto_modulus(Pairs(y, width)[i], Reals(modulus + i, width)[0])
