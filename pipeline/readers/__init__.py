"""Readers of image files, for measured stacks and for maps of a pupil or a wavefront.

The entry points are `read_images` and `read_map`, in this module. Read the other modules in this order:

1. `file_arrays` defines `FileArray`, an array that has not been read yet. Every format's reader yields such arrays.
2. `files` opens a file and picks one of its arrays. `formats` chooses the reader, and holds the short readers.
3. `axes` decides what each axis counts. `selection` reads the chosen channel, time, planes and pixels. `geometry`
   compares the sizes in the file's header with what the user stated.
4. `folders` reads a folder that has one image for each plane. `ordering` and `file_names` put its files in order.
5. The other readers are `tiff` (with `tiff_tags` and `ome`), `hdf5`, `netcdf`, `ome_zarr`, `ics` and `pgm`.
   `cf_conventions` decodes the values of HDF5, netCDF and Zarr.

docs/reference/image-files.md describes the formats for users.
"""

import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from drapsweep.pipeline.commands import Recording
from drapsweep.pipeline.paths import expand_user
from drapsweep.pipeline.readers.file_arrays import AxisKind
from drapsweep.pipeline.readers.files import check_size, open_file
from drapsweep.pipeline.readers.folders import open_folder
from drapsweep.pipeline.readers.ome_zarr import is_zarr
from drapsweep.pipeline.readers.selection import SelectedImages, select_stack, to_grey
from drapsweep.solver.arrays import Array
from drapsweep.solver.errors import InputError
from drapsweep.solver.model.maps import has_tight_padding, with_unit
from drapsweep.solver.model.units import microns_per_unit, radians_per_unit

log = logging.getLogger(__name__)


def read_images(path: Path, recording: Recording | None = None) -> SelectedImages:
    """Read the stack that `recording` selects from a file, or from a folder that has one image for each plane."""
    recording = recording or Recording()
    if path.is_dir() and not is_zarr(path):
        return select_stack(path, open_folder(path, recording), recording)
    if recording.order:
        raise InputError(
            f"order= sorts the files in a folder, but {path} is not a folder of images. Leave order= out, or choose "
            "planes with planes=."
        )
    with open_file(path, recording.array, "array", rank=3) as array:
        return select_stack(path, array, recording)


def _read_map_values(path: Path) -> tuple[Array, str]:
    """Read the map in a file as grey values, with the rows first. Return the values and their unit."""
    with open_file(path, name=None, key=None, rank=2) as array:
        check_size(path, array.shape)
        values: Array | None = array.read((slice(None),) * len(array.shape))
    axes = list(array.axes)
    if AxisKind.COLOUR in axes:
        values = to_grey(
            np.moveaxis(np.asarray(values), axes.index(AxisKind.COLOUR), 0), blend_colours=array.blend_colours
        )
    if values is None:
        raise InputError(f"{path} holds a colour image: save it as a grey one.")
    if [axis for axis in axes if axis is not AxisKind.COLOUR] == [AxisKind.X, AxisKind.Y]:
        values = np.ascontiguousarray(values.T)
    for note in array.notes:
        log.warning(f"{path}: {note}")
    return values.astype(float), array.unit


def _attach_unit(path: Path, values: Array, unit: str) -> Array:
    """Return a wavefront map as a NumPy record of its values and its unit, or as plain values if those are enough.

    Earlier releases read every map as plain radians, and did not allow for padding around it. If the unit or the
    padding now gives another phase, the map must get another fingerprint, so that new runs are not added to the runs
    that those releases stored. The record has such a fingerprint, even if its unit is empty.
    """
    radians = radians_per_unit(unit, wavelength=1)
    if unit and radians is None:
        log.warning(f"{path} states the unit {unit!r}, which is not recognised. Give the unit with wavefront.unit.")
    if microns_per_unit(unit) or radians not in (None, 1):
        return with_unit(values, unit)
    return with_unit(values, "") if has_tight_padding(values) else values


def read_map(key: str, name: str, folders: Sequence[Path]) -> Array:
    """Read the one 2-D array in the file `name`, from the first of the folders that has that file.

    `key` is the config key that named the file. For wavefront.file, the result may be a record that carries the unit.
    """
    paths = [folder / expand_user(name, key) for folder in folders]
    path = next((path for path in paths if path.exists()), paths[0])
    try:
        values, unit = _read_map_values(path)
    except InputError as error:
        raise InputError(f"{key}: {error}") from None
    return _attach_unit(path, values, unit) if key == "wavefront.file" else values
