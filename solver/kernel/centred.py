"""These passes apply M, M* and P_B to stacks as users see them: complex, centred and indexed [plane, y, x].

M is the propagator from a pupil field to the image planes, and M* is its adjoint. P_B(y) = modulus · y / |y|. The
kernel's own FFT gives a stack K that differs from Mx in two ways: its pixels are in digit-reversed order, and its
origin in the pupil is the corner of the window instead of the optical axis. These passes undo both:

    (Mx)[plane, p_i, p_j] = t_i · t_j · K[plane, i, j].

`forward` and `adjoint` share these arguments:

- `pixel_indices` holds p_i, the pixel at each position i of a transformed line, as 32-bit integers.
- `phase_factors` holds t_i, the phase factor at each position, as complex64.
- `row` is scratch space for one line in the order of the pixels.

The functions write compiled code, and do not compute anything themselves: see `tracing`.
"""

from collections.abc import Iterator

from drapsweep.solver.kernel.machine import LANES
from drapsweep.solver.kernel.passes import project_on_modulus
from drapsweep.solver.kernel.planes import ColumnBlock, PlanePass, tiles
from drapsweep.solver.kernel.tracing import FloatPointer, TracedInt, repeat
from drapsweep.solver.kernel.vectors import ComplexVector
from drapsweep.solver.kernel.views import InterleavedComplex, RealView, SplitComplex


def _line_positions(
    plane_pass: PlanePass, pixel_indices: FloatPointer, phase_factors: FloatPointer
) -> Iterator[tuple[TracedInt, TracedInt, ComplexVector]]:
    """Loop over the positions i of a transformed line, and yield i, its pixel p_i and its phase factor t_i."""
    for i in repeat(plane_pass.layout.size):
        yield i, (pixel_indices + i).load_int32(), ComplexVector.splat(phase_factors + i * 2)


def _first_row(block: ColumnBlock, y: FloatPointer) -> InterleavedComplex:
    """Return a view of the stack `y` that starts at the block's columns, in row 0 of the block's plane."""
    return InterleavedComplex(y, block.width) + block.plane * block.size**2 + block.number * LANES


def forward(
    plane_pass: PlanePass,
    pixel_indices: FloatPointer,
    phase_factors: FloatPointer,
    row: FloatPointer,
    x: FloatPointer,
    y: FloatPointer,
) -> None:
    """Write the pass that computes y = Mx."""
    plane_pass.load_field(x)
    for plane in repeat(plane_pass.planes):
        for band in repeat(plane_pass.layout.bands):
            plane_pass.band_forward(plane, band)
            # Put the pixels of each row in order before the transpose, so that a block holds neighbouring columns.
            for i, pixel, phase_factor in _line_positions(plane_pass, pixel_indices, phase_factors):
                SplitComplex(row)[pixel] = plane_pass.line[i] * phase_factor
            plane_pass.transpose_to_columns(SplitComplex(row), band)
        for block in plane_pass.blocks(plane):
            plane_pass.block_forward(block)
            columns = _first_row(block, y)
            for i, pixel, phase_factor in _line_positions(plane_pass, pixel_indices, phase_factors):
                columns[pixel * block.size] = plane_pass.line[i] * phase_factor


def adjoint(
    plane_pass: PlanePass,
    pixel_indices: FloatPointer,
    phase_factors: FloatPointer,
    row: FloatPointer,
    y: FloatPointer,
    x: FloatPointer,
) -> None:
    """Write the pass that computes x = M*y."""
    plane_pass.clear_result()
    for plane in repeat(plane_pass.planes):
        for block in plane_pass.blocks(plane):
            columns = _first_row(block, y)
            for i, pixel, phase_factor in _line_positions(plane_pass, pixel_indices, phase_factors):
                plane_pass.line[i] = columns[pixel * block.size] * phase_factor.conjugate()
            plane_pass.block_inverse(block)
        for band in repeat(plane_pass.layout.bands):
            plane_pass.transpose_from_columns(SplitComplex(row), band)
            for i, pixel, phase_factor in _line_positions(plane_pass, pixel_indices, phase_factors):
                plane_pass.line[i] = SplitComplex(row)[pixel] * phase_factor.conjugate()
            plane_pass.band_inverse(plane, band)
    plane_pass.store_result(x)


def project(length: int, rows: TracedInt, y: FloatPointer, modulus: FloatPointer, out: FloatPointer) -> None:
    """Write the pass that computes out = P_B(y), for arrays of `rows` rows of `length` pixels."""
    for row in repeat(rows):
        for tile, width in tiles(length):
            i = row * length + tile * LANES
            InterleavedComplex(out, width)[i] = project_on_modulus(
                InterleavedComplex(y, width)[i], RealView(modulus + i, width)[0]
            )
