"""This module measures the misfit: how much structure a fit leaves in its residuals, beyond noise.

Noise is white, whereas the error of a model is smooth. So the misfit is measured by how well neighbouring residuals
agree. Unlike χ², this still works when the noise level is estimated from the same residuals.

Let z be a pixel's residual in units of its noise σ, and s the model's signal in that pixel. The sums below are over
all pairs (p, q) of horizontal or vertical neighbours:

    b = s / (s + 3σ) · s / (s + mean s)     a weight that selects the bright pixels,
    A = Σ b_p z_p · b_q z_q                 the agreement of neighbours,
    V = Σ (b_p b_q)²                        the variance of A under white noise,

    significance = A / √max(V, Σ (b_p z_p · b_q z_q)²),
    structure = max(A − 3√V, 0) / 2.

There are two pairs for each pixel, so A / 2 estimates the smooth part of χ² in the bright pixels.
"""

import math
from typing import NamedTuple

import numpy as np

from drapsweep.solver.arrays import RealArray
from drapsweep.solver.model.zernike import TERMS

_NOISE_SIGMAS = 3.0  # how much of the agreement may be due to noise, in standard deviations
_HALF_WEIGHT_SIGMAS = 3  # the signal at which s / (s + 3σ) is one half, in standard deviations
_TINY = 1e-30  # avoids a division by 0


class Misfit(NamedTuple):
    """Two measures of the structure in a fit's residuals: how certain it is, and how large."""

    significance: float  # in standard deviations; about N(0, 1) if only noise is left
    structure: float  # the smooth part of χ², minus what noise could have contributed to it

    @property
    def widening(self) -> float:
        """The factor √(1 + structure / 37) by which the misfit widens the standard errors.

        It assumes that the model's error has two equal parts: one is left in the residuals as the structure, and the
        other has been absorbed by the 37 Zernike terms.
        """
        return math.sqrt(1 + self.structure / TERMS)


def measure_misfit(scores: RealArray, signal: RealArray, weights: RealArray) -> Misfit:
    """Return the misfit in the bright parts of the images.

    Each argument has the shape planes × rows × columns. `scores` is the derivative of the negative log likelihood with
    respect to each pixel's mean. `weights` is each pixel's Fisher information 1 / σ², so z = scores · σ.
    """
    sigma = np.sqrt(np.divide(1, weights, out=np.zeros_like(weights), where=weights > 0))
    bright = (weights > 0) * signal / (signal + _HALF_WEIGHT_SIGMAS * sigma + _TINY)
    bright *= signal / (signal + signal.mean())
    weighted = scores * sigma * bright
    agreement = 0.0
    observed_variance = 0.0  # the variance of the agreement, estimated from the products themselves
    expected_variance = 0.0  # the variance of the agreement under white noise
    for one, other in ((np.s_[:, 1:], np.s_[:, :-1]), (np.s_[..., 1:], np.s_[..., :-1])):
        products = weighted[one] * weighted[other]
        scale = bright[one] * bright[other]
        agreement += float(products.sum())
        observed_variance += float(np.vdot(products, products))
        expected_variance += float(np.vdot(scale, scale))
    deviation = math.sqrt(max(observed_variance, expected_variance, _TINY))
    return Misfit(agreement / deviation, max(agreement - _NOISE_SIGMAS * math.sqrt(expected_variance), 0) / 2)
