"""Numbers as text, with as many digits as their uncertainty supports."""

import math
import re

MISSING = "–"
_ROUNDING = 1e-9
_HALF_A_PERCENT = 0.005
_SMALLEST_PLAIN = 1e-4  # outside these, a number has an exponent
_LARGEST_PLAIN = 1e6
_SMALLEST_ALIGNED = 1e-5
_FEWEST_DIGITS = 2
_MOST_DIGITS = 6


def _power(value: float) -> int:
    return int(f"{value:.1e}".partition("e")[2])


def plain(value: float, digits: int = 3) -> str:
    if math.isnan(value):
        return MISSING
    if math.isinf(value):
        return "∞" if value > 0 else "-∞"
    if not value:
        return "0"
    if not _SMALLEST_PLAIN <= abs(value) < _LARGEST_PLAIN:
        return f"{value:.{digits - 1}e}".replace("e-0", "e-").replace("e+0", "e").replace("e+", "e")
    return f"{value:.{max(0, digits - 1 - _power(value))}f}"


def _without_zeros(text: str) -> str:
    """A number that ends in a run of zeros is exact, or as good as: it needs only two digits."""
    if re.fullmatch(r"-?\d+\.\d*0000", text):
        return max(text.rstrip("0").rstrip("."), plain(float(text), _FEWEST_DIGITS), key=len)
    return text


def rounded(value: float, uncertainty: float) -> str:
    """To the second significant digit of the uncertainty, and to two of its own at least."""
    if not (0 < uncertainty < math.inf and math.isfinite(value) and value):
        return plain(value)
    digits = _power(value) - _power(uncertainty) + 2
    return _without_zeros(plain(value, min(max(digits, _FEWEST_DIGITS), _MOST_DIGITS)))


def plus_minus(value: float, error: float) -> str:
    if not math.isfinite(error):
        return plain(value)
    if _SMALLEST_ALIGNED <= error < _SMALLEST_PLAIN <= abs(value):  # both in the same notation
        return f"{rounded(value, error)} ± {error:.{1 - _power(error)}f}"
    return f"{rounded(value, error)} ± {plain(error, _FEWEST_DIGITS)}"


def with_interval(value: float, low: float, high: float) -> str:
    if math.isnan(high - low):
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


def percent_plus_minus(share: float, error: float) -> str:
    if not math.isfinite(error):
        return percent(share)
    return f"{share:.1%} ± {error:.1%}"


def whole(count: float) -> str:
    return f"{math.ceil(count):,}" if math.isfinite(count) else plain(count)
