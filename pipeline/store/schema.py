"""The Zarr group of a new store: its arrays, coordinates and attributes."""

import asyncio
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.codecs import Crc32cCodec, ZstdCodec
from zarr.core.buffer import Buffer
from zarr.storage import LocalStore

from drapsweep.pipeline.config import keys
from drapsweep.pipeline.config.study_file import study_file
from drapsweep.pipeline.config.sweep import Sweep, coordinate
from drapsweep.pipeline.plan.grid import Grid
from drapsweep.pipeline.store.files import write_atomically
from drapsweep.pipeline.store.folder import FORMAT_VERSION
from drapsweep.pipeline.variables import VARIABLES, Status, path_of
from drapsweep.solver.zernike import fringe_terms

_UNITS = {**dict.fromkeys(keys.LENGTHS, "um"), "noise.snr_db": "dB", "wavefront.rms": "rad"}


class DurableStore(LocalStore):
    """A LocalStore that syncs each file before it renames it into place."""

    async def set(self, key: str, value: Buffer) -> None:
        self._check_writable()
        await asyncio.to_thread(write_atomically, self.root / key, value.to_bytes())


def sweep_attributes(sweep: Sweep) -> dict[str, Any]:
    """Text rather than mappings, since JSON attributes cannot hold an infinity."""
    return {"format_version": FORMAT_VERSION, "config": study_file(sweep), "sweep": sweep.to_json()}


def coordinates(sweep: Sweep) -> dict[str, tuple[str, Any, str, str]]:
    """Each coordinate's dimension, values, long name and units."""
    found = {}
    for key, values in sweep.axes.items():
        labels = coordinate(values)
        array = np.array(labels, object if isinstance(labels[0], str) else None)
        found[keys.dimension(key)] = keys.dimension(key), array, key, _UNITS.get(key, "1")
    n, m = np.array(fringe_terms()).T
    return found | {
        "trial": ("trial", np.arange(sweep.trials), "trial", "1"),
        "iteration": ("iteration", np.arange(sweep.layout.history_length), "iteration, from the start at 0", "1"),
        "term": ("term", np.arange(1, len(n) + 1), "Fringe index", "1"),
        "n": ("term", n, "radial order", "1"),
        "m": ("term", m, "azimuthal order; the cosine where it is not negative", "1"),
    }


def _create(group: zarr.Group, name: str, dtype: Any, **options: Any) -> Any:
    codecs = [ZstdCodec(level=1), Crc32cCodec()]
    return group.create_array(name, dtype=str if np.dtype(dtype) == object else dtype, compressors=codecs, **options)


def create_group(path: Path, grid: Grid, attributes: dict[str, Any]) -> None:
    sweep = grid.sweep
    store = DurableStore(path)
    group = zarr.create_group(store, zarr_format=3, attributes=attributes | sweep_attributes(sweep))
    for name, (along, values, long_name, units) in coordinates(sweep).items():
        notes = {"long_name": long_name, "units": units}
        options = {"shape": values.shape, "chunks": values.shape, "config": {"write_empty_chunks": True}}
        _create(group, name, values.dtype, dimension_names=[along], attributes=notes, **options)[:] = values
    for name in sweep.layout.names:
        variable, tail = VARIABLES[name], sweep.layout.tail(name)
        details: dict[str, Any] = {"long_name": variable.long_name, "units": variable.units}
        if variable.along == "term":
            details["coordinates"] = "n m"
        if name == "status":
            details |= {
                "flag_values": list(map(int, Status)),
                "flag_meanings": " ".join(each.name.lower() for each in Status),
            }
        _create(
            group,
            path_of(name),
            variable.dtype,
            shape=grid.stored_shape + tail,
            chunks=grid.chunks + tail,
            chunk_key_encoding={"name": "default", "separator": "."},  # no folder for each chunk
            fill_value=variable.blank,
            dimension_names=[*grid.dimensions, *filter(None, [variable.along])],
            attributes=details,
        )
    with warnings.catch_warnings(action="ignore"):  # that format 3 has not standardised it; xarray warns without it
        zarr.consolidate_metadata(store)
