"""Functions that format numbers with as many digits as their uncertainty supports."""

import math
import re

MISSING = "–"  # printed in place of NaN
_ROUNDING = 1e-9  # a fraction this close to 0 or 1 counts as exactly 0% or 100%
_HALF_A_PERCENT = 0.005
# A number whose size is outside this range is written with an exponent.
_MIN_FIXED_POINT = 1e-4
_MAX_FIXED_POINT = 1e6
_MIN_FIXED_POINT_ERROR = 1e-5  # an error down to this size is written without an exponent, if its value has none
_MIN_DIGITS = 2
_MAX_DIGITS = 6


def _decimal_exponent(value: float) -> int:
    """Return the exponent that the value has in scientific notation, after rounding it to two significant digits."""
    return int(f"{value:.1e}".partition("e")[2])


def format_number(value: float, digits: int = 3) -> str:
    """Format a number to `digits` significant digits, with an exponent only if it is very small or very large.

    Without an exponent, all the digits before the decimal point are kept.
    """
    if math.isnan(value):
        return MISSING
    if math.isinf(value):
        return "∞" if value > 0 else "-∞"
    if not value:
        return "0"
    if not _MIN_FIXED_POINT <= abs(value) < _MAX_FIXED_POINT:
        # Shorten the exponent: 1.50e-05 becomes 1.50e-5, and 1.50e+07 becomes 1.50e7.
        return f"{value:.{digits - 1}e}".replace("e-0", "e-").replace("e+0", "e").replace("e+", "e")
    return f"{value:.{max(0, digits - 1 - _decimal_exponent(value))}f}"


def _strip_trailing_zeros(text: str) -> str:
    """Shorten "2.50000" to "2.5" and "3.00000" to "3.0", keeping at least two significant digits.

    Only a number that ends in four or more decimal zeros is shortened. It is exact, or nearly so, and its zeros tell
    the reader nothing.
    """
    if re.fullmatch(r"-?\d+\.\d*0000", text):
        return max(text.rstrip("0").rstrip("."), format_number(float(text), _MIN_DIGITS), key=len)
    return text


def format_to_uncertainty(value: float, uncertainty: float) -> str:
    """Format a value to the second significant digit of its uncertainty, with two to six significant digits."""
    if not (0 < uncertainty < math.inf and math.isfinite(value) and value):
        return format_number(value)
    digits = _decimal_exponent(value) - _decimal_exponent(uncertainty) + 2
    return _strip_trailing_zeros(format_number(value, min(max(digits, _MIN_DIGITS), _MAX_DIGITS)))


def format_plus_minus(value: float, error: float) -> str:
    """Format a value and its error as "0.0984 ± 0.0020", or the value alone if the error is not finite."""
    if not math.isfinite(error):
        return format_number(value)
    # `format_number` would give this error an exponent, although the value has none.
    if _MIN_FIXED_POINT_ERROR <= error < _MIN_FIXED_POINT <= abs(value):
        return f"{format_to_uncertainty(value, error)} ± {error:.{1 - _decimal_exponent(error)}f}"
    return f"{format_to_uncertainty(value, error)} ± {format_number(error, _MIN_DIGITS)}"


def format_with_interval(value: float, low: float, high: float) -> str:
    """Format a value and its interval as "value [low, high]", or the value alone if the interval is NaN."""
    if math.isnan(high - low):
        return format_number(value)
    middle, *ends = (format_to_uncertainty(number, (high - low) / 2) for number in (value, low, high))
    return f"{middle} [{', '.join(ends)}]"


def format_percent(fraction: float) -> str:
    """Format a fraction as a whole percentage, with "<1%" or ">99%" for one that would only round to 0% or 100%."""
    if math.isnan(fraction):
        return MISSING
    if _ROUNDING < fraction <= _HALF_A_PERCENT:
        return "<1%"
    if 1 - _HALF_A_PERCENT <= fraction < 1 - _ROUNDING:
        return ">99%"
    return f"{fraction:.0%}"


def format_percent_plus_minus(fraction: float, error: float) -> str:
    """Format a fraction and its error as "12.5% ± 1.0%", or the fraction alone if the error is not finite."""
    if not math.isfinite(error):
        return format_percent(fraction)
    return f"{fraction:.1%} ± {error:.1%}"


def format_rounded_up(count: float) -> str:
    """Format a number as the next whole number up, with commas between thousands."""
    return f"{math.ceil(count):,}" if math.isfinite(count) else format_number(count)
