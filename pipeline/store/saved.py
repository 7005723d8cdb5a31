"""Datasets that xarray has saved, to netCDF or to Zarr. They may be any selection or join of studies."""

import importlib.util
import warnings
from pathlib import Path

import xarray as xr

from drapsweep.pipeline.schema.variables import Status
from drapsweep.pipeline.store.chunks import UNDECODABLE, Files
from drapsweep.pipeline.store.location import Location
from drapsweep.pipeline.store.portable import portable, restored
from drapsweep.solver.errors import InputError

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
        source = Files(location).as_store() if location.is_zipped else location.path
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
