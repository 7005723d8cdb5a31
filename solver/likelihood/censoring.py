"""This module gives the likelihood of a censored pixel: one with Gaussian noise that was clipped at a limit.

All that such a pixel says is that its value lay beyond the limit. Let t be the distance of the model's mean from the
limit, in standard deviations, positive on the side that is not clipped. With φ and Φ the standard normal density and
distribution function, the pixel is clipped with the probability Φ(−t), and

    cost(t) = −log Φ(−t),
    hazard(t) = cost′(t) = φ(t) / Φ(−t),
    information kept = Φ(t) − t·φ(t) + φ(t)² / Φ(−t).

The last is the pixel's expected Fisher information about its mean, relative to what it would be without the limit.
"""

import functools
import math

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy import special

from drapsweep.solver.arrays import RealArray

_POLYNOMIAL_RANGE = 1.0  # polynomials replace the exact functions for |t| up to this
_DEGREE = 5  # the degree of the polynomial for the hazard
_MIN_T = -25  # the hazard is practically 0 at this t, and erfcx would overflow not far below it
_TABLE_RANGE = 8  # the table of the information kept covers |t| up to this
_TABLE_STEPS = 256  # the entries of that table for each unit of t


def _hazard(t: RealArray) -> RealArray:
    """Return φ(t) / Φ(−t)."""
    return np.asarray(math.sqrt(2 / math.pi) / special.erfcx(np.maximum(t, _MIN_T, dtype=float) / math.sqrt(2)))


@functools.cache
def _polynomials() -> tuple[list[float], list[float]]:
    """Return the coefficients of the polynomials for the cost and for the hazard near 0, constant term first."""
    hazard = Chebyshev.interpolate(_hazard, _DEGREE, domain=[-_POLYNOMIAL_RANGE, _POLYNOMIAL_RANGE]).convert(
        kind=Polynomial
    )
    cost = hazard.integ(k=math.log(2))
    return cost.coef.astype(float).tolist(), hazard.coef.astype(float).tolist()


def _horner(coefficients: list[float], t: RealArray) -> RealArray:
    """Evaluate a polynomial whose coefficients start with the constant term."""
    value = coefficients[-1] * t
    for coefficient in coefficients[-2:0:-1]:
        value += coefficient
        value *= t
    value += coefficients[0]
    return value


def censored_cost(t: RealArray) -> tuple[RealArray, RealArray]:
    """Return the cost −log Φ(−t) and its derivative, the hazard φ(t) / Φ(−t).

    Nearly all clipped pixels are dark, with |t| < 1. There, polynomials are accurate to about 1e-5 and many times
    faster than the exact functions.
    """
    near = np.clip(t, -_POLYNOMIAL_RANGE, _POLYNOMIAL_RANGE)
    cost, hazard = (_horner(series, near) for series in _polynomials())
    far = np.flatnonzero(near != t)
    if len(far):
        cost[far] = -special.log_ndtr(-t[far])
        hazard[far] = _hazard(t[far])
    return cost, hazard


@functools.cache
def _information_table() -> RealArray:
    t = np.linspace(-_TABLE_RANGE, _TABLE_RANGE, 2 * _TABLE_RANGE * _TABLE_STEPS + 1)
    return np.asarray(special.ndtr(t) + np.exp(-(t**2) / 2) / math.sqrt(2 * math.pi) * (_hazard(t) - t))


def information_kept(t: RealArray) -> RealArray:
    """Return the share of a pixel's Fisher information that a limit leaves, from the nearest entry of a table."""
    indices = np.clip(t, -_TABLE_RANGE, _TABLE_RANGE)
    indices *= _TABLE_STEPS
    indices += _TABLE_RANGE * _TABLE_STEPS + 0.5  # the 0.5 makes the truncation below round to nearest
    return np.asarray(_information_table().astype(t.dtype).take(indices.astype(np.intp)))
