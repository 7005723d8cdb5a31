"""This module compiles a *writer* into machine code for this CPU, which Python can then call.

A writer is a Python function that writes LLVM instructions when it is run (see `tracing`). The steps are

    writer → LLVM module → object code, which is cached on disk → loaded function → ctypes callable.

A writer's first parameter receives the sizes that are fixed at compile time. Its other parameters become those of the
compiled function, and their annotations give their types. A writer returns a `Float64Sum` or None, and the compiled
function then returns that sum or 0.
"""

import contextlib
import ctypes
import functools
import inspect
import threading
import typing
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from llvmlite import binding, ir

from drapsweep.solver.arrays import RealArray
from drapsweep.solver.kernel import cache, clock
from drapsweep.solver.kernel.layout import KernelLayout
from drapsweep.solver.kernel.machine import CPU, FEATURES
from drapsweep.solver.kernel.planes import PlanePass
from drapsweep.solver.kernel.tracing import FLOAT, INTEGER, FloatPointer, TracedInt, builder, new_function
from drapsweep.solver.kernel.vectors import Float64Sum, RealVector

Writer = Callable[..., Float64Sum | None]

_FLOAT_BYTES = 4


class _ArgumentType(NamedTuple):
    """The type of one argument of a compiled function, in LLVM and in ctypes."""

    llvm: Any
    ctype: Any
    wrap: Callable[[Any], Any]  # turns the LLVM argument into the object that the writer receives


_ARGUMENT_TYPES = {
    FloatPointer: _ArgumentType(FLOAT.as_pointer(), ctypes.POINTER(ctypes.c_float), FloatPointer),
    TracedInt: _ArgumentType(INTEGER, ctypes.c_int64, TracedInt),
    RealVector: _ArgumentType(FLOAT, ctypes.c_float, RealVector.splat),
}
_lock = threading.Lock()
_listeners: list[Callable[[bool], None]] = []
_engines: list[Any] = []  # an engine owns the code of one function, so it must be kept alive


def add_compile_listener(notify: Callable[[bool], None]) -> None:
    """Call `notify(True)` whenever compiling or loading a function begins, and `notify(False)` when it ends."""
    _listeners.append(notify)


@contextlib.contextmanager
def _compiling() -> Iterator[None]:
    """Pause the run's clock, take the compiler's lock and notify the listeners, for the duration of a `with` block."""
    with clock.paused(), _lock, contextlib.ExitStack() as stack:
        for notify in _listeners:
            notify(True)
            stack.callback(notify, False)
        yield


def _target_machine() -> Any:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    target = binding.Target.from_triple(binding.get_process_triple())
    relocation = "static" if target.name.startswith("x86") else "default"  # LLVM's JIT needs static relocation on x86
    return target.create_target_machine(CPU, FEATURES, opt=3, reloc=relocation, codemodel="jitdefault", jit=True)


def _annotated_types(function: Callable[..., Any], skipped: int) -> list[_ArgumentType]:
    """Return the types of a function's parameters after the first `skipped`, from their annotations."""
    hints = typing.get_type_hints(function)
    names = list(inspect.signature(function).parameters)
    return [_ARGUMENT_TYPES[hints[name]] for name in names[skipped:]]


def _parse_module(module: Any) -> Any:
    """Parse and verify a module, in an LLVM context of its own.

    The global context is avoided because Numba may be using it to compile a user's function.
    """
    module.triple = binding.get_process_triple()
    parsed = binding.parse_assembly(str(module), binding.create_context())
    parsed.verify()
    return parsed


def _argument_types(write: Writer, shape: KernelLayout | int) -> list[_ArgumentType]:
    """Return the types of all the arguments of the compiled function."""
    writer_types = _annotated_types(write, skipped=1)
    if isinstance(shape, KernelLayout):
        return _annotated_types(PlanePass.__init__, skipped=2) + writer_types
    return writer_types


def _write_module(write: Writer, shape: KernelLayout | int) -> Any:
    """Run a writer, and return the LLVM module that it has written.

    The module needs no optimiser, because the writer has already unrolled the loops and folded the constants.
    """
    kinds = _argument_types(write, shape)
    module = ir.Module()
    with new_function(module, write.__name__, ir.DoubleType(), [kind.llvm for kind in kinds]) as function:
        arguments = [kind.wrap(each) for kind, each in zip(kinds, function.args, strict=True)]
        if isinstance(shape, KernelLayout):
            scratch, factors, planes, *others = arguments
            total = write(PlanePass(shape, scratch, factors, planes), *others)
        else:
            total = write(shape, *arguments)
        builder().ret(total.value if total else ir.DoubleType()(0))
    return module


@functools.cache
def compile_function(write: Writer, shape: KernelLayout | int) -> Callable[..., float]:
    """Compile a writer for one `shape`, or load its code from the cache, and return it as a Python callable.

    The callable takes an `address(...)` for each `FloatPointer` parameter of the writer, an int for each `TracedInt`
    and a float for each `RealVector`.

    If `shape` is an int, it is the writer's first argument. If it is a `KernelLayout`, the writer's first argument is a
    `PlanePass` with that layout. The callable then takes the pass's `scratch`, `factors` and `planes` before the
    writer's other arguments.
    """
    with _compiling():
        code = cache.load_or_compile(
            f"{write.__module__}.{write.__name__} {shape}",
            lambda: _target_machine().emit_object(_parse_module(_write_module(write, shape))),
        )
        # An engine must be created from a module, so it gets an empty one and then the object code.
        engine = binding.create_mcjit_compiler(_parse_module(ir.Module()), _target_machine())
        engine.add_object_file(binding.ObjectFileRef.from_data(code))
        engine.finalize_object()
        _engines.append(engine)
    signature = ctypes.CFUNCTYPE(ctypes.c_double, *(kind.ctype for kind in _argument_types(write, shape)))
    return signature(engine.get_function_address(write.__name__))


def address(array: RealArray, floats: int) -> ctypes.c_float:
    """Return a contiguous, writable array as an argument for compiled code. The result keeps the array alive.

    Compiled code checks no bounds, so this raises ValueError unless the array has the size of `floats` float32 values.
    """
    if array.nbytes != floats * _FLOAT_BYTES:
        raise ValueError(
            f"The kernel needs an array with the size of {floats} float32 values, "
            f"but was given a {array.dtype} array of shape {array.shape}."
        )
    return ctypes.c_float.from_buffer(array)  # type: ignore[arg-type]
