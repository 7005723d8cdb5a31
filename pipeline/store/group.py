"""The creation of a new store's Zarr group, with its arrays, coordinates and attributes."""

import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import zarr
from zarr.codecs import Crc32cCodec, ZstdCodec

from drapsweep.pipeline.config.parse.catalogue import shown_units, unit_of
from drapsweep.pipeline.store.blocks import BlockGrid
from drapsweep.pipeline.store.chunks import DurableStore
from drapsweep.pipeline.store.formats import sweep_attributes
from drapsweep.pipeline.store.provenance import Provenance
from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.sweep import Sweep
from drapsweep.pipeline.study.values import axis_labels
from drapsweep.pipeline.study.variables import Status, TrailingDimension
from drapsweep.solver.arrays import Array


class Coordinate(NamedTuple):
    """One coordinate of the dataset: the labels along a dimension, with their description and unit."""

    dimension: str
    values: Array
    long_name: str
    units: str = "1"


def trailing_coordinates(dimension: TrailingDimension, sweep: Sweep, field_side: int = 0) -> dict[str, Coordinate]:
    """Return, by name, the coordinates of a dimension within one run's value, such as `iteration` or `term`."""
    own = np.arange(field_side) - field_side // 2 if dimension.is_across_pupil else dimension.labels(sweep)
    labels = {dimension.name: (dimension.long_name, own), **dimension.extra_coordinates}
    return {
        name: Coordinate(dimension.name, np.array(values), long_name) for name, (long_name, values) in labels.items()
    }


def coordinates(sweep: Sweep, field_side: int = 0) -> dict[str, Coordinate]:
    """Return all the coordinates of a sweep's dataset, by name. `field_side` is the side of any kept fields."""
    by_name = {}
    units = shown_units(sweep)
    for dimension in sweep.dimensions:
        if dimension.name == keys.POINT:
            by_name[keys.POINT] = Coordinate(keys.POINT, np.arange(dimension.size), "place along the zipped axes")
        for key in dimension.keys:
            labels = axis_labels(sweep.axes[key])
            values = np.array(labels, object if isinstance(labels[0], str) else None)
            by_name[keys.dimension_name(key)] = Coordinate(
                dimension.name, values, key, units.get(key, unit_of(key)) or "1"
            )
    by_name["trial"] = Coordinate("trial", sweep.first_trial + np.arange(sweep.trials), "trial")
    for trailing in sweep.variables.dimensions:
        by_name |= trailing_coordinates(trailing, sweep, field_side)
    return by_name


def _create_array(group: zarr.Group, name: str, dtype: Any, **options: Any) -> Any:
    """Create an array whose chunks are compressed and have a checksum."""
    if np.dtype(dtype) == object:
        dtype = str
    return group.create_array(name, dtype=dtype, compressors=[ZstdCodec(level=1), Crc32cCodec()], **options)


def _variable_attributes(name: str, sweep: Sweep) -> dict[str, Any]:
    """Return the attributes of a variable's array, which follow the CF (Climate and Forecast) conventions."""
    variable = sweep.variables[name]
    attributes: dict[str, Any] = {"long_name": variable.long_name, "units": variable.units}
    auxiliary = list(map(keys.dimension_name, sweep.zipped))  # the coordinates that are not dimensions themselves
    auxiliary += [name for each in variable.dims for name in each.extra_coordinates]
    if auxiliary and not variable.group:
        attributes["coordinates"] = " ".join(auxiliary)
    if name == "status":
        attributes["flag_values"] = list(map(int, Status))
        attributes["flag_meanings"] = " ".join(each.name.lower() for each in Status)
    return attributes


def create_group(path: Path, grid: BlockGrid, provenance: Provenance) -> None:
    """Create a store's group, with its coordinates filled in and an empty array for each variable."""
    sweep = grid.sweep
    store = DurableStore(path)
    group = zarr.create_group(store, zarr_format=3, attributes=provenance.as_attributes() | sweep_attributes(sweep))
    for name, each in coordinates(sweep, grid.variables.field_side).items():
        array = _create_array(
            group,
            name,
            each.values.dtype,
            shape=each.values.shape,
            chunks=each.values.shape,
            config={"write_empty_chunks": True},
            dimension_names=[each.dimension],
            attributes={"long_name": each.long_name, "units": each.units},
        )
        array[:] = each.values
    for name in sweep.variables.names:
        variable = sweep.variables[name]
        value_shape = grid.variables.value_shape(name)
        _create_array(
            group,
            sweep.variables.path(name),
            variable.dtype,
            shape=grid.stored_shape + value_shape,
            chunks=grid.chunks + value_shape,
            chunk_key_encoding={"name": "default", "separator": "."},  # "/" would create a folder for each chunk
            fill_value=variable.fill_value,
            dimension_names=[*grid.sweep.dimension_names, *variable.dimension_names],
            attributes=_variable_attributes(name, sweep),
        )
    # xarray warns if the metadata are not consolidated. Zarr warns if they are, as its format 3 does not specify that.
    with warnings.catch_warnings(action="ignore"):
        zarr.consolidate_metadata(store)
