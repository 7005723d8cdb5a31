"""M in float32 for the fast back end: the compiled kernel where the size allows, scipy.fft otherwise."""

from typing import Protocol

import numpy as np

from drapsweep.solver.arrays import Array, ComplexArray, RealArray, Window
from drapsweep.solver.model.propagator import PrunedPropagator

_SMALLEST_COMPILED = 32  # pixels a side


class Transform(Protocol):
    """M between a field on a window and a stack whose pixels are in the transform's own order.

    A real stack has the shape (planes, pixels) and a complex one (planes, 2, pixels), the real part first. A pixel of
    Mx may differ from the reference by a fixed phase, which M* takes out again.
    """

    order: Array  # for each place in a stack, the pixel's index in a flattened, centred image

    def forward(self, x: ComplexArray, out: RealArray) -> None:
        """Write Mx into a complex stack."""

    def adjoint(self, y: RealArray) -> ComplexArray:
        """M*y on the window."""

    def project(
        self, x: ComplexArray, modulus: RealArray, carried: RealArray | None, weights: tuple[float, ...]
    ) -> tuple[ComplexArray, float]:
        """M* P_B(y) and ‖|p| − modulus‖², for p = Mx and y = αp + w.

        `weights` is (α, c, d, g). `carried` is w, as flat float32 in any layout, and becomes c·P_B(y) + d·y + g·p.
        None means y = p.
        """


def onto_modulus(y: ComplexArray, modulus: RealArray) -> ComplexArray:
    """modulus · y / |y|, with phase 0 where y is 0."""
    size = np.abs(y)
    if not size.all():
        y = np.where(size == 0, 1, y)
        size = np.where(size == 0, 1, size)
    return np.asarray(y * (modulus / size))


def arranged(images: Array, transform: Transform) -> Array:
    """Centred images as a real stack."""
    return np.take(images.reshape(len(images), -1), transform.order, axis=1)


class ScipyTransform:
    """A `Transform` for any size."""

    def __init__(self, propagator: PrunedPropagator) -> None:
        self._propagator = propagator
        self._shape = (-1, propagator.size, propagator.size)
        self.order = np.arange(propagator.size**2)

    def forward(self, x: ComplexArray, out: RealArray) -> None:
        y = self._propagator.forward(x).reshape(len(out), -1)
        out[:, 0] = y.real
        out[:, 1] = y.imag

    def adjoint(self, y: RealArray) -> ComplexArray:
        return self._propagator.adjoint((y[:, 0] + 1j * y[:, 1]).reshape(self._shape))

    def project(
        self, x: ComplexArray, modulus: RealArray, carried: RealArray | None, weights: tuple[float, ...]
    ) -> tuple[ComplexArray, float]:
        alpha, c, d, g = weights
        back = np.zeros_like(x)
        squares = 0.0
        for index, r in enumerate(modulus.reshape(self._shape)):  # a plane at a time stays in the cache
            plane = slice(index, index + 1)
            p = self._propagator.forward(x, plane)
            gap = np.abs(p) - r
            squares += float(np.vdot(gap, gap))
            if carried is None:
                projected = onto_modulus(p, r)
            else:
                w = carried.view(np.complex64).reshape(self._shape)[plane]
                w += alpha * p
                projected = onto_modulus(w, r)
                w *= d
                w += c * projected + g * p
            back += self._propagator.adjoint(projected, plane)
        return back, squares


def is_compiled(size: int) -> bool:
    """Whether the kernel takes images of that many pixels a side."""
    return size >= _SMALLEST_COMPILED and size.bit_count() == 1


def fastest_transform(diversity: RealArray, window: Window) -> Transform:
    if is_compiled(diversity.shape[-1]):
        from drapsweep.solver.kernel.transform import FusedTransform  # Numba takes a while to import

        return FusedTransform(diversity, window)
    return ScipyTransform(PrunedPropagator(diversity, window, np.complex64))
