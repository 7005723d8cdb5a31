"""Static checks of an algorithm's code, which are made before the algorithm runs.

They answer two questions:

- Can a step function run on a `StackSum`? A step function is `f(y, P_A, P_B)`, and returns the next iterate y. A
  `StackSum` is a fast stand-in for the array y, which holds y as a weighted sum of earlier results.
- Does the algorithm compute Fourier transforms that the cost meter would not count?

The checks look at all the code and values that the algorithm refers to, directly or not, as `ReachableObjects` finds
them. Its "own" objects are the user's, as opposed to those of an installed library.
"""

import builtins
import dis
import functools
import itertools
import math
import numbers
import re
from types import CodeType, MethodType, SimpleNamespace
from typing import Any

import numpy as np

from drapsweep.solver.reachability import ReachableObjects, defining_module, get_stored_attribute

# The built-ins and NumPy names that a step may need for arithmetic on its parameters. None of them can tell a StackSum
# from an array, except by converting it to an array, which is safe.
_SAFE_BUILTINS = (
    "bool complex dict enumerate float int len list max min object pow range round sum super tuple zip".split()  # noqa: SIM905
)
_SAFE_NUMPY_NAMES = (
    "cos exp log maximum minimum pi power sin sqrt tanh copy dtype ndim shape max min pow round sum".split()  # noqa: SIM905
)
_SAFE_OBJECT_IDS = {
    id(each) for each in (math, np, *vars(math).values(), *(vars(builtins)[name] for name in _SAFE_BUILTINS))
}
_DATA_TYPES = (numbers.Number, str, type(None), list, tuple, dict, SimpleNamespace)
_CODE_WRAPPER_TYPES = (CodeType, MethodType, functools.partial, property, staticmethod, classmethod)
# An import inside a function reaches objects that the search does not find, and `case SomeClass()` tests a type.
_OPAQUE_OPCODES = frozenset(dis.opmap[name] for name in ("IMPORT_NAME", "MATCH_CLASS"))
_UNSAFE_NUMPY_NAMES = frozenset(dir(np)) - frozenset(_SAFE_NUMPY_NAMES)
# This matches fft2, ifftn, rfft2, ifft, irfft and pyfftw. It does not match rfft, or plain fft, which is also the name
# of the module in `np.fft.fftshift`. PyTorch's functions have real names such as fft_fft2.
_FFT = re.compile(r"(fft_)?(i?r?fft[2n]|ir?fft)|(py)?fftw", re.IGNORECASE)
_ATTRIBUTE_OPNAMES = ("LOAD_ATTR", "LOAD_METHOD")
# These drapsweep functions and these optics libraries propagate fields without charging the meter.
_UNCOUNTED = frozenset(
    ("spectral_gap", "retrieve_file", "inspect_run", "run_study", "hcipy", "poppy", "prysm", "pyotf", "solvephase")
)
# With these names, such as threading or ThreadPoolExecutor, a call may run in another thread or process.
_CONCURRENCY = re.compile(
    r"_thread|threading|multiprocessing|concurrent|asyncio|subprocess|joblib|dask|distributed|ray"
    r"|(thread|process)_map|.*(Pool|Executor)|run_in_executor"
)


def _is_safe_for_sums(value: Any, reachable: ReachableObjects) -> bool:
    """Return whether a step can use this value without noticing that its iterate is a `StackSum`."""
    if id(value) in _SAFE_OBJECT_IDS or isinstance(value, _DATA_TYPES + _CODE_WRAPPER_TYPES):
        return True
    if isinstance(value, type) and issubclass(value, Exception):
        return True
    if isinstance(value, np.ufunc):
        return value.__name__ in _SAFE_NUMPY_NAMES
    is_compiled = str(get_stored_attribute(value, "__file__")).endswith((".so", ".pyd"))
    return reachable.is_own(value) and not is_compiled


def accepts_stack_sums(reachable: ReachableObjects) -> bool:
    """Return whether a step function can safely be given a `StackSum` in place of an array.

    A `StackSum` converts itself to an array when it must, for example when it is indexed. But it cannot intercept
    `isinstance` or a call of compiled code. Nor can a step be tried first and then repeated with an array, because the
    step may have side effects. So a step gets real arrays unless it uses only the user's own Python code, plain data,
    and the safe functions that are listed above.
    """
    # An instruction is two bytes, and its first byte is the opcode.
    if "__class__" in reachable.names or any(
        not _OPAQUE_OPCODES.isdisjoint(code.co_code[::2]) for code in reachable.codes
    ):
        return False
    if any(value is np for value in reachable.values) and not _UNSAFE_NUMPY_NAMES.isdisjoint(reachable.names):
        return False
    return all(_is_safe_for_sums(value, reachable) for value in reachable.values)


def _real_name(function: Any, reachable: ReachableObjects) -> Any:
    """Return a callable's `__name__`, or None if it has none.

    The `__getattr__` of a user's own object is not called, because it may raise any exception. If the object forwards
    to a wrapped function, the search finds that function separately.
    """
    if reachable.is_own(function) and not isinstance(function, type):
        return get_stored_attribute(function, "__name__")
    return getattr(function, "__name__", None)


def _referenced_names(reachable: ReachableObjects) -> set[str]:
    """Return the names that appear in the code, and the real names and packages of the objects that it reaches.

    The real names reveal a function or module that was imported under an alias.
    """
    real_names = {_real_name(value, reachable) for value in reachable.values if callable(value)}
    paths = reachable.names | {defining_module(value) for value in reachable.values}
    return {name for name in real_names if isinstance(name, str)} | {path.partition(".")[0] for path in paths}


def calls_retrieve(reachable: ReachableObjects) -> bool:
    """Return whether the code names `retrieve`, the solver's public function, whose cost is charged to its caller."""
    return "retrieve" in _referenced_names(reachable)


def _uses_plain_fft(reachable: ReachableObjects) -> bool:
    """Return whether the code uses a function named `fft`, as opposed to the module in `fft.fftshift`."""
    if any(_real_name(value, reachable) in ("fft", "fft_fft") for value in reachable.values if callable(value)):
        return True
    return any(
        this.opname in _ATTRIBUTE_OPNAMES and this.argval == "fft" and following.opname not in _ATTRIBUTE_OPNAMES
        for code in reachable.codes
        for this, following in itertools.pairwise(dis.get_instructions(code))
    )


def has_uncounted_transforms(reachable: ReachableObjects) -> bool:
    """Return whether the code names anything that could compute a transform without charging the meter.

    A call of `retrieve` is charged only if it runs in the algorithm's own thread.
    """
    names = _referenced_names(reachable)
    if "retrieve" in names and any(map(_CONCURRENCY.fullmatch, names)):
        return True
    # Other code that propagates with 1-D FFTs also names ifft. These libraries derive the inverse by themselves.
    if not names.isdisjoint(("jax", "torch")) and _uses_plain_fft(reachable):
        return True
    return any(name in _UNCOUNTED or _FFT.fullmatch(name) for name in names)
