"""From a Fisher matrix to a covariance."""

import numpy as np

from drapsweep.solver.arrays import RealArray

_LEAST_EIGENVALUE = 1e-6  # of the matrix with a unit diagonal; float32 knows no smaller one


def covariance_root(fisher: RealArray, free: RealArray) -> RealArray:
    """R with R Rᵀ the covariance of parameters that can move along the columns of `free`.

    What the data leave open gets a huge, finite variance.
    """
    fisher = free.T @ fisher @ free
    scale = 1 / np.sqrt(np.where(np.diag(fisher) > 0, np.diag(fisher), 1))
    values, vectors = np.linalg.eigh(fisher * scale * scale[:, None])
    return np.asarray(free @ (scale[:, None] * vectors / np.sqrt(np.maximum(np.abs(values), _LEAST_EIGENVALUE))))
