"""The decorator `load_once`, which keeps a slow function's result in the process while users' code is loaded afresh.

A loader is a function with that decorator. Each run has a new copy of it, so a result cannot be kept under the function
object. It is kept under a hash of the loader's code, of the values that the code uses, and of the arguments.
"""

import contextlib
import contextvars
import dataclasses
import functools
import hashlib
import inspect
import os
import pickle
import sys
import threading
import weakref
from collections import OrderedDict
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, ParamSpec, TypeVar, overload

import numpy as np

from drapsweep.solver.description import describe_reachable
from drapsweep.solver.errors import InputError, check_number
from drapsweep.solver.global_random import seed_global_states
from drapsweep.solver.kernel import clock
from drapsweep.solver.reachability import ReachableObjects

_P = ParamSpec("_P")
_T = TypeVar("_T")

_MAX_LOADERS = 16  # the most loaders whose results a process keeps
_SEED = 0

_lock = threading.RLock()
_listeners: list[Callable[[bool], None]] = []
# The results by the loader's name, and then by their hash. At both levels, the most recently used comes last.
_results: OrderedDict[str, OrderedDict[str, Any]] = OrderedDict()
# For each copy of a loader, the hash of its result by the hash of its arguments. Describing the code at every call
# would be slow, and a loader that changes a global of its own would never find its result.
_known_hashes: weakref.WeakKeyDictionary[Callable[..., Any], dict[str, str]] = weakref.WeakKeyDictionary()


def add_load_listener(notify: Callable[[bool], None]) -> None:
    """Call `notify(True)` whenever a loader begins to run, and `notify(False)` when it ends."""
    _listeners.append(notify)


def _hash_text(text: str) -> str:
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()


def _describe_object(value: Any) -> str:
    """Describe an instance of a library's class by its content. Raise an error if it cannot be pickled."""
    if isinstance(value, os.PathLike):
        return repr(value)
    if dataclasses.is_dataclass(value):  # its pickle would also hold whichever properties it has cached so far
        fields = [type(value), *(getattr(value, each.name) for each in dataclasses.fields(value))]
        return describe_reachable(ReachableObjects(fields), _describe_object)
    return hashlib.sha256(pickle.dumps(value)).hexdigest()


def _describe_global(value: Any) -> str:
    """Describe a library's object that a loader's code uses. For something like a lock, the type has to do."""
    try:
        return _describe_object(value)
    except Exception:
        return type(value).__name__


def _file_version(value: object) -> tuple[int, ...] | None:
    """Return numbers that change when the file that a value names is written, or None if it names no file."""
    if isinstance(value, str | os.PathLike):
        with contextlib.suppress(OSError, ValueError):
            if (path := Path(value)).is_file():
                status = path.stat()
                return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
    return None


def _hash_arguments(loader: Callable[..., Any], name: str, positional: Any, named: Any) -> str:
    """Return a hash of a call's arguments, and of the versions of the files that they name."""
    bound = inspect.signature(loader).bind(*positional, **named)
    bound.apply_defaults()
    reach = ReachableObjects(list(bound.arguments.values()))
    try:
        text = describe_reachable(reach, _describe_object)
    except Exception as error:
        raise InputError(
            f"{name} was given an argument that load_once cannot compare with earlier ones ({error}): "
            "give it paths, numbers, strings or arrays."
        ) from None
    return _hash_text(f"{text} {list(map(_file_version, reach.values))}")


def _describe_loader(loader: Callable[..., Any]) -> str:
    """Describe a loader's code and values, with the source files that were sent to the worker with it, if any."""
    spec = getattr(inspect.unwrap(loader), "__globals__", {}).get("__spec__")
    sources = getattr(spec, "loader_state", None)
    return f"{describe_reachable(ReachableObjects(loader), _describe_global)} {sources}"


def _make_read_only(result: object) -> None:
    """Protect the NumPy arrays in a result, because a run that changed one would change the later runs."""
    if isinstance(result, np.ndarray):
        result.flags.writeable = False
    elif isinstance(result, tuple | list | dict):
        for part in result.values() if isinstance(result, dict) else result:
            _make_read_only(part)


@contextlib.contextmanager
def _apart_from_the_run() -> Iterator[None]:
    """Within this context, a loader neither depends on the run that happens to call it first, nor changes that run."""
    with contextlib.ExitStack() as stack:
        for notify in _listeners:
            notify(True)
            stack.callback(notify, False)
        stack.enter_context(seed_global_states(_SEED))
        if torch := sys.modules.get("torch"):  # building a network draws its first weights from this generator
            stack.callback(torch.set_rng_state, torch.get_rng_state())
            torch.default_generator.manual_seed(_SEED)
        if jax := sys.modules.get("jax"):  # inside jit, the result would otherwise be valid only for that one trace
            stack.enter_context(jax.ensure_compile_time_eval())
        yield


def _get_result(loader: Callable[..., Any], keep: int, positional: Any, named: Any) -> Any:
    """Return the kept result of a call, or run the loader and keep its result."""
    name = f"{loader.__module__}.{loader.__qualname__}"
    with clock.paused(), _lock:
        arguments = _hash_arguments(loader, name, positional, named)
        results = _results.setdefault(name, OrderedDict())
        _results.move_to_end(name)
        if len(_results) > _MAX_LOADERS:
            _results.popitem(last=False)
        known = _known_hashes.setdefault(loader, {})
        if known.get(arguments) not in results:
            known[arguments] = _hash_text(f"{_describe_loader(loader)} {arguments}")
        key = known[arguments]
        if key not in results:
            while len(results) >= keep:  # before loading, so that the new result can have the freed memory
                results.popitem(last=False)
            with _apart_from_the_run():
                # In an empty context, a call of `retrieve` is not charged to the run.
                results[key] = contextvars.Context().run(loader, *positional, **named)
            _make_read_only(results[key])
        results.move_to_end(key)
        return results[key]


@overload
def load_once(loader: Callable[_P, _T], /, *, keep: int = 4) -> Callable[_P, _T]: ...
@overload
def load_once(*, keep: int = 4) -> Callable[[Callable[_P, _T]], Callable[_P, _T]]: ...
def load_once(loader: Callable[..., Any] | None = None, /, *, keep: int = 4) -> Callable[..., Any]:
    """Decorate a slow function, such as one that loads a model, so that each worker calls it only once.

    The function is called again for other arguments, or if its code or a file that an argument names has changed. Its
    time counts towards neither a run's `seconds` nor its `timeout`. All runs share the result, and must not change it.

    Args:
        loader: the function.
        keep: how many of its results a process keeps. The one that was used longest ago is dropped first.
    """
    check_number("keep", keep, least=1, whole=True)
    if loader is None:
        return functools.partial(load_once, keep=keep)
    if not (callable(loader) and hasattr(loader, "__qualname__")):
        raise InputError(f"load_once was given {loader!r:.60}: write @load_once or @load_once(keep=8) above a def.")

    @functools.wraps(loader)
    def load(*positional: Any, **named: Any) -> Any:
        return _get_result(loader, keep, positional, named)

    return load
