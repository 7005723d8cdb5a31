"""Helpers for undersampling: the steps of a pupil's phase between pixels, and the interpolation of coarse images."""

import numpy as np

from drapsweep.solver.arrays import Mask, RealArray

# The largest phase step that the grid can represent, in radians per pixel. A steeper part of the pupil sends its light
# past the edge of the frame, where it wraps around.
NYQUIST_STEP = np.pi


def phase_steps(phases: RealArray, aperture: Mask) -> RealArray:
    """Return the absolute phase differences between all neighbouring pixels of the aperture, as one flat array.

    `phases` has the shape (…, N, N), and must be unwrapped. The result is in radians.
    """
    down = np.diff(phases, axis=-2)[..., aperture[1:] & aperture[:-1]]
    right = np.diff(phases, axis=-1)[..., aperture[:, 1:] & aperture[:, :-1]]
    return np.asarray(np.abs(np.concatenate([down.ravel(), right.ravel()])))


def upsample_images(images: RealArray, upsampling: int) -> RealArray:
    """Interpolate square images on pixels that are `upsampling` times smaller.

    The optical axis stays at the centre pixel, and the values are scaled to keep the amount of light. The spline is
    monotone between pixels, so it does not overshoot.
    """
    from scipy.interpolate import PchipInterpolator  # slow to import

    side = images.shape[-1]
    positions = (np.arange(side * upsampling) - side * upsampling // 2) / upsampling + side // 2
    for axis in (-2, -1):
        images = PchipInterpolator(np.arange(side), images, axis)(np.clip(positions, 0, side - 1))
    return np.ascontiguousarray(images / upsampling**2)
