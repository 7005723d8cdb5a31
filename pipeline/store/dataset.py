"""A study as an xarray dataset."""

import functools
from pathlib import Path
from typing import Any, Self

import numpy as np
import xarray as xr
from xarray.backends import BackendArray, BackendEntrypoint
from xarray.core import indexing

from drapsweep.pipeline.store.chunks import UNDECODABLE, explaining_damage
from drapsweep.pipeline.store.claim import has_writer
from drapsweep.pipeline.store.folder import find_store, is_netcdf, is_saved
from drapsweep.pipeline.store.formats import held_variables, sweep_of
from drapsweep.pipeline.store.group import coordinates
from drapsweep.pipeline.store.integrity import IntegrityCheck, read_steadily
from drapsweep.pipeline.store.results import Results
from drapsweep.pipeline.store.run_settings import settings_variables
from drapsweep.pipeline.store.saved import open_zarr, portable, read_netcdf, read_zarr
from drapsweep.pipeline.study.sweep import Sweep
from drapsweep.solver.arrays import Array
from drapsweep.solver.errors import InputError

_LOADED_BYTES = 1 << 28  # of a larger dataset, the histories and coefficients are read only when used


class _Unread(BackendArray):
    """A variable that is read when it is used, and by then may be damaged, or belong to another store."""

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

    def _decoded(self, key: tuple[Any, ...]) -> Array:
        try:
            return np.asarray(self._results.arrays[self._name].oindex[key], self.dtype)
        except UNDECODABLE:
            for block in self._results.grid.blocks:  # to name the chunk
                self._results.read_chunk(self._name, block)
            raise

    def _read(self, key: tuple[Any, ...]) -> Array:
        location = self._results.location
        try:
            return self._decoded(key)
        finally:
            if location.stamp() != self._stamp:
                raise InputError(
                    f"{location} has been widened, moved or replaced since it was opened, and its {self._name} had "
                    "not been read yet: open it again."
                ) from None


def _unread(results: Results, name: str) -> xr.Variable:
    array = results.arrays[name]
    dimensions = array.metadata.dimension_names
    attributes = {key: value for key, value in array.attrs.items() if key != "coordinates"}
    values = indexing.LazilyIndexedArray(_Unread(results, name))
    encoding = {"preferred_chunks": dict(zip(dimensions, array.chunks, strict=True))}
    return xr.Variable(dimensions, values, attributes, encoding)


class _Engine(BackendEntrypoint):
    """Opened by xarray itself, a variable is kept once it has been read, and can be assigned to."""

    def open_dataset(self, filename_or_obj: Any, *, drop_variables: object = None) -> xr.Dataset:
        return xr.Dataset({name: _unread(filename_or_obj, name) for name in filename_or_obj.held})


def coordinate_variables(sweep: Sweep) -> dict[str, xr.Variable]:
    """Text is held as objects, since xarray's idxmin fails on NumPy's own strings."""
    return {
        name: xr.Variable(each.dimension, each.values, {"long_name": each.long_name, "units": each.units})
        for name, each in coordinates(sweep).items()
    }


def blank_variable(name: str, sweep: Sweep, status: xr.Variable) -> xr.Variable:
    """It takes no memory."""
    variable = sweep.variables[name]
    dimensions = (*status.dims, *variable.dimension_names)
    values = np.broadcast_to(np.array(variable.blank, variable.dtype), status.shape + sweep.variables.value_shape(name))
    return xr.Variable(dimensions, values, {"long_name": variable.long_name, "units": variable.units})


def with_blanks(dataset: xr.Dataset) -> xr.Dataset:
    """The dataset with the variables that are younger than its store, all blank."""
    sweep = sweep_of(dataset.attrs)
    held = held_variables(dataset.attrs, sweep)
    younger = [name for name in sweep.variables.names if name not in held and name not in dataset]
    return dataset.assign({name: blank_variable(name, sweep, dataset["status"].variable) for name in younger})


def _dataset_of(results: Results, load: bool) -> xr.Dataset:
    grid = results.grid
    location = results.location
    integrity = IntegrityCheck(results)
    integrity.check()
    results.expect(results.held, integrity.filled)
    opened = xr.open_dataset(results, engine=_Engine)  # type: ignore[arg-type]
    variables = {name: opened[name].variable for name in results.held}
    # The status was read first: a run that it calls done has its values on disk.
    variables["status"] = variables["status"].copy(data=integrity.stored_status.reshape(grid.stored_shape))
    is_small = grid.bytes <= _LOADED_BYTES
    if load or (is_small and has_writer(location.home)):  # a search would soon replace the store
        for name, variable in variables.items():
            if is_small or not results.sweep.variables[name].dims:
                variable.load()
    labels = coordinate_variables(results.sweep)
    reasons = results.provenance.reasons(grid.layout)
    variables |= settings_variables(results.sweep, results.provenance, reasons, labels["trial"].values)
    dataset = with_blanks(xr.Dataset(variables, labels, results.attributes))
    if foreign := [name for name in results.foreign if name not in dataset.variables]:
        with explaining_damage(location):
            appended = open_zarr(location)
            dataset = dataset.assign({name: appended[name].variable.load() for name in foreign})
    dataset.attrs = portable(dataset.attrs)
    dataset.encoding = {"source": str(location.path.absolute()), "output": str(location.home)}
    return dataset


def open_dataset(study: Path, *, load: bool = True) -> xr.Dataset:
    """With `load`, what fits is read at once, so that it stays as it is when the study goes on or is widened."""
    if is_netcdf(study):
        return read_netcdf(study)
    if is_saved(study):
        return read_zarr(find_store(study))
    return read_steadily(study, functools.partial(_dataset_of, load=load))
