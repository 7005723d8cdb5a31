"""From a function that writes instructions to one that Python can call, compiled once for this CPU."""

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
from drapsweep.solver.kernel.layout import Layout
from drapsweep.solver.kernel.machine import CPU, FEATURES
from drapsweep.solver.kernel.planes import Work
from drapsweep.solver.kernel.tracing import FLOAT, INTEGER, Floats, Index, builder, writing
from drapsweep.solver.kernel.vectors import Real, Total

Writer = Callable[..., Total | None]

_FLOAT_BYTES = 4


class _Kind(NamedTuple):
    """Of an argument."""

    llvm: Any
    c: Any
    traced: Callable[[Any], Any]


_KINDS = {
    Floats: _Kind(FLOAT.as_pointer(), ctypes.POINTER(ctypes.c_float), Floats),
    Index: _Kind(INTEGER, ctypes.c_int64, Index),
    Real: _Kind(FLOAT, ctypes.c_float, Real.splat),
}
_lock = threading.Lock()
_listeners: list[Callable[[bool], None]] = []
_engines: list[Any] = []  # each owns the code of one function


def on_compiling(notify: Callable[[bool], None]) -> None:
    """Have it told when compiling or loading a function begins and ends."""
    _listeners.append(notify)


@contextlib.contextmanager
def _compiling() -> Iterator[None]:
    with clock.paused(), _lock, contextlib.ExitStack() as stack:
        for notify in _listeners:
            notify(True)
            stack.callback(notify, False)
        yield


def _target_machine() -> Any:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    target = binding.Target.from_triple(binding.get_process_triple())
    relocation = "static" if target.name.startswith("x86") else "default"
    return target.create_target_machine(CPU, FEATURES, opt=3, reloc=relocation, codemodel="jitdefault", jit=True)


def _annotated(function: Callable[..., Any], skipped: int) -> list[_Kind]:
    hints = typing.get_type_hints(function)
    names = list(inspect.signature(function).parameters)
    return [_KINDS[hints[name]] for name in names[skipped:]]


def _parsed(module: Any) -> Any:
    """In a context of its own: Numba may be using LLVM's global one for a user's function."""
    module.triple = binding.get_process_triple()
    parsed = binding.parse_assembly(str(module), binding.create_context())
    parsed.verify()
    return parsed


def _kinds(write: Writer, shape: Layout | int) -> list[_Kind]:
    own = _annotated(write, skipped=1)
    if isinstance(shape, Layout):
        return _annotated(Work.__init__, skipped=2) + own
    return own


def _written(write: Writer, shape: Layout | int) -> Any:
    """The LLVM module. It needs no optimiser: the writer has unrolled and folded what there is to."""
    kinds = _kinds(write, shape)
    module = ir.Module()
    with writing(module, write.__name__, ir.DoubleType(), [kind.llvm for kind in kinds]) as function:
        arguments = [kind.traced(each) for kind, each in zip(kinds, function.args, strict=True)]
        if isinstance(shape, Layout):
            scratch, factors, planes, *others = arguments
            total = write(Work(shape, scratch, factors, planes), *others)
        else:
            total = write(shape, *arguments)
        builder().ret(total.value if total else ir.DoubleType()(0))
    return module


@functools.cache
def compiled(write: Writer, shape: Layout | int) -> Callable[..., float]:
    """It takes an `address` for `Floats`, an int for an `Index` and a float for a `Real`.

    A writer's first argument is the `shape`. A `Layout` becomes a `Work`, whose other arguments then come first.
    """
    with _compiling():
        code = cache.cached(
            f"{write.__module__}.{write.__name__} {shape}",
            lambda: _target_machine().emit_object(_parsed(_written(write, shape))),
        )
        engine = binding.create_mcjit_compiler(_parsed(ir.Module()), _target_machine())
        engine.add_object_file(binding.ObjectFileRef.from_data(code))
        engine.finalize_object()
        _engines.append(engine)
    signature = ctypes.CFUNCTYPE(ctypes.c_double, *(kind.c for kind in _kinds(write, shape)))
    return signature(engine.get_function_address(write.__name__))


def address(array: RealArray, floats: int) -> ctypes.c_float:
    """Of a contiguous, writable array, which it keeps alive. Compiled code checks no bounds, so this does."""
    if array.nbytes != floats * _FLOAT_BYTES:
        raise ValueError(f"the kernel needs {floats} float32, and was given {array.dtype} of shape {array.shape}")
    return ctypes.c_float.from_buffer(array)  # type: ignore[arg-type]
