"""The float32 forms of the propagator M, which takes a pupil field x to its stack of image-plane fields.

They use the compiled kernel at the image sizes that it supports, and scipy.fft at other sizes. M* is the adjoint of M,
and P_B is the projection on the measured modulus. A window is the square part of the pupil's grid on which x is given.
A centred image has its pixels in the usual order, with the optical axis in the middle.
"""

import copy
from collections.abc import Callable
from typing import TYPE_CHECKING, Protocol, cast

import numpy as np

from drapsweep.solver.arrays import Array, ComplexArray, Mask, RealArray, Window
from drapsweep.solver.kernel.radices import kernel_supports_size
from drapsweep.solver.model.propagator import PrunedPropagator

if TYPE_CHECKING:
    from drapsweep.solver.kernel.transform import FusedTransform


class Transform(Protocol):
    """The propagator M from a field on a window to a stack whose pixels are in the transform's own order.

    A real stack has the shape (planes, pixels). A complex stack has the shape (planes, 2, pixels), with the real part
    first. A pixel of Mx may differ from the reference propagator's by a fixed phase, which M* removes again.
    """

    order: Array  # for each position in a plane of a stack, the pixel's index in the flattened, centred image

    def restrict_to(self, support: Mask) -> "Transform":
        """Return the transform MS, where S sets the field to 0 outside `support`, a mask on the window.

        The result has the same `order`.
        """

    def forward(self, x: ComplexArray, out: RealArray) -> None:
        """Write Mx into the complex stack `out`."""

    def make_sampler(self, pixels: Array) -> Callable[[ComplexArray], RealArray]:
        """Return a function that takes x to the real and the imaginary parts of Mx at the given pixels.

        `pixels` holds indices into a flattened real stack, in ascending order.
        """

    def adjoint(self, y: RealArray) -> ComplexArray:
        """Return M*y on the window, for a complex stack y."""

    def project(
        self, x: ComplexArray, modulus: RealArray, carried: RealArray | None, weights: tuple[float, ...]
    ) -> tuple[ComplexArray, float]:
        """Return M* P_B(y) and ‖|p| − modulus‖², where p = Mx and y = p + w.

        `carried` is the stack w, as a flat float32 array in a layout that the transform chooses. It is overwritten with
        c·P_B(y) + d·y + g·p, where (c, d, g) are the `weights`. If `carried` is None, then y = p.
        """

    def squared_residual(self, x: ComplexArray, modulus: RealArray) -> float:
        """Return ‖|Mx| − modulus‖²."""

    def as_centred(self, stored: RealArray) -> ComplexArray:
        """Convert a stack in the layout of `carried` to centred planes."""


def project_on_modulus(y: ComplexArray, modulus: RealArray) -> ComplexArray:
    """Return modulus · y / |y|, which has the given modulus and the phase of y. Where y is 0, the phase is 0."""
    magnitude = np.abs(y)
    if not magnitude.all():
        y = np.where(magnitude == 0, 1, y)
        magnitude = np.where(magnitude == 0, 1, magnitude)
    return np.asarray(y * (modulus / magnitude))


def reorder_pixels(images: Array, transform: Transform) -> Array:
    """Convert centred images to a real stack in the transform's pixel order."""
    return np.take(images.reshape(len(images), -1), transform.order, axis=1)


