"""A dataset's attributes, such that netCDF can hold them: it has only text and arrays of numbers.

A list or a mapping becomes JSON text. But programs read `attrs["invocations"][0]["runs"]`, so those of format 1 stay
what they are, and to a netCDF writer, which asks NumPy, they are the bytes of their JSON.
"""

import json
import numbers
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

_AS_TEXT = "_json"  # ends the name of an attribute that has become text


class _AsBytes:
    @property
    def __array_interface__(self) -> dict[str, Any]:
        content = json.dumps(self).encode("ascii")
        return {"version": 3, "typestr": "|i1", "shape": (len(content),), "data": content}


class _Text(str):
    """h5py takes a list of plain strings for one without asking NumPy."""

    __slots__ = ()


class _List(_AsBytes, list[Any]):
    def __init__(self, items: Iterable[Any]) -> None:
        super().__init__(_Text(item) if isinstance(item, str) else item for item in items)


class _Dict(_AsBytes, dict[str, Any]):
    pass


numbers.Number.register(_Dict)  # xarray lets lists and numbers through to its writers, but no mapping

_KEPT = {"invocations": _List, "versions": _Dict, "folders": _List}


def portable(attributes: Mapping[str, Any]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for name, value in attributes.items():
        if name in _KEPT:
            found[name] = _KEPT[name](value)
        elif isinstance(value, list | dict):
            found[name + _AS_TEXT] = json.dumps(value)
        else:
            found[name] = value
    return found


def restored(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """As a store has them, also after a netCDF file."""
    found = {}
    for name, value in attributes.items():
        if name in _KEPT and isinstance(value, np.ndarray):
            found[name] = json.loads(value.tobytes())
        elif name.endswith(_AS_TEXT):
            found[name.removesuffix(_AS_TEXT)] = json.loads(value)
        else:
            found[name] = value.item() if isinstance(value, np.generic) else value
    return found
