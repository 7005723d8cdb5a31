"""The discrete Fourier transform of a few points, written out in full."""

import cmath
import functools
import operator
from collections.abc import Callable, Iterator

from drapsweep.solver.kernel.vectors import Point

Input = Callable[[int], Point]
Outputs = Iterator[tuple[int, Point]]  # each with its frequency

_QUARTER_TURNS = (1, 1j, -1, -1j)


def _root(k: int, n: int) -> complex:
    """exp(2πi k / n), exactly where it lies on an axis, so that a product with it is free."""
    quarters, rest = divmod(4 * k, n)
    if rest:
        return cmath.exp(2j * cmath.pi * k / n)
    return _QUARTER_TURNS[quarters % 4]


def _of_odd_prime(x: list[Point], sign: int) -> Outputs:
    """Inputs j and n − j share a cosine and a sine, and so do outputs k and n − k."""
    n = len(x)
    half = range(1, (n + 1) // 2)
    sums = {j: x[j] + x[n - j] for j in half}
    gaps = {j: x[j] - x[n - j] for j in half}
    yield 0, sum(sums.values(), x[0])
    for k in half:
        even = sum((sums[j] * _root(j * k, n).real for j in half), x[0])
        odd = functools.reduce(operator.add, (gaps[j] * (1j * sign * _root(j * k, n).imag) for j in half))
        yield k, even + odd
        yield n - k, even - odd


def _first_factor(n: int) -> int:
    if n > 4 and n % 4 == 0:
        return 4
    return next(factor for factor in range(2, n + 1) if n % factor == 0)


def _strided(x: Input, first: int, step: int) -> Input:
    return lambda i: x(first + i * step)


def dft(n: int, x: Input, sign: int) -> Outputs:
    """X_k = Σ x_j · exp(sign · 2πi jk / n), by Cooley and Tukey.

    Each input is asked for, and each output given, as late and as early as can be, which spares registers. All inputs
    are taken before the first output.
    """
    outer = _first_factor(n)
    if n == 2:
        a, b = map(x, range(2))
        yield from enumerate((a + b, a - b))
    elif outer == n:
        yield from _of_odd_prime(list(map(x, range(n))), sign)
    else:
        inner = n // outer
        parts = [dict(dft(inner, _strided(x, j, outer), sign)) for j in range(outer)]
        for k in range(inner):
            turned = [part[k] * _root(sign * j * k, n) for j, part in enumerate(parts)]
            for i, value in dft(outer, turned.__getitem__, sign):
                yield k + i * inner, value
