"""The stack that a file or a folder is meant to give, and the map of a pupil or a wavefront."""

import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from drapsweep.pipeline.commands import Recording
from drapsweep.pipeline.paths import expand_user
from drapsweep.pipeline.readers.candidates import Axis
from drapsweep.pipeline.readers.files import check_size, open_file
from drapsweep.pipeline.readers.folders import open_folder
from drapsweep.pipeline.readers.ome_zarr import is_zarr
from drapsweep.pipeline.readers.selection import Picture, grey, select
from drapsweep.solver.arrays import Array
from drapsweep.solver.errors import InputError
from drapsweep.solver.model.maps import is_padded_to_its_edges, with_unit
from drapsweep.solver.model.units import microns_in, radians_in

log = logging.getLogger(__name__)


def read_images(path: Path, recording: Recording | None = None) -> Picture:
    """The planes that the user chose from a file, or from a folder of one image a plane."""
    recording = recording or Recording()
    if path.is_dir() and not is_zarr(path):
        return select(path, open_folder(path, recording), recording)
    if recording.order:
        raise InputError(f"order= is for the files in a folder, and {path} is not one: leave it out, or use planes=.")
    with open_file(path, recording.array, "array", rank=3) as candidate:
        return select(path, candidate, recording)


def _map(path: Path) -> tuple[Array, str]:
    """Return the values in a file, and their unit."""
    with open_file(path, name=None, key=None, rank=2) as candidate:
        check_size(path, candidate.shape)
        values: Array | None = candidate.read((slice(None),) * len(candidate.shape))
    axes = list(candidate.axes)
    if Axis.COLOUR in axes:
        values = grey(np.moveaxis(np.asarray(values), axes.index(Axis.COLOUR), 0), blends=candidate.blends)
    if values is None:
        raise InputError(f"{path} holds a colour image: save it as a grey one.")
    if [axis for axis in axes if axis is not Axis.COLOUR] == [Axis.X, Axis.Y]:
        values = np.ascontiguousarray(values.T)
    for note in candidate.notes:
        log.warning(f"{path}: {note}")
    return values.astype(float), candidate.unit


def _wavefront(path: Path, values: Array, unit: str) -> Array:
    """Return a wavefront's map as a record with its unit, if a unit or padding changes the phase that it gives.

    Earlier releases took such a map as plain radians. A record has another fingerprint than its values, so the runs
    that they stored are never joined by new ones.
    """
    radians = radians_in(unit, wavelength=1)
    if unit and radians is None:
        log.warning(f"{path} states the unit {unit!r}, which is not known, so only wavefront.unit can give it one.")
    if microns_in(unit) or radians not in (None, 1):
        return with_unit(values, unit)
    return with_unit(values, "") if is_padded_to_its_edges(values) else values


def read_map(key: str, name: str, folders: Sequence[Path]) -> Array:
    """The one 2-D array in a file, from the first of the folders that has it. A wavefront's may carry its unit."""
    paths = [folder / expand_user(name, key) for folder in folders]
    path = next((path for path in paths if path.exists()), paths[0])
    try:
        values, unit = _map(path)
    except InputError as error:
        raise InputError(f"{key}: {error}") from None
    return _wavefront(path, values, unit) if key == "wavefront.file" else values
