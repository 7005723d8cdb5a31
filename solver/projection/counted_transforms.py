"""The functions `M` and `M_adjoint` that a user's code is given, which count their cost.

M is the propagator from the pupil to the image planes, and M* is its adjoint.
"""

import contextlib
import operator
from typing import Any

import numpy as np

from drapsweep.solver.arrays import ComplexArray
from drapsweep.solver.errors import check_user_array
from drapsweep.solver.model.problem import Problem
from drapsweep.solver.options import Options
from drapsweep.solver.projection.array_libraries import LinearOperator, find_adapter, gate_of
from drapsweep.solver.projection.meter import CostMeter, CountedPropagator


def needs_float64(problem: Problem, options: Options) -> bool:
    """Return whether a whole solver must work in float64.

    A whole solver gets the images unscaled, so its values may be too large or too small for float32.
    """
    return options.is_reference or not problem.fits_float32


def _known_planes(planes: Any) -> Any:
    """Return a choice of planes as plain Python, or None for a plane's number that JAX knows only at run time."""
    if find_adapter(planes) is None:
        return planes
    with contextlib.suppress(TypeError):
        return operator.index(planes)
    if planes.ndim or not str(planes.dtype).startswith(("int", "uint")):
        raise ValueError(f"planes is an array of {planes.dtype} with shape {planes.shape}: give a number or a slice")
    return None


class CountedTransforms:
    """The functions `M` and `M_adjoint` that a whole solver is given, which charge their cost to a meter.

    They map between N × N fields and centred stacks. `planes` is a slice, or the index of one plane. A result has the
    same precision as the argument, and is a JAX array or a PyTorch tensor if the argument is. Those libraries can
    differentiate both functions. Code that may use JAX must run within `array_libraries.finish_compiled_code`.
    """

    def __init__(self, problem: Problem, options: Options, meter: CostMeter) -> None:
        self._instrument = problem.instrument
        self._meter = meter
        self._gate = gate_of(meter)
        self._uses_float64 = needs_float64(problem, options)
        whole = self._instrument.reference_propagator if self._uses_float64 else self._instrument.full_grid_propagator
        self._grid_propagator = CountedPropagator(whole, meter)

    def forward(self, x: Any, planes: Any = slice(None)) -> Any:
        return self._apply(x, planes, is_adjoint=False)

    def adjoint(self, y: Any, planes: Any = slice(None)) -> Any:
        return self._apply(y, planes, is_adjoint=True)

    def _apply(self, values: Any, planes: Any, is_adjoint: bool) -> Any:
        known = _known_planes(planes)
        adapter = find_adapter(planes if known is None else values)
        if adapter is None:
            return self._gate.call(self._adjoint if is_adjoint else self._forward, values, known)
        field = self._instrument.pupil.shape
        stack = field if known is None else self._instrument.diversity[known].shape
        linear = LinearOperator(self._forward, self._adjoint, field, stack, known, self._gate)
        if is_adjoint:
            linear = linear.adjoint
        if (shape := tuple(np.shape(values))) != linear.in_shape:
            name, expected = ("M_adjoint", "a stack") if is_adjoint else ("M", "a field")
            raise ValueError(
                f"{name} was given an array of shape {shape}, not {expected}, which must be a complex array of shape "
                f"{linear.in_shape}. For several at once, use vmap"
            )
        return adapter.transform(linear, values, planes if known is None else None)

    def _forward(self, x: ComplexArray, planes: slice) -> ComplexArray:
        instrument = self._instrument
        x = check_user_array(x, "M was given", "a field", instrument.pupil.shape, None)
        if self._uses_float64 or not instrument.is_within_window(x):
            y = self._grid_propagator.forward(x, self._as_slice(planes))
        else:
            pruned = CountedPropagator(instrument.windowed_propagator, self._meter)
            y = pruned.forward(x[instrument.optics.window], self._as_slice(planes))
        return np.asarray(y[0] if isinstance(planes, int | np.integer) else y, np.result_type(x, np.complex64))

    def _adjoint(self, y: ComplexArray, planes: slice) -> ComplexArray:
        y = check_user_array(y, "M_adjoint was given", "a stack", self._instrument.diversity[planes].shape, None)
        x = self._grid_propagator.adjoint(y.reshape(-1, *y.shape[-2:]), self._as_slice(planes))
        return np.asarray(x, np.result_type(y, np.complex64))

    def _as_slice(self, planes: slice) -> slice:
        if isinstance(planes, int | np.integer):
            plane = range(self._meter.planes)[planes]
            return slice(plane, plane + 1)
        return planes
