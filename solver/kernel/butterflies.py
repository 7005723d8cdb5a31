"""This module writes the discrete Fourier transform of a few points as straight-line code: an FFT's butterfly.

The transform of n points x_j, with sign = ±1 and without normalisation, is

    X_k = Σ_j x_j · ω_n^(jk),    ω_n = exp(sign · 2πi / n).

A composite n = outer · inner is split by the Cooley–Tukey rule. For k < inner and q < outer,

    X_(k + q·inner) = Σ_(j < outer) ω_outer^(jq) · ω_n^(jk) · Y_j[k],

where Y_j is the transform of the `inner` points x_j, x_(j + outer), x_(j + 2·outer) and so on. Each point is a
`ComplexVector`, so arithmetic on it writes SIMD instructions.
"""

import cmath
import functools
import operator
from collections.abc import Callable, Iterator

from drapsweep.solver.kernel.vectors import ComplexVector

InputReader = Callable[[int], ComplexVector]  # returns x_j, given j
Outputs = Iterator[tuple[int, ComplexVector]]  # the pairs (k, X_k), in any order

_QUARTER_TURNS = (1, 1j, -1, -1j)


def _root_of_unity(k: int, n: int) -> complex:
    """Return exp(2πi k / n). The values ±1 and ±i are exact, so that multiplying by them needs no instruction."""
    quarters, remainder = divmod(4 * k, n)
    if remainder:
        return cmath.exp(2j * cmath.pi * k / n)
    return _QUARTER_TURNS[quarters % 4]


def _odd_prime_dft(x: list[ComplexVector], sign: int) -> Outputs:
    """Yield the transform of n points, for an odd prime n.

    Inputs j and n − j share a cosine and a sine, and so do outputs k and n − k. With sums over j from 1 to (n − 1) / 2,

        X_k = even + odd,    X_(n−k) = even − odd,
        even = x_0 + Σ_j (x_j + x_(n−j)) · cos(2πjk / n),
        odd = sign · i · Σ_j (x_j − x_(n−j)) · sin(2πjk / n).
    """
    n = len(x)
    half = range(1, (n + 1) // 2)
    sums = {j: x[j] + x[n - j] for j in half}
    differences = {j: x[j] - x[n - j] for j in half}
    yield 0, sum(sums.values(), x[0])
    for k in half:
        even = sum((sums[j] * _root_of_unity(j * k, n).real for j in half), x[0])
        odd = functools.reduce(
            operator.add, (differences[j] * (1j * sign * _root_of_unity(j * k, n).imag) for j in half)
        )
        yield k, even + odd
        yield n - k, even - odd


def _first_factor(n: int) -> int:
    """Return the factor to split off n: 4 if n is a larger multiple of 4, and otherwise its smallest prime factor."""
    if n > 4 and n % 4 == 0:
        return 4
    return next(factor for factor in range(2, n + 1) if n % factor == 0)


def _strided_reader(x: InputReader, first: int, step: int) -> InputReader:
    return lambda i: x(first + i * step)


def dft(n: int, x: InputReader, sign: int) -> Outputs:
    """Yield each (k, X_k) of the transform of the n points x(0), ..., x(n − 1).

    Each input is read as late as possible, and each output is yielded as early as possible, which saves registers. All
    inputs are read before the first output, so the caller may write the outputs over the inputs.
    """
    outer = _first_factor(n)
    if n == 2:
        a, b = map(x, range(2))
        yield from enumerate((a + b, a - b))
    elif outer == n:
        yield from _odd_prime_dft(list(map(x, range(n))), sign)
    else:
        inner = n // outer
        parts = [dict(dft(inner, _strided_reader(x, j, outer), sign)) for j in range(outer)]
        for k in range(inner):
            twiddled = [part[k] * _root_of_unity(sign * j * k, n) for j, part in enumerate(parts)]
            for i, value in dft(outer, twiddled.__getitem__, sign):
                yield k + i * inner, value
