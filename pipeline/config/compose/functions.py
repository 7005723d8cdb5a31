"""Algorithms and metrics that a Python caller gives as functions, in place of files."""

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
from drapsweep.pipeline.worker.usercode import pickled
from drapsweep.solver.errors import InputError, described
from drapsweep.solver.projection.scheme import name_of
from drapsweep.solver.reach import Reach, module_of

Function = Callable[..., Any]
# By the names that a study knows them by; in a list, by their own.
Functions = Mapping[str, Function] | Iterable[Function] | None
ByGroup = Mapping[str, Mapping[str, Function]]

_PLAIN = (numbers.Number, str, bytes, type(None), range, slice, np.dtype)
_NAMED = (ModuleType, type, FunctionType, BuiltinFunctionType, np.ufunc)


def _by_name(argument: str, given: Functions) -> dict[str, Function]:
    example = f'{argument}={{"mine": mine}}'
    if given is None:
        return {}
    if isinstance(given, Mapping):
        named = list(given.items())
    elif callable(given):
        named = [(name_of(given), given)]
    elif isinstance(given, Iterable) and not isinstance(given, str):
        named = [(name_of(each), each) for each in given]
    else:
        raise InputError(f"{argument} is {described(given)}: give functions by name, as in {example}.")
    for name, function in named:
        if not callable(function):
            raise InputError(f"{argument} has {function!r:.60}, which is no function: give one, as in {example}.")
        if not (isinstance(name, str) and re.fullmatch(r"[^\W\d][\w-]*", name)):
            raise InputError(
                f"{argument} has a function named {name!r}: give it a name of letters, digits and _, as in {example}."
            )
        if [each for each, _ in named].count(name) > 1:
            raise InputError(f"{argument} has several functions named {name}: name each, as in {example}.")
    return dict(named)


def by_group(algorithms: Functions, metrics: Functions) -> ByGroup:
    return {"algorithm": _by_name("algorithms", algorithms), METRIC: _by_name("metrics", metrics)}


def _code_text(code: CodeType) -> str:
    """Without the file and the line numbers, which differ each time that a notebook's cell runs."""
    constants = [
        sorted(each, key=repr) if isinstance(each, frozenset) else each
        for each in code.co_consts
        if not isinstance(each, CodeType)
    ]
    arguments = code.co_argcount, code.co_kwonlyargcount, code.co_varnames, code.co_freevars
    return repr((code.co_code, code.co_exceptiontable, constants, code.co_names, arguments))


def _text(value: Any, reach: Reach) -> str:
    """What it adds to the values that it reaches."""
    from dask.base import tokenize

    if isinstance(value, CodeType):
        return _code_text(value)
    if isinstance(value, _PLAIN):
        return repr(value)
    if isinstance(value, Sized) and reach.is_entered(value) and not reach.is_own(value):
        return f"{type(value).__name__} of {len(value)}"
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return repr((value.dtype, value.shape, hashlib.sha256(value.tobytes()).digest()))
    if reach.is_entered(value) or isinstance(value, logging.Logger):
        return type(value).__name__
    if isinstance(value, _NAMED):
        return f"{module_of(value)} {value.__name__}"
    return tokenize(value)


def _texts(reach: Reach) -> Iterator[str]:
    places: dict[int, int] = {}
    for place, value in enumerate(reach.values):
        yield _text(value, reach)
        if not isinstance(value, (*_PLAIN, tuple)):  # whether equal ones of those are one object is up to Python
            yield str(places.setdefault(id(value), place))


@dataclass(frozen=True)
class Packed:
    content: bytes
    text: str  # it changes with the function's code, and with any value or function of the user's that this uses


def packed(function: Function) -> Packed:
    try:
        reach = Reach(function)
        return Packed(pickled(function, reach), "\0".join(_texts(reach)))
    except Exception as error:
        raise InputError(
            f"it cannot be sent to the workers ({type(error).__name__}: {error}). It may use numbers, "
            "arrays and functions from outside itself, but nothing like an open file, a lock or a client."
        ) from None
