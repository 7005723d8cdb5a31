"""Arrays of float32 as sequences of vectors, and the shuffles between their layouts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

from llvmlite import ir

from drapsweep.solver.kernel.machine import LANES
from drapsweep.solver.kernel.tracing import FLOAT, Floats, Index
from drapsweep.solver.kernel.vectors import NOTHING, Point, Real, shuffled

_GROUP = 4  # lanes, within which shuffles are the cheap ones on every CPU


@dataclass(frozen=True)
class _View:
    """`width` lanes of each vector lie in the array. The others read as 0, and are not written."""

    start: Floats
    width: int = LANES

    @property
    def _stride(self) -> int:
        return 2 * self.width

    def _at(self, index: Index | int) -> Floats:
        return self.start + index * self._stride

    def __add__(self, offset: Index | int) -> Self:
        return replace(self, start=self._at(offset))

    def _spread(self, stored: Any, places: range) -> Real:
        """Those places of what was loaded, and zeros after them."""
        padding = [stored.type.count] * (LANES - self.width)
        return Real(shuffled(stored, ir.Constant(stored.type, None), [*places, *padding]))


class Reals(_View):
    @property
    def _stride(self) -> int:
        return self.width

    def __getitem__(self, index: Index | int) -> Real:
        stored = self._at(index).load(ir.VectorType(FLOAT, self.width))
        if self.width == LANES:
            return Real(stored)
        return self._spread(stored, range(self.width))

    def __setitem__(self, index: Index | int, real: Real) -> None:
        value = real.value
        if self.width < LANES:
            value = shuffled(value, value, range(self.width))
        self._at(index).store(value)


class Points(_View):
    """Each with its real parts before its imaginary ones."""

    def __getitem__(self, index: Index | int) -> Point:
        parts = Reals(self._at(index), self.width)
        return Point(parts[0], parts[1])

    def __setitem__(self, index: Index | int, point: Point) -> None:
        parts = Reals(self._at(index), self.width)
        parts[0] = point.re
        parts[1] = point.im


class Pairs(_View):
    """NumPy's complex numbers, in which real and imaginary parts alternate. It is indexed by number, not by vector."""

    @property
    def _stride(self) -> int:
        return 2

    def __getitem__(self, index: Index | int) -> Point:
        count = 2 * self.width
        stored = self._at(index).load(ir.VectorType(FLOAT, count))
        return Point(self._spread(stored, range(0, count, 2)), self._spread(stored, range(1, count, 2)))

    def __setitem__(self, index: Index | int, point: Point) -> None:
        lanes = [place // 2 + place % 2 * LANES for place in range(2 * self.width)]
        self._at(index).store(shuffled(point.re.value, point.im.value, lanes))


def _in_each_group(*pattern: int) -> list[int]:
    return [lane - lane % _GROUP + pattern[lane % _GROUP] for lane in range(LANES)]


def transposed(reals: Sequence[Real]) -> list[Real]:
    """Lane j of result i is lane i of real j. Any that are missing of LANES count as 0."""
    n = LANES
    rows = [real.value for real in (*reals, *[NOTHING] * (n - len(reals)))]
    zips = _in_each_group(0, n, 1, n + 1), _in_each_group(2, n + 2, 3, n + 3)
    joins = _in_each_group(0, 1, n, n + 1), _in_each_group(2, 3, n + 2, n + 3)
    for i in range(0, n, _GROUP):
        a, b, c, d = rows[i : i + _GROUP]
        halves = [(shuffled(a, b, lanes), shuffled(c, d, lanes)) for lanes in zips]
        rows[i : i + _GROUP] = [shuffled(*half, lanes) for half in halves for lanes in joins]
    span = _GROUP
    while span < n:
        low = [n + lane - span if lane & span else lane for lane in range(n)]
        high = [n + lane if lane & span else lane + span for lane in range(n)]
        for i in (i for i in range(n) if not i & span):
            pair = rows[i], rows[i + span]
            rows[i] = shuffled(*pair, low)
            rows[i + span] = shuffled(*pair, high)
        span *= 2
    return list(map(Real, rows))


def transpose(source: Points, count: int, target: Points, kept: int) -> None:
    """Lane j of target[i] = lane i of source[j], for j < `count` and i < `kept`. The other lanes become 0."""
    for part in range(2):  # one at a time, so that a tile fits the registers
        rows = transposed([Reals(source.start)[2 * j + part] for j in range(count)])
        for i in range(kept):
            Reals(target.start)[2 * i + part] = rows[i]


def transposed_points(points: Sequence[Point]) -> list[Point]:
    return list(map(Point, transposed([z.re for z in points]), transposed([z.im for z in points])))
