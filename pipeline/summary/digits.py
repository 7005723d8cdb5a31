"""Numbers as text, with as many digits as their uncertainty supports."""

import math

MISSING = "–"


def _power(value: float) -> int:
    return int(f"{value:.1e}".partition("e")[2])


def plain(value: float, digits: int = 3) -> str:
    if not math.isfinite(value):
        return MISSING if math.isnan(value) else "∞"
    if value and not 1e-4 <= abs(value) < 1e6:
        return f"{value:.{digits - 1}e}".replace("e-0", "e-").replace("e+0", "e").replace("e+", "e")
    return f"{value:.{max(0, digits - 1 - _power(value))}f}" if value else "0"


def rounded(value: float, uncertainty: float) -> str:
    """To the second significant digit of the uncertainty."""
    if not (0 < uncertainty < math.inf and math.isfinite(value) and value):
        return plain(value)
    digits = _power(value) - _power(uncertainty) + 2
    if digits < 3 and 1e-4 <= uncertainty < 10:
        return f"{value:z.{1 - _power(uncertainty)}f}"
    return plain(value, min(max(digits, 1), 8))


def plus_minus(value: float, error: float) -> str:
    if not math.isfinite(error):
        return plain(value)
    if 0 < error < 1e-4 <= abs(value):  # both in the same notation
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
    return "<1%" if 1e-9 < share <= 0.005 else ">99%" if 0.995 <= share < 1 - 1e-9 else f"{share:.0%}"


def whole(count: float) -> str:
    return f"{math.ceil(count):,}" if math.isfinite(count) else plain(count)
