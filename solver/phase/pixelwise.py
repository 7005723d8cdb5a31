"""This module unwraps a field's phase pixel by pixel, as a start for a fit that goes beyond Zernike terms.

The method is least-squares unwrapping. The unwrapped phase Φ minimises

    ‖DΦ − W(D arg x)‖² + ε‖Φ‖²,

where x is the field after a light Gaussian smoothing, D takes the differences between neighbouring pixels of the
aperture, and W wraps each difference into [−π, π). The tiny ε only makes the solution unique. The piston of each
connected piece of the aperture is set afterwards.
"""

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.linalg import spsolve

from drapsweep.solver.arrays import ComplexArray, Mask, RealArray

# The σ of the Gaussian that smooths the field, in pixels. It reduces the noise, but keeps a steep phase at the rim.
_SMOOTHING_SIGMA = 0.6
_RIDGE = 1e-9  # ε, without which the piston of each piece of the aperture would be undetermined


def stencil_matrix(inside: Mask, stencil: RealArray) -> sparse.csr_array:
    """Return the sparse matrix that applies a small 2-D stencil to values on the pixels of the mask `inside`.

    The matrix has a row for each position at which the stencil lies wholly inside the mask, and a column for each pixel
    of the mask.
    """
    indices = np.full(inside.shape, -1)
    indices[inside] = np.arange(inside.sum())
    patches = np.lib.stride_tricks.sliding_window_view(indices, stencil.shape).reshape(-1, stencil.size)
    patches = patches[(patches >= 0).all(axis=1)]
    rows = np.arange(len(patches)).repeat(stencil.size)
    weights = np.tile(stencil.ravel(), len(patches))
    return sparse.csr_array((weights, (rows, patches.ravel())), shape=(len(patches), inside.sum()))


def gradient_matrix(inside: Mask) -> sparse.csr_array:
    """Return the sparse matrix D of the differences between neighbouring pixels: first along x, then along y."""
    step = np.array([[-1.0, 1.0]])
    return sparse.vstack([stencil_matrix(inside, step), stencil_matrix(inside, step.T)], format="csr")


def unwrap_phase(inside: Mask, field: ComplexArray, guide: RealArray) -> RealArray:
    """Return the unwrapped phase of a field, in radians.

    `field`, `guide` and the result have one value for each pixel of the mask `inside`. `guide` is a rough estimate of
    the unwrapped phase. Spiders can cut an aperture into pieces, whose phases the field relates only modulo 2π. Each
    piece therefore gets the multiple of 2π that brings it closest to the guide.
    """
    window = np.zeros(inside.shape, complex)
    window[inside] = field
    field = ndimage.gaussian_filter(window, _SMOOTHING_SIGMA, mode="constant")[inside]
    gradient = gradient_matrix(inside)
    wrapped = (gradient @ np.angle(field) + np.pi) % (2 * np.pi) - np.pi
    phase = spsolve((gradient.T @ gradient + _RIDGE * sparse.eye_array(len(field))).tocsc(), gradient.T @ wrapped)
    pieces, count = ndimage.label(inside)
    piston = np.angle(np.vdot(np.exp(1j * guide), field))
    for piece in (pieces[inside] == number + 1 for number in range(count)):
        phase[piece] += np.angle(np.vdot(np.exp(1j * phase[piece]), field[piece]))
        phase[piece] += 2 * np.pi * np.rint(np.mean(guide[piece] + piston - phase[piece]) / (2 * np.pi))
    return np.asarray(phase)
