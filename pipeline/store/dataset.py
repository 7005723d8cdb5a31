"""A study as an xarray dataset."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import xarray as xr

from drapsweep.pipeline.store.folder import find_store, read_attributes
from drapsweep.pipeline.store.results import DAMAGE
from drapsweep.pipeline.variables import VARIABLES
from drapsweep.solver.errors import InputError

_LOADED_BYTES = 1 << 28


@contextlib.contextmanager
def explaining_damage(where: object) -> Iterator[None]:
    """Around reads of a store's chunks."""
    try:
        yield
    except InputError:
        raise
    except DAMAGE as error:
        raise InputError(
            f"{where} has a damaged chunk ({error}). Run the study's command again: it recomputes what was lost."
        ) from None


def open_dataset(folder: Path, *, load: bool = True) -> xr.Dataset:
    """With `load`, what fits is read at once, so that it stays as it is when the study goes on or is widened."""
    store = find_store(folder)
    read_attributes(store)
    with explaining_damage(store):
        dataset: xr.Dataset = xr.open_zarr(store, chunks=None)
        # The status is read first: a run that it calls done has its values on disk by then.
        dataset["status"].load()
        reasons = xr.open_zarr(store, group=VARIABLES["failure"].group, chunks=None)["failure"].variable
        dataset["failure"] = reasons.astype(object) if load else reasons
        if load:
            for variable in dataset.variables.values():
                if dataset.nbytes <= _LOADED_BYTES or not {"term", "iteration"} & set(variable.dims):
                    variable.load()
    return dataset
