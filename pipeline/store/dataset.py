"""The opening of a study's store, or of a saved copy of it, as an xarray dataset."""

import functools
from pathlib import Path
from typing import Any, Self

import numpy as np
import xarray as xr
from xarray.backends import BackendArray, BackendEntrypoint
from xarray.core import indexing

from drapsweep.pipeline.store.chunks import DECODE_ERRORS, explain_damage
from drapsweep.pipeline.store.folder import find_store, is_netcdf, is_saved
from drapsweep.pipeline.store.formats import read_sweep, stored_variable_names
from drapsweep.pipeline.store.group import coordinates
from drapsweep.pipeline.store.integrity import IntegrityCheck, read_consistently
from drapsweep.pipeline.store.lock import has_writer
from drapsweep.pipeline.store.provenance import SAVED_CODE
from drapsweep.pipeline.store.results import Results
from drapsweep.pipeline.store.run_settings import settings_variables
from drapsweep.pipeline.store.saved import open_zarr, read_netcdf, read_zarr, to_portable_attributes
from drapsweep.pipeline.study.sweep import Sweep
from drapsweep.solver.arrays import Array
from drapsweep.solver.errors import InputError

# in a dataset larger than this, the histories, Zernike coefficients and fields are read only when used
_MAX_LOADED_BYTES = 1 << 28


class _LazyArray(BackendArray):
    """A stored variable that is read only when it is used.

    By then the store may have been damaged or replaced by another, and reading raises an error that says so.
    """

    def __init__(self, results: Results, name: str) -> None:
        self._results = results
        self._name = name
        self._stamp = results.location.stamp()
        self.shape = results.arrays[name].shape
        self.dtype = np.dtype(results.sweep.variables[name].dtype)

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, self._read)

    def _decode(self, key: tuple[Any, ...]) -> Array:
        try:
            return np.asarray(self._results.arrays[self._name].oindex[key], self.dtype)
        except DECODE_ERRORS:
            # Zarr's error does not name the chunk. Reading each chunk in turn raises a DamageError that does.
            for block in self._results.grid.blocks:
                self._results.read_chunk(self._name, block)
            raise

    def _read(self, key: tuple[Any, ...]) -> Array:
        location = self._results.location
        try:
            return self._decode(key)
        finally:
            if location.stamp() != self._stamp:
                raise InputError(
                    f"{location} has been widened, moved or replaced since it was opened, and its variable "
                    f"{self._name} had not been read yet: open it again."
                ) from None


def _lazy_variable(results: Results, name: str) -> xr.Variable:
    array = results.arrays[name]
    dimensions = array.metadata.dimension_names
    attributes = {key: value for key, value in array.attrs.items() if key != "coordinates"}
    values = indexing.LazilyIndexedArray(_LazyArray(results, name))
    encoding = {"preferred_chunks": dict(zip(dimensions, array.chunks, strict=True))}
    return xr.Variable(dimensions, values, attributes, encoding)


class _ResultsBackend(BackendEntrypoint):
    """An xarray backend that opens the variables of a `Results` lazily.

    Going through `xr.open_dataset` makes xarray cache each variable once it is read, and allow assignment to it.
    """

    def open_dataset(self, filename_or_obj: Any, *, drop_variables: object = None) -> xr.Dataset:
        results: Results = filename_or_obj
        return xr.Dataset({name: _lazy_variable(results, name) for name in results.stored_variables})


def coordinate_variables(sweep: Sweep, field_side: int = 0) -> dict[str, xr.Variable]:
    """Return the coordinates of a sweep's dataset as xarray variables.

    Text labels have the dtype `object`, because xarray's `idxmin` fails on NumPy's own strings.
    """
    return {
        name: xr.Variable(each.dimension, each.values, {"long_name": each.long_name, "units": each.units})
        for name, each in coordinates(sweep, field_side).items()
    }


def empty_variable(name: str, sweep: Sweep, status: xr.Variable) -> xr.Variable:
    """Return a variable that has its fill value for every run. It is broadcast, and so takes no memory."""
    variable = sweep.variables[name]
    dimensions = (*status.dims, *variable.dimension_names)
    values = np.broadcast_to(
        np.array(variable.fill_value, variable.dtype), status.shape + sweep.variables.value_shape(name)
    )
    return xr.Variable(dimensions, values, {"long_name": variable.long_name, "units": variable.units})


def add_missing_variables(dataset: xr.Dataset) -> xr.Dataset:
    """Return the dataset with the variables that were introduced after its store was written, filled with NaN."""
    sweep = read_sweep(dataset.attrs)
    stored_names = stored_variable_names(dataset.attrs, sweep)
    missing = [name for name in sweep.variables.names if name not in stored_names and name not in dataset]
    return dataset.assign({name: empty_variable(name, sweep, dataset["status"].variable) for name in missing})


def _build_dataset(results: Results, load: bool) -> xr.Dataset:
    """Check a store for missing files, and return it as a dataset. `open_dataset` explains `load`."""
    grid = results.grid
    location = results.location
    integrity = IntegrityCheck(results)
    integrity.check()
    results.expect_chunks(results.stored_variables, integrity.filled)
    opened = xr.open_dataset(results, engine=_ResultsBackend)  # type: ignore[arg-type]
    variables = {name: opened[name].variable for name in results.stored_variables}
    # Use the status that the integrity check read before anything else. Every run that was done by then has its values
    # on disk, even if a driver is still writing.
    variables["status"] = variables["status"].copy(data=integrity.stored_status.reshape(grid.stored_shape))
    is_small = grid.bytes <= _MAX_LOADED_BYTES
    # If another process is writing, read now even without `load`, because `tune` replaces the store as it adds points.
    if load or (is_small and has_writer(location.home)):
        for name, variable in variables.items():
            if is_small or not results.sweep.variables[name].dims:
                variable.load()
    labels = coordinate_variables(results.sweep, results.field_side)
    reasons = results.provenance.reasons(grid.layout)
    variables |= settings_variables(results.sweep, results.provenance, reasons, labels["trial"].values)
    dataset = add_missing_variables(xr.Dataset(variables, labels, results.attributes))
    if appended_names := [name for name in results.appended_arrays if name not in dataset.variables]:
        with explain_damage(location):
            appended = open_zarr(location)
            dataset = dataset.assign({name: appended[name].variable.load() for name in appended_names})
    dataset.attrs.pop(SAVED_CODE, None)  # a dataset that is saved and passed on should not carry the user's source
    dataset.attrs = to_portable_attributes(dataset.attrs)
    dataset.encoding = {"source": str(location.path.absolute()), "output": str(location.home)}
    return dataset


def open_dataset(study: Path, *, load: bool = True) -> xr.Dataset:
    """Open a study's folder, its store, or a copy that xarray has saved, as a dataset.

    With `load`, the variables are read at once, so that they do not change if the study continues or is widened. The
    histories, coefficients and fields of a large store are still read only when they are used. Of a saved copy, only
    the fields can wait to be read.
    """
    if is_netcdf(study):
        return read_netcdf(study, load)
    if is_saved(study):
        return read_zarr(find_store(study), load)
    return read_consistently(study, functools.partial(_build_dataset, load=load))
