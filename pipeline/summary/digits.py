"""Numbers as text, with as many digits as their uncertainty supports."""

import math

MISSING = "–"
_ROUNDING = 1e-9
_HALF_A_PERCENT = 0.005
_SMALLEST_PLAIN = 1e-4  # outside these, a number has an exponent
_LARGEST_PLAIN = 1e6


def _power(value: float) -> int:
    return int(f"{value:.1e}".partition("e")[2])


def plain(value: float, digits: int = 3) -> str:
    if math.isnan(value):
        return MISSING
    if math.isinf(value):
        return "∞"
    if not value:
        return "0"
    if not _SMALLEST_PLAIN <= abs(value) < _LARGEST_PLAIN:
        return f"{value:.{digits - 1}e}".replace("e-0", "e-").replace("e+0", "e").replace("e+", "e")
    return f"{value:.{max(0, digits - 1 - _power(value))}f}"


def rounded(value: float, uncertainty: float) -> str:
    """To the second significant digit of the uncertainty."""
    if not (0 < uncertainty < math.inf and math.isfinite(value) and value):
        return plain(value)
    digits = _power(value) - _power(uncertainty) + 2
    if digits < 3 and _SMALLEST_PLAIN <= uncertainty < 10:
        return f"{value:z.{1 - _power(uncertainty)}f}"
    return plain(value, min(max(digits, 1), 8))


def plus_minus(value: float, error: float) -> str:
    if not math.isfinite(error):
        return plain(value)
    if 0 < error < _SMALLEST_PLAIN <= abs(value):  # both in the same notation
        places = min(1 - _power(error), 9)
        return f"{value:.{places}f} ± {error:.{places}f}"
    return f"{rounded(value, error)} ± {plain(error, 2)}"


def with_interval(value: float, low: float, high: float) -> str:
    if not math.isfinite(high - low):
        return plain(value)
    middle, *ends = (rounded(number, (high - low) / 2) for number in (value, low, high))
    return f"{middle} [{', '.join(ends)}]"


def percent(share: float) -> str:
    """Never 0% or 100% unless it is."""
    if math.isnan(share):
        return MISSING
    if _ROUNDING < share <= _HALF_A_PERCENT:
        return "<1%"
    if 1 - _HALF_A_PERCENT <= share < 1 - _ROUNDING:
        return ">99%"
    return f"{share:.0%}"


def whole(count: float) -> str:
    return f"{math.ceil(count):,}" if math.isfinite(count) else plain(count)
