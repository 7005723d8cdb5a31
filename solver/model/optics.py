"""The parameters of the imaging system, and the pupil grid that follows from them."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Annotated, ClassVar

import numpy as np

from drapsweep.solver.arrays import Mask, RealArray, Window
from drapsweep.solver.errors import InputError
from drapsweep.solver.keys import Key, check_keys

MAX_SIZE = 4096
MIN_RADIUS = 2.0  # the smallest radius of a pupil, in pixels
MAX_UPSAMPLING = 4  # Pixels that need a still finer grid are more likely a typing mistake than a real camera.


@dataclass(frozen=True)
class Optics:
    """An imaging system that takes N × N images, where N is `size`. Lengths are in µm.

    `pixel_size` is measured in the same space as `na` and the refractive `index`. For a microscope, it is the camera's
    pixel pitch divided by the magnification. The optical axis is at pixel N // 2 of both the pupil and the images.
    """

    na: Annotated[float, Key("The numerical aperture.", above=0)]
    wavelength: Annotated[float, Key("The wavelength in vacuum.", unit="um", above=0)]
    pixel_size: Annotated[float, Key("The camera's pixel pitch divided by the magnification.", unit="um", above=0)]
    size: Annotated[int, Key("The number of pixels on each side of an image.", least=8, most=MAX_SIZE)]
    index: Annotated[float, Key("The refractive index of the immersion medium.", above=0)] = 1.0

    fills_grid: ClassVar[bool] = False  # whether the pupil may light every pixel
    has_soft_edges: ClassVar[bool] = False  # whether the aperture includes pixels that are only partly lit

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
        if self.radius >= MAX_UPSAMPLING * self.size / 2:
            raise InputError(
                f"{pupil}, which is far too large for the grid of optics.size={self.size}: the images are too "
                f"undersampled. Keep optics.pixel_size below {MAX_UPSAMPLING * self.wavelength / (2 * self.na):.4g} "
                "µm, or lower optics.na. Lengths are in µm, and optics.pixel_size is the camera's pixel pitch divided "
                "by the magnification."
            )
        if self.fineness * self.size > MAX_SIZE:
            raise InputError(
                f"{pupil}, which needs a grid {self.fineness} times as fine as the camera's. That grid would have more "
                f"than {MAX_SIZE} pixels on a side: lower optics.size={self.size} to {MAX_SIZE // self.fineness}."
            )
        if self.radius < MIN_RADIUS:
            raise InputError(
                f"{pupil} at optics.size={self.size}, but the radius must be at least {MIN_RADIUS:g} pixels. "
                "Raise optics.size or optics.pixel_size. Lengths are in µm."
            )

    @property
    def radius(self) -> float:
        """The pupil's radius in pixels, which is NA · pixel_size / wavelength · N."""
        return self.na * self.pixel_size / self.wavelength * self.size

    @property
    def fineness(self) -> int:
        """The upsampling factor, which is the number of pixels of the solver's grid across one camera pixel.

        It is the smallest power of two at which the pupil fits the grid. It is 1 unless the images are undersampled.
        """
        factor = 1
        while self.radius >= factor * self.size / 2:
            factor *= 2
        return factor

    def finer(self, fineness: int | None = None) -> "Optics":
        """Return optics with the same field of view and the same pupil, but pixels that are `fineness` times smaller.

        By default, the pixels are just small enough for the pupil to fit the grid.
        """
        fineness = fineness or self.fineness
        return dataclasses.replace(self, pixel_size=self.pixel_size / fineness, size=self.size * fineness)

    def coarser(self, fineness: int) -> "Optics":
        """Return the optics of which these are the `finer` ones."""
        return dataclasses.replace(self, pixel_size=self.pixel_size * fineness, size=self.size // fineness)

    @property
    def max_rho(self) -> float:
        """The largest ρ at which the centre of a lit pixel may lie."""
        return 1.0

    @property
    def whole(self) -> Window:
        """The window that covers all N × N pixels."""
        return slice(0, self.size), slice(0, self.size)

    @property
    def window(self) -> Window:
        """The smallest square of pixels that holds the pupil, as slices of the rows and the columns."""
        return self._window_around(self.radius)

    def _window_around(self, radius: float) -> Window:
        half_width = math.floor(radius)
        side = slice(max(self.size // 2 - half_width, 0), min(self.size // 2 + half_width + 1, self.size))
        return side, side

    def cartesian(self) -> tuple[RealArray, RealArray]:
        """Return the pupil coordinates y (N × 1) and x (1 × N), in pupil radii."""
        line = (np.arange(self.size) - self.size // 2) / self.radius
        return line[:, None], line[None, :]

    def polar(self) -> tuple[RealArray, RealArray]:
        """Return the N × N pupil coordinates ρ, which is 1 at the pupil's edge, and θ = atan2(y, x)."""
        y, x = self.cartesian()
        return np.hypot(y, x), np.arctan2(y, x)

    def disc(self) -> Mask:
        """Return an N × N mask of the unit disc, which is the pixels with ρ ≤ 1."""
        line = np.arange(self.size) - self.size // 2
        return np.asarray(np.hypot(line[:, None], line[None, :]) <= self.radius)


@dataclass(frozen=True)
class FNumberOptics:
    """A function that builds the `Optics` of a beam with the working f-number F, whose NA is 1 / (2F)."""

    f_number: Annotated[float, Key("The f-number F, in place of optics.na. The NA is then 1 / (2F).", above=0)]
    wavelength: float
    pixel_size: float
    size: int
    index: float = 1.0

    def __post_init__(self) -> None:
        check_keys(self, "optics.")

    def __call__(self) -> Optics:
        na = na_of(self.f_number)
        try:
            return Optics(na, self.wavelength, self.pixel_size, self.size, self.index)
        except InputError as error:
            if "optics.na" not in str(error):
                raise
            advice = str(error).replace("lower optics.na", "raise optics.f_number")
            raise InputError(f"With optics.f_number={self.f_number:g}, {advice}") from None


def na_of(f_number: float) -> float:
    return 1 / (2 * f_number)


class WholeGridOptics(Optics):
    """The optics of a pupil that fills the N × N grid, as in coded diffraction.

    The unit disc circumscribes the grid, whatever the NA and the pixel size are. So ρ ≤ 1 at every pixel, and Zernike
    terms and defocus keep their usual range.
    """

    fills_grid = True

    @property
    def radius(self) -> float:
        return math.sqrt(2) * (self.size // 2 + 0.5)

    @property
    def fineness(self) -> int:
        return 1


@dataclass(frozen=True, kw_only=True)
class SoftRimOptics(Optics):
    """The optics of a pupil with partly lit pixels, whose centres may lie beyond ρ = 1."""

    lit_radius: float  # the greatest distance of a lit pixel's centre from the axis in pixels, but at least `radius`
    has_soft_edges = True

    def coarser(self, fineness: int) -> Optics:
        return Optics(self.na, self.wavelength, self.pixel_size, self.size, self.index).coarser(fineness)

    @property
    def max_rho(self) -> float:
        return self.lit_radius / self.radius

    @property
    def window(self) -> Window:
        return self._window_around(self.lit_radius)
