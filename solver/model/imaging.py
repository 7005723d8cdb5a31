"""What stands between the ideal |Mx|² and a camera's pixels: the keys, and the physics of each."""

import functools
import math
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from drapsweep.solver.arrays import RealArray
from drapsweep.solver.errors import InputError
from drapsweep.solver.keys import Key, check_keys
from drapsweep.solver.model.optics import Optics

_BLUR_REACH = 4  # standard deviations
_LEAST_COSINE = 0.05  # 1 / √cos θ has no bound at NA = index
_SMALL_ANGLE = 1e-2  # below it, the sphere's formula cancels
_quadrature = functools.cache(np.polynomial.legendre.leggauss)


@dataclass(frozen=True)
class Imaging:
    """The light, the source and the pixels. At the defaults, an image is |Mx|². Lengths are in µm."""

    bandwidth: Annotated[float, Key("the width of a flat spectrum, over its wavelength", least=0, most=1)] = 0.0
    pixel_fill: Annotated[float, Key("the side of a pixel's sensitive square, in pixels", least=0, most=4)] = 0.0
    blur: Annotated[float, Key("a Gaussian's σ, for jitter, seeing and charge diffusion", unit="um", least=0)] = 0.0
    source_size: Annotated[float, Key("the diameter of a bead", unit="um", least=0)] = 0.0
    vectorial: Annotated[bool, Key("unpolarised light at high NA, in place of a scalar field")] = False

    def __post_init__(self) -> None:
        check_keys(self, "imaging.")

    def reach(self, pixel_size: float) -> float:
        """How far the blurs carry light, in pixels."""
        return self.pixel_fill / 2 + (_BLUR_REACH * self.blur + self.source_size / 2) / pixel_size

    def check_reach(self, optics: Optics) -> None:
        """A blur that is wider than the frame has the wrong unit."""
        if self.reach(optics.pixel_size) > optics.size:
            key = "blur" if _BLUR_REACH * self.blur > self.source_size / 2 else "source_size"
            raise InputError(
                f"imaging.{key}={getattr(self, key):g} would spread the light beyond the frame, which is "
                f"{optics.size * optics.pixel_size:.3g} µm wide. Lengths are in µm: add nm, or give less."
            )

    def spectrum(self, count: int) -> list[tuple[float, float]]:
        """Wavelengths over the central one, each with its share of the light, by Gauss–Legendre quadrature."""
        nodes, weights = _quadrature(count)
        return list(zip((1 + nodes * self.bandwidth / 2).tolist(), (weights / 2).tolist(), strict=True))

    def transfer(self, fy: RealArray, fx: RealArray, pixel_size: float) -> RealArray:
        """sinc(w·fy) · sinc(w·fx) · exp(−2π²σ²f²) · 3(sin t − t cos t) / t³, at frequencies in cycles a µm.

        w is the side of the sensitive square, and t = πf · `source_size`.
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
        """Factors on the pupil, whose images add up. `sine` is sin θ.

        An unpolarised source has six, each over √cos θ: a ± b·cos 2φ, b·sin 2φ twice, sin θ·cos φ and sin θ·sin φ,
        with a = (cos θ + 1) / 2 and b = (cos θ − 1) / 2. The first two's cross terms cancel, so five give the same sum.
        """
        if not self.vectorial:
            return np.ones((1, *sine.shape))
        cosine = np.sqrt(np.maximum(1 - sine**2, _LEAST_COSINE**2))
        a = (cosine + 1) / 2
        b = (cosine - 1) / 2
        transverse = [a, b * np.cos(2 * azimuth), b * np.sin(2 * azimuth)]
        axial = [sine * np.cos(azimuth), sine * np.sin(azimuth)]
        return np.asarray(np.concatenate([math.sqrt(2) * np.array(transverse), axial]) / np.sqrt(cosine))
