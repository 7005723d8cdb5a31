"""What an algorithm's code says of it before it runs."""

import builtins
import dis
import functools
import math
import numbers
import re
from types import CodeType, MethodType, SimpleNamespace
from typing import Any

import numpy as np

from drapsweep.solver.reach import Reach, module_of, stored_attribute

# What a step may need for its parameters. None of it can tell a sum from an array, save by making it one.
_BUILTINS = "bool complex dict enumerate float int len list max min object pow range round sum super tuple zip".split()  # noqa: SIM905
_OF_NUMPY = "cos exp log maximum minimum pi power sin sqrt tanh copy dtype ndim shape max min pow round sum".split()  # noqa: SIM905
_HARMLESS = {id(each) for each in (math, np, *vars(math).values(), *(vars(builtins)[name] for name in _BUILTINS))}
_DATA = (numbers.Number, str, type(None), list, tuple, dict, SimpleNamespace)
_PLUMBING = (CodeType, MethodType, functools.partial, property, staticmethod, classmethod)
_UNSEEN = frozenset(dis.opmap[name] for name in ("IMPORT_NAME", "MATCH_CLASS"))  # they bring in what has no name here
_NUMPYS_NAMES = frozenset(dir(np)) - frozenset(_OF_NUMPY)
_FFT = re.compile(r"i?r?fft[2n]|ir?fft|(py)?fftw", re.IGNORECASE)
# These functions of ours, and these optics libraries, propagate fields without telling the meter.
_UNCOUNTED = frozenset(
    ("spectral_gap", "retrieve_file", "inspect_run", "run_study", "hcipy", "poppy", "prysm", "pyotf", "solvephase")
)
# With these modules and functions, a call may run in another thread or process.
_CONCURRENCY = re.compile(
    r"_thread|threading|multiprocessing|concurrent|asyncio|subprocess|joblib|dask|distributed|ray"
    r"|(thread|process)_map|.*(Pool|Executor)|run_in_executor"
)


def _is_harmless(value: Any, reach: Reach) -> bool:
    if id(value) in _HARMLESS or isinstance(value, _DATA + _PLUMBING):
        return True
    if isinstance(value, type) and issubclass(value, Exception):
        return True
    if isinstance(value, np.ufunc):
        return value.__name__ in _OF_NUMPY
    is_compiled = str(stored_attribute(value, "__file__")).endswith((".so", ".pyd"))
    return reach.is_own(value) and not is_compiled


def can_take_sums(reach: Reach) -> bool:
    """Whether a step can be handed a `StackSum` in place of an array.

    A sum turns into an array when it is indexed, say. But it cannot notice `isinstance` or a compiled call, and a step
    may have effects, so it cannot be tried twice. So any code that reaches more than plain Python gets real arrays.
    """
    if "__class__" in reach.names or any(not _UNSEEN.isdisjoint(code.co_code[::2]) for code in reach.codes):
        return False
    if any(value is np for value in reach.values) and not _NUMPYS_NAMES.isdisjoint(reach.names):
        return False
    return all(_is_harmless(value, reach) for value in reach.values)


def _name(function: Any, reach: Reach) -> Any:
    """Only a library's object is asked through `__getattr__`. What a user's wraps is among the values anyway."""
    if reach.is_own(function) and not isinstance(function, type):
        return stored_attribute(function, "__name__")
    return getattr(function, "__name__", None)


def _names(reach: Reach) -> set[str]:
    """Return the names that the code spells out, and the true names and packages of what it holds under others."""
    called = {_name(value, reach) for value in reach.values if callable(value)}
    paths = reach.names | {module_of(value) for value in reach.values}
    return {name for name in called if isinstance(name, str)} | {path.partition(".")[0] for path in paths}


def calls_retrieve(reach: Reach) -> bool:
    return "retrieve" in _names(reach)


def has_uncounted_transforms(reach: Reach) -> bool:
    """Return whether the code names anything that transforms where the meter would not see it.

    The meter sees a call of `retrieve` only in the method's own thread.
    """
    names = _names(reach)
    if "retrieve" in names and any(map(_CONCURRENCY.fullmatch, names)):
        return True
    return any(name in _UNCOUNTED or _FFT.fullmatch(name) for name in names)
