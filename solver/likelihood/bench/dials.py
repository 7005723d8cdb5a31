"""A bench's parameters, with their limits and their priors."""

import enum
from typing import NamedTuple


class Dial(enum.IntEnum):
    """The places of a bench's parameters in its part of θ. Each plane's shift in y follows, and then each one's in x.

    A width is squared, since the images change with its square; a length is in units of wavelength / NA.
    """

    NA = 0  # over the stated one
    Z_SCALE = 1  # likewise
    OFFSET = 2  # added to every plane's position
    BLUR = 3
    SOURCE_SIZE = 4
    PIXEL_FILL = 5
    BANDWIDTH = 6
    VECTORIAL = 7  # 0 or 1
    OBSCURATION = 8  # the radius of a dark centre, in pupil radii

    @property
    def key(self) -> str:
        """Its name in `Imaging`, if it has one."""
        return self.name.lower()


class Range(NamedTuple):
    step: float  # of a difference quotient
    spread: float  # of the prior, which is Gaussian about the stated value
    least: float
    most: float


RANGES = {
    Dial.NA: Range(-1e-4, 0.05, 0.7, 1.3),  # downwards, where there is room below the index
    Dial.Z_SCALE: Range(2e-4, 0.05, 0.5, 1.5),
    Dial.BLUR: Range(0.007**2, 0.2**2, 0, 1),
    Dial.SOURCE_SIZE: Range(0.03**2, 1, 0, 16),
    Dial.PIXEL_FILL: Range(0.005, 1, 0, 1),
    Dial.BANDWIDTH: Range(0.002, 0.1, 0, 0.5),
    Dial.OBSCURATION: Range(0.005, 1, 0, 0.8),
}
WIDTHS = (Dial.BLUR, Dial.SOURCE_SIZE, Dial.PIXEL_FILL, Dial.BANDWIDTH)
