"""The built-in preprocessors, which remove noise from the images before the projections see them.

A projection takes every positive pixel for light. Most pixels of a stack are dark, so their noise adds up to much false
light. Both preprocessors set such pixels to 0. They assume that the images' background has been subtracted.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np

from drapsweep.solver.arrays import RealArray
from drapsweep.solver.keys import Key, check_keys

_DIFFERENCE_ORDER = 8  # A higher order would reject more light, but average over fewer frequencies.
_CLIPPED_VARIANCE = 1 / 2 - 1 / (2 * math.pi)  # the variance of max(z, 0), where z is N(0, 1)

Sigmas = Annotated[
    float, Key("The level under which a pixel is set to 0, in standard deviations of the image's noise.", least=0)
]


def none(images: RealArray) -> RealArray:
    """Return the images as they are."""
    return images


def _noise_in_fine_detail(image: RealArray) -> float:
    """Return the standard deviation of white noise that has the same power as the image at the finest scale.

    Repeated differences along both axes keep only frequencies near the corner of the spectrum, where a well-sampled
    image has no light. Differences of order n multiply the standard deviation of white noise by (2n choose n).

    Clipping at 0 sets half of the dark pixels to 0, and lowers their variance. The share of zeros corrects for that.
    """
    order = min(_DIFFERENCE_ORDER, min(image.shape) // 4)
    fine = np.diff(np.diff(np.asarray(image, float), order, axis=0), order, axis=1) / math.comb(2 * order, order)
    dark_share = min(2 * np.mean(image == 0), 1) if image.min() == 0 else 0
    return math.sqrt(np.mean(fine**2) / (1 - dark_share * (1 - _CLIPPED_VARIANCE)))


def noise_levels(images: RealArray) -> RealArray:
    """Return the standard deviation of the noise in each image's dark parts, as an array of shape planes × 1 × 1.

    It is the smaller of two estimates, since each can only be too high. The spread of the frame's rim is too high if
    light reaches the rim. The power of the finest detail is too high with shot noise, or if the image is undersampled.
    """
    from drapsweep.solver.model.calibration import dark_level  # scipy.ndimage is slow to import

    return np.array([min(dark_level(image[None])[1], _noise_in_fine_detail(image)) for image in images])[:, None, None]


@dataclass(frozen=True)
class Threshold:
    """A preprocessor that sets each pixel to 0 if it is under `sigmas` standard deviations of the noise."""

    sigmas: Sigmas = 3.0

    def __post_init__(self) -> None:
        check_keys(self, "preprocess.")

    def __call__(self, images: RealArray) -> RealArray:
        return np.where(images < self.sigmas * noise_levels(images), 0, images)


@dataclass(frozen=True)
class NoiseMask:
    """A preprocessor that sets a pixel to 0 where the smoothed image is under `sigmas` times the noise.

    The smoothing is a Gaussian filter. It lets the mask keep faint light that covers many pixels.
    """

    sigmas: Sigmas = 0.7
    width: Annotated[
        float, Key("The standard deviation of the Gaussian that smooths each image for the mask, in pixels.", least=0)
    ] = 2.0

    def __post_init__(self) -> None:
        check_keys(self, "preprocess.")

    def __call__(self, images: RealArray) -> RealArray:
        from scipy.ndimage import gaussian_filter  # scipy.ndimage is slow to import

        smoothed = gaussian_filter(images, (0, self.width, self.width))
        return np.where(smoothed < self.sigmas * noise_levels(images), 0, images)


PREPROCESSORS: dict[str, Callable[..., Any]] = {"none": none, "threshold": Threshold, "mask": NoiseMask}
