"""These views read and write float32 arrays as sequences of SIMD vectors, and transpose squares of vectors.

Indexing a view writes the LLVM instructions that load or store a vector (see `tracing`). For a view of w = `width`
lanes, lane l of item i is at these offsets from the view's start, counted in floats:

    RealView              i·w + l
    SplitComplex          2·i·w + l for the real part,    2·i·w + w + l for the imaginary part
    InterleavedComplex    2·(i + l) for the real part,    2·(i + l) + 1 for the imaginary part
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

from llvmlite import ir

from drapsweep.solver.kernel.machine import LANES
from drapsweep.solver.kernel.tracing import FLOAT, FloatPointer, TracedInt
from drapsweep.solver.kernel.vectors import REAL_ZERO, ComplexVector, RealVector, shuffle

_GROUP_LANES = 4  # shuffles that stay within a group of this many lanes are cheap on every CPU


@dataclass(frozen=True)
class _VectorView:
    """An array seen as a sequence of vectors. Adding n to a view gives a view that starts n items later.

    Only the first `width` lanes of each vector are stored. The other lanes read as 0, and are not written.
    """

    start: FloatPointer
    width: int = LANES

    @property
    def _stride(self) -> int:
        return 2 * self.width

    def _pointer_at(self, index: TracedInt | int) -> FloatPointer:
        return self.start + index * self._stride

    def __add__(self, offset: TracedInt | int) -> Self:
        return replace(self, start=self._pointer_at(offset))

    def _select_and_pad(self, stored: Any, positions: range) -> RealVector:
        """Return a vector of the values at `positions` in the loaded vector `stored`, padded with zeros to LANES."""
        padding = [stored.type.count] * (LANES - self.width)  # in a shuffle, this index is the first of the zeros
        return RealVector(shuffle(stored, ir.Constant(stored.type, None), [*positions, *padding]))


class RealView(_VectorView):
    """A view of real vectors that are stored one after another."""

    @property
    def _stride(self) -> int:
        return self.width

    def __getitem__(self, index: TracedInt | int) -> RealVector:
        stored = self._pointer_at(index).load(ir.VectorType(FLOAT, self.width))
        if self.width == LANES:
            return RealVector(stored)
        return self._select_and_pad(stored, range(self.width))

    def __setitem__(self, index: TracedInt | int, real: RealVector) -> None:
        value = real.value
        if self.width < LANES:
            value = shuffle(value, value, range(self.width))
        self._pointer_at(index).store(value)


class SplitComplex(_VectorView):
    """A view of complex vectors, each of which is stored as its real parts followed by its imaginary parts."""

    def __getitem__(self, index: TracedInt | int) -> ComplexVector:
        parts = RealView(self._pointer_at(index), self.width)
        return ComplexVector(parts[0], parts[1])

    def __setitem__(self, index: TracedInt | int, point: ComplexVector) -> None:
        parts = RealView(self._pointer_at(index), self.width)
        parts[0] = point.re
        parts[1] = point.im


class InterleavedComplex(_VectorView):
    """A view of a NumPy complex64 array, in which real and imaginary parts alternate.

    Its index counts complex numbers, not vectors: item i is the vector that starts at number i.
    """

    @property
    def _stride(self) -> int:
        return 2

    def __getitem__(self, index: TracedInt | int) -> ComplexVector:
        count = 2 * self.width
        stored = self._pointer_at(index).load(ir.VectorType(FLOAT, count))
        return ComplexVector(
            self._select_and_pad(stored, range(0, count, 2)), self._select_and_pad(stored, range(1, count, 2))
        )

    def __setitem__(self, index: TracedInt | int, point: ComplexVector) -> None:
        lanes = [position // 2 + position % 2 * LANES for position in range(2 * self.width)]  # re₀, im₀, re₁, im₁, ...
        self._pointer_at(index).store(shuffle(point.re.value, point.im.value, lanes))


def _repeat_in_groups(*pattern: int) -> list[int]:
    """Return the shuffle mask that applies a pattern of four lanes within each group of four lanes."""
    return [lane - lane % _GROUP_LANES + pattern[lane % _GROUP_LANES] for lane in range(LANES)]


def transpose_reals(reals: Sequence[RealVector]) -> list[RealVector]:
    """Transpose up to LANES vectors, so that lane j of result i is lane i of `reals[j]`. Missing vectors count as 0."""
    n = LANES
    rows = [real.value for real in (*reals, *[REAL_ZERO] * (n - len(reals)))]
    # First transpose each 4 × 4 square, with shuffles that stay within a group of lanes. Rows a and b are zipped to
    # a₀b₀a₁b₁ and a₂b₂a₃b₃, and so are c and d. Joining their halves then gives a₀b₀c₀d₀ and so on.
    zips = _repeat_in_groups(0, n, 1, n + 1), _repeat_in_groups(2, n + 2, 3, n + 3)
    joins = _repeat_in_groups(0, 1, n, n + 1), _repeat_in_groups(2, 3, n + 2, n + 3)
    for i in range(0, n, _GROUP_LANES):
        a, b, c, d = rows[i : i + _GROUP_LANES]
        halves = [(shuffle(a, b, lanes), shuffle(c, d, lanes)) for lanes in zips]
        rows[i : i + _GROUP_LANES] = [shuffle(*half, lanes) for half in halves for lanes in joins]
    # Then swap the off-diagonal squares of side 4, 8 and so on.
    span = _GROUP_LANES
    while span < n:
        low = [n + lane - span if lane & span else lane for lane in range(n)]
        high = [n + lane if lane & span else lane + span for lane in range(n)]
        for i in (i for i in range(n) if not i & span):
            pair = rows[i], rows[i + span]
            rows[i] = shuffle(*pair, low)
            rows[i + span] = shuffle(*pair, high)
        span *= 2
    return list(map(RealVector, rows))


def transpose(source: SplitComplex, count: int, target: SplitComplex, kept: int) -> None:
    """Set lane j of target[i] to lane i of source[j], for j < `count` and i < `kept`. The other lanes become 0."""
    for part in range(2):  # the real parts and then the imaginary parts, so that a tile fits in the registers
        rows = transpose_reals([RealView(source.start)[2 * j + part] for j in range(count)])
        for i in range(kept):
            RealView(target.start)[2 * i + part] = rows[i]


def transpose_complex(points: Sequence[ComplexVector]) -> list[ComplexVector]:
    """Transpose up to LANES complex vectors, as `transpose_reals` does for real ones."""
    return list(map(ComplexVector, transpose_reals([z.re for z in points]), transpose_reals([z.im for z in points])))
