"""How finely the grid samples a pupil's phase."""

import numpy as np

from drapsweep.solver.arrays import Mask, RealArray

NYQUIST_STEP = np.pi  # radians a pixel. A steeper patch of the pupil sends its light past the frame, where it wraps


def phase_steps(phases: RealArray, aperture: Mask) -> RealArray:
    """|Δφ| in radians between neighbouring pixels of the aperture, as one list. `phases` is … × N × N, unwrapped."""
    down = np.diff(phases, axis=-2)[..., aperture[1:] & aperture[:-1]]
    right = np.diff(phases, axis=-1)[..., aperture[:, 1:] & aperture[:, :-1]]
    return np.asarray(np.abs(np.concatenate([down.ravel(), right.ravel()])))
