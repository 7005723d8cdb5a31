"""DRAP as one would first write it: float64 NumPy on the whole grid. It shifts nothing inside the loop."""

import numpy as np

from drapsweep.solver.arrays import ComplexArray
from drapsweep.solver.model.problem import Problem


def textbook_drap(problem: Problem, relaxations: list[float]) -> ComplexArray:
    """One iteration for each λ; 0 is AP."""
    instrument = problem.instrument
    given = np.sqrt(problem.images), np.exp(1j * instrument.diversity), instrument.aperture, problem.flat_start()
    modulus, factors, support, x = (np.fft.ifftshift(each, (-2, -1)) for each in given)
    factors /= np.sqrt(len(factors))
    conjugates = factors.conj()
    y = np.fft.fft2(factors * x, norm="ortho")
    for relaxation in relaxations:
        B = modulus * y / np.maximum(np.abs(y), 1e-300)
        x = support * (conjugates * np.fft.ifft2((1 + relaxation) * B - relaxation * y, norm="ortho")).sum(axis=0)
        y = np.fft.fft2(factors * x, norm="ortho") - relaxation * (B - y)
    return np.asarray(np.fft.fftshift(x))
