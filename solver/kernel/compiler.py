"""Compiling for this CPU, once, into a cache that unlike machines can share."""

import contextlib
import functools
import hashlib
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import filelock
import numba
import numba.core.event
import platformdirs
from llvmlite import binding
from numba.core.codegen import get_host_cpu_features

Function = TypeVar("Function", bound=Callable[..., Any])

_CPU = numba.config.CPU_NAME or binding.get_host_cpu_name()
_FEATURES = get_host_cpu_features() if numba.config.CPU_FEATURES is None else numba.config.CPU_FEATURES
_NATIVE_LANES = 16 if "+avx512f" in _FEATURES else 8 if "+avx" in _FEATURES.split(",") else 4
# Floats to a vector. LLVM emulates any width, so the variable lets one machine test them all.
LANES = int(os.environ.get("DRAPSWEEP_LANES", _NATIVE_LANES))

_COMPILING = "numba:compiler_lock"
_OPTIONS = {"fastmath": {"contract"}, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


@functools.cache
def _cache_folder(sources: Path) -> Path | None:
    """A folder for this CPU and these sources; None where nothing is writable.

    Numba's own cache overlooks changes to a called function's file, and two kinds of node that compile at the same
    moment can overwrite each other's code in it.
    """
    digest = hashlib.sha256(f"{_CPU} {_FEATURES} {LANES} {numba.__version__}".encode())
    for path in sorted({*Path(__file__).parent.glob("*.py"), *sources.glob("*.py")}):
        digest.update(path.read_bytes())
    folder = Path(numba.config.CACHE_DIR or platformdirs.user_cache_dir("drapsweep")) / digest.hexdigest()[:16]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return None
    return folder


class _Listener(numba.core.event.Listener):  # type: ignore[misc]
    def __init__(self, notify: Callable[[bool], None]) -> None:
        self._notify = notify

    def on_start(self, event: object) -> None:
        self._notify(True)

    def on_end(self, event: object) -> None:
        self._notify(False)


def on_compiling(notify: Callable[[bool], None]) -> None:
    """Have it told when Numba begins and ends compiling or loading anyone's function. These spells may nest."""
    numba.core.event.register(_COMPILING, _Listener(notify))


def inlined(function: Function) -> Function:
    """Compile a helper into each compiled function that calls it."""
    return cast(Function, numba.njit(function, forceinline=True, no_cpython_wrapper=True, **_OPTIONS))


def compiled(function: Function) -> Function:
    """Compile a function that only compiled functions call."""
    return cast(Function, numba.njit(function, no_cpython_wrapper=True, **_OPTIONS))


def entry_point(function: Function) -> Function:
    """Compile a function that Python calls, on first use. One process compiles; the others wait and load it."""
    folder = _cache_folder(Path(function.__code__.co_filename).parent)
    dispatcher = numba.njit(function, nogil=True, **_OPTIONS)
    if folder is None:
        return cast(Function, dispatcher)
    usual, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
    try:
        dispatcher.enable_caching()
    finally:
        numba.config.CACHE_DIR = usual

    def load(types: tuple[Any, ...]) -> None:
        with numba.core.event.trigger_event(_COMPILING), contextlib.ExitStack() as stack:  # waiting counts too
            with contextlib.suppress(OSError, NotImplementedError):  # without a lock, each process compiles
                lock = filelock.FileLock(folder / f"{function.__name__}.lock", timeout=120, fallback_to_soft=False)
                stack.enter_context(lock)
            try:
                dispatcher.compile(types)
            except Exception:  # a damaged or full cache must not stop a run
                with contextlib.suppress(OSError):
                    dispatcher._cache.flush()
                dispatcher._cache.disable()
                dispatcher.compile(types)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if not dispatcher.overloads:
            load(tuple(map(numba.typeof, arguments)))
        return dispatcher(*arguments)

    return cast(Function, call)