class ScipyTransform:
    """A `Transform` that uses scipy.fft, and so works for any image size."""

    def __init__(self, propagator: PrunedPropagator) -> None:
        self.propagator = propagator
        self._shape = (-1, propagator.size, propagator.size)
        self.order = np.arange(propagator.size**2)

    def restrict_to(self, support: Mask) -> "ScipyTransform":
        propagator = copy.copy(self.propagator)
        propagator.factors = propagator.factors * support
        return ScipyTransform(propagator)

    def forward(self, x: ComplexArray, out: RealArray) -> None:
        y = self.propagator.forward(x).reshape(len(out), -1)
        out[:, 0] = y.real
        out[:, 1] = y.imag

    def make_sampler(self, pixels: Array) -> Callable[[ComplexArray], RealArray]:
        def sample(x: ComplexArray) -> RealArray:
            values = self.propagator.forward(x).take(pixels)
            return np.array([values.real, values.imag])

        return sample

    def adjoint(self, y: RealArray) -> ComplexArray:
        return self.propagator.adjoint((y[:, 0] + 1j * y[:, 1]).reshape(self._shape))

    def project(
        self, x: ComplexArray, modulus: RealArray, carried: RealArray | None, weights: tuple[float, ...]
    ) -> tuple[ComplexArray, float]:
        c, d, g = weights
        back_propagated = np.zeros_like(x)
        squares = 0.0
        # One plane at a time fits in the CPU cache.
        for index, plane_modulus in enumerate(modulus.reshape(self._shape)):
            plane = slice(index, index + 1)
            p = self.propagator.forward(x, plane)
            difference = np.abs(p) - plane_modulus
            squares += float(np.vdot(difference, difference))
            if carried is None:
                projected = project_on_modulus(p, plane_modulus)
            else:
                w = carried.view(np.complex64).reshape(self._shape)[plane]
                w += p
                projected = project_on_modulus(w, plane_modulus)
                w *= d
                w += c * projected + g * p
            back_propagated += self.propagator.adjoint(projected, plane)
        return back_propagated, squares

    def as_centred(self, stored: RealArray) -> ComplexArray:
        return stored.view(np.complex64).reshape(self._shape)

    def squared_residual(self, x: ComplexArray, modulus: RealArray) -> float:
        squares = 0.0
        for index, plane_modulus in enumerate(modulus.reshape(self._shape)):
            difference = np.abs(self.propagator.forward(x, slice(index, index + 1))) - plane_modulus
            squares += float(np.vdot(difference, difference))
        return squares


class CompiledPropagator(PrunedPropagator):
    """A float32 `PrunedPropagator` that runs on the compiled kernel.

    It falls back to the base class for planes that are not consecutive, and for an argument that only broadcasts to the
    shape of a field or a stack.
    """

    def __init__(self, diversity: RealArray, window: Window, transform: "FusedTransform") -> None:
        super().__init__(diversity, window, np.complex64)
        self._transform = transform

    def _consecutive_planes(self, planes: slice) -> range:
        """Return the selected planes as a range, or an empty range if they are not consecutive."""
        if not isinstance(planes, slice) or planes.step not in (None, 1):
            return range(0)
        return range(len(self.factors))[planes]

    def forward(self, x: ComplexArray, planes: slice = slice(None)) -> ComplexArray:
        chosen = self._consecutive_planes(planes)
        if not chosen or np.shape(x) != self.factors.shape[1:]:
            return super().forward(x, planes)
        return self._transform.select_planes(chosen).centred_forward(np.asarray(x))

    def adjoint(self, y: ComplexArray, planes: slice = slice(None)) -> ComplexArray:
        chosen = self._consecutive_planes(planes)
        if not chosen or np.shape(y) != (len(chosen), self.size, self.size):
            return super().adjoint(y, planes)
        return self._transform.select_planes(chosen).centred_adjoint(np.asarray(y))


def fastest_transform(diversity: RealArray, window: Window) -> Transform:
    if kernel_supports_size(diversity.shape[-1]):
        from drapsweep.solver.kernel.transform import FusedTransform  # Only code that transforms should load LLVM.

        return FusedTransform(diversity, window)
    return ScipyTransform(PrunedPropagator(diversity, window, np.complex64))


def fastest_propagator(diversity: RealArray, window: Window, transform: Transform) -> PrunedPropagator:
    """Return the fastest float32 propagator for centred stacks.

    `transform` must be the result of `fastest_transform` for the same window.
    """
    if isinstance(transform, ScipyTransform):
        return transform.propagator
    return CompiledPropagator(diversity, window, cast("FusedTransform", transform))


def fast_project_on_modulus(y: ComplexArray, modulus: RealArray) -> ComplexArray:
    """Compute `project_on_modulus`, in float32 on the compiled kernel if the kernel supports these arrays."""
    y = np.asanyarray(y)
    is_plain = type(y) is np.ndarray and y.dtype.kind == "c" and y.shape == modulus.shape
    if not (is_plain and modulus.dtype == np.float32 and kernel_supports_size(modulus.shape[-1])):
        return project_on_modulus(y, modulus)
    from drapsweep.solver.kernel import transform

    return transform.project_on_modulus(y, modulus)
