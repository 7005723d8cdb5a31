"""Datasets that xarray saves to netCDF or Zarr. They may be any selection or join of studies.

netCDF's attributes hold only text and arrays of numbers, so a list or a mapping becomes JSON text. But programs read
`attrs["invocations"][0]["runs"]`, so the attributes of format 1 stay what they are. To a netCDF writer, which asks
NumPy, they are the bytes of their JSON.
"""

import importlib.util
import json
import numbers
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from drapsweep.pipeline.store.chunks import UNDECODABLE, Files
from drapsweep.pipeline.store.location import Location
from drapsweep.pipeline.study.variables import Status
from drapsweep.solver.errors import InputError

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


_CLASSIC = (b"CDF\x01", b"CDF\x02")  # what a netCDF 3 file begins with
_NEVER_BLANK = ("phase_error", "field_error", "residual")  # in a run that is done


def _unreadable(source: object, cause: object) -> InputError:
    return InputError(f"{source} is cut short or damaged ({cause}): copy it again, or save it again from its study.")


def _engine(path: Path) -> str | None:
    with path.open("rb") as file:
        if file.read(4) in _CLASSIC:
            return "scipy"  # netCDF's own library reads what is cut off as zeros
    if not any(map(importlib.util.find_spec, ("h5netcdf", "netCDF4"))):
        raise InputError(f'{path} needs a reader of netCDF 4: pip install "drapsweep[netcdf]".')
    return None


def _as_opened(dataset: xr.Dataset, source: Path) -> xr.Dataset:
    if "status" not in dataset:
        raise InputError(f"{source} holds no study (it has no variable status): save all of the study's dataset.")
    dataset = dataset.drop_encoding()
    dataset.attrs = portable(restored(dataset.attrs))
    dataset.encoding["source"] = str(source.absolute())
    return dataset


def read_netcdf(path: Path) -> xr.Dataset:
    try:
        dataset = xr.load_dataset(path, engine=_engine(path))
    except InputError:
        raise
    except (*UNDECODABLE, OSError, TypeError, KeyError) as error:
        raise _unreadable(path, str(error).partition("\n")[0]) from None
    return _as_opened(dataset, path)


def open_zarr(location: Location) -> xr.Dataset:
    with warnings.catch_warnings(action="ignore"):  # of metadata that are not consolidated
        source = Files(location) if location.is_zipped else location.path
        dataset: xr.Dataset = xr.open_zarr(source, chunks=None)
    return dataset


def read_zarr(location: Location) -> xr.Dataset:
    """Of such a copy, a lost chunk shows only by the runs that it leaves blank."""
    try:
        dataset = _as_opened(open_zarr(location).load(), location.path)
    except InputError:
        raise
    except (*UNDECODABLE, OSError, TypeError, KeyError) as error:
        raise _unreadable(location, error) from None
    done = dataset["status"] == Status.DONE
    for name in set(_NEVER_BLANK) & set(dataset):
        if 0 < (dataset[name].isnull() & done).sum() < done.sum():
            raise _unreadable(location, f"some finished runs have no {name}")
    return dataset
