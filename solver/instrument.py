"""What a solver is told about the system that took the images."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from drapsweep.solver.arrays import ComplexArray, Mask, RealArray
from drapsweep.solver.backends.transforms import Transform, fastest_transform
from drapsweep.solver.optics import Optics
from drapsweep.solver.propagator import Propagator, PrunedPropagator
from drapsweep.solver.smoothing import ZernikeFit
from drapsweep.solver.zernike import TERMS


@dataclass(frozen=True, eq=False)
class Instrument:
    """Optics, pupil amplitude (N × N, 0 outside the aperture) and diversity phases (planes × N × N, radians).

    It keeps the tables and work space that solves on it share, so one instrument serves one thread.
    """

    optics: Optics
    pupil: RealArray
    diversity: RealArray
    _fits: dict[int, ZernikeFit] = field(default_factory=dict, init=False)

    @cached_property
    def aperture(self) -> Mask:
        return np.asarray(self.pupil > 0)

    def fit(self, terms: int) -> ZernikeFit:
        """A fit with at least that many terms."""
        terms = max(terms, TERMS)
        if terms not in self._fits:
            self._fits[terms] = ZernikeFit(self.optics, self.pupil, terms)
        return self._fits[terms]

    @property
    def zernike_fit(self) -> ZernikeFit:
        """The paper's smoothing, with 37 terms."""
        return self.fit(TERMS)

    def smoothed(self, field: ComplexArray) -> RealArray:
        """The 37 coefficients of an N × N field's phase, as precise as the field's type allows."""
        window = field[self.optics.window]
        tolerance = 1e-4 if field.dtype == np.complex64 else 1e-11
        return self.zernike_fit(window / (np.abs(window).max() or 1), tolerance)

    def phase_map(self, coefficients: RealArray) -> RealArray:
        """The N × N phase of 37 coefficients: piston removed, 0 outside the aperture."""
        phase = np.zeros(self.pupil.shape)
        phase[self.aperture] = coefficients @ self.zernike_fit.basis
        phase[self.aperture] -= phase[self.aperture].mean()
        return phase

    @cached_property
    def reference(self) -> Propagator:
        """M as the paper writes it, in float64."""
        return Propagator(self.diversity)

    @cached_property
    def pruned(self) -> PrunedPropagator:
        """M for fields that vanish outside the pupil's window, in float64."""
        return PrunedPropagator(self.diversity, self.optics.window, np.complex128)

    @cached_property
    def whole_propagator(self) -> PrunedPropagator:
        """M for any field, in float32."""
        return PrunedPropagator(self.diversity, (slice(0, self.optics.size),) * 2, np.complex64)

    @cached_property
    def windowed_transform(self) -> Transform:
        """M for fields on the pupil's window, in float32, as fast as this size allows."""
        return fastest_transform(self.diversity, self.optics.window)

    @cached_property
    def whole_transform(self) -> Transform:
        """The same for fields on the whole grid."""
        return fastest_transform(self.diversity, (slice(0, self.optics.size),) * 2)
