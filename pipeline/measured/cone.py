"""How far a point's light spreads out of focus, in the camera's pixels."""

from dataclasses import dataclass

import numpy as np

from drapsweep.solver.arrays import RealArray
from drapsweep.solver.model.calibration import AIRY_RADIUS, MARGIN
from drapsweep.solver.model.diversity import Defocus, Stage
from drapsweep.solver.model.optics import Optics

_RIM = 1 / 16  # of the pupil's radius: the width over which its slope is taken


@dataclass(frozen=True)
class Cone:
    optics: Optics
    kind: type[Defocus] | type[Stage]

    @property
    def resolution(self) -> float:
        """wavelength / NA."""
        return self.optics.size / self.optics.radius

    @property
    def airy(self) -> float:
        return AIRY_RADIUS * self.resolution

    @property
    def margin(self) -> float:
        """Diffraction takes the light this far beyond the blur."""
        return MARGIN * self.airy

    def blur(self, distances: RealArray, rho: float = 1.0) -> RealArray:
        """Where the rays from that radius of the pupil land, at those distances from the focus."""
        inner, outer = self.kind.phase(1.0, np.array([rho - _RIM, rho]), self.optics)
        return np.asarray(np.abs(distances * (outer - inner)) / _RIM * self.resolution / (2 * np.pi))
