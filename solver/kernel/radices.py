"""This module decides which image sizes the compiled kernel supports, and how it factors their FFTs.

An FFT of N points runs in stages, whose radices multiply to N = r_1 · r_2 · ... · r_k. The chosen radices minimise

    _FIRST_STAGE_COSTS[r_1] + _STAGE_COSTS[r_2] + ... + _STAGE_COSTS[r_k].

The module imports nothing heavy, because planning a study uses it too.
"""

import functools

_MIN_SIZE = 32  # the side of the smallest supported image, in pixels
# The rough cost of one stage by its radix, in cycles per point on a Zen 3, for the forward and the inverse transform
# together. Above radix 8 a butterfly no longer fits in 16 registers, and for a prime its code grows as the square.
_STAGE_COSTS = {2: 4.4, 3: 4.8, 4: 5.4, 5: 6.6, 6: 7.2, 7: 8.6, 8: 8.2, 11: 14.0, 13: 17.0}
# The first stage is cheaper, because it has no twiddle factors and most of its inputs are zero padding.
_FIRST_STAGE_COSTS = {
    3: 3.6,
    4: 3.7,
    5: 4.0,
    6: 4.3,
    7: 4.6,
    8: 4.8,
    9: 5.8,
    10: 6.0,
    11: 8.0,
    12: 6.4,
    13: 9.5,
    16: 7.2,
}


@functools.cache
def _cheapest_plan(size: int, is_first: bool) -> tuple[float, tuple[int, ...]] | None:
    """Return the cost and the radices of the cheapest factorisation of `size`, or None if the radices allow none.

    `is_first` says whether the factorisation begins with the FFT's first stage.
    """
    if size == 1:
        return 0.0, ()
    plans = []
    for radix, cost in (_FIRST_STAGE_COSTS if is_first else _STAGE_COSTS).items():
        if size % radix == 0 and (rest := _cheapest_plan(size // radix, is_first=False)):
            rest_cost, radices = rest
            plans.append((round(cost + rest_cost, 1), (radix, *radices)))
    return min(plans, default=None)


def kernel_supports_size(size: int) -> bool:
    """Return whether the kernel supports images of `size` × `size` pixels."""
    return size >= _MIN_SIZE and _cheapest_plan(size, is_first=True) is not None


def choose_radices(size: int) -> tuple[int, ...]:
    """Return the radix of each stage of an FFT of a supported size.

    The radices come from fixed costs and never from timing. Otherwise the rounding of a result would depend on how busy
    the machine was.
    """
    plan = _cheapest_plan(size, is_first=True)
    assert plan
    _, radices = plan
    return radices
