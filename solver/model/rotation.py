"""The rotation of a pupil about the optical axis. Angles are in degrees, from +x towards +y."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from drapsweep.solver.arrays import Array, RealArray
from drapsweep.solver.model.edges import Raster, draw_function
from drapsweep.solver.model.optics import Optics
from drapsweep.solver.model.pupils import Circular, Gaussian, Obscured, draw_raster

PupilFunction = Callable[[Optics], RealArray]


def _look_up_rotated(values: Array, edges: RealArray, centres: RealArray, degrees: float) -> Array:
    """Return the values of a rotated raster on a square grid of points, with 0 beyond the raster.

    The raster's cells have the `edges` along either axis, and the points have the coordinates `centres`.
    """
    cosine, sine = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    y, x = centres[:, None], centres
    rows, columns = (np.searchsorted(edges, each) for each in (y * cosine - x * sine, x * cosine + y * sine))
    return np.asarray(np.pad(values, 1)[rows, columns])


@dataclass(frozen=True, eq=False)
class _RotatedPupil:
    """Any pupil, which is drawn on a fine raster and then rotated."""

    pupil: PupilFunction
    degrees: float

    def raster(self, optics: Optics) -> Raster:
        upright = draw_raster(self.pupil, optics)
        edges = draw_function(Circular(), optics).edges

        def rotate(values: Array) -> Array:
            return _look_up_rotated(values, upright.edges, (edges[1:] + edges[:-1]) / 2, self.degrees)

        segments = None if upright.segments is None else rotate(upright.segments)
        return Raster(rotate(upright.amplitude), rotate(upright.lit_share), edges, segments)

    def __call__(self, optics: Optics) -> RealArray:
        upright = draw_raster(self.pupil, optics)
        pixels = np.arange(optics.size, dtype=float) - optics.size // 2
        return np.asarray(_look_up_rotated(upright.amplitude, upright.edges, pixels, self.degrees) * optics.disc())

    def find_segments(self, optics: Optics) -> Array:
        return self.raster(optics).largest_segments(np.arange(optics.size + 1) - (optics.size // 2 + 0.5))


def rotate_pupil(pupil: PupilFunction, degrees: float) -> PupilFunction:
    """Return the rotated pupil.

    The round built-in pupils are rotated exactly. Resampling would change a few pixels of their rims, and so give a
    rotation an effect that it does not have.
    """
    if not degrees or type(pupil) in (Circular, Gaussian):
        return pupil
    if type(pupil) is Obscured:
        return Obscured(pupil.obscuration, pupil.spiders, pupil.spider_width, pupil.spider_angle + degrees)
    return _RotatedPupil(pupil, degrees)
