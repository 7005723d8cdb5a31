"""This module lists the parameters of a bench, which describe the instrument, with their limits and priors.

A parameter β that has an entry in `RANGES` has a Gaussian prior about the value that the user stated, and limits:

    β ~ N(stated value, prior_sigma²),    minimum ≤ β ≤ maximum.

The four `WIDTHS` are stored as β = (width / unit)², because the images change with the square of a small width. Their
ranges apply to that square. The unit is wavelength / NA for the blur and the source's size, a pixel for the pixel fill,
and the wavelength for the bandwidth.

`OFFSET` and `VECTORIAL` have no range, because the optimiser never moves them. The fit sets them directly.
"""

import enum
from typing import NamedTuple


class BenchParameter(enum.IntEnum):
    """The index of each parameter in the bench's part of the parameter vector θ.

    These parameters are followed by each plane's shift in y, and then by each plane's shift in x. The shifts are in
    units of wavelength / NA.
    """

    NA = 0  # the true NA divided by the stated NA
    Z_SCALE = 1  # the factor on the planes' stated positions
    OFFSET = 2  # added to every plane's position
    BLUR = 3
    SOURCE_SIZE = 4
    PIXEL_FILL = 5
    BANDWIDTH = 6
    VECTORIAL = 7  # 0 or 1
    OBSCURATION = 8  # the radius of the pupil's dark centre, in pupil radii

    @property
    def key(self) -> str:
        """The name in lower case, which is also the name of the matching field of `Imaging`, if there is one."""
        return self.name.lower()


class ParameterRange(NamedTuple):
    """The finite-difference step, the prior and the limits of one parameter."""

    step: float  # the step of the finite difference that gives the images' derivative
    prior_sigma: float  # the standard deviation of the Gaussian prior about the stated value
    minimum: float
    maximum: float


RANGES = {
    BenchParameter.NA: ParameterRange(-1e-4, 0.05, 0.7, 1.3),  # steps down, since the NA cannot exceed the index
    BenchParameter.Z_SCALE: ParameterRange(2e-4, 0.05, 0.5, 1.5),
    BenchParameter.BLUR: ParameterRange(0.007**2, 0.2**2, 0, 1),
    BenchParameter.SOURCE_SIZE: ParameterRange(0.03**2, 1, 0, 16),
    BenchParameter.PIXEL_FILL: ParameterRange(0.005, 1, 0, 1),
    BenchParameter.BANDWIDTH: ParameterRange(0.002, 0.1, 0, 0.5),
    BenchParameter.OBSCURATION: ParameterRange(0.005, 1, 0, 0.8),
}
WIDTHS = (BenchParameter.BLUR, BenchParameter.SOURCE_SIZE, BenchParameter.PIXEL_FILL, BenchParameter.BANDWIDTH)
