"""The reader for HDF5 files, which include netCDF 4 and MATLAB 7.3 files."""

import contextlib
import dataclasses
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from drapsweep.pipeline.readers.cf_conventions import (
    DEFAULT_FILLS,
    decode,
    geometry_from_coordinates,
    read_unit,
    unwrap_attribute,
)
from drapsweep.pipeline.readers.file_arrays import (
    AxisKind,
    FileArray,
    FileArrays,
    FileGeometry,
    Slices,
    import_optional,
    stack_arrays,
)
from drapsweep.solver.arrays import Array
from drapsweep.solver.errors import InputError

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_SMALLEST_USER_BLOCK = 512  # bytes


def is_hdf5(path: Path) -> bool:
    """Return whether the signature is at the start of a file, or after a user block of 512 · 2ⁿ bytes."""
    with path.open("rb") as file:
        offset = 0
        while (chunk := file.read(len(_SIGNATURE))) and chunk != _SIGNATURE:
            offset = file.seek(max(2 * offset, _SMALLEST_USER_BLOCK))
    return bool(chunk)


def _check_filters(path: Path, dataset: Any) -> None:
    """Raise InputError if a compression filter of the dataset is not available, even after loading hdf5plugin."""
    is_available = import_optional("h5py", path).h5z.filter_avail
    layout = dataset.id.get_create_plist()
    for code, *_ in map(layout.get_filter, range(layout.get_nfilters())):
        if not is_available(code):
            import_optional("hdf5plugin", path)  # importing it registers its filters
        if not is_available(code):
            raise InputError(
                f"{path} is compressed with HDF5's filter {code}, which neither h5py nor hdf5plugin provides. "
                "Set HDF5_PLUGIN_PATH to the folder of that filter's plugin, or export the file again with gzip."
            )


def _missing_target_message(path: Path, name: str, file_name: str, target: str) -> str:
    """Return the message for a link or a virtual dataset `name` whose `target` in another file cannot be opened."""
    return (
        f"{name} in {path} refers to {target} in the file {file_name}, which cannot be found or opened. "
        f"Put {Path(file_name).name} beside {path.name}."
    )


def _check_sources(path: Path, dataset: Any) -> None:
    """Raise InputError if a source of a virtual dataset is missing, because HDF5 would silently return fill values.

    A virtual dataset is assembled from other datasets, its sources, which may lie in other files.
    """
    own_file = Path(dataset.file.filename)
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", str(own_file.parent)).split(os.pathsep)
    for file_name, target in dict.fromkeys((each.file_name, each.dset_name) for each in dataset.virtual_sources()):
        if "%b" in file_name + target:  # a pattern of names: the files that exist decide the dataset's length
            continue
        # Look where HDF5 does: at an absolute path, under HDF5_VDS_PREFIX, beside this file, and in the working folder.
        name = Path(own_file.name if file_name == "." else file_name)
        folders = [*map(Path, filter(None, prefixes)), own_file.parent, Path()]
        paths = [folder / (name.name if name.is_absolute() else name) for folder in folders]
        existing = [
            source_path for source_path in ([name] if name.is_absolute() else []) + paths if source_path.is_file()
        ]
        try:
            with import_optional("h5py", path).File(existing[0], "r") as file:
                _check_filters(path, file[target])
        except (IndexError, KeyError, OSError):
            raise InputError(_missing_target_message(path, dataset.name, file_name, target)) from None


def _mark_gaps(dataset: Any, values: Array, index: Slices) -> Array:
    """Return a part of a virtual dataset with NaN where no source covers it, as between a detector's modules."""
    indices = np.ix_(*(np.arange(length)[part] for length, part in zip(dataset.shape, index, strict=True)))
    covered = np.zeros(values.shape, bool)
    for source in dataset.virtual_sources():
        try:
            lowest, highest = source.vspace.get_select_bounds()
        except (RuntimeError, ValueError):  # the selection is unlimited
            return values
        # Mark the pixels of this part that lie within the source's bounding box.
        bounds = zip(indices, lowest, highest, strict=True)
        covered[tuple(slice(*np.searchsorted(line.ravel(), [low, high + 1])) for line, low, high in bounds)] = True
    return values if covered.all() else np.where(covered, values, np.nan)


def _dimension_label(dimension: Any) -> str:
    """Return a dimension's own label, or else the name of its dimension scale, which is how netCDF names it."""
    if dimension.label or not len(dimension):
        return str(dimension.label)
    return str(dimension[0].name).rpartition("/")[2]


def _read_axes(dataset: Any) -> tuple[AxisKind, ...]:
    """Return the kinds of a dataset's axes, from an `axes` attribute such as "zyx" or else from its dimensions."""
    letters = unwrap_attribute(dataset.attrs.get("axes"))
    if isinstance(letters, str) and len(letters) == dataset.ndim:
        return tuple(map(AxisKind.from_label, letters))
    return tuple(AxisKind.from_label(_dimension_label(dimension)) for dimension in dataset.dims)


def _read_geometry(dataset: Any, axes: tuple[AxisKind, ...]) -> FileGeometry:
    """Return the pixel size and the planes' positions, from Fiji's attribute or else from the dimension scales."""
    sizes = np.asarray(dataset.attrs.get("element_size_um", []))  # z, y and x, as Fiji's HDF5 plug-in writes them
    if sizes.shape == (3,) and sizes.dtype.kind == "f":
        return FileGeometry(*sizes[::-1].tolist())
    if dataset.ndim < 2:
        return FileGeometry()
    scales = {axis: dimension[0] for axis, dimension in zip(axes, dataset.dims, strict=True) if len(dimension)}
    return geometry_from_coordinates(
        {
            axis: (decode(scale[...], scale.attrs), read_unit(scale.attrs))
            for axis, scale in scales.items()
            if scale.ndim == 1 and scale.dtype.kind in "iuf"
        }
    )


