"""M and M* on whole stacks, alone and fused with P_B.

A plane is transformed along x for the window's rows only, transposed, then transformed along y in blocks of LANES
columns. A block fits the first-level cache, and `project` does all its work on one before it moves to the next.
"""

from typing import NamedTuple

import numpy as np

from drapsweep.solver.arrays import ComplexArray, RealArray
from drapsweep.solver.kernel import fft
from drapsweep.solver.kernel.compiler import LANES, compiled, entry_point, inlined
from drapsweep.solver.kernel.vectors import (
    Point,
    Points,
    Real,
    Reals,
    add_product,
    conjugate,
    imaginary_part,
    point,
    points,
    power,
    real_part,
    reals,
    reciprocal_sqrt,
    splat,
    sqrt,
    total,
    transpose,
)

# Added to Re y so that y = 0 gets phase 0. Its square is still a normal float32.
_NUDGE = np.float32(1e-18)


class Workspace(NamedTuple):
    """Tables and scratch space, all flat float32. A band is LANES rows of the window, one row to a lane."""

    planes: int
    size: int
    side: int  # of the window
    bands: int
    forward_twiddles: RealArray
    inverse_twiddles: RealArray
    factors: RealArray  # exp(iφ) with M's normalisation: [plane, band, x]
    field: RealArray  # the input: [band, x]
    result: RealArray  # the output: [band, x]
    band: RealArray  # [x]
    line: RealArray  # the transform under way: [size]
    columns: RealArray  # one plane between its two transforms: [block, y]


