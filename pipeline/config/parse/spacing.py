"""The evenly spaced values of `range`, `linspace`, `logspace` and `geomspace` in a sweep.

They are computed in decimal arithmetic, so that 0.1 + 2 × 0.1 is the same float as a typed 0.3, on every machine. The
message of a SpacingError is the end of a sentence, which the caller begins with `key=text`.
"""

import decimal
import math
from collections.abc import Callable
from decimal import Decimal

from hydra.core.override_parser.types import ChoiceSweep, RangeSweep

from drapsweep.pipeline.study.intervals import Number, SpacingError
from drapsweep.pipeline.study.limits import MAX_AXIS_VALUES

_DEFAULT_COUNT = 50  # the same default as NumPy's
_EXACT = decimal.Context(prec=40, traps=[])  # far more digits than a float has; an overflow gives ∞


def _to_decimals(*numbers: Number) -> list[Decimal]:
    if not all(map(math.isfinite, numbers)):
        raise SpacingError("never ends: give finite numbers")
    return [Decimal(repr(number)) for number in numbers]


def exact_range(sweep: RangeSweep) -> list[Number]:
    """Return the values of a Hydra range without rounding errors: range(0.1, 0.4, 0.1) is 0.1, 0.2 and 0.3."""
    assert sweep.start is not None and sweep.stop is not None
    numbers = (sweep.start, sweep.stop, sweep.step)
    first, last, stride = _to_decimals(*numbers)
    if not stride:
        raise SpacingError("never ends: give a step that is not 0")
    count = math.ceil((last - first) / stride)
    if count < 1:
        raise SpacingError(
            "has 0 values: give at least one. A range runs from its start up to, not including, its stop"
        )
    if count > MAX_AXIS_VALUES:
        raise SpacingError(f"has {Decimal(count):.3g} values, and the limit is {MAX_AXIS_VALUES:,}: take a larger step")
    kind = int if all(isinstance(number, int) for number in numbers) else float
    return [kind(first + index * stride) for index in range(count)]


def _evenly_spaced_sweep(
    start: Decimal, stop: Decimal, num: Number, endpoint: bool, transform: Callable[[Decimal], Decimal]
) -> ChoiceSweep:
    """Return a sweep of `transform(x)` for `num` evenly spaced numbers x from `start` to `stop`."""
    if not 1 <= num <= MAX_AXIS_VALUES or num != int(num):
        raise SpacingError(
            f"asks for {num:g} values: its third number is the count, so give a whole number from 1 to "
            f"{MAX_AXIS_VALUES:,}"
        )
    steps = max(int(num) - 1, 1) if endpoint else int(num)
    with decimal.localcontext(_EXACT):
        values = [float(transform((start * (steps - index) + stop * index) / steps)) for index in range(int(num))]
    if not all(map(math.isfinite, values)):
        raise SpacingError(
            "has values too large for a float. logspace takes exponents. To give the end values, use geomspace"
        )
    return ChoiceSweep(list=list(values))


def linspace(start: Number, stop: Number, num: Number = _DEFAULT_COUNT, endpoint: bool = True) -> ChoiceSweep:
    first, last = _to_decimals(start, stop)
    return _evenly_spaced_sweep(first, last, num, endpoint, Decimal)


def logspace(
    start: Number, stop: Number, num: Number = _DEFAULT_COUNT, endpoint: bool = True, base: Number = 10
) -> ChoiceSweep:
    """Return a sweep from base^start to base^stop, with evenly spaced exponents."""
    first, last, exact_base = _to_decimals(start, stop, base)
    if base <= 0:
        raise SpacingError("has a base that is not positive: give one such as 2 or 10")
    return _evenly_spaced_sweep(first, last, num, endpoint, lambda exponent: exact_base**exponent)


def geomspace(start: Number, stop: Number, num: Number = _DEFAULT_COUNT, endpoint: bool = True) -> ChoiceSweep:
    """Return a sweep from `start` to `stop`, with a constant ratio between neighbouring values."""
    first, last = _to_decimals(start, stop)
    if first * last <= 0:
        raise SpacingError("would have to reach or cross 0: give two ends of one sign, or use linspace")
    return _evenly_spaced_sweep(Decimal(0), Decimal(1), num, endpoint, lambda share: first * (last / first) ** share)


SPACINGS: dict[str, Callable[..., ChoiceSweep]] = {"linspace": linspace, "logspace": logspace, "geomspace": geomspace}
