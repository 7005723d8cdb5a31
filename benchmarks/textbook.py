"""DRAP as one would first write it, in float64 NumPy on the whole grid. It is the baseline of the speed benchmarks.

The arrays are shifted once before the loop, so that the loop spends no time on `fftshift`.
"""

import numpy as np

from drapsweep.solver.arrays import ComplexArray
from drapsweep.solver.model.problem import Problem


def run_textbook_drap(problem: Problem, relaxations: list[float]) -> ComplexArray:
    """Run one iteration for each relaxation λ, and return the pupil field. A λ of 0 gives alternating projection."""
    instrument = problem.instrument
    centred = np.sqrt(problem.images), np.exp(1j * instrument.diversity), instrument.aperture, problem.flat_start()
    modulus, factors, support, x = (np.fft.ifftshift(each, (-2, -1)) for each in centred)
    factors /= np.sqrt(len(factors))
    conjugates = factors.conj()
    y = np.fft.fft2(factors * x, norm="ortho")
    for relaxation in relaxations:
        B = modulus * y / np.maximum(np.abs(y), 1e-300)
        x = support * (conjugates * np.fft.ifft2((1 + relaxation) * B - relaxation * y, norm="ortho")).sum(axis=0)
        y = np.fft.fft2(factors * x, norm="ortho") - relaxation * (B - y)
    return np.asarray(np.fft.fftshift(x))
