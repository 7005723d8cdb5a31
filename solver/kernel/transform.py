"""This module is the kernel's interface to Python. It lays out NumPy arrays and calls the compiled passes.

The passes apply the propagator M, its adjoint M*, and the projection P_B(y) = modulus · y / |y|. For a pupil field x on
a square window, and m planes of N × N pixels with the diversity phases φ_d,

    (Mx)_d = F(x · exp(iφ_d)) / √m,

where F is the unitary, centred Fourier transform. Along each axis, position i of the kernel's FFT holds some frequency
f_i. Its value, multiplied by the phase factor t_i, is pixel p_i of the centred image:

    p_i = (f_i + N // 2) mod N,    t_i = exp(2πi · f_i · (N // 2 − s) / N),

where s is the first row of the window. The factors t do not affect |Mx|, and they cancel in M* P_B(Mx).

Complex stacks come in three layouts:

- `forward` and `adjoint` use the shape (planes, 2, pixels): the real and the imaginary parts, in the kernel's `order`.
- A *stored* stack is a flat float32 array in the same order, indexed [plane, block, y, real or imaginary, lane]. A
  block is LANES columns, one in each lane of a SIMD vector.
- A *centred* stack is what users see: complex, indexed [plane, y, x], and with the factors t applied.
"""

import copy
import ctypes
import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from drapsweep.solver.arrays import (
    Array,
    ComplexArray,
    Mask,
    RealArray,
    Window,
    aligned_copy,
    aligned_empty,
    aligned_zeros,
)
from drapsweep.solver.kernel import centred, passes, sums
from drapsweep.solver.kernel.compiler import Writer, address, compile_function
from drapsweep.solver.kernel.layout import KernelLayout
from drapsweep.solver.kernel.machine import LANES

WeightedStacks = Sequence[tuple[complex, RealArray]]  # the pairs (c_k, stored w_k) of a sum z = Mx + Σ c_k w_k


def _complex_address(values: ComplexArray, count: int) -> Any:
    """Return the address of `count` complex values, as the passes take it.

    The values are copied first, unless they are already a writable complex64 array in C order.
    """
    if values.dtype != np.complex64 or not values.flags.carray:
        values = np.array(values, np.complex64, order="C")
    return address(values, 2 * count)


def _new_stack(shape: tuple[int, ...]) -> ComplexArray:
    return aligned_empty(2 * math.prod(shape)).view(np.complex64).reshape(shape)


def project_on_modulus(y: ComplexArray, modulus: RealArray) -> ComplexArray:
    """Return P_B(y) in float32, for two arrays of the same shape."""
    out = _new_stack(y.shape)
    length = y.shape[-1]
    moduli = address(np.require(modulus, requirements=["C", "W"]), y.size)
    compile_function(centred.project, length)(
        y.size // length, _complex_address(y, y.size), moduli, _complex_address(out, y.size)
    )
    return out


def _flatten_by_blocks(table: Array) -> Array:
    """Flatten an array that is indexed [y, x] into the order [block, y, lane]."""
    return np.concatenate([table[:, first : first + LANES].ravel() for first in range(0, table.shape[1], LANES)])


