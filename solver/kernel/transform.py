"""The kernel's face to Python: it lays out the arrays and calls the compiled passes."""

import math

import numpy as np

from drapsweep.solver.arrays import ComplexArray, RealArray, Window, aligned_copy, aligned_zeros
from drapsweep.solver.kernel import fft, passes
from drapsweep.solver.kernel.compiler import LANES


class FusedTransform:
    """A `Transform` for sizes that are a power of two."""

    def __init__(self, diversity: RealArray, window: Window) -> None:
        planes, size, _ = diversity.shape
        side = window[0].stop - window[0].start
        bands = math.ceil(side / LANES)
        factors = np.zeros((planes, bands * LANES, side), np.complex64)
        factors[:, :side] = np.exp(1j * diversity[:, *window]) / (size * math.sqrt(planes))
        by_band = factors.view(np.float32).reshape(planes, bands, LANES, side, 2).transpose(0, 1, 3, 4, 2)
        counts = bands * side, bands * side, side, size, size // LANES * (bands * LANES + 1)
        scratch = (aligned_zeros(2 * LANES * count) for count in counts)
        self._work = passes.Workspace(
            planes, size, side, bands, *fft.twiddle_tables(size), aligned_copy(by_band).ravel(), *scratch
        )
        pixel = (fft.frequencies(size) + size // 2) % size
        self.order = (pixel[None, :, None] * size + pixel.reshape(-1, 1, LANES)).ravel()
        self._nothing = aligned_zeros(0)

    def forward(self, x: ComplexArray, out: RealArray) -> None:
        passes.forward(self._work, np.ascontiguousarray(x, np.complex64), out.ravel())

    def adjoint(self, y: RealArray) -> ComplexArray:
        x = np.empty((self._work.side,) * 2, np.complex64)
        passes.adjoint(self._work, y.ravel(), x)
        return x

    def project(
        self, x: ComplexArray, modulus: RealArray, carried: RealArray | None, weights: tuple[float, ...]
    ) -> tuple[ComplexArray, float]:
        out = np.empty_like(x)
        w = self._nothing if carried is None else carried
        return out, passes.project(self._work, x, modulus.ravel(), w, np.array(weights, np.float32), out)
