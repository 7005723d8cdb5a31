"""How finely the grid samples a pupil's phase, and a camera its images."""

import numpy as np

from drapsweep.solver.arrays import Mask, RealArray

NYQUIST_STEP = np.pi  # radians a pixel. A steeper patch of the pupil sends its light past the frame, where it wraps


def phase_steps(phases: RealArray, aperture: Mask) -> RealArray:
    """|Δφ| in radians between neighbouring pixels of the aperture, as one list. `phases` is … × N × N, unwrapped."""
    down = np.diff(phases, axis=-2)[..., aperture[1:] & aperture[:-1]]
    right = np.diff(phases, axis=-1)[..., aperture[:, 1:] & aperture[:, :-1]]
    return np.asarray(np.abs(np.concatenate([down.ravel(), right.ravel()])))


def interpolated(images: RealArray, fineness: int) -> RealArray:
    """Square images in pixels that many times smaller, with the same axis and light. The spline does not overshoot."""
    from scipy.interpolate import PchipInterpolator  # slow to import

    side = images.shape[-1]
    places = (np.arange(side * fineness) - side * fineness // 2) / fineness + side // 2
    for axis in (-2, -1):
        images = PchipInterpolator(np.arange(side), images, axis)(np.clip(places, 0, side - 1))
    return np.ascontiguousarray(images / fineness**2)
