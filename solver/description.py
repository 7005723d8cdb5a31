"""The description of a user's function as a text, which changes when the function's code or values change.

The text covers the function's `ReachableObjects`. A function or class from an installed library is described only by
its name. Stores keep hashes of these texts, so the text for a given function must stay the same in later releases.
"""

import hashlib
import logging
import numbers
import sys
from collections.abc import Callable, Iterator, Sized
from types import BuiltinFunctionType, CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from drapsweep.solver.reachability import ReachableObjects, defining_module

# A value of these types is described by its repr.
_PLAIN_TYPES = (numbers.Number, str, bytes, type(None), range, slice, np.dtype)
# A value of these types is described by its module and name, unless it is the user's own.
_NAMED_TYPES = (ModuleType, type, FunctionType, BuiltinFunctionType, np.ufunc)


def _describe_code(code: CodeType) -> str:
    """Describe a code object, without its file and line numbers, which change each time that a notebook's cell runs."""
    constants = [
        sorted(each, key=repr) if isinstance(each, frozenset) else each  # a set's order can differ between processes
        for each in code.co_consts
        if not isinstance(each, CodeType)
    ]
    arguments = code.co_argcount, code.co_kwonlyargcount, code.co_varnames, code.co_freevars
    return repr((code.co_code, code.co_exceptiontable, constants, code.co_names, arguments))


def _describe_tensors(value: Any) -> str:
    """Describe a PyTorch tensor, or a network that has some, by content. Return "" for anything else.

    The pickle of a tensor holds a memory address, so it differs between equal tensors.
    """
    torch = sys.modules.get("torch")
    if torch and isinstance(value, torch.Tensor) and value.layout == torch.strided:
        content = value.detach().resolve_conj().resolve_neg().cpu().flatten().contiguous().view(torch.uint8).numpy()
        return repr((value.dtype, value.shape, value.requires_grad, hashlib.sha256(content).digest()))
    if torch and isinstance(value, torch.nn.Module) and (state := value.state_dict()):
        return repr((value, value.training, {name: _describe_tensors(each) for name, each in state.items()}))
    return ""


def _describe_value(value: Any, reach: ReachableObjects, describe_other: Callable[[Any], str]) -> str:
    """Describe one value. If `reach` lists the value's parts too, the type and any length are enough."""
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
    return _describe_tensors(value) or describe_other(value)


def _describe_values(reach: ReachableObjects, describe_other: Callable[[Any], str]) -> Iterator[str]:
    """Yield a description of each value that a function uses, and indices that show which are the same object."""
    first_indices: dict[int, int] = {}
    for index, value in enumerate(reach.values):
        yield _describe_value(value, reach, describe_other)
        # Python may or may not share equal plain values and tuples, so their identity must not count.
        if not isinstance(value, (*_PLAIN_TYPES, tuple)):
            yield str(first_indices.setdefault(id(value), index))


def describe_reachable(reach: ReachableObjects, describe_other: Callable[[Any], str]) -> str:
    """Return the text for some reachable objects. `describe_other` describes an instance of a library's class."""
    return "\0".join(_describe_values(reach, describe_other))
