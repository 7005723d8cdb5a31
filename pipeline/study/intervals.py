"""Keys that are given as `interval(a,b)`, and the Sobol points that are drawn from such intervals."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from drapsweep.pipeline.study.units import Quantity, unit_in, with_unit
from drapsweep.pipeline.study.values import Point, Value, distinct, format_value
from drapsweep.solver.arrays import RealArray
from drapsweep.solver.errors import InputError

Number = int | float

# Values are rounded, to be easy to type. They keep this many digits past the leading digit of the interval's width:
# four decimals in interval(0,1), and three in interval(0,40).
_DIGITS = 4
_SOBOL_BLOCK = 256  # points drawn at a time; a Sobol sequence is balanced only at powers of two
_MAX_DRAWS = 1 << 18  # the search for distinct points gives up after this many draws


class SpacingError(InputError):
    """An error in a range or an interval.

    The message is the end of a sentence. The code that catches the error puts `key=value` in front of it.
    """


@dataclass(frozen=True)
class Span:
    """The interval from which a key takes its values.

    An interval of whole numbers includes both ends. The values of any other interval lie strictly between its ends, so
    an end need not be a valid value of the key. Stores save these fields under their names.
    """

    low: Number
    high: Number
    log: bool = False  # whether values are spread evenly in their logarithm
    whole: bool = False  # whether it holds only whole numbers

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
        text = f"interval({format_value(with_unit(self.low))},{format_value(with_unit(self.high))})"
        if self.whole:
            text = f"int({text})"
        return f"tag(log,{text})" if self.log else text

    def in_unit(self, unit: str) -> "Span":
        """Return the interval with its numbers taken to be in a unit, as the values that it gives then are."""
        return replace(self, low=Quantity(self.low, unit), high=Quantity(self.high, unit)) if unit else self

    def to_whole_numbers(self) -> "Span":
        """Return the interval of the whole numbers that lie in this one."""
        low = math.ceil(self.low)
        high = math.floor(self.high)
        if low >= high:
            raise SpacingError("holds fewer than two whole numbers, and the key takes only whole numbers: widen it")
        return Span(low, high, self.log, whole=True)

    def _decimals(self, value: float) -> int:
        """Return the number of decimals to which a value is rounded. On a logarithmic scale it depends on the value."""
        width = value * math.log(self.high / self.low) if self.log else self.high - self.low
        return _DIGITS - math.floor(math.log10(width))

    def nearest_value(self, value: float) -> Number:
        """Return the value rounded, and moved inside the interval if it lies outside."""
        if self.whole:
            return min(max(round(value), self.low), self.high)
        decimals = self._decimals(value)
        step = 10.0**-decimals
        # Adding 0.0 turns −0.0 into 0.0.
        nearest = round(min(max(value, self.low + step), self.high - step), decimals) + 0.0
        return Quantity(nearest, unit) if (unit := unit_in(self.high)) else nearest

    @property
    def ends(self) -> tuple[Number, Number]:
        """The lowest and the highest value that the interval can give."""
        return self.nearest_value(self.low), self.nearest_value(self.high)

    def _edges(self) -> RealArray:
        """Return the two edges of the interval, as logarithms if its scale is logarithmic.

        An interval of whole numbers is widened by 0.5 at each end. Otherwise its ends would be drawn only about half as
        often as their neighbours.
        """
        margin = 0.5 if self.whole else 0
        edges = np.array([self.low - margin, self.high + margin], float)
        return np.log(edges) if self.log else edges

    def value_at(self, fraction: float) -> Number:
        """Return the value that lies a fraction of the way along the interval, where 0 is low and 1 is high."""
        coordinate = float(np.interp(fraction, (0, 1), self._edges()))
        return self.nearest_value(math.exp(coordinate) if self.log else coordinate)

    def fractions(self, values: RealArray) -> RealArray:
        """Return the fraction of the way along the interval at which each value lies."""
        low, high = self._edges()
        return np.asarray(((np.log(values) if self.log else values) - low) / (high - low))


def _sobol(dimensions: int, seed: int) -> Iterator[list[float]]:
    """Yield the points of a scrambled Sobol sequence in the unit cube, up to a fixed limit."""
    from scipy.stats import qmc  # imported here because it takes most of a second, and only intervals need it

    engine = qmc.Sobol(dimensions, rng=np.random.default_rng(seed))
    for _ in range(_MAX_DRAWS // _SOBOL_BLOCK):
        yield from engine.random(_SOBOL_BLOCK).tolist()


def count_points(spans: Mapping[str, Span]) -> float:
    """Return the number of distinct points in the intervals, which is infinite unless all hold whole numbers."""
    return math.prod(span.high - span.low + 1 if span.whole else math.inf for span in spans.values())


def sobol_points(spans: Mapping[str, Span], count: int, seed: int) -> list[dict[str, Number]]:
    """Return the first `count` distinct points of a scrambled Sobol sequence over the intervals.

    There are fewer if intervals of whole numbers do not have that many points.
    """
    available = count_points(spans)
    points: dict[tuple[Number, ...], None] = {}
    for fractions in _sobol(len(spans), seed):
        points[tuple(span.value_at(fraction) for span, fraction in zip(spans.values(), fractions, strict=True))] = None
        if len(points) >= min(count, available):
            break
    return [dict(zip(spans, values, strict=True)) for values in points]


def enclosing_span(spans: Sequence[Span]) -> Span:
    """Return the smallest interval that contains all the intervals."""
    return Span(
        min(each.low for each in spans),
        max(each.high for each in spans),
        log=all(each.log for each in spans),
        whole=all(each.whole for each in spans),
    )


def fill_templates(templates: Sequence[Point], spans: Mapping[str, Span], drawn: Sequence[Point]) -> list[Point]:
    """Combine each template with each point that was drawn from the intervals, and return the distinct results.

    A template is one point of the zipped axes before the intervals have been given values. It holds the values of the
    keys that `zip` names. It may also override a key that has an interval, either with a constant or with another
    interval. The other interval is evaluated at the same fraction of its length as the drawn value.
    """

    def value(key: str, own: Value, point: Point) -> Value:
        if not isinstance(own, Span):
            return own
        return point[key] if own == spans[key] else own.value_at(float(spans[key].fractions(np.array(point[key]))))

    filled = [
        point | {key: value(key, own, point) for key, own in template.items()}
        for point in drawn
        for template in templates or [{}]
    ]
    return distinct(filled)
