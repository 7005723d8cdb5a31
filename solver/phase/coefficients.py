"""Between a field and the Zernike coefficients of its phase, on an instrument's aperture."""

import weakref

import numpy as np

from drapsweep.solver.arrays import ComplexArray, RealArray
from drapsweep.solver.model.instrument import Instrument
from drapsweep.solver.model.zernike import TERMS
from drapsweep.solver.phase.smoothing import ZernikeFit

_FLOAT32_TOLERANCE = 1e-4  # radians
_FLOAT64_TOLERANCE = 1e-11
_fits: weakref.WeakKeyDictionary[Instrument, dict[int, ZernikeFit]] = weakref.WeakKeyDictionary()


def fit_of(instrument: Instrument, terms: int = TERMS) -> ZernikeFit:
    """A fit with that many terms, or the paper's 37 if that is more. Its tables are kept as long as the instrument."""
    terms = max(terms, TERMS)
    kept = _fits.setdefault(instrument, {})
    if terms not in kept:
        kept[terms] = ZernikeFit(instrument.optics, instrument.pupil, terms)
    return kept[terms]


def smoothed(instrument: Instrument, field: ComplexArray) -> RealArray:
    """The 37 coefficients of an N × N field's phase, as precise as the field's type allows."""
    window = field[instrument.optics.window]
    tolerance = _FLOAT32_TOLERANCE if field.dtype == np.complex64 else _FLOAT64_TOLERANCE
    return fit_of(instrument)(window / (np.abs(window).max() or 1), tolerance)


def phase_map(instrument: Instrument, coefficients: RealArray) -> RealArray:
    """The N × N phase of 37 coefficients: piston removed, 0 outside the aperture."""
    aperture = instrument.aperture
    phase = np.zeros(aperture.shape)
    phase[aperture] = coefficients @ fit_of(instrument).basis
    phase[aperture] -= phase[aperture].mean()
    return phase
