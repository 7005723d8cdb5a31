"""A field's phase pixel by pixel, unwrapped: a start for a fit that goes beyond Zernike terms."""

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.linalg import spsolve

from drapsweep.solver.arrays import ComplexArray, Mask, RealArray

_WIDTH = 0.6  # pixels, of a Gaussian: it tames the noise, and a steep rim survives it
_ANCHOR = 1e-9  # holds each piece's piston


def differences(inside: Mask, stencil: RealArray) -> sparse.csr_array:
    """A row for each place at which a small 2-D stencil lies wholly `inside`; a column for each pixel inside."""
    numbers = np.full(inside.shape, -1)
    numbers[inside] = np.arange(inside.sum())
    patches = np.lib.stride_tricks.sliding_window_view(numbers, stencil.shape).reshape(-1, stencil.size)
    patches = patches[(patches >= 0).all(axis=1)]
    rows = np.arange(len(patches)).repeat(stencil.size)
    weights = np.tile(stencil.ravel(), len(patches))
    return sparse.csr_array((weights, (rows, patches.ravel())), shape=(len(patches), inside.sum()))


def steps(inside: Mask) -> sparse.csr_array:
    """The differences between neighbours, down and across."""
    step = np.array([[-1.0, 1.0]])
    return sparse.vstack([differences(inside, step), differences(inside, step.T)], format="csr")


def unwrapped(inside: Mask, field: ComplexArray, guide: RealArray) -> RealArray:
    """The phase of a lightly smoothed field, by least squares on its wrapped steps. All are on the pixels `inside`.

    Spiders cut an aperture apart. The pieces then take their multiples of 2π from the `guide`, a rough phase.
    """
    window = np.zeros(inside.shape, complex)
    window[inside] = field
    field = ndimage.gaussian_filter(window, _WIDTH, mode="constant")[inside]
    between = steps(inside)
    wrapped = (between @ np.angle(field) + np.pi) % (2 * np.pi) - np.pi
    phase = spsolve((between.T @ between + _ANCHOR * sparse.eye_array(len(field))).tocsc(), between.T @ wrapped)
    pieces, count = ndimage.label(inside)
    piston = np.angle(np.vdot(np.exp(1j * guide), field))
    for piece in (pieces[inside] == number + 1 for number in range(count)):
        phase[piece] += np.angle(np.vdot(np.exp(1j * phase[piece]), field[piece]))
        phase[piece] += 2 * np.pi * np.rint(np.mean(guide[piece] + piston - phase[piece]) / (2 * np.pi))
    return np.asarray(phase)
