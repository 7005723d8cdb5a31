"""Descriptive statistics and 95% confidence intervals along an array's last axis.

NaN values are ignored, and a statistic is NaN where there are too few values. An interval with `sequential=True` is
wider, so that it stays valid when the values themselves decided how many were taken.
"""

import numpy as np
from scipy import special  # has the distribution functions, and imports a second faster than scipy.stats

from drapsweep.solver.arrays import Array, RealArray

ALPHA = 0.05  # α, the significance level of the tests; intervals have the confidence 1 − α
_MIXTURE_TRIALS = 4  # ρ in `nominal_alpha`; this value makes a confidence sequence tightest near 30 trials


def count(values: RealArray) -> Array:
    """Return the number of values that are not NaN."""
    return np.asarray(np.count_nonzero(~np.isnan(values), axis=-1))


def ratio(numerator: Array, denominator: Array) -> RealArray:
    """Return `numerator / denominator`, or NaN where the denominator is not positive."""
    return np.asarray(numerator / np.where(denominator > 0, denominator, np.nan))


def mean(values: RealArray) -> RealArray:
    return ratio(np.nansum(values, axis=-1), count(values))


def standard_deviation(values: RealArray) -> RealArray:
    """Return the sample standard deviation, s = √(Σ(x − mean)² / (n − 1))."""
    return np.sqrt(ratio(np.nansum((values - mean(values)[..., None]) ** 2, axis=-1), count(values) - 1))


def standard_error(values: RealArray) -> RealArray:
    """Return the Monte Carlo standard error of the mean, s / √n."""
    return ratio(standard_deviation(values), np.sqrt(count(values)))


def _order_statistic(ordered: RealArray, ranks: Array) -> RealArray:
    """Return the value at one rank, counted from 0, in each sorted row. A rank is clipped to the row's length."""
    return np.take_along_axis(ordered, np.clip(ranks, 0, ordered.shape[-1] - 1)[..., None], axis=-1)[..., 0]


def quantiles(values: RealArray, levels: list[float]) -> list[RealArray]:
    """Return an array of quantiles for each level, by linear interpolation between order statistics.

    This is NumPy's default method. `np.nanquantile` is not used, because it loops over the rows in Python.
    """
    ordered = np.sort(values, axis=-1)
    results = []
    for level in levels:
        position = level * (count(values) - 1)
        below, above = (_order_statistic(ordered, rounded(position).astype(int)) for rounded in (np.floor, np.ceil))
        # Next to a failed run's +∞, the interpolation could compute ∞ − ∞ or 0 · ∞.
        with np.errstate(invalid="ignore"):
            results.append(np.where(np.isinf(above), above, below + position % 1 * (above - below)))
    return results


def median(values: RealArray) -> RealArray:
    return quantiles(values, [0.5])[0]


def nominal_alpha(n: Array | int, sequential: bool) -> RealArray:
    """Return the two-sided significance level to use for a 95% interval on n values.

    For a fixed n it is α. If `sequential`, the values decided on n, and the level comes from Robbins's normal mixture:

        2Φ(−z),  with z² = (1 + ρ/n) · log((1 + n/ρ) / α²),

    where Φ is the normal distribution function. The intervals then form a confidence sequence: with 95% confidence,
    they hold at all n together. That is only approximate for a statistic that is not normal.
    """
    if not sequential:
        return np.full(np.shape(n), ALPHA)
    n_over_rho = np.maximum(n, 1) / _MIXTURE_TRIALS
    return np.asarray(2 * special.ndtr(-np.sqrt((1 + 1 / n_over_rho) * np.log((1 + n_over_rho) / ALPHA**2))))


def _median_interval_rank(n: int, alpha: RealArray) -> int:
    """Return the largest k with P(B < k) ≤ α/2, where B is binomial with n draws and probability ½."""
    return int(np.count_nonzero(special.bdtr(np.arange(n), n, 0.5) <= alpha / 2))


def median_interval(values: RealArray, sequential: bool = False) -> tuple[RealArray, RealArray]:
    """Return the ends of a distribution-free 95% confidence interval for the median.

    The ends are the k-th smallest and the k-th largest value, where k comes from the binomial distribution. They are
    NaN with fewer than 6 values, or fewer than 11 if `sequential`.
    """
    n = count(values)
    sizes, size_index = np.unique(n, return_inverse=True)
    k = np.array([_median_interval_rank(size, nominal_alpha(size, sequential)) for size in sizes], int)[size_index]
    ordered = np.sort(values, axis=-1)
    low = np.where(k > 0, _order_statistic(ordered, k - 1), np.nan)
    high = np.where(k > 0, _order_statistic(ordered, n - k), np.nan)
    return low, high


def wilson_interval(successes: Array, n: Array, sequential: bool = False) -> tuple[RealArray, RealArray]:
    """Return the ends of Wilson's 95% score interval for the success rate, given k successes in n trials.

    The ends are (k + z²/2 ∓ z·√(k(n − k)/n + z²/4)) / (n + z²), where z is the normal quantile.
    """
    z = special.ndtri(1 - nominal_alpha(n, sequential) / 2)
    half_width = z * np.sqrt(ratio(successes * (n - successes), n) + z**2 / 4)
    low, high = (np.clip((successes + z**2 / 2 + side * half_width) / (n + z**2), 0, 1) for side in (-1, 1))
    return low, high


def mean_interval(values: RealArray, sequential: bool = False) -> tuple[RealArray, RealArray]:
    """Return the ends of Student's 95% interval for the mean: mean ∓ t · s / √n, with n − 1 degrees of freedom.

    It covers the true mean too seldom where rare, very large errors dominate the mean, so no verdict rests on it.
    """
    n = count(values)
    half_width = special.stdtrit(np.maximum(n - 1, 1), 1 - nominal_alpha(n, sequential) / 2) * standard_error(values)
    return mean(values) - half_width, mean(values) + half_width


def holm_adjust(p: RealArray, family_size: Array) -> RealArray:
    """Return the p-values adjusted for multiple testing by Holm's step-down method.

    With m = `family_size` tests, the i-th smallest p-value becomes the maximum over j ≤ i of (m − j + 1) · pⱼ, and at
    most 1. If `p` has fewer than m values, the other tests count as having a p-value of 1.
    """
    order = np.argsort(p, axis=-1)
    tests_left = np.maximum(np.asarray(family_size)[..., None] - np.arange(p.shape[-1]), 1)
    scaled = np.take_along_axis(p, order, axis=-1) * tests_left
    adjusted = np.minimum(np.maximum.accumulate(scaled, axis=-1), 1)
    return np.take_along_axis(adjusted, np.argsort(order, axis=-1), axis=-1)
