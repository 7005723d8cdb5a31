"""The noise models, which turn clean images into recorded ones.

A model returns images in the same unit as the clean ones, so that an estimated field can be compared with the truth.
"""

import math
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from drapsweep.solver.arrays import RealArray
from drapsweep.solver.errors import check_number
from drapsweep.solver.keys import Key, check_keys
from drapsweep.solver.protocols import Likelihood

_MAX_PHOTONS = 1e18  # NumPy draws Poisson counts as 64-bit integers


@dataclass(frozen=True)
class PixelNoise:
    """The statistics of a noise model, for the Cramér–Rao bound and for the refinement.

    A noise model returns them from its method `describe(images)`. A pixel whose clean intensity is p has the variance
    `per_photon` · p + `variance`. Intensities are in the images' unit, and variances are in its square.

    Attributes:
        per_photon: The intensity of one photon, for each plane. It is 0 where there is no shot noise.
        variance: The variance of the noise that does not depend on the light, for each plane.
        floor: The lowest value that a pixel can record.
        ceiling: The highest value that a pixel can record.
        likelihood: The noise's own likelihood, which a fit uses if `refinement.likelihood` is auto.
        information: Each pixel's Fisher information about its clean intensity, as one number, or one for each
            plane or pixel. The bound then uses it in place of the first four attributes, which assume Gaussian noise.
    """

    per_photon: RealArray
    variance: RealArray
    floor: float = -math.inf
    ceiling: float = math.inf
    likelihood: str | Likelihood | None = None
    information: RealArray | None = None


@dataclass(frozen=True)
class NoNoise:
    """The noise model that leaves the images clean."""

    def __call__(self, images: RealArray, rng: np.random.Generator) -> RealArray:
        return images

    def describe(self, images: RealArray) -> PixelNoise:
        return PixelNoise(np.zeros(len(images)), np.zeros(len(images)))


@dataclass(frozen=True, eq=False)
class PaperNoiseDraws:
    """The random draws of `PaperNoise`, which do not depend on `snr_db` and so can be reused across noise levels."""

    photons: float  # the number of photons at each image's peak, for which the shot noise was drawn
    with_shot_noise: RealArray  # the images with their shot noise
    white: RealArray  # standard normal values, one for each pixel


@dataclass(frozen=True)
class PaperNoise:
    """The noise model of the DRAP paper, which is shot noise plus white Gaussian noise.

    Each image is turned into Poisson counts with `photons` at its peak, and scaled back. Gaussian noise of variance
    mean(image²) / 10^(`snr_db` / 10) is added, and the result is clipped at 0.
    """

    snr_db: Annotated[
        float, Key("The signal-to-noise ratio of the Gaussian noise.", unit="dB", least=-100, infinite=True)
    ]
    photons: Annotated[
        float, Key("With noise=paper, this is the number of photons at each image's peak.", above=0, infinite=True)
    ]

    def __post_init__(self) -> None:
        check_keys(self, "noise.")
        if self.photons < math.inf:
            check_number("noise.photons", self.photons, most=_MAX_PHOTONS)

    def _variance(self, image: RealArray) -> float:
        return float(np.vdot(image, image)) / image.size * math.pow(0.1, self.snr_db / 10)

    def draws(self, images: RealArray, rng: np.random.Generator) -> PaperNoiseDraws:
        # With separate streams, every noise level gets the same Gaussian draws, so comparisons of levels are paired.
        shot, white = rng.spawn(2)
        counted = np.array(images)
        for image in counted:
            if per_photon := image.max() / self.photons:  # This is 0 for photons=inf, which has no shot noise.
                np.multiply(shot.poisson(image / per_photon), per_photon, out=image)
        return PaperNoiseDraws(self.photons, counted, white.standard_normal(images.shape))

    def recorded(self, draws: PaperNoiseDraws) -> RealArray:
        deviations = np.sqrt([self._variance(image) for image in draws.with_shot_noise])
        recorded = draws.white * deviations[:, None, None]
        recorded += draws.with_shot_noise
        return np.asarray(np.maximum(recorded, 0, out=recorded))

    def __call__(self, images: RealArray, rng: np.random.Generator) -> RealArray:
        return self.recorded(self.draws(images, rng))

    def describe(self, images: RealArray) -> PixelNoise:
        variance = np.array([self._variance(image) for image in images])
        return PixelNoise(images.max(axis=(1, 2)) / self.photons, variance, floor=0)