@compiled
def _take(x: ComplexArray, work: Workspace) -> None:
    field, result = work.field, work.result
    for row in range(work.side):
        at = 2 * LANES * work.side * (row // LANES) + row % LANES
        for column in range(work.side):
            place, value = np.uint64(at + 2 * LANES * column), x[np.uint64(row), np.uint64(column)]
            field[place], field[place + np.uint64(LANES)] = value.real, value.imag
    for i in range(work.bands * work.side):
        points(result)[i] = fft.zero()


@compiled
def _give(work: Workspace, x: ComplexArray) -> None:
    result = work.result
    for row in range(work.side):
        at = 2 * LANES * work.side * (row // LANES) + row % LANES
        for column in range(work.side):
            place = np.uint64(at + 2 * LANES * column)
            x[np.uint64(row), np.uint64(column)] = complex(result[place], result[place + np.uint64(LANES)])


@inlined
def _block(work: Workspace, index: int) -> Points:
    # The odd stride keeps the blocks out of each other's cache sets.
    return points(work.columns) + index * (work.bands * LANES + 1)


@inlined
def _finish(work: Workspace, i: int) -> fft.Four:
    return fft.finish_forward(points(work.line), i, work.size, work.forward_twiddles)


@compiled
def _rows_forward(work: Workspace, plane: int) -> None:
    line, band = points(work.line), points(work.band)
    for index in range(work.bands):
        factors = points(work.factors) + (plane * work.bands + index) * work.side
        field = points(work.field) + index * work.side
        for x in range(work.side):
            band[x] = factors[x] * field[x]
        fft.forward(band, work.side, line, work.size, work.forward_twiddles)
        for block in range(work.size // LANES):
            for j in range(0, LANES, 4):
                i = block * LANES + j
                line[i], line[i + 1], line[i + 2], line[i + 3] = _finish(work, i)
            transpose(line + block * LANES, _block(work, block) + index * LANES)


@compiled
def _rows_inverse(work: Workspace, plane: int) -> None:
    line, band = points(work.line), points(work.band)
    for index in range(work.bands):
        for block in range(work.size // LANES):
            tile = line + block * LANES
            transpose(_block(work, block) + index * LANES, tile)
            for i in range(0, LANES, 4):
                fft.begin_inverse(tile, i, tile[i], tile[i + 1], tile[i + 2], tile[i + 3])
        fft.inverse(line, work.size, band, work.side, work.inverse_twiddles)
        factors = points(work.factors) + (plane * work.bands + index) * work.side
        result = points(work.result) + index * work.side
        for x in range(work.side):
            result[x] = add_product(result[x], band[x], conjugate(factors[x]))


@inlined
def _nudged(y: Point) -> Point:
    return y + point(splat(_NUDGE), splat(np.float32(-0.0)))


@inlined
def _project(p: Point, modulus: Real, misfit: Real) -> tuple[Point, Real]:
    """P_B(p), and the misfit with (|p| − modulus)² added."""
    p = _nudged(p)
    inverse = reciprocal_sqrt(power(p))
    gap = power(p) * inverse - modulus
    return modulus * inverse * p, misfit + gap * gap


@inlined
def _relax(p: Point, modulus: Real, misfit: Real, carried: Points, weights: tuple[Real, ...]) -> tuple[Point, Real]:
    """The same for y = αp + w, updating w. P_B(y) = gain · y, so the update needs few products."""
    alpha, c, d, g = weights
    y = _nudged(alpha * p + carried[0])
    gain = modulus * reciprocal_sqrt(power(y))
    carried[0] = (c * gain + d) * y + g * p
    gap = sqrt(power(p)) - modulus
    return gain * y, misfit + gap * gap


@entry_point
def project(
    work: Workspace, x: ComplexArray, modulus: RealArray, carried: RealArray, weights: RealArray, out: ComplexArray
) -> float:
    """With p = Mx and y = αp + w: set w to c·P_B(y) + d·y + g·p and `out` to M* P_B(y); return ‖|p| − modulus‖².

    `weights` is (α, c, d, g) and `carried` is w. An empty `carried` means y = p, as in AP, and saves its traffic.
    """
    line, size = points(work.line), work.size
    splats = splat(weights[0]), splat(weights[1]), splat(weights[2]), splat(weights[3])
    squares = 0.0
    _take(x, work)
    for plane in range(work.planes):
        _rows_forward(work, plane)
        for block in range(size // LANES):
            fft.forward(_block(work, block), work.side, line, size, work.forward_twiddles)
            start = (plane * (size // LANES) + block) * size
            r, w, misfit = reals(modulus) + start, points(carried) + start, splat(np.float32(0))
            for i in range(0, size, 4):
                a, b, c, d = _finish(work, i)
                if carried.size:
                    a, misfit = _relax(a, r[i], misfit, w + i, splats)
                    b, misfit = _relax(b, r[i + 1], misfit, w + (i + 1), splats)
                    c, misfit = _relax(c, r[i + 2], misfit, w + (i + 2), splats)
                    d, misfit = _relax(d, r[i + 3], misfit, w + (i + 3), splats)
                else:
                    a, misfit = _project(a, r[i], misfit)
                    b, misfit = _project(b, r[i + 1], misfit)
                    c, misfit = _project(c, r[i + 2], misfit)
                    d, misfit = _project(d, r[i + 3], misfit)
                fft.begin_inverse(line, i, a, b, c, d)
            squares += total(misfit)
            fft.inverse(line, size, _block(work, block), work.side, work.inverse_twiddles)
        _rows_inverse(work, plane)
    _give(work, out)
    return squares


@inlined
def _planar(work: Workspace, y: RealArray, plane: int, block: int) -> tuple[Reals, Reals]:
    """A block's real and imaginary parts in a stack laid out as [plane, part, block, y]."""
    blocks = work.size // LANES
    re = reals(y) + (2 * plane * blocks + block) * work.size
    return re, re + blocks * work.size


@entry_point
def forward(work: Workspace, x: ComplexArray, y: RealArray) -> None:
    """y = Mx."""
    line, size = points(work.line), work.size
    _take(x, work)
    for plane in range(work.planes):
        _rows_forward(work, plane)
        for block in range(size // LANES):
            fft.forward(_block(work, block), work.side, line, size, work.forward_twiddles)
            re, im = _planar(work, y, plane, block)
            for i in range(0, size, 4):
                values = _finish(work, i)
                for j in range(4):
                    re[i + j], im[i + j] = real_part(values[j]), imaginary_part(values[j])


@entry_point
def adjoint(work: Workspace, y: RealArray, x: ComplexArray) -> None:
    """x = M*y."""
    line, size = points(work.line), work.size
    for i in range(work.bands * work.side):
        points(work.result)[i] = fft.zero()
    for plane in range(work.planes):
        for block in range(size // LANES):
            re, im = _planar(work, y, plane, block)
            for i in range(0, size, 4):
                a, b = point(re[i], im[i]), point(re[i + 1], im[i + 1])
                fft.begin_inverse(line, i, a, b, point(re[i + 2], im[i + 2]), point(re[i + 3], im[i + 3]))
            fft.inverse(line, size, _block(work, block), work.side, work.inverse_twiddles)
        _rows_inverse(work, plane)
    _give(work, x)
