"""The propagator M, which takes a pupil field x to the stack y of its fields in the image planes.

M is an isometry: M*M = I, where M* is its adjoint. In each class, `forward` applies M and `adjoint` applies M*. Their
argument `planes` selects the planes that y holds.
"""

import math

import numpy as np
from numpy.typing import DTypeLike

from drapsweep.solver.arrays import ComplexArray, RealArray, Window

_IMAGE_AXES = (-2, -1)


class Propagator:
    """The propagator for N × N fields, written as its formula is.

    Plane d of the result is (Mx)_d = F(x · exp(iφ_d)) / √m. F is the unitary, centred Fourier transform, φ_d is the
    plane's diversity phase, and m is the number of planes.
    """

    def __init__(self, diversity: RealArray) -> None:
        self.planes = len(diversity)
        self.factors = np.exp(1j * diversity) / math.sqrt(len(diversity))

    def forward(self, x: ComplexArray, planes: slice = slice(None)) -> ComplexArray:
        pupils = np.fft.ifftshift(self.factors[planes] * x, _IMAGE_AXES)
        return np.fft.fftshift(np.fft.fft2(pupils, norm="ortho"), _IMAGE_AXES)

    def adjoint(self, y: ComplexArray, planes: slice = slice(None)) -> ComplexArray:
        pupils = np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(y, _IMAGE_AXES), norm="ortho"), _IMAGE_AXES)
        return np.asarray((self.factors[planes].conj() * pupils).sum(axis=0))


class PrunedPropagator:
    """The same map as `Propagator`, for a field that is given on a square window around the optical axis.

    It is faster because its FFT is pruned: it never transforms the lines of zeros outside the window.
    """

    def __init__(self, diversity: RealArray, window: Window, dtype: DTypeLike) -> None:
        self.planes, self.size, _ = diversity.shape
        offsets = np.arange(self.size)[window[0]] - self.size // 2
        # A tilt in the pupil centres the images, which saves shifting them.
        tilt = 2 * np.pi * (offsets * (self.size // 2) % self.size) / self.size
        phase = diversity[:, *window] + tilt[:, None] + tilt
        self.factors = (np.exp(1j * phase) / math.sqrt(self.planes)).astype(dtype)
        # The numbers of the window's lines before the axis, and from the axis on. An FFT has the axis at index 0, so
        # the lines before the axis go at the end.
        self._before = int(-offsets[0])
        self._after = int(offsets[-1]) + 1

    def forward(self, x: ComplexArray, planes: slice = slice(None)) -> ComplexArray:
        import scipy.fft  # This is imported here so that commands that transform nothing start sooner.

        pupils = (self.factors[planes] * x).astype(self.factors.dtype, copy=False)
        columns = np.zeros((len(pupils), self.size, len(x)), pupils.dtype)
        columns[:, : self._after] = pupils[:, self._before :]
        columns[:, -self._before :] = pupils[:, : self._before]
        columns = scipy.fft.fft(columns, axis=1, norm="ortho", overwrite_x=True)
        y = np.zeros((len(pupils), self.size, self.size), pupils.dtype)
        y[..., : self._after] = columns[..., self._before :]
        y[..., -self._before :] = columns[..., : self._before]
        return np.asarray(scipy.fft.fft(y, norm="ortho", overwrite_x=True))

    def adjoint(self, y: ComplexArray, planes: slice = slice(None)) -> ComplexArray:
        import scipy.fft

        rows = scipy.fft.ifft(y, norm="ortho")
        columns = np.concatenate([rows[..., -self._before :], rows[..., : self._after]], axis=2)
        columns = scipy.fft.ifft(columns, axis=1, norm="ortho", overwrite_x=True)
        pupils = np.concatenate([columns[:, -self._before :], columns[:, : self._after]], axis=1)
        return np.asarray((self.factors[planes].conj() * pupils).sum(axis=0))


class LiftedPropagator:
    """The propagator for `constraint=lifted`, which appends the pupil field itself as one more plane.

    With m image planes it is the stacked operator [√m · M; I] / √(m + 1), which is also an isometry.
    """

    def __init__(self, inner: Propagator | PrunedPropagator) -> None:
        self._inner = inner
        planes = inner.planes
        self.planes = planes + 1
        self.weights = np.sqrt(np.array([planes] * planes + [1]) / (planes + 1))[:, None, None]
        self.weights = self.weights.astype(inner.factors.real.dtype)

    def forward(self, x: ComplexArray, planes: slice = slice(None)) -> ComplexArray:
        return np.asarray((self.weights * np.concatenate([self._inner.forward(x), x[None]]))[planes])

    def adjoint(self, y: ComplexArray, planes: slice = slice(None)) -> ComplexArray:
        all_planes = np.zeros((len(self.weights), *y.shape[1:]), y.dtype)
        all_planes[planes] = self.weights[planes] * y
        return np.asarray(self._inner.adjoint(all_planes[:-1]) + all_planes[-1])


LinearMap = Propagator | PrunedPropagator | LiftedPropagator
