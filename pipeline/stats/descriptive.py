"""Statistics along an array's last axis, passing over NaN. Where there are too few values, the answer is NaN."""

import numpy as np
from scipy import special  # the functions behind scipy.stats' distributions, which import a second sooner

from drapsweep.solver.arrays import Array, RealArray

ALPHA = 0.05
_MIXTURE_TRIALS = 4  # ρ below; a confidence sequence is then tightest near 30 trials


def count(values: RealArray) -> Array:
    return np.asarray(np.count_nonzero(~np.isnan(values), axis=-1))


def ratio(above: Array, below: Array) -> RealArray:
    """NaN unless `below` is positive."""
    return np.asarray(above / np.where(below > 0, below, np.nan))


def mean(values: RealArray) -> RealArray:
    return ratio(np.nansum(values, axis=-1), count(values))


def deviation(values: RealArray) -> RealArray:
    """The sample standard deviation."""
    return np.sqrt(ratio(np.nansum((values - mean(values)[..., None]) ** 2, axis=-1), count(values) - 1))


def standard_error(values: RealArray) -> RealArray:
    """The Monte Carlo standard error of the mean: s / √n."""
    return ratio(deviation(values), np.sqrt(count(values)))


def _at(ordered: RealArray, ranks: Array) -> RealArray:
    return np.take_along_axis(ordered, np.clip(ranks, 0, ordered.shape[-1] - 1)[..., None], axis=-1)[..., 0]


def quantiles(values: RealArray, levels: list[float]) -> list[RealArray]:
    """Linear between order statistics, as NumPy's; its nanquantile loops over the rows in Python."""
    ordered = np.sort(values, axis=-1)
    found = []
    for level in levels:
        place = level * (count(values) - 1)
        below, above = (_at(ordered, rounded(place).astype(int)) for rounded in (np.floor, np.ceil))
        with np.errstate(invalid="ignore"):
            found.append(np.where(np.isinf(above), above, below + place % 1 * (above - below)))
    return found


def median(values: RealArray) -> RealArray:
    return quantiles(values, [0.5])[0]


def nominal_alpha(n: Array | int, sequential: bool) -> RealArray:
    """The two-sided level of an interval on n values.

    Where the values decided on n, it is 2Φ(−z) with z² = (1 + ρ/n) · log((1 + n/ρ) / α²), Robbins's normal mixture.
    The intervals at all n then hold together, with 95% certainty.
    """
    if not sequential:
        return np.full(np.shape(n), ALPHA)
    share = np.maximum(n, 1) / _MIXTURE_TRIALS
    return np.asarray(2 * special.ndtr(-np.sqrt((1 + 1 / share) * np.log((1 + share) / ALPHA**2))))


def _below_the_median(n: int, alpha: RealArray) -> int:
    return int(np.count_nonzero(special.bdtr(np.arange(n), n, 0.5) <= alpha / 2))


def median_interval(values: RealArray, sequential: bool = False) -> tuple[RealArray, RealArray]:
    """The order statistics k and n + 1 − k that hold the median with at least 95% certainty, for any distribution."""
    n = count(values)
    sizes, which = np.unique(n, return_inverse=True)
    k = np.array([_below_the_median(size, nominal_alpha(size, sequential)) for size in sizes], int)[which]
    ordered = np.sort(values, axis=-1)
    return np.where(k > 0, _at(ordered, k - 1), np.nan), np.where(k > 0, _at(ordered, n - k), np.nan)


def wilson_interval(successes: Array, n: Array, sequential: bool = False) -> tuple[RealArray, RealArray]:
    """(k + z²/2 ∓ z·√(k(n − k)/n + z²/4)) / (n + z²)."""
    z = special.ndtri(1 - nominal_alpha(n, sequential) / 2)
    reach = z * np.sqrt(ratio(successes * (n - successes), n) + z**2 / 4)
    low, high = (np.clip((successes + z**2 / 2 + side * reach) / (n + z**2), 0, 1) for side in (-1, 1))
    return low, high


def mean_interval(values: RealArray, sequential: bool = False) -> tuple[RealArray, RealArray]:
    """Student's. It covers too seldom where rare disasters carry the mean, so no verdict rests on it."""
    n = count(values)
    reach = special.stdtrit(np.maximum(n - 1, 1), 1 - nominal_alpha(n, sequential) / 2) * standard_error(values)
    return mean(values) - reach, mean(values) + reach


def holm(p: RealArray, family: Array) -> RealArray:
    """Holm's adjusted p-values. Those of the `family` of tests that are not given count as 1."""
    order = np.argsort(p, axis=-1)
    tests_left = np.maximum(np.asarray(family)[..., None] - np.arange(p.shape[-1]), 1)
    scaled = np.take_along_axis(p, order, axis=-1) * tests_left
    adjusted = np.minimum(np.maximum.accumulate(scaled, axis=-1), 1)
    return np.take_along_axis(adjusted, np.argsort(order, axis=-1), axis=-1)
