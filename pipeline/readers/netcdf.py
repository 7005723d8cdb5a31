"""netCDF 3, and any other dataset that xarray has opened. netCDF 4 is read as HDF5."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from drapsweep.pipeline.readers.candidates import Axis, Candidate, Candidates, Index
from drapsweep.pipeline.readers.conventions import DEFAULT_FILLS, decode, geometry_of, unit_in
from drapsweep.solver.errors import InputError


def _candidate(array: Any, default_fill: float | None) -> Candidate:
    def read(index: Index) -> Any:
        return decode(np.array(array.variable[index]), array.attrs, default_fill)

    axes = tuple(Axis.labelled(str(name)) for name in array.dims)
    coordinates = {
        axis: (decode(np.array(array[name]), array[name].attrs), unit_in(array[name].attrs))
        for axis, name in zip(axes, array.dims, strict=True)
        if name in array.coords and array[name].dtype.kind in "iuf"
    }
    return Candidate(
        array.shape,
        read,
        axes,
        in_parts=True,
        is_bytes=array.dtype == np.uint8,
        geometry=geometry_of(coordinates),
        unit=unit_in(array.attrs),
    )


def candidates_in(dataset: Any, *, is_netcdf: bool) -> Candidates:
    """Return the numeric variables of a dataset that xarray has opened with `decode_cf=False`."""
    return {
        str(name): _candidate(array, DEFAULT_FILLS.get((array.dtype.kind, array.dtype.itemsize)) if is_netcdf else None)
        for name, array in dataset.data_vars.items()
        if array.dtype.kind in "biufc"
    }


@contextlib.contextmanager
def open_netcdf3(path: Path) -> Iterator[Candidates]:
    import xarray as xr  # slow to import

    with path.open("rb") as file:
        if file.read(4) == b"CDF\x05":
            raise InputError(f"{path} is in netCDF's CDF-5 format, which SciPy cannot read: save it as netCDF 4.")
    with xr.open_dataset(path, engine="scipy", decode_cf=False) as dataset:
        yield candidates_in(dataset, is_netcdf=True)
