"""A mixed-radix FFT of LANES lines at once, one line to a lane.

Each pass cuts every part of the line into `radix` smaller ones, in place. So the forward transform leaves its output
in digit-reversed order, the inverse expects that order, and nothing is ever reordered. Neither is normalised.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from drapsweep.solver.arrays import Array, ComplexArray
from drapsweep.solver.kernel.butterflies import dft
from drapsweep.solver.kernel.radices import radices_of
from drapsweep.solver.kernel.tracing import Floats, Index, repeat, subroutine
from drapsweep.solver.kernel.vectors import ZERO, Point
from drapsweep.solver.kernel.views import Points

_UNROLLED_POINTS = 16  # a part of no more is not worth a loop
_HELD_RADIX = 4  # up to it, a part's twiddles stay in registers


@dataclass(frozen=True)
class _Butterfly:
    """Points that lie `step` apart, of which the first `count` are there and the rest are padding."""

    points: Points
    step: int
    count: int

    def take(self, j: int) -> Point:
        if j >= self.count:
            return ZERO
        return self.points[j * self.step]

    def put(self, outputs: Iterable[tuple[int, Point]]) -> None:
        for j, value in outputs:
            if j < self.count:
                self.points[j * self.step] = value


class _Twiddles:
    """u to u^(radix − 1), of one part."""

    def __init__(self, table: Floats, radix: int) -> None:
        self._table = table
        self._held = {j: self._load(j) for j in range(1, radix) if radix <= _HELD_RADIX}

    def _load(self, j: int) -> Point:
        return Point.splat(self._table + 2 * (j - 1))

    def _power(self, j: int) -> Point:
        return self._held.get(j) or self._load(j)

    def turned(self, value: Point, j: int) -> Point:
        if j == 0:
            return value
        return value * self._power(j)

    def turned_back(self, value: Point, j: int) -> Point:
        if j == 0:
            return value
        return value * self._power(j).conjugate()


@dataclass(frozen=True)
class FFT:
    """Of `size` points, of which all but the first `count` are 0."""

    size: int
    count: int

    @cached_property
    def radices(self) -> tuple[int, ...]:
        return radices_of(self.size)

    def frequencies(self, passes: int | None = None) -> Array:
        """The lowest in each part of a line after so many passes; by default, that at each place of the output."""
        radices = self.radices[:passes]
        return np.arange(math.prod(radices)).reshape(radices[::-1]).T.ravel()

    def twiddles(self) -> ComplexArray:
        """For each pass and each of its n parts, u to u^(radix − 1), with u = exp(−2πi · frequency / (n · radix)).

        The passes before have taken n − 1 places, and all take `size` − 1.
        """
        tables = []
        for number, radix in enumerate(self.radices):
            lowest = self.frequencies(number)
            tables.append(np.exp(-2j * np.pi * np.outer(lowest, range(1, radix)) / (len(lowest) * radix)).ravel())
        return np.concatenate(tables)

    def _first_pass(self, short: Floats, line: Floats) -> Iterator[tuple[_Butterfly, _Butterfly]]:
        """Each butterfly, among the `count` points and in the line. Its twiddles are all 1."""
        radix = self.radices[0]
        step = self.size // radix
        shared, longer = divmod(self.count, step)
        for first, butterflies, count in ((0, longer, shared + 1), (longer, step - longer, shared)):
            for k in repeat(butterflies):
                place = k + first
                yield _Butterfly(Points(short) + place, step, count), _Butterfly(Points(line) + place, step, radix)

    def _later_pass(self, number: int, line: Floats, table: Floats) -> Iterator[tuple[_Butterfly, _Twiddles]]:
        radix = self.radices[number]
        parts = math.prod(self.radices[:number])
        length = self.size // parts
        step = length // radix
        for part in repeat(parts):
            twiddles = _Twiddles(table + (part * (radix - 1) + (parts - 1)) * 2, radix)
            start = Points(line) + part * length
            places: Iterable[Index | int] = range(step) if length <= _UNROLLED_POINTS else repeat(step)
            for k in places:
                yield _Butterfly(start + k, step, radix), twiddles

    @subroutine
    def forward(self, source: Floats, line: Floats, table: Floats) -> None:
        """Transform `count` points into `line`."""
        for inputs, outputs in self._first_pass(source, line):
            outputs.put(dft(outputs.count, inputs.take, -1))
        for number in range(1, len(self.radices)):
            for butterfly, twiddles in self._later_pass(number, line, table):
                _forward(butterfly, twiddles)

    @subroutine
    def inverse(self, line: Floats, target: Floats, table: Floats) -> None:
        """The adjoint of `forward`. It overwrites `line`."""
        for number in reversed(range(1, len(self.radices))):
            for butterfly, twiddles in self._later_pass(number, line, table):
                _inverse(butterfly, twiddles)
        for outputs, inputs in self._first_pass(target, line):
            outputs.put(dft(inputs.count, inputs.take, 1))


def _forward(butterfly: _Butterfly, twiddles: _Twiddles) -> None:
    butterfly.put(dft(butterfly.count, lambda j: twiddles.turned(butterfly.take(j), j), -1))


def _inverse(butterfly: _Butterfly, twiddles: _Twiddles) -> None:
    butterfly.put((j, twiddles.turned_back(value, j)) for j, value in dft(butterfly.count, butterfly.take, 1))
