"""The Zarr group of a new store: its arrays, coordinates and attributes."""

import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import zarr
from zarr.codecs import Crc32cCodec, ZstdCodec

from drapsweep.pipeline.config.parse.catalogue import unit_of
from drapsweep.pipeline.store.attributes import Provenance, sweep_attributes
from drapsweep.pipeline.store.blocks import BlockGrid
from drapsweep.pipeline.store.chunks import DurableStore
from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.sweep import Sweep, coordinate
from drapsweep.pipeline.study.variables import Status
from drapsweep.solver.arrays import Array
from drapsweep.solver.model.zernike import fringe_terms


class Coordinate(NamedTuple):
    dimension: str
    values: Array
    long_name: str
    units: str = "1"


def term_coordinates() -> dict[str, Coordinate]:
    n, m = np.array(fringe_terms()).T
    return {
        "term": Coordinate("term", np.arange(1, len(n) + 1), "Fringe index"),
        "n": Coordinate("term", n, "radial order"),
        "m": Coordinate("term", m, "azimuthal order; the cosine where it is not negative"),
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
    iterations = np.arange(sweep.variables.history_length)
    found["trial"] = Coordinate("trial", sweep.first_trial + np.arange(sweep.trials), "trial")
    found["iteration"] = Coordinate("iteration", iterations, "iteration, from the start at 0")
    return found | term_coordinates()


def _create(group: zarr.Group, name: str, dtype: Any, **options: Any) -> Any:
    if np.dtype(dtype) == object:
        dtype = str
    return group.create_array(name, dtype=dtype, compressors=[ZstdCodec(level=1), Crc32cCodec()], **options)


def _variable_attributes(name: str, sweep: Sweep) -> dict[str, Any]:
    """As the CF conventions have them."""
    variable = sweep.variables[name]
    attributes: dict[str, Any] = {"long_name": variable.long_name, "units": variable.units}
    beside = list(map(keys.dimension, sweep.zipped))  # coordinates that are no dimension
    if variable.along == "term":
        beside += ["n", "m"]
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
        tail = sweep.variables.tail(name)
        _create(
            group,
            sweep.variables.path(name),
            variable.dtype,
            shape=grid.stored_shape + tail,
            chunks=grid.chunks + tail,
            chunk_key_encoding={"name": "default", "separator": "."},  # no folder for each chunk
            fill_value=variable.blank,
            dimension_names=[*grid.sweep.dimension_names, *filter(None, [variable.along])],
            attributes=_variable_attributes(name, sweep),
        )
    with warnings.catch_warnings(action="ignore"):  # that format 3 has not standardised it; xarray warns without it
        zarr.consolidate_metadata(store)
