"""Noise models. Each turns clean images into recorded ones, in the same unit, so that fields stay comparable."""

import math
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from drapsweep.solver.arrays import RealArray
from drapsweep.solver.errors import check_number
from drapsweep.solver.keys import Key, check_keys

_MAX_PHOTONS = 1e18  # NumPy draws Poisson counts as 64-bit integers


@dataclass(frozen=True)
class PixelNoise:
    """The statistics of a noise model, which its method `describe(images)` returns for the Cramér–Rao bound.

    A pixel whose clean intensity is p has the variance `per_photon` · p + `variance`. All are in the images' unit.

    Attributes:
        per_photon: the intensity of one photon, in each plane; 0 where there is no shot noise.
        variance: the variance of the noise that does not depend on the light, in each plane.
        floor: the lowest value that a pixel can record.
        ceiling: the highest value that a pixel can record.
    """

    per_photon: RealArray
    variance: RealArray
    floor: float = -math.inf
    ceiling: float = math.inf


@dataclass(frozen=True)
class NoNoise:
    def __call__(self, images: RealArray, rng: np.random.Generator) -> RealArray:
        return images

    def describe(self, images: RealArray) -> PixelNoise:
        return PixelNoise(np.zeros(len(images)), np.zeros(len(images)))


@dataclass(frozen=True, eq=False)
class Draws:
    """What is random in `PaperNoise`."""

    photons: float
    counted: RealArray  # the images with their shot noise
    white: RealArray  # N(0, 1)


@dataclass(frozen=True)
class PaperNoise:
    """Image by image: Poisson counts with `photons` at the peak, plus white Gaussian noise, clipped at 0.

    The Gaussian variance is mean(image²) / 10^(`snr_db` / 10).
    """

    snr_db: Annotated[float, Key("the signal-to-noise ratio", unit="dB", least=-100, infinite=True)]
    photons: Annotated[float, Key("with noise=paper, at each image's peak", above=0, infinite=True)]

    def __post_init__(self) -> None:
        check_keys(self, "noise.")
        if self.photons < math.inf:
            check_number("noise.photons", self.photons, most=_MAX_PHOTONS)

    def _variance(self, image: RealArray) -> float:
        return float(np.vdot(image, image)) / image.size * math.pow(0.1, self.snr_db / 10)

    def draws(self, images: RealArray, rng: np.random.Generator) -> Draws:
        # Separate streams give every noise level the same Gaussian draws, which pairs the levels too.
        shot, white = rng.spawn(2)
        counted = np.array(images)
        for image in counted:
            if per_photon := image.max() / self.photons:
                np.multiply(shot.poisson(image / per_photon), per_photon, out=image)
        return Draws(self.photons, counted, white.standard_normal(images.shape))

    def recorded(self, draws: Draws) -> RealArray:
        deviations = np.sqrt([self._variance(image) for image in draws.counted])
        recorded = draws.white * deviations[:, None, None]
        recorded += draws.counted
        return np.asarray(np.maximum(recorded, 0, out=recorded))

    def __call__(self, images: RealArray, rng: np.random.Generator) -> RealArray:
        return self.recorded(self.draws(images, rng))

    def describe(self, images: RealArray) -> PixelNoise:
        variance = np.array([self._variance(image) for image in images])
        return PixelNoise(images.max(axis=(1, 2)) / self.photons, variance, floor=0)


@dataclass(frozen=True)
class CameraNoise:
    """counts = min(round(`gain` · (Poisson(signal + `background`) + N(0, `read_noise`²))), `saturation`).

    `photons` is the signal of each image, or of the whole stack if `budget` is "stack". `background` and `read_noise`
    are in electrons a pixel, `gain` in counts an electron, and `saturation` in counts. The solver gets the counts
    with the gain and the mean background taken out, as after a dark frame.
    """

    photons: Annotated[float, Key("with noise=camera, in the stack or in each image", above=0, most=_MAX_PHOTONS)]
    budget: Annotated[str, Key("what those photons are shared by", choices=("stack", "image"))]
    background: Annotated[float, Key("electrons a pixel", least=0, most=_MAX_PHOTONS)]
    read_noise: Annotated[float, Key("electrons RMS", least=0)]
    gain: Annotated[float, Key("counts an electron", above=0)]
    saturation: Annotated[float, Key("the highest count", infinite=True)]

    def __post_init__(self) -> None:
        check_keys(self, "noise.")
        check_number("noise.saturation", self.saturation, above=self.gain * self.background, infinite=True)

    def _per_photon(self, images: RealArray) -> float:
        photons = self.photons
        if self.budget == "image":
            photons *= len(images)
        return float(images.sum()) / photons

    def __call__(self, images: RealArray, rng: np.random.Generator) -> RealArray:
        per_photon = self._per_photon(images)
        shot, read = rng.spawn(2)
        electrons = shot.poisson(images / per_photon + self.background) + read.normal(0, self.read_noise, images.shape)
        counts = np.minimum(np.rint(self.gain * electrons), self.saturation)
        return np.asarray((counts / self.gain - self.background) * per_photon)

    def describe(self, images: RealArray) -> PixelNoise:
        per_photon = self._per_photon(images)
        planes = np.ones(len(images))
        rounding = 0.0
        if self.read_noise or self.gain % 1:  # otherwise the counts are whole already
            rounding = 1 / (12 * self.gain**2)  # the variance of an error that is uniform over one count
        variance = (self.background + self.read_noise**2 + rounding) * per_photon**2
        ceiling = (self.saturation / self.gain - self.background) * per_photon
        return PixelNoise(per_photon * planes, variance * planes, ceiling=ceiling)
