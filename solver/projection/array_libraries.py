"""The parts of the support for JAX arrays and PyTorch tensors that need neither library.

Each library has an adapter module, `jax_arrays` or `torch_arrays`, which is imported only once one of its arrays is
seen. An adapter lets its library call and differentiate functions that work on NumPy arrays.

JAX runs compiled code in the background, on threads of its own, and turns any exception there into its own error. So
a run's `CallGate` keeps the original exception, such as `BudgetSpent`, and raises it again in the solver's thread.
"""

import contextlib
import importlib
import sys
import threading
import weakref
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Protocol, Self, cast

import numpy as np

from drapsweep.solver.arrays import Array, ComplexArray, RealArray
from drapsweep.solver.projection.meter import CostMeter


class CallGate:
    """The one way in which a solver's calls reach its run. It admits them one at a time."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._stop: BaseException | None = None  # the first exception that was raised inside compiled code
        self.wait_for_compiled: Callable[[], None] | None = None  # set once compiled code may make calls

    def _raise_stop(self) -> None:
        if self._stop:
            raise self._stop from None

    def catch_up(self) -> None:
        """Wait for the compiled code that this thread has started, and raise any exception that stopped it."""
        if self.wait_for_compiled:
            self.wait_for_compiled()
        self._raise_stop()

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Make a call from the solver's Python code."""
        self.catch_up()
        with self._lock:
            return function(*arguments)

    def call_from_compiled(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Make a call from compiled code. Once one has raised an exception, all later calls raise it too."""
        with self._lock:
            self._raise_stop()
            try:
                return function(*arguments)
            except BaseException as stop:
                self._stop = stop
                raise

    def close(self) -> None:
        """Forget the exception. Its traceback refers to the run's meter, which could otherwise never be freed."""
        self._stop = None


_gates: weakref.WeakKeyDictionary[CostMeter, CallGate] = weakref.WeakKeyDictionary()


def gate_of(meter: CostMeter) -> CallGate:
    """Return the gate of the run that has this meter."""
    return _gates.setdefault(meter, CallGate())


@dataclass(frozen=True, eq=False)
class LinearOperator:
    """M or its adjoint, on some of the planes, as an adapter needs it.

    Both functions take a NumPy array and a choice of planes. `planes` is None if a plane's number comes with each call.
    """

    function: Callable[[ComplexArray, Any], ComplexArray]
    adjoint_function: Callable[[ComplexArray, Any], ComplexArray]
    in_shape: tuple[int, ...]
    out_shape: tuple[int, ...]
    planes: Any
    gate: CallGate

    @property
    def adjoint(self) -> Self:
        return replace(
            self,
            function=self.adjoint_function,
            adjoint_function=self.function,
            in_shape=self.out_shape,
            out_shape=self.in_shape,
        )

    def batch_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """Return the leading dimensions that `vmap` has added to an argument of this shape."""
        return tuple(shape[: len(shape) - len(self.in_shape)])

    def apply(self, values: ComplexArray, numbers: Array | None = None) -> ComplexArray:
        """Transform each member of a batch. `numbers` has each one's plane, if `planes` is None."""
        batch = self.batch_shape(values.shape)
        result = np.empty((*batch, *self.out_shape), values.dtype)
        for index in np.ndindex(batch):
            planes = int(numbers[index]) if self.planes is None and numbers is not None else self.planes
            result[index] = self.function(values[index], planes)
        return result


class Adapter(Protocol):
    """The functions of an adapter module. Each takes an array of its library."""

    def transform(self, operator: LinearOperator, x: Any, plane: Any) -> Any:
        """Apply the operator differentiably. `plane` is the plane's number, if the operator has no planes."""

    def multiply(self, x: Any, factor: RealArray) -> Any:
        """Return x times a real NumPy array, in the precision of x."""

    def project_on_modulus(self, x: Any, modulus: RealArray) -> Any:
        """Return modulus · x / |x|, with the phase 0 where x is 0."""

    def report(self, operator: LinearOperator, x: Any) -> None:
        """Apply the operator for its side effect alone, and never differentiate it."""


def find_adapter(value: object) -> Adapter | None:
    """Return the adapter for a JAX array or a PyTorch tensor, and None for anything else."""
    if isinstance(value, np.ndarray):
        return None
    for library, class_name in (("jax", "Array"), ("torch", "Tensor")):
        if isinstance(value, getattr(sys.modules.get(library), class_name, ())):
            return cast(Adapter, importlib.import_module(f"drapsweep.solver.projection.{library}_arrays"))
    return None


def accept_any_array(callback: Callable[[Array], None], meter: CostMeter) -> Callable[[Any], None]:
    """Return a whole solver's `callback` in a form that also takes JAX arrays and PyTorch tensors."""
    gate = gate_of(meter)

    def receive(values: Array, planes: object) -> Array:
        callback(values)
        return np.zeros(())

    def report(x: Any) -> None:
        if adapter := find_adapter(x):
            # As an operator, the callback gets real values even inside jit, grad or vmap.
            adapter.report(LinearOperator(receive, receive, tuple(x.shape), (), slice(None), gate), x)
        else:
            gate.call(callback, x)

    return report


@contextlib.contextmanager
def finish_compiled_code(meter: CostMeter) -> Iterator[None]:
    """Run a user's code that may use JAX, and wait at the end until all its transforms have been charged to `meter`.

    If compiled code was stopped, raise the exception that stopped it, in place of JAX's error or of a normal end.
    """
    gate = gate_of(meter)
    try:
        yield
    finally:
        try:
            gate.catch_up()
        finally:
            gate.close()
