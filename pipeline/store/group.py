"""The Zarr group of a new store: its arrays, coordinates and attributes."""

import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import zarr
from zarr.codecs import Crc32cCodec, ZstdCodec

from drapsweep.pipeline.config.parse.catalogue import unit_of
from drapsweep.pipeline.store.blocks import BlockGrid
from drapsweep.pipeline.store.chunks import DurableStore
from drapsweep.pipeline.store.formats import sweep_attributes
from drapsweep.pipeline.store.provenance import Provenance
from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.sweep import Sweep
from drapsweep.pipeline.study.values import coordinate
from drapsweep.pipeline.study.variables import Status, TrailingDimension
from drapsweep.solver.arrays import Array


class Coordinate(NamedTuple):
    dimension: str
    values: Array
    long_name: str
    units: str = "1"


def trailing_coordinates(dimension: TrailingDimension, sweep: Sweep) -> dict[str, Coordinate]:
    labels = {dimension.name: (dimension.long_name, dimension.labels(sweep)), **dimension.others}
    return {
        name: Coordinate(dimension.name, np.array(values), long_name) for name, (long_name, values) in labels.items()
    }


def coordinates(sweep: Sweep) -> dict[str, Coordinate]:
    found = {}
    for dimension in sweep.dimensions:
        if dimension.name == keys.POINT:
            found[keys.POINT] = Coordinate(keys.POINT, np.arange(dimension.size), "place along the zipped axes")
        for key in dimension.keys:
            labels = coordinate(sweep.axes[key])
            values = np.array(labels, object if isinstance(labels[0], str) else None)
            found[keys.dimension(key)] = Coordinate(dimension.name, values, key, unit_of(key) or "1")
    found["trial"] = Coordinate("trial", sweep.first_trial + np.arange(sweep.trials), "trial")
    for trailing in sweep.variables.dimensions:
        found |= trailing_coordinates(trailing, sweep)
    return found


def _create(group: zarr.Group, name: str, dtype: Any, **options: Any) -> Any:
    if np.dtype(dtype) == object:
        dtype = str
    return group.create_array(name, dtype=dtype, compressors=[ZstdCodec(level=1), Crc32cCodec()], **options)


def _variable_attributes(name: str, sweep: Sweep) -> dict[str, Any]:
    """As the CF conventions have them."""
    variable = sweep.variables[name]
    attributes: dict[str, Any] = {"long_name": variable.long_name, "units": variable.units}
    beside = list(map(keys.dimension, sweep.zipped))  # coordinates that are no dimension
    beside += [name for each in variable.dims for name in each.others]
    if beside and not variable.group:
        attributes["coordinates"] = " ".join(beside)
    if name == "status":
        attributes["flag_values"] = list(map(int, Status))
        attributes["flag_meanings"] = " ".join(each.name.lower() for each in Status)
    return attributes


def create_group(path: Path, grid: BlockGrid, provenance: Provenance) -> None:
    sweep = grid.sweep
    store = DurableStore(path)
    group = zarr.create_group(store, zarr_format=3, attributes=provenance.as_attributes() | sweep_attributes(sweep))
    for name, each in coordinates(sweep).items():
        array = _create(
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
        value_shape = sweep.variables.value_shape(name)
        _create(
            group,
            sweep.variables.path(name),
            variable.dtype,
            shape=grid.stored_shape + value_shape,
            chunks=grid.chunks + value_shape,
            chunk_key_encoding={"name": "default", "separator": "."},  # no folder for each chunk
            fill_value=variable.blank,
            dimension_names=[*grid.sweep.dimension_names, *variable.dimension_names],
            attributes=_variable_attributes(name, sweep),
        )
    with warnings.catch_warnings(action="ignore"):  # that format 3 has not standardised it; xarray warns without it
        zarr.consolidate_metadata(store)