def _default_fill(dataset: Any) -> float | None:
    """Return the value of the parts that were never written, if it is to count as missing, or else None.

    netCDF's default fill value counts, and so does any fill value of a virtual dataset but 0. Other fill values, such
    as HDF5's default of 0, may be real counts.
    """
    fill = dataset.fillvalue
    is_netcdf_default = fill == DEFAULT_FILLS.get((dataset.dtype.kind, dataset.dtype.itemsize))
    return fill if is_netcdf_default or (dataset.is_virtual and fill) else None


def _wrap_dataset(path: Path, dataset: Any) -> FileArray:
    """Wrap an HDF5 dataset as an array that decodes its values when it is read."""

    def read(index: Slices) -> Any:
        _check_filters(path, dataset)
        if dataset.is_virtual:
            _check_sources(path, dataset)
        values = decode(dataset[index], dataset.attrs, _default_fill(dataset))
        return _mark_gaps(dataset, values, index) if dataset.is_virtual else values

    if dataset.external:
        return _unreadable_array(
            f"{dataset.name} in {path} keeps its pixels in a raw file: save them in the HDF5 file."
        )
    is_8_bit = dataset.dtype == np.uint8
    if "MATLAB_class" in dataset.attrs or path.suffix.lower() == ".mat":  # MATLAB stores its axes in reverse order
        return FileArray(dataset.shape[::-1], lambda index: read(index[::-1]).T, can_read_parts=True, is_8_bit=is_8_bit)
    axes = _read_axes(dataset)
    geometry = _read_geometry(dataset, axes)
    return FileArray(
        dataset.shape,
        read,
        axes,
        can_read_parts=True,
        is_8_bit=is_8_bit,
        geometry=geometry,
        unit=read_unit(dataset.attrs),
    )


def _unreadable_array(message: str) -> FileArray:
    """Return a placeholder for an array that cannot be read, with the message that says why."""
    return FileArray((), lambda index: None, error_message=message)


def _collect_arrays(path: Path, group: Any, prefix: str, seen: set[Any]) -> FileArrays:
    """Return each numeric dataset below a group once, however many links lead to it.

    `prefix` is put before each name, and is empty except in a group that an external link leads to. `seen` holds the
    ids of the objects that have been visited, and is updated.
    """
    h5py = import_optional("h5py", path)
    arrays: FileArrays = {}
    links: dict[str, Any] = {}
    group.visititems_links(links.__setitem__)
    # External links come last, so that an array in this file keeps its own name.
    for name, link in sorted(links.items(), key=lambda entry: isinstance(entry[1], h5py.ExternalLink)):
        is_external = isinstance(link, h5py.ExternalLink)
        # MATLAB keeps its internals in groups such as #refs#. A soft link is an alias within the same file.
        # It is followed only behind an external link, where its target may lie outside the group that is visited.
        if name.startswith("#") or (isinstance(link, h5py.SoftLink) and not prefix):
            continue
        try:
            item = group[name]
        except (KeyError, OSError, RuntimeError):
            if isinstance(link, h5py.HardLink):
                raise
            if is_external:
                arrays[prefix + name] = _unreadable_array(
                    _missing_target_message(path, prefix + name, link.filename, link.path)
                )
            continue
        if item.id in seen:
            continue
        seen.add(item.id)
        if isinstance(item, h5py.Group) and is_external:
            arrays |= _collect_arrays(path, item, f"{prefix}{name}/", seen)
        elif isinstance(item, h5py.Dataset) and item.shape is not None and item.dtype.kind in "biufc":
            arrays[prefix + name] = _wrap_dataset(path, item)
    return arrays


def _stack_numbered_images(arrays: FileArrays) -> FileArrays:
    """Return a file's single images as one stack if their names count up, as plane_0 and plane_1 do.

    Return an empty dict if the numbers have gaps, if the shapes differ, or if the file has any other image or stack.
    """
    images = {name: each for name, each in arrays.items() if len(each.shape) > 1 or each.error_message}
    # Split each name at its last number: "plane_12" gives "plane_", "12" and "". A number after - or . does not match.
    matches = [re.fullmatch(r"(.*?)(?<![-\d.])(\d+)(\D*)", name) for name in images]
    names = {int(match[2]): match[0] for match in matches if match}
    stems = {(match[1], match[3]) for match in matches if match}
    shapes = {each.shape for each in images.values()}
    if len(names) < max(len(images), 2) or len(stems) > 1 or [len(shape) for shape in shapes] != [2]:
        return {}
    if max(names) - min(names) >= len(names):
        return {}
    ordered = [names[number] for number in sorted(names)]
    stack = stack_arrays([images[name] for name in ordered])
    note = f"The planes are ordered by the number in their datasets' names, from {ordered[0]} to {ordered[-1]}."
    return {"*".join(stems.pop()): dataclasses.replace(stack, notes=(note,))}  # named like "plane_*"


@contextlib.contextmanager
def open_hdf5(path: Path) -> Iterator[FileArrays]:
    """Yield the numeric datasets in an HDF5 file by their paths, and any stack that its numbered images form."""
    with import_optional("h5py", path).File(path, "r") as file:
        arrays = _collect_arrays(path, file, "", {file["/"].id})
        yield arrays | _stack_numbered_images(arrays)
