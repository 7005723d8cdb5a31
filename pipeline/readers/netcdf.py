"""The reader for netCDF 3 files, with a converter for any dataset that xarray has opened.

netCDF 4 files are read by the module `hdf5`.
"""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from drapsweep.pipeline.readers.cf_conventions import DEFAULT_FILLS, decode, geometry_from_coordinates, read_unit
from drapsweep.pipeline.readers.file_arrays import AxisKind, FileArray, FileArrays, Slices
from drapsweep.solver.errors import InputError


def _wrap_variable(array: Any, default_fill: float | None) -> FileArray:
    """Wrap an undecoded `xarray.DataArray` as an array that decodes its values when it is read.

    `default_fill` marks missing values if the attributes have no `_FillValue`.
    """

    def read(index: Slices) -> Any:
        return decode(np.array(array.variable[index]), array.attrs, default_fill)

    axes = tuple(AxisKind.from_label(str(name)) for name in array.dims)
    coordinates = {
        axis: (decode(np.array(array[name]), array[name].attrs), read_unit(array[name].attrs))
        for axis, name in zip(axes, array.dims, strict=True)
        if name in array.coords and array[name].dtype.kind in "iuf"
    }
    return FileArray(
        array.shape,
        read,
        axes,
        can_read_parts=True,
        is_8_bit=array.dtype == np.uint8,
        geometry=geometry_from_coordinates(coordinates),
        unit=read_unit(array.attrs),
    )


def wrap_variables(dataset: Any, *, is_netcdf: bool) -> FileArrays:
    """Return the numeric variables of a dataset that xarray has opened with `decode_cf=False`."""
    return {
        str(name): _wrap_variable(
            array, DEFAULT_FILLS.get((array.dtype.kind, array.dtype.itemsize)) if is_netcdf else None
        )
        for name, array in dataset.data_vars.items()
        if array.dtype.kind in "biufc"
    }


@contextlib.contextmanager
def open_netcdf3(path: Path) -> Iterator[FileArrays]:
    """Yield the numeric variables in a netCDF 3 file, by name."""
    import xarray as xr  # slow to import

    with path.open("rb") as file:
        if file.read(4) == b"CDF\x05":
            raise InputError(f"{path} is in netCDF's CDF-5 format, which SciPy cannot read: save it as netCDF 4.")
    with xr.open_dataset(path, engine="scipy", decode_cf=False) as dataset:
        yield wrap_variables(dataset, is_netcdf=True)
