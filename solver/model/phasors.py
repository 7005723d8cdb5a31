"""A fast exp(iφ), from NumPy's real sine and cosine, which are many times faster than its complex exponential."""

import numpy as np
from numpy.typing import DTypeLike

from drapsweep.solver.arrays import ComplexArray, RealArray


def phasor(phase: RealArray, dtype: DTypeLike | None = None) -> ComplexArray:
    """Return exp(iφ) for a phase φ in radians. By default, the result has the precision of φ."""
    if dtype is None:
        dtype = np.result_type(phase, np.complex64)
    result = np.empty(phase.shape, dtype)
    result.real = np.cos(phase)
    result.imag = np.sin(phase)
    return result


def subtract_phase(fields: ComplexArray, phases: RealArray) -> ComplexArray:
    """Return `fields` · exp(−i·`phases`), with the shape of `phases` and the precision of `fields`."""
    result = phasor(-phases, fields.dtype)
    result *= fields
    return result
