"""The built-in preprocessors, which remove noise from the images before the projections see them.

A projection takes every positive pixel for light. Most pixels of a stack are dark, so their noise adds up to much false
light. Both preprocessors set such pixels to 0. They assume that the images' background has been subtracted.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np

from drapsweep.solver.arrays import RealArray
from drapsweep.solver.keys import Key, check_keys

Sigmas = Annotated[
    float, Key("The level under which a pixel is set to 0, in standard deviations of the image's noise.", least=0)
]


def none(images: RealArray) -> RealArray:
    """Return the images as they are."""
    return images


def noise_levels(images: RealArray) -> RealArray:
    """Return the standard deviation of the noise in each image's dark rim, as an array of shape planes × 1 × 1."""
    from drapsweep.solver.model.calibration import dark_level  # scipy.ndimage is slow to import

    return np.array([dark_level(image[None])[1] for image in images])[:, None, None]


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