@dataclass(frozen=True)
class CameraNoise:
    """The noise of a camera: shot noise, a background, read noise, rounding to whole counts, and saturation.

        counts = min(round(gain · (Poisson(signal + background) + N(0, read_noise²))), saturation)

    `photons` is the signal of each image, or of the whole stack if `budget` is "stack". `background` and `read_noise`
    are in electrons per pixel, `gain` is in counts per electron, and `saturation` is in counts. The solver gets the
    counts with the gain and the mean background removed, as after subtracting a dark frame.

    `background_slope` adds stray light that rises evenly along x, from 0 in the first column to that many electrons in
    the last. Only its mean is removed.

    An EMCCD's register multiplies each electron by a random gain. With the `excess_noise` factor F, n electrons come
    out as a gamma variate of mean n and variance (F² − 1) · n, so the shot noise's variance is F² times as large.
    """

    photons: Annotated[
        float,
        Key(
            "With noise=camera, this is the number of photons in the stack or in each image, as noise.budget says.",
            above=0,
            most=_MAX_PHOTONS,
        ),
    ]
    budget: Annotated[
        str, Key("This says whether noise.photons counts the whole stack or each image.", choices=("stack", "image"))
    ]
    background: Annotated[float, Key("The mean background, in electrons per pixel.", least=0, most=_MAX_PHOTONS)]
    read_noise: Annotated[float, Key("The read noise, in electrons RMS.", least=0)]
    gain: Annotated[float, Key("The camera's gain, in counts per electron.", above=0)]
    saturation: Annotated[float, Key("The highest count that a pixel can record.", infinite=True)]
    background_slope: Annotated[
        float,
        Key("How much further stray light rises across the frame, in electrons per pixel.", least=0, most=_MAX_PHOTONS),
    ] = 0.0
    excess_noise: Annotated[
        float, Key("The excess noise factor F, which is 1.41 for an EMCCD at high gain.", least=1, most=10)
    ] = 1.0

    def __post_init__(self) -> None:
        check_keys(self, "noise.")
        check_number("noise.saturation", self.saturation, above=self.gain * self._mean_background, infinite=True)

    @property
    def _mean_background(self) -> float:
        return self.background + self.background_slope / 2

    def _per_photon(self, images: RealArray) -> float:
        """Return the intensity of one photon, in the images' unit."""
        photons = self.photons
        if self.budget == "image":
            photons *= len(images)
        return float(images.sum()) / photons

    def __call__(self, images: RealArray, rng: np.random.Generator) -> RealArray:
        per_photon = self._per_photon(images)
        shot, read = rng.spawn(2)
        background = self.background + np.linspace(0, self.background_slope, images.shape[-1])
        electrons: RealArray = shot.poisson(images / per_photon + background).astype(float)
        if excess := self.excess_noise**2 - 1:
            electrons = shot.spawn(1)[0].gamma(electrons / excess, excess)
        electrons += read.normal(0, self.read_noise, images.shape)
        counts = np.minimum(np.rint(self.gain * electrons), self.saturation)
        return np.asarray((counts / self.gain - self._mean_background) * per_photon)

    def describe(self, images: RealArray) -> PixelNoise:
        per_photon = self._per_photon(images)
        planes = np.ones(len(images))
        rounding = 0.0
        excess = self.excess_noise**2
        if self.read_noise or self.gain % 1 or excess > 1:  # Otherwise the counts are whole numbers already.
            rounding = 1 / (12 * self.gain**2)  # the variance of an error that is uniform over one count
        variance = (excess * self._mean_background + self.read_noise**2 + rounding) * per_photon**2
        ceiling = (self.saturation / self.gain - self._mean_background) * per_photon
        return PixelNoise(excess * per_photon * planes, variance * planes, ceiling=ceiling)
