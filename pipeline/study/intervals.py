"""The values of a key that is given as interval(a,b), and Sobol points over several such keys."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from drapsweep.pipeline.study.values import Point, Value, distinct, format_value
from drapsweep.solver.arrays import RealArray
from drapsweep.solver.errors import InputError

Number = int | float

_DIGITS = 4  # that values have beyond the first of the span's width, so that people can read and type them
_SOBOL_BLOCK = 256  # a power of two, as the points' balance asks
_MOST_DRAWN = 1 << 18  # in search of points that differ


class SpacingError(InputError):
    """A range or an interval cannot be used. The message ends a sentence that begins with the key and its text."""


@dataclass(frozen=True)
class Span:
    """Whole numbers include both ends. Others lie strictly between them, so an end need not be a possible value."""

    low: Number
    high: Number
    log: bool = False
    whole: bool = False

    def __post_init__(self) -> None:
        if not math.isfinite(self.high - self.low):
            raise SpacingError("never ends: give finite numbers")
        if self.low > self.high:
            raise SpacingError(f"is empty: put the lower end first, as in interval({self.high:g},{self.low:g})")
        if self.low == self.high:
            raise SpacingError("is empty, or holds one value: give two ends that differ, or just that value")
        if self.log and self.low <= 0:
            raise SpacingError("has no logarithm: give two ends above 0, or leave out tag(log, ...)")

    def __str__(self) -> str:
        text = f"interval({format_value(self.low)},{format_value(self.high)})"
        if self.whole:
            text = f"int({text})"
        return f"tag(log,{text})" if self.log else text

    def of_whole_numbers(self) -> "Span":
        low = math.ceil(self.low)
        high = math.floor(self.high)
        if low >= high:
            raise SpacingError("holds fewer than two whole numbers, which are all that the key takes: widen it")
        return Span(low, high, self.log, whole=True)

    def _decimals(self, value: float) -> int:
        width = value * math.log(self.high / self.low) if self.log else self.high - self.low
        return _DIGITS - math.floor(math.log10(width))

    def rounded(self, value: float) -> Number:
        """The nearest of its values."""
        if self.whole:
            return min(max(round(value), self.low), self.high)
        decimals = self._decimals(value)
        step = 10.0**-decimals
        return round(min(max(value, self.low + step), self.high - step), decimals) + 0.0  # −0 is 0

    @property
    def ends(self) -> tuple[Number, Number]:
        """Its lowest and its highest value."""
        return self.rounded(self.low), self.rounded(self.high)

    def _edges(self) -> RealArray:
        """On its own scale. Each whole number has the stretch that rounds to it."""
        reach = 0.5 if self.whole else 0
        edges = np.array([self.low - reach, self.high + reach], float)
        return np.log(edges) if self.log else edges

    def at(self, share: float) -> Number:
        """The value that lies so far along it, from 0 to 1."""
        place = float(np.interp(share, (0, 1), self._edges()))
        return self.rounded(math.exp(place) if self.log else place)

    def shares(self, values: RealArray) -> RealArray:
        """How far along it each value lies."""
        low, high = self._edges()
        return np.asarray(((np.log(values) if self.log else values) - low) / (high - low))


def _sobol(dimensions: int, seed: int) -> Iterator[list[float]]:
    from scipy.stats import qmc  # it takes most of a second, which a study without intervals need not wait

    engine = qmc.Sobol(dimensions, rng=np.random.default_rng(seed))
    for _ in range(_MOST_DRAWN // _SOBOL_BLOCK):
        yield from engine.random(_SOBOL_BLOCK).tolist()


def count_points(spans: Mapping[str, Span]) -> float:
    """Return how many different points the intervals have together, which is infinite unless all are whole."""
    return math.prod(span.high - span.low + 1 if span.whole else math.inf for span in spans.values())


def sobol_points(spans: Mapping[str, Span], count: int, seed: int) -> list[dict[str, Number]]:
    """The first points of a scrambled Sobol sequence that differ; fewer if whole numbers allow no more."""
    most = count_points(spans)
    found: dict[tuple[Number, ...], None] = {}
    for shares in _sobol(len(spans), seed):
        found[tuple(span.at(share) for span, share in zip(spans.values(), shares, strict=True))] = None
        if len(found) >= min(count, most):
            break
    return [dict(zip(spans, values, strict=True)) for values in found]


def hull(spans: Sequence[Span]) -> Span:
    """Return the least interval that holds them all."""
    return Span(
        min(each.low for each in spans),
        max(each.high for each in spans),
        log=all(each.log for each in spans),
        whole=all(each.whole for each in spans),
    )


def fill_templates(templates: Sequence[Point], spans: Mapping[str, Span], drawn: Sequence[Point]) -> list[Point]:
    """Return each template at each of the points that were drawn from the intervals. No point comes twice.

    A template is a zipped point before any interval has a value. It has the values of the keys that `zip` names. It
    may also give an interval's key a constant, or an interval of its own, which is taken equally far along.
    """

    def value(key: str, own: Value, point: Point) -> Value:
        if not isinstance(own, Span):
            return own
        return point[key] if own == spans[key] else own.at(float(spans[key].shares(np.array(point[key]))))

    filled = [
        point | {key: value(key, own, point) for key, own in template.items()}
        for point in drawn
        for template in templates or [{}]
    ]
    return distinct(filled)
