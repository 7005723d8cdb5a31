"""The algorithms and metrics that a Python caller gives as functions, in place of config files.

Each function is pickled for the workers. It is also described by a text, whose hash shows whether it has changed. The
text covers the function's `ReachableObjects`: its code, and the values, functions and classes that the code uses. A
function or class from an installed library is described only by its name.
"""

import hashlib
import logging
import numbers
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sized
from dataclasses import dataclass
from types import BuiltinFunctionType, CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from drapsweep.pipeline.study.keys import METRIC
from drapsweep.pipeline.worker.usercode import pickle_function
from drapsweep.solver.errors import InputError, describe_value
from drapsweep.solver.projection.scheme import callable_name
from drapsweep.solver.reachability import ReachableObjects, defining_module

Function = Callable[..., Any]
# A mapping gives the functions their names in the study. In a list, each function keeps its own name.
Functions = Mapping[str, Function] | Iterable[Function] | None
FunctionsByGroup = Mapping[str, Mapping[str, Function]]  # by group ("algorithm" or "metric"), and then by name

# A value of these types is described by its repr.
_PLAIN_TYPES = (numbers.Number, str, bytes, type(None), range, slice, np.dtype)
# A value of these types is described by its module and name, unless it is the user's own.
_NAMED_TYPES = (ModuleType, type, FunctionType, BuiltinFunctionType, np.ufunc)


def _functions_by_name(argument: str, given: Functions) -> dict[str, Function]:
    """Check the functions that a caller gave, and return them by name. `argument` is "algorithms" or "metrics"."""
    example = f'{argument}={{"mine": mine}}'
    if given is None:
        return {}
    if isinstance(given, Mapping):
        named = list(given.items())
    elif callable(given):
        named = [(callable_name(given), given)]
    elif isinstance(given, Iterable) and not isinstance(given, str):
        named = [(callable_name(each), each) for each in given]
    else:
        raise InputError(f"{argument} is {describe_value(given)}: give functions by name, as in {example}.")
    for name, function in named:
        if not callable(function):
            raise InputError(
                f"{argument} has {function!r:.60}, which is not a function: give a function, as in {example}."
            )
        if not (isinstance(name, str) and re.fullmatch(r"[^\W\d][\w-]*", name)):
            raise InputError(
                f"{argument} has a function named {name!r}: give it a name of letters, digits and _, as in {example}."
            )
        if [each for each, _ in named].count(name) > 1:
            raise InputError(f"{argument} has several functions named {name}: name each, as in {example}.")
    return dict(named)


def group_functions(algorithms: Functions, metrics: Functions) -> FunctionsByGroup:
    """Check a Python caller's `algorithms=` and `metrics=`, and return the functions by group and then by name."""
    return {"algorithm": _functions_by_name("algorithms", algorithms), METRIC: _functions_by_name("metrics", metrics)}


def _describe_code(code: CodeType) -> str:
    """Describe a code object, without its file and line numbers, which change each time that a notebook's cell runs."""
    constants = [
        sorted(each, key=repr) if isinstance(each, frozenset) else each  # a set's order can differ between processes
        for each in code.co_consts
        if not isinstance(each, CodeType)
    ]
    arguments = code.co_argcount, code.co_kwonlyargcount, code.co_varnames, code.co_freevars
    return repr((code.co_code, code.co_exceptiontable, constants, code.co_names, arguments))


def _describe_value(value: Any, reach: ReachableObjects) -> str:
    """Describe one value. If `reach` lists the value's parts too, the type and any length are enough."""
    from dask.base import tokenize

    if isinstance(value, CodeType):
        return _describe_code(value)
    if isinstance(value, _PLAIN_TYPES):
        return repr(value)
    if isinstance(value, Sized) and reach.is_traversed(value) and not reach.is_own(value):
        return f"{type(value).__name__} of {len(value)}"
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return repr((value.dtype, value.shape, hashlib.sha256(value.tobytes()).digest()))
    if reach.is_traversed(value) or isinstance(value, logging.Logger):
        return type(value).__name__
    if isinstance(value, _NAMED_TYPES):
        return f"{defining_module(value)} {value.__name__}"
    return tokenize(value)


def _describe_values(reach: ReachableObjects) -> Iterator[str]:
    """Yield a description of each value that a function uses, and indices that show which are the same object."""
    first_indices: dict[int, int] = {}
    for index, value in enumerate(reach.values):
        yield _describe_value(value, reach)
        # Python may or may not share equal plain values and tuples, so their identity must not count.
        if not isinstance(value, (*_PLAIN_TYPES, tuple)):
            yield str(first_indices.setdefault(id(value), index))


@dataclass(frozen=True)
class PackedFunction:
    """A function that has been pickled for the workers, with a text to compute its fingerprint from."""

    content: bytes  # the pickle
    text: str  # changes with the function's code, and with any value or function of the user's that the code uses


def pack_function(function: Function) -> PackedFunction:
    """Pickle and describe a function, or raise InputError if it cannot be sent to the workers."""
    try:
        reach = ReachableObjects(function)
        return PackedFunction(pickle_function(function, reach), "\0".join(_describe_values(reach)))
    except Exception as error:
        raise InputError(
            f"the function cannot be sent to the workers ({type(error).__name__}: {error}). It may use numbers, "
            "arrays and functions from outside itself, but nothing like an open file, a lock or a client."
        ) from None
