"""Geometric estimates of how far a point source's light spreads out of focus."""

from dataclasses import dataclass

import numpy as np

from drapsweep.solver.arrays import RealArray
from drapsweep.solver.model.calibration import AIRY_RADIUS, DIFFRACTION_MARGIN
from drapsweep.solver.model.diversity import Defocus, Stage
from drapsweep.solver.model.optics import Optics

_SLOPE_WIDTH = 1 / 16  # the width over which the slope of the defocus phase is measured, in pupil radii


@dataclass(frozen=True)
class DefocusCone:
    """The cone of light on either side of a point source's focus. All its radii are in camera pixels."""

    optics: Optics
    # decides whether distances from the focus are unitless defocus, or stage positions in µm
    diversity_type: type[Defocus] | type[Stage]

    @property
    def resolution(self) -> float:
        """The length wavelength / NA, in pixels."""
        return self.optics.size / self.optics.radius

    @property
    def airy_radius(self) -> float:
        return AIRY_RADIUS * self.resolution

    @property
    def margin(self) -> float:
        """The distance by which diffraction carries light beyond the geometric blur, in pixels."""
        return DIFFRACTION_MARGIN * self.airy_radius

    def blur_radii(self, distances: RealArray, rho: float = 1.0) -> RealArray:
        """Return the radius of the geometric blur at each of the `distances` from the focus.

        The rays from the pupil radius ρ = `rho`, which is 1 at the pupil's edge, reach the image at that radius. For a
        defocus phase φ(ρ), it is |dφ/dρ| / 2π · wavelength / NA.
        """
        inner, outer = self.diversity_type.phase(1.0, np.array([rho - _SLOPE_WIDTH, rho]), self.optics)
        return np.asarray(np.abs(distances * (outer - inner)) / _SLOPE_WIDTH * self.resolution / (2 * np.pi))
