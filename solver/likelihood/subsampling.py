"""This module samples the pixels of a stack, for sums that would take too long over all of them.

`sample_by_importance` estimates a sum of g over the pixels in the manner of Horvitz and Thompson:

    Σ_p g_p ≈ Σ_(chosen p) g_p / π_p,    π_p = min(1, v_p / τ).

Here v_p is the importance of pixel p, π_p is its probability of being chosen, and τ is a threshold. Pixels above τ are
*bright*, and are always chosen. The others are *dim*. The sampling is systematic and uses no random numbers: a pixel is
chosen whenever the running sum of π reaches the next integer.
"""

import numpy as np

from drapsweep.solver.arrays import Array, RealArray

_DIM_SHARE = 0.05  # the share of the total importance that the many dim pixels may hold
_MIN_BRIGHT_PIXELS = 10_000  # at least this many pixels stay bright, unless the limit on the sample's size forbids it
_THRESHOLD_SAMPLE_SIZE = 20_000  # the threshold is estimated from at most this many pixels


def subsample(values: Array, max_count: int) -> Array:
    """Return at most `max_count` of the values, evenly spaced.

    The stride is odd, so that the sample does not keep to a few columns of an image.
    """
    stride = 1 + len(values) // max_count
    if stride % 2 == 0:
        stride += 1
    return values[::stride]


def _dim_threshold(importance: RealArray) -> float:
    """Return the importance below which the pixels together hold only `_DIM_SHARE` of the total.

    The threshold is lowered if it would leave fewer than `_MIN_BRIGHT_PIXELS` above it.
    """
    ranked = np.sort(subsample(importance, _THRESHOLD_SAMPLE_SIZE))
    dim_importance = _DIM_SHARE * float(importance.sum()) * ranked.size / importance.size
    rank = int(np.searchsorted(np.cumsum(ranked, dtype=float), dim_importance))
    highest_rank = ranked.size - 1 - _MIN_BRIGHT_PIXELS * ranked.size // importance.size
    threshold: float = ranked[max(0, min(rank, highest_rank))]
    return threshold


def sample_by_importance(importance: RealArray, max_count: float) -> tuple[Array, RealArray]:
    """Return the indices of at most `max_count` pixels for a sum, and the number 1 / π that each stands for."""
    threshold = max(_dim_threshold(importance), importance.sum() / max_count, np.finfo(importance.dtype).tiny)
    probabilities = np.minimum(importance, threshold) / threshold
    running = np.zeros(1 + len(probabilities))
    running[1:] = probabilities
    taken = np.cumsum(running, out=running).astype(np.int32)
    chosen = np.flatnonzero(taken[1:] != taken[:-1])
    return chosen, 1 / probabilities[chosen]
