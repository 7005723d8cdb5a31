"""Which sizes the kernel takes, and in which passes. It imports nothing heavy, since a study's plan asks too."""

import functools

_SMALLEST = 32  # pixels a side
# Roughly, by radix, the cycles a point of one pass there and back on a Zen 3. Beyond 8 a butterfly no longer fits 16
# registers, and its code grows with the square of a prime.
_COSTS = {2: 4.4, 3: 4.8, 4: 5.4, 5: 6.6, 6: 7.2, 7: 8.6, 8: 8.2, 11: 14.0, 13: 17.0}
# The first pass has no twiddles, and most of its inputs are padding.
_FIRST_COSTS = {3: 3.6, 4: 3.7, 5: 4.0, 6: 4.3, 7: 4.6, 8: 4.8, 9: 5.8, 10: 6.0, 11: 8.0, 12: 6.4, 13: 9.5, 16: 7.2}


@functools.cache
def _cheapest(size: int, is_first: bool) -> tuple[float, tuple[int, ...]] | None:
    """The cost and the radices; None if the size has a prime factor that no radix has."""
    if size == 1:
        return 0.0, ()
    plans = []
    for radix, cost in (_FIRST_COSTS if is_first else _COSTS).items():
        if size % radix == 0 and (rest := _cheapest(size // radix, is_first=False)):
            rest_cost, radices = rest
            plans.append((round(cost + rest_cost, 1), (radix, *radices)))
    return min(plans, default=None)


def is_compiled(size: int) -> bool:
    """Whether the kernel takes images of that many pixels a side."""
    return size >= _SMALLEST and _cheapest(size, is_first=True) is not None


def radices_of(size: int) -> tuple[int, ...]:
    """They are never chosen by timing, or a result's rounding would depend on how busy the machine was."""
    plan = _cheapest(size, is_first=True)
    assert plan
    _, radices = plan
    return radices
