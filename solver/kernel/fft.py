"""A radix-4 FFT of LANES lines at once, one line to a lane, for sizes 32, 64, 128 and so on.

The forward transform leaves its output in digit-reversed order and the inverse expects that order, so nothing is
ever reordered. Both twiddle before they add, which fused multiply-adds do in 24 operations instead of 28. Both leave
out the pass on neighbouring points: the caller does it with `finish_forward` and `begin_inverse`, and so has the
values in registers. Neither is normalised.
"""

import numpy as np

from drapsweep.solver.arrays import Array, RealArray
from drapsweep.solver.kernel.compiler import compiled, inlined
from drapsweep.solver.kernel.vectors import Point, Points, add_product, point, splat, times_i

Four = tuple[Point, Point, Point, Point]


def frequencies(size: int) -> Array:
    """The frequency at each place of the forward transform's output. An odd power of two has one radix-2 pass."""
    radices = [4] * ((size.bit_length() - 1) // 2)
    if size.bit_length() % 2 == 0:
        radices.insert(1, 2)
    return np.arange(size).reshape(radices[::-1]).T.ravel()


def twiddle_tables(size: int) -> tuple[RealArray, RealArray]:
    """u, u², u³ at row n + k, for n = 4, 8, …, size / 4 and k < n.

    Forward, for part k of n: u = exp(−2πi f / 4n), f being the part's lowest frequency. Inverse, for point k of a
    quarter of n points: u = exp(2πi k / 4n).
    """
    turns = np.zeros((2, size // 2, 1))
    for n in 2 ** np.arange(2, size.bit_length() - 2):
        turns[:, n : 2 * n, 0] = -frequencies(size)[:: size // n] / (4 * n), np.arange(n) / (4 * n)
    tables = np.exp(2j * np.pi * turns * [1, 2, 3]).astype(np.complex64).view(np.float32)
    return tables[0].ravel(), tables[1].ravel()


@inlined
def zero() -> Point:
    return point(splat(np.float32(0)), splat(np.float32(0)))


@inlined
def _twiddles(table: RealArray, row: int) -> tuple[Point, Point, Point]:
    t = table[np.uint64(6 * row) :]  # unsigned, or Numba tests the index for wrapping round
    return point(splat(t[0]), splat(t[1])), point(splat(t[2]), splat(t[3])), point(splat(t[4]), splat(t[5]))


@inlined
def _plus_and_minus(a: Point, b: Point, u: Point) -> tuple[Point, Point]:
    """a ± u·b."""
    plus = add_product(a, b, u)
    return plus, splat(np.float32(2)) * a - plus


@inlined
def _combine(even: Point, even_gap: Point, odd: Point, odd_gap: Point) -> Four:
    return even + odd, even_gap - times_i(odd_gap), even - odd, even_gap + times_i(odd_gap)


@inlined
def _butterfly(a: Point, b: Point, c: Point, d: Point, u: tuple[Point, Point, Point]) -> Four:
    """The DFT of a, u·b, u²·c and u³·d. Its inverse gives the same values in the order 0, 3, 2, 1."""
    even, even_gap = _plus_and_minus(a, c, u[1])
    odd, odd_gap = _plus_and_minus(b * u[0], d, u[2])
    return _combine(even, even_gap, odd, odd_gap)


@inlined
def finish_forward(line: Points, i: int, size: int, table: RealArray) -> Four:
    """Outputs i to i + 3 of the forward transform."""
    return _butterfly(line[i], line[i + 1], line[i + 2], line[i + 3], _twiddles(table, (size + i) >> 2))


@inlined
def begin_inverse(line: Points, i: int, a: Point, b: Point, c: Point, d: Point) -> None:
    """Take inputs i to i + 3 of the inverse transform."""
    line[i], line[i + 3], line[i + 2], line[i + 1] = _combine(a + c, a - c, b + d, b - d)


@inlined
def _has_radix_two(size: int) -> bool:
    return size & 0x55555555 == 0


@inlined
def _either(part: Points, source: Points, k: int, written: int) -> Point:
    return (part if k < written else source)[k]


@compiled
def forward(source: Points, count: int, line: Points, size: int, table: RealArray) -> None:
    """Transform `count` points, padded with zeros to `size`, into `line`."""
    # Where three of its four inputs are padding, the first pass only copies; the second reads the source instead.
    length = size >> 2
    written = min(count - length, length) if count >= length else length
    for k in range(written):
        a = source[k] if k < count else zero()
        b = source[k + length] if k + length < count else zero()
        values = _combine(a, a, b, b)
        if k + 2 * length < count:
            c, d = source[k + 2 * length], source[k + 3 * length] if k + 3 * length < count else zero()
            values = _combine(a + c, a - c, b + d, b - d)
        line[k], line[k + length], line[k + 2 * length], line[k + 3 * length] = values
    step = length >> (1 if _has_radix_two(size) else 2)
    for index in range(4):
        part, u = line + index * length, _twiddles(table, 4 + index)
        for k in range(step):
            a, b = _either(part, source, k, written), _either(part, source, k + step, written)
            if _has_radix_two(size):
                part[k], part[k + step] = _plus_and_minus(a, b, u[1])
            else:
                c, d = _either(part, source, k + 2 * step, written), _either(part, source, k + 3 * step, written)
                part[k], part[k + step], part[k + 2 * step], part[k + 3 * step] = _butterfly(a, b, c, d, u)
    parts = 8 if _has_radix_two(size) else 16
    while step > 4:
        step >>= 2
        for index in range(parts):
            part, u = line + index * 4 * step, _twiddles(table, parts + index)
            for k in range(step):
                values = _butterfly(part[k], part[k + step], part[k + 2 * step], part[k + 3 * step], u)
                part[k], part[k + step], part[k + 2 * step], part[k + 3 * step] = values
        parts <<= 2


@compiled
def inverse(line: Points, size: int, target: Points, count: int, table: RealArray) -> None:
    """The adjoint of `forward`: only the first `count` points are worked out. It overwrites `line`."""
    step, parts = 4, size >> 4
    while parts >= 4:
        for k in range(step):
            u = _twiddles(table, step + k)
            for index in range(parts):
                part = line + (index * 4 * step + k)
                values = _butterfly(part[0], part[step], part[2 * step], part[3 * step], u)
                part[0], part[3 * step], part[2 * step], part[step] = values
        step, parts = step << 2, parts >> 2
    if _has_radix_two(size):
        for k in range(step):
            u = _twiddles(table, step + k)
            for index in range(4):
                part = line + (index * 2 * step + k)
                part[0], part[step] = _plus_and_minus(part[0], part[step], u[1])
        step <<= 1
    for k in range(min(step, count)):
        u = _twiddles(table, step + k)
        values = _butterfly(line[k], line[k + step], line[k + 2 * step], line[k + 3 * step], u)
        target[k] = values[0]
        if k + step < count:
            target[k + step] = values[3]
            if k + 2 * step < count:
                target[k + 2 * step] = values[2]
                if k + 3 * step < count:
                    target[k + 3 * step] = values[1]
