"""This module inverts a Fisher matrix F, to get a square root of the parameters' covariance C.

If the parameters can move only along the columns of a matrix D, then

    C = D (Dᵀ F D)⁻¹ Dᵀ = R Rᵀ,    R = D S V |Λ|^(−1/2).

The diagonal matrix S scales Dᵀ F D to a unit diagonal, and V Λ Vᵀ is the eigendecomposition of the scaled matrix. The
norm of row j of R is the standard error of parameter j.
"""

import numpy as np

from drapsweep.solver.arrays import RealArray

_MIN_EIGENVALUE = 1e-6  # the floor on |Λ|, since float32 cannot resolve a smaller eigenvalue


def covariance_root(fisher: RealArray, free: RealArray) -> RealArray:
    """Return R such that R Rᵀ is the covariance of parameters that can move only along the columns of `free`.

    A direction that the data do not determine gets a huge but finite variance.
    """
    fisher = free.T @ fisher @ free
    scale = 1 / np.sqrt(np.where(np.diag(fisher) > 0, np.diag(fisher), 1))
    values, vectors = np.linalg.eigh(fisher * scale * scale[:, None])
    return np.asarray(free @ (scale[:, None] * vectors / np.sqrt(np.maximum(np.abs(values), _MIN_EIGENVALUE))))
