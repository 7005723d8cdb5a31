"""The imaging system, and the pupil grid that it implies."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from drapsweep.solver.arrays import Mask, RealArray, Window
from drapsweep.solver.errors import InputError
from drapsweep.solver.keys import Key, check_keys

MAX_SIZE = 4096
MIN_RADIUS = 2.0
MAX_FINENESS = 4  # pixels any coarser are more likely a slip than a camera


@dataclass(frozen=True)
class Optics:
    """An imaging system with N × N images, N = `size`. Lengths are in µm.

    `pixel_size` is referred to the space in which `na` and the refractive `index` are given: for a microscope, the
    camera's pitch over the magnification. The optical axis is pixel N // 2 of both the pupil and the images.
    """

    na: Annotated[float, Key("the numerical aperture", above=0)]
    wavelength: Annotated[float, Key("in vacuum", unit="um", above=0)]
    pixel_size: Annotated[float, Key("the camera's pitch over the magnification", unit="um", above=0)]
    size: Annotated[int, Key("pixels a side", least=8, most=MAX_SIZE)]
    index: Annotated[float, Key("the refractive index of the immersion medium", above=0)] = 1.0

    def __post_init__(self) -> None:
        check_keys(self, "optics.")
        if self.na > self.index:
            raise InputError(
                f"optics.na={self.na:g} exceeds optics.index={self.index:g}: lower optics.na, or set optics.index to "
                "that of the immersion medium (water 1.33, oil 1.515)."
            )
        pupil = (
            f"optics.na={self.na:g}, optics.pixel_size={self.pixel_size:g} and optics.wavelength={self.wavelength:g} "
            f"give a pupil of radius {self.radius:.4g} pixels"
        )
        if self.radius >= MAX_FINENESS * self.size / 2:
            raise InputError(
                f"{pupil}, far more than the grid of optics.size={self.size}: the images are too undersampled. "
                f"Keep optics.pixel_size below {MAX_FINENESS * self.wavelength / (2 * self.na):.4g} µm, or lower "
                "optics.na. Lengths are in µm, and optics.pixel_size is the camera's pitch over the magnification."
            )
        if self.fineness * self.size > MAX_SIZE:
            raise InputError(
                f"{pupil}, which needs a grid {self.fineness} times as fine as the camera's: "
                f"lower optics.size={self.size} to {MAX_SIZE // self.fineness}."
            )
        if self.radius < MIN_RADIUS:
            raise InputError(
                f"{pupil} at optics.size={self.size}, and at least {MIN_RADIUS:g} are needed. "
                "Raise optics.size or optics.pixel_size. Lengths are in µm."
            )

    @property
    def radius(self) -> float:
        """The pupil's radius in pixels: NA · pixel_size / wavelength · N."""
        return self.na * self.pixel_size / self.wavelength * self.size

    @property
    def fineness(self) -> int:
        """Pixels of the solver's grid across one of the camera's: 1, unless the pupil would not fit the grid."""
        fineness = 1
        while self.radius >= fineness * self.size / 2:
            fineness *= 2
        return fineness

    def finer(self, fineness: int | None = None) -> "Optics":
        """The same field of view and the same pupil, in smaller pixels: by default, just so that the pupil fits."""
        fineness = fineness or self.fineness
        return dataclasses.replace(self, pixel_size=self.pixel_size / fineness, size=self.size * fineness)

    @property
    def whole(self) -> Window:
        """All N × N pixels."""
        return slice(0, self.size), slice(0, self.size)

    @property
    def window(self) -> Window:
        """The smallest square of pixels that holds the pupil."""
        reach = math.floor(self.radius)
        side = slice(self.size // 2 - reach, self.size // 2 + reach + 1)
        return side, side

    def cartesian(self) -> tuple[RealArray, RealArray]:
        """The pupil coordinates y (a column) and x (a row), in pupil radii."""
        line = (np.arange(self.size) - self.size // 2) / self.radius
        return line[:, None], line[None, :]

    def polar(self) -> tuple[RealArray, RealArray]:
        """ρ, which is 1 at the pupil's edge, and θ = atan2(y, x), each N × N."""
        y, x = self.cartesian()
        return np.hypot(y, x), np.arctan2(y, x)

    def disc(self) -> Mask:
        """The pixels with ρ ≤ 1."""
        line = np.arange(self.size) - self.size // 2
        return np.asarray(np.hypot(line[:, None], line[None, :]) <= self.radius)