class FusedTransform:
    """The propagator M on the compiled kernel, for the image sizes that `kernel_supports_size` accepts.

    It implements the `Transform` protocol, which documents the methods that have no docstring here. It also works on
    centred stacks, and on stacks that are represented as sums.
    """

    max_terms = sums.MAX_TERMS

    def __init__(self, diversity: RealArray, window: Window) -> None:
        planes, size, _ = diversity.shape
        side = window[0].stop - window[0].start
        self.size: int = size
        layout = KernelLayout(size, side)
        self._layout = layout
        self._scratch = aligned_zeros(2 * LANES * layout.offsets.end)
        twiddles = layout.fft.twiddles()
        self._scratch.view(np.complex64)[LANES * layout.offsets.twiddles :][: len(twiddles)] = twiddles
        self._factors: RealArray = self._arrange_in_bands(
            np.exp(1j * diversity[:, *window]) / (size * math.sqrt(planes))
        )
        frequencies = layout.fft.frequencies()
        self._pixel_indices = (frequencies + size // 2) % size  # p_i for each position i of a transformed line
        self.order = _flatten_by_blocks(self._pixel_indices[:, None] * size + self._pixel_indices)
        self._phase_factors = np.exp(2j * np.pi * (frequencies * (size // 2 - window[0].start) % size) / size)

    def __getstate__(self) -> dict[str, Any]:
        """Return the state without the cached properties, since a copy must not keep addresses of arrays or code.

        A cached property is recognised by having an attribute of the same name on the class.
        """
        return {name: value for name, value in vars(self).items() if not hasattr(FusedTransform, name)}

    def _arrange_in_bands(self, fields: ComplexArray) -> RealArray:
        """Rearrange fields from [plane, y, x] to [plane, band, x, real or imaginary, lane]. A band is LANES rows."""
        bands = self._layout.bands
        side = self._layout.side
        padded = np.zeros((len(fields), bands * LANES, side), np.complex64)
        padded[:, :side] = fields
        return aligned_copy(padded.view(np.float32).reshape(-1, bands, LANES, side, 2).transpose(0, 1, 3, 4, 2))

    @cached_property
    def _shape(self) -> tuple[int, int, int]:
        return len(self._factors), self.size, self.size

    @cached_property
    def _pixel_count(self) -> int:
        return math.prod(self._shape)

    @cached_property
    def _plane_pass_arguments(self) -> tuple[Any, Any, int]:
        """The first three arguments of every pass, from which its `PlanePass` is built."""
        scratch, factors = (address(each, each.size) for each in (self._scratch, self._factors))
        return scratch, factors, len(self._factors)

    @cached_property
    def _passes(self) -> dict[Writer, Callable[..., float]]:
        return {}

    def select_planes(self, planes: range) -> "FusedTransform":
        """Return the transform to only some consecutive planes. It shares this transform's scratch space.

        The planes keep the normalisation 1 / √m of the whole stack.
        """
        if len(planes) == len(self._factors):
            return self
        part = copy.copy(self)
        part._factors = self._factors[planes.start : planes.stop]
        return part

    def restrict_to(self, support: Mask) -> "FusedTransform":
        confined = copy.copy(self)
        # `_factors` is a real array. Multiplying the mask by 1 + i applies it to the real and the imaginary parts.
        confined._factors = aligned_copy(self._factors * self._arrange_in_bands((1 + 1j) * support[None]))
        return confined

    def _run(self, write: Writer, *arguments: Any) -> float:
        """Call the pass that `write` defines, and compile or load it first if this is its first use."""
        if write not in self._passes:
            self._passes[write] = compile_function(write, self._layout)
        return self._passes[write](*self._plane_pass_arguments, *arguments)

    def _new_field(self) -> ComplexArray:
        return np.empty((self._layout.side,) * 2, np.complex64)

    def _field_address(self, x: ComplexArray) -> Any:
        return _complex_address(x, self._layout.side**2)

    def _real_stack_address(self, stack: RealArray) -> Any:
        return address(stack, self._pixel_count)

    def _complex_stack_address(self, stack: RealArray) -> Any:
        return address(stack, 2 * self._pixel_count)

    def forward(self, x: ComplexArray, out: RealArray) -> None:
        self._run(passes.forward, self._field_address(x), self._complex_stack_address(out))

    def make_sampler(self, pixels: Array) -> Callable[[ComplexArray], RealArray]:
        size = self.size
        # A stack is indexed [plane, block, y, lane], and a plane's last block may have fewer than LANES lanes.
        plane, in_plane = np.divmod(pixels, size**2)
        block, in_block = np.divmod(in_plane, size * LANES)
        y, lane = np.divmod(in_block, np.minimum(LANES, size - block * LANES))
        blocks = len(self._factors) * self._layout.blocks
        block_starts = np.searchsorted(plane * self._layout.blocks + block, np.arange(blocks + 1))
        tables = [address(table.astype(np.int32), len(table)) for table in (block_starts, 2 * LANES * y + lane)]

        def sample(x: ComplexArray) -> RealArray:
            parts = np.empty((2, len(pixels)), np.float32)
            self._run(passes.sample, self._field_address(x), *tables, *(address(part, len(pixels)) for part in parts))
            return parts

        return sample

    def adjoint(self, y: RealArray) -> ComplexArray:
        x = self._new_field()
        self._run(passes.adjoint, self._complex_stack_address(y), self._field_address(x))
        return x

    def project(
        self, x: ComplexArray, modulus: RealArray, carried: RealArray | None, weights: tuple[float, ...]
    ) -> tuple[ComplexArray, float]:
        out = self._new_field()
        has_state = carried is not None
        w = None if carried is None else self._complex_stack_address(carried)
        arrays = self._field_address(x), self._real_stack_address(modulus), self._field_address(out)
        return out, self._run(passes.project, *arrays, has_state, w, *weights)

    def squared_residual(self, x: ComplexArray, modulus: RealArray) -> float:
        return self._run(passes.squared_residual, self._field_address(x), self._real_stack_address(modulus))

    # These methods work on centred stacks.

    @cached_property
    def _centring_arguments(self) -> tuple[Any, Any, Any]:
        """The arguments `pixel_indices`, `phase_factors` and `row` of the passes in `centred`."""
        row = aligned_empty(2 * LANES * self.size)
        pixels = address(self._pixel_indices.astype(np.int32), self.size)
        return pixels, _complex_address(self._phase_factors, self.size), address(row, row.size)

    def centred_forward(self, x: ComplexArray) -> ComplexArray:
        """Return Mx as a centred stack."""
        y = _new_stack(self._shape)
        self._run(
            centred.forward, *self._centring_arguments, self._field_address(x), _complex_address(y, self._pixel_count)
        )
        return y

    def centred_adjoint(self, y: ComplexArray) -> ComplexArray:
        """Return M*y on the window, for a centred stack y."""
        x = self._new_field()
        self._run(
            centred.adjoint, *self._centring_arguments, _complex_address(y, self._pixel_count), self._field_address(x)
        )
        return x

    @cached_property
    def _stored_plane_tables(self) -> tuple[Array, Array, ComplexArray]:
        """Three tables for converting one plane of a stored stack, each with an entry for every pixel in `order`.

        They hold the index of the pixel's real part, the index of its imaginary part, and its phase factor.
        """
        columns = np.arange(self.size)
        lanes = columns % LANES
        widths = np.minimum(LANES, self.size - (columns - lanes))
        re = 2 * ((columns - lanes) * self.size + columns[:, None] * widths) + lanes
        return (
            _flatten_by_blocks(re),
            _flatten_by_blocks(re + widths),
            _flatten_by_blocks(np.outer(self._phase_factors, self._phase_factors)),
        )

    def as_centred(self, stored: RealArray) -> ComplexArray:
        """Convert a stored stack to a centred stack."""
        re, im, phase_factors = self._stored_plane_tables
        planes = stored.reshape(self._shape[0], -1)
        y = _new_stack(self._shape)
        y.reshape(len(y), -1)[:, self.order] = (planes[:, re] + 1j * planes[:, im]) * phase_factors
        return y

    def as_stored(self, y: ComplexArray) -> RealArray:
        """Convert a centred stack to a stored stack."""
        re, im, phase_factors = self._stored_plane_tables
        values = y.reshape(len(y), -1)[:, self.order] * phase_factors.conj()
        stored = self.new_stored()
        planes = stored.reshape(len(y), -1)
        planes[:, re] = values.real
        planes[:, im] = values.imag
        return stored

    # These methods work on a sum z = Mx + Σ c_k w_k, whose `terms` are the pairs (c_k, w_k).

    def _term_arguments(self, terms: WeightedStacks) -> tuple[int, Any, Any]:
        """Return the arguments `term_count`, `stacks` and `weights` of the passes in `sums`."""
        stacks = np.zeros(self.max_terms, np.uint64)
        weights = np.zeros(self.max_terms, np.complex64)
        for k, (weight, stack) in enumerate(terms):
            stacks[k] = ctypes.addressof(self._complex_stack_address(stack))
            weights[k] = weight
        return len(terms), address(stacks, 2 * len(stacks)), _complex_address(weights, len(weights))

    def new_stored(self) -> RealArray:
        """Allocate a stored stack, without initialising it."""
        return aligned_empty(2 * self._pixel_count)

    def evaluate(self, x: ComplexArray, terms: WeightedStacks) -> RealArray:
        """Return the sum z as a new stored stack."""
        z = self.new_stored()
        self._run(sums.evaluate, self._field_address(x), *self._term_arguments(terms), self._complex_stack_address(z))
        return z

    def project_sum(
        self, x: ComplexArray, terms: WeightedStacks, modulus: RealArray, z: RealArray | None, projected: RealArray
    ) -> tuple[ComplexArray, float]:
        """Project the sum z on the modulus, and return M* P_B(z) and ‖|z| − modulus‖².

        P_B(z) is written to the stored stack `projected`. The sum itself is written to `z`, unless that is None. Either
        of these outputs may be one of the stacks w_k.
        """
        back_projected = self._new_field()
        outputs = (
            self._complex_stack_address(projected if z is None else z),
            self._complex_stack_address(projected),
            self._field_address(back_projected),
        )
        return back_projected, self._run(
            sums.project,
            self._field_address(x),
            *self._term_arguments(terms),
            self._real_stack_address(modulus),
            *outputs,
        )
