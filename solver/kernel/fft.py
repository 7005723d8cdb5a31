"""This module generates a mixed-radix FFT that transforms several lines at once, one in each lane of a SIMD vector.

Running this Python emits machine code (see `tracing`). A loop over `range` is unrolled, `repeat` emits a real loop, and
a `@subroutine` is emitted once and then called.

For a line x of N points, the forward transform is X_f = Σ_j x_j · exp(−2πi jf / N), and the inverse is its adjoint.
Neither is normalised.

The transform works in place, in *stages*. Before a stage, the line consists of n *parts* of length L = N / n. The part
with the frequency f < n holds

    s_f[k] = Σ_(j < n) x[k + jL] · exp(−2πi jf / n),    k < L.

A stage of radix r splits each part into r parts of length L / r, with the frequencies f + nq for q < r:

    s_(f + nq)[k] = Σ_(j < r) u^j · s_f[k + jL / r] · exp(−2πi jq / r),    u = exp(−2πi f / (nr)).

The r sums for one k are a *butterfly*, and the powers of u are the part's *twiddle factors*. At the start the only part
is x, and at the end each part is one X_f. The forward transform leaves these in digit-reversed order and the inverse
expects that order, so nothing is ever reordered.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from drapsweep.solver.arrays import Array, ComplexArray
from drapsweep.solver.kernel.butterflies import dft
from drapsweep.solver.kernel.radices import choose_radices
from drapsweep.solver.kernel.tracing import FloatPointer, TracedInt, repeat, subroutine
from drapsweep.solver.kernel.vectors import COMPLEX_ZERO, ComplexVector
from drapsweep.solver.kernel.views import SplitComplex

_UNROLLED_POINTS = 16  # the butterflies of a part with at most this many points are written without a loop
_MAX_PRELOADED_RADIX = 4  # up to this radix, a part's twiddle factors are loaded once and stay in registers


@dataclass(frozen=True)
class _Butterfly:
    """The inputs or outputs of one butterfly, which lie `step` points apart in memory.

    Only the first `count` of them are stored. The rest are padding, which reads as 0 and is not written.
    """

    points: SplitComplex
    step: int
    count: int

    def read(self, j: int) -> ComplexVector:
        if j >= self.count:
            return COMPLEX_ZERO
        return self.points[j * self.step]

    def write(self, outputs: Iterable[tuple[int, ComplexVector]]) -> None:
        for j, value in outputs:
            if j < self.count:
                self.points[j * self.step] = value


class _Twiddles:
    """The twiddle factors u, u², ..., u^(radix − 1) of one part, which are stored at `table`."""

    def __init__(self, table: FloatPointer, radix: int) -> None:
        self._table = table
        self._preloaded = {j: self._load(j) for j in range(1, radix) if radix <= _MAX_PRELOADED_RADIX}

    def _load(self, j: int) -> ComplexVector:
        return ComplexVector.splat(self._table + 2 * (j - 1))

    def _power(self, j: int) -> ComplexVector:
        return self._preloaded.get(j) or self._load(j)

    def apply(self, value: ComplexVector, j: int) -> ComplexVector:
        """Return value · u^j."""
        if j == 0:
            return value
        return value * self._power(j)

    def apply_conjugate(self, value: ComplexVector, j: int) -> ComplexVector:
        """Return value · conj(u^j)."""
        if j == 0:
            return value
        return value * self._power(j).conjugate()


@dataclass(frozen=True)
class FFT:
    """An FFT of `size` points, whose input is `count` points followed by zeros."""

    size: int
    count: int

    @cached_property
    def radices(self) -> tuple[int, ...]:
        return choose_radices(self.size)

    def frequencies(self, stages: int | None = None) -> Array:
        """Return the frequency f of each part after that many stages, in the order in which the parts are stored.

        By default all stages are counted, which gives the frequency at each position of the output. For the radices (8,
        4), that is 0, 8, 16, 24, 1, 9, 17, 25 and so on.
        """
        radices = self.radices[:stages]
        return np.arange(math.prod(radices)).reshape(radices[::-1]).T.ravel()

    def twiddles(self) -> ComplexArray:
        """Return the table of twiddle factors: u, ..., u^(radix − 1) for each part of each stage.

        The entries of a stage that starts with n parts begin at index n − 1. The whole table has `size` − 1 entries.
        """
        tables = []
        for number, radix in enumerate(self.radices):
            f = self.frequencies(number)  # the frequency of each part that this stage splits
            tables.append(np.exp(-2j * np.pi * np.outer(f, range(1, radix)) / (len(f) * radix)).ravel())
        return np.concatenate(tables)

    def _first_stage(self, unpadded: FloatPointer, line: FloatPointer) -> Iterator[tuple[_Butterfly, _Butterfly]]:
        """Loop over the butterflies of the first stage, and yield each one's points in `unpadded` and in `line`.

        `unpadded` holds only the `count` points that are not padding. The twiddle factors of this stage are all 1.
        """
        radix = self.radices[0]
        step = self.size // radix
        # Butterfly k reads the points k, k + step, k + 2·step and so on. The first `with_extra_input` butterflies find
        # one more of them below `count` than the others do, so the two groups get a loop each.
        fewest_inputs, with_extra_input = divmod(self.count, step)
        for first, butterflies, count in (
            (0, with_extra_input, fewest_inputs + 1),
            (with_extra_input, step - with_extra_input, fewest_inputs),
        ):
            for k in repeat(butterflies):
                position = k + first
                yield (
                    _Butterfly(SplitComplex(unpadded) + position, step, count),
                    _Butterfly(SplitComplex(line) + position, step, radix),
                )

    def _later_stage(
        self, number: int, line: FloatPointer, table: FloatPointer
    ) -> Iterator[tuple[_Butterfly, _Twiddles]]:
        """Loop over the butterflies of stage `number`, counted from 0, and yield each with its twiddle factors."""
        radix = self.radices[number]
        parts = math.prod(self.radices[:number])
        length = self.size // parts
        step = length // radix
        for part in repeat(parts):
            twiddles = _Twiddles(table + (part * (radix - 1) + (parts - 1)) * 2, radix)
            start = SplitComplex(line) + part * length
            positions: Iterable[TracedInt | int] = range(step) if length <= _UNROLLED_POINTS else repeat(step)
            for k in positions:
                yield _Butterfly(start + k, step, radix), twiddles

    @subroutine
    def forward(self, source: FloatPointer, line: FloatPointer, table: FloatPointer) -> None:
        """Transform the `count` points at `source` into the `size` points at `line`. `table` holds the `twiddles`."""
        for inputs, outputs in self._first_stage(source, line):
            outputs.write(dft(outputs.count, inputs.read, -1))
        for number in range(1, len(self.radices)):
            for butterfly, twiddles in self._later_stage(number, line, table):
                _forward_butterfly(butterfly, twiddles)

    @subroutine
    def inverse(self, line: FloatPointer, target: FloatPointer, table: FloatPointer) -> None:
        """Apply the adjoint of `forward` to `line`, and store the `count` points at `target`.

        This overwrites `line`.
        """
        for number in reversed(range(1, len(self.radices))):
            for butterfly, twiddles in self._later_stage(number, line, table):
                _inverse_butterfly(butterfly, twiddles)
        for outputs, inputs in self._first_stage(target, line):
            outputs.write(dft(inputs.count, inputs.read, 1))


def _forward_butterfly(butterfly: _Butterfly, twiddles: _Twiddles) -> None:
    butterfly.write(dft(butterfly.count, lambda j: twiddles.apply(butterfly.read(j), j), -1))


def _inverse_butterfly(butterfly: _Butterfly, twiddles: _Twiddles) -> None:
    butterfly.write((j, twiddles.apply_conjugate(value, j)) for j, value in dft(butterfly.count, butterfly.read, 1))
