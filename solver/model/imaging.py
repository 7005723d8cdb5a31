"""The config keys and formulas of the effects that make a real camera's images differ from ideal ones."""

import functools
import math
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from drapsweep.solver.arrays import RealArray
from drapsweep.solver.errors import InputError
from drapsweep.solver.keys import Key, check_keys
from drapsweep.solver.model.optics import Optics

_BLUR_EXTENT_SIGMAS = 4  # A Gaussian blur is taken to end at this many standard deviations.
_MIN_COSINE = 0.05  # cos θ is kept above this, because 1 / √cos θ is unbounded when the NA equals the index.
_SMALL_ANGLE = 1e-2  # Below this t, the sphere's factor in `transfer` loses precision, so its Taylor series is used.
_quadrature = functools.cache(np.polynomial.legendre.leggauss)


@dataclass(frozen=True)
class Imaging:
    """The properties of the light, the source and the pixels that make real images differ from ideal ones.

    With the defaults, an image is the squared modulus of the propagated pupil field. Lengths are in µm.

    A `pixel_fill` of 0 samples the image at points, and 1 is a usual camera. Above 1, neighbouring pixels average over
    squares that overlap.
    """

    bandwidth: Annotated[
        float,
        Key(
            "The width of the light's flat spectrum, as a fraction of the central wavelength or as a length.",
            unit="wavelengths",
            least=0,
            most=1,
        ),
    ] = 0.0
    pixel_fill: Annotated[float, Key("The side of a pixel's light-sensitive square, in pixels.", least=0, most=4)] = 0.0
    blur: Annotated[
        float, Key("The σ of a Gaussian blur, which models jitter, seeing and charge diffusion.", unit="um", least=0)
    ] = 0.0
    source_size: Annotated[float, Key("The diameter of the bead that is the source.", unit="um", least=0)] = 0.0
    vectorial: Annotated[bool, Key("Model unpolarised light at high NA, in place of a scalar field.")] = False

    def __post_init__(self) -> None:
        check_keys(self, "imaging.")

    def reach(self, pixel_size: float) -> float:
        """Return how far the blurs together spread the light of a point, in pixels."""
        return self.pixel_fill / 2 + (_BLUR_EXTENT_SIGMAS * self.blur + self.source_size / 2) / pixel_size

    def check_reach(self, optics: Optics, blur_key: str = "imaging.blur") -> None:
        """Raise InputError if the blurs spread light beyond the frame, which suggests a length in the wrong unit."""
        if self.reach(optics.pixel_size) > optics.size:
            is_blur = _BLUR_EXTENT_SIGMAS * self.blur > self.source_size / 2
            setting = f"{blur_key}={self.blur:g}" if is_blur else f"imaging.source_size={self.source_size:g}"
            raise InputError(
                f"{setting} would spread the light beyond the frame, which is "
                f"{optics.size * optics.pixel_size:.3g} µm wide. Lengths are in µm: add nm if you meant nanometres, "
                "or give a smaller value."
            )

    def spectrum(self, count: int) -> list[tuple[float, float]]:
        """Return `count` pairs of a wavelength and its share of the light, by Gauss–Legendre quadrature.

        The wavelengths are relative to the central wavelength.
        """
        nodes, weights = _quadrature(count)
        return list(zip((1 + nodes * self.bandwidth / 2).tolist(), (weights / 2).tolist(), strict=True))

    def transfer(self, fy: RealArray, fx: RealArray, pixel_size: float) -> RealArray:
        """Return the transfer function of the blurs at the frequencies (fy, fx), in cycles per µm.

        It is the product of the factors for the pixel, the Gaussian blur and the spherical source:

            sinc(w·fy) · sinc(w·fx) · exp(−2π²σ²f²) · 3(sin t − t cos t) / t³,    t = πf · source_size

        Here w is the side of a pixel's sensitive square in µm, σ is `blur`, and f is the radial frequency.
        """
        down, across = (
            np.sinc(self.pixel_fill * pixel_size * f) * np.exp(-2 * (np.pi * self.blur * f) ** 2) for f in (fy, fx)
        )
        if not self.source_size:
            return np.asarray(down * across)
        t = np.pi * self.source_size * np.hypot(fy, fx)
        safe = np.maximum(t, _SMALL_ANGLE)
        sphere = np.where(t < _SMALL_ANGLE, 1 - t**2 / 10, 3 * (np.sin(safe) - safe * np.cos(safe)) / safe**3)
        return np.asarray(down * across * sphere)

    def polarisations(self, sine: RealArray, azimuth: RealArray) -> RealArray:
        """Return the amplitude factors on the pupil, one for each field whose intensity adds to the image.

        `sine` is sin θ, where θ is the ray's angle to the axis, and `azimuth` is φ. Scalar light has the one factor 1.
        With a = (cos θ + 1) / 2 and b = (cos θ − 1) / 2, an unpolarised source has six factors, each divided by √cos θ:

            a + b·cos 2φ,    a − b·cos 2φ,    b·sin 2φ,    b·sin 2φ,    sin θ·cos φ,    sin θ·sin φ

        Five factors are returned, and give the same image. Since |p + q|² + |p − q|² = 2|p|² + 2|q|², the first two are
        replaced by √2·a and √2·b·cos 2φ. The two equal factors are replaced by √2·b·sin 2φ.
        """
        if not self.vectorial:
            return np.ones((1, *sine.shape))
        cosine = np.sqrt(np.maximum(1 - sine**2, _MIN_COSINE**2))
        a = (cosine + 1) / 2
        b = (cosine - 1) / 2
        transverse = [a, b * np.cos(2 * azimuth), b * np.sin(2 * azimuth)]
        axial = [sine * np.cos(azimuth), sine * np.sin(azimuth)]
        return np.asarray(np.concatenate([math.sqrt(2) * np.array(transverse), axial]) / np.sqrt(cosine))
