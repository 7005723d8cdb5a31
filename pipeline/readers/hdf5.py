"""HDF5, and so also netCDF 4 and MATLAB 7.3."""

import contextlib
import dataclasses
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from drapsweep.pipeline.readers.candidates import Axis, Candidate, Candidates, Geometry, Index, library, stacked
from drapsweep.pipeline.readers.conventions import DEFAULT_FILLS, decode, geometry_of, plain_value, unit_in
from drapsweep.solver.arrays import Array
from drapsweep.solver.errors import InputError

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_SMALLEST_USER_BLOCK = 512  # bytes


def is_hdf5(path: Path) -> bool:
    """Return whether the signature is at the start of a file, or after a user block of 512 · 2ⁿ bytes."""
    with path.open("rb") as file:
        offset = 0
        while (found := file.read(len(_SIGNATURE))) and found != _SIGNATURE:
            offset = file.seek(max(2 * offset, _SMALLEST_USER_BLOCK))
    return bool(found)


def _check_filters(path: Path, dataset: Any) -> None:
    is_there = library("h5py", path).h5z.filter_avail
    layout = dataset.id.get_create_plist()
    for code, *_ in map(layout.get_filter, range(layout.get_nfilters())):
        if not is_there(code):
            library("hdf5plugin", path)  # importing it registers its filters
        if not is_there(code):
            raise InputError(
                f"{path} is compressed with HDF5's filter {code}, which h5py and hdf5plugin lack: "
                "set HDF5_PLUGIN_PATH to that filter's folder, or export it with gzip."
            )


def _missing_target(path: Path, name: str, file_name: str, target: str) -> str:
    return (
        f"{name} in {path} refers to {target} in the file {file_name}, which cannot be found or opened. "
        f"Put {Path(file_name).name} beside {path.name}."
    )


def _check_sources(path: Path, dataset: Any) -> None:
    """Refuse a virtual dataset that lacks a source, since HDF5 would return fill values for it without a word."""
    own = Path(dataset.file.filename)
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", str(own.parent)).split(os.pathsep)
    for file_name, target in dict.fromkeys((each.file_name, each.dset_name) for each in dataset.virtual_sources()):
        if "%b" in file_name + target:  # a pattern, whose files decide the dataset's length
            continue
        name = Path(own.name if file_name == "." else file_name)
        folders = [*map(Path, filter(None, prefixes)), own.parent, Path()]
        places = [folder / (name.name if name.is_absolute() else name) for folder in folders]
        found = [place for place in ([name] if name.is_absolute() else []) + places if place.is_file()]
        try:
            with library("h5py", path).File(found[0], "r") as file:
                _check_filters(path, file[target])
        except (IndexError, KeyError, OSError):
            raise InputError(_missing_target(path, dataset.name, file_name, target)) from None


def _without_gaps(dataset: Any, values: Array, index: Index) -> Array:
    """Return a part of a virtual dataset with NaN where no source covers it, as between a detector's modules."""
    places = np.ix_(*(np.arange(length)[part] for length, part in zip(dataset.shape, index, strict=True)))
    covered = np.zeros(values.shape, bool)
    for source in dataset.virtual_sources():
        try:
            lowest, highest = source.vspace.get_select_bounds()
        except (RuntimeError, ValueError):  # the selection is unlimited
            return values
        bounds = zip(places, lowest, highest, strict=True)
        covered[tuple(slice(*np.searchsorted(line.ravel(), [low, high + 1])) for line, low, high in bounds)] = True
    return values if covered.all() else np.where(covered, values, np.nan)


def _label(dimension: Any) -> str:
    """Its own, or the name of its scale, as in netCDF."""
    if dimension.label or not len(dimension):
        return str(dimension.label)
    return str(dimension[0].name).rpartition("/")[2]


def _axes(dataset: Any) -> tuple[Axis, ...]:
    letters = plain_value(dataset.attrs.get("axes"))
    if isinstance(letters, str) and len(letters) == dataset.ndim:
        return tuple(map(Axis.labelled, letters))
    return tuple(Axis.labelled(_label(dimension)) for dimension in dataset.dims)


def _geometry(dataset: Any, axes: tuple[Axis, ...]) -> Geometry:
    sizes = np.asarray(dataset.attrs.get("element_size_um", []))  # z, y and x, as Fiji's HDF5 plug-in writes them
    if sizes.shape == (3,) and sizes.dtype.kind == "f":
        return Geometry(*sizes[::-1].tolist())
    if dataset.ndim < 2:
        return Geometry()
    scales = {axis: dimension[0] for axis, dimension in zip(axes, dataset.dims, strict=True) if len(dimension)}
    return geometry_of(
        {
            axis: (decode(scale[...], scale.attrs), unit_in(scale.attrs))
            for axis, scale in scales.items()
            if scale.ndim == 1 and scale.dtype.kind in "iuf"
        }
    )


def _default_fill(dataset: Any) -> float | None:
    """Return the value of the parts that were never written, if it cannot be taken for a count."""
    fill = dataset.fillvalue
    is_netcdf_default = fill == DEFAULT_FILLS.get((dataset.dtype.kind, dataset.dtype.itemsize))
    return fill if is_netcdf_default or (dataset.is_virtual and fill) else None


def _candidate(path: Path, dataset: Any) -> Candidate:
    def read(index: Index) -> Any:
        _check_filters(path, dataset)
        if dataset.is_virtual:
            _check_sources(path, dataset)
        values = decode(dataset[index], dataset.attrs, _default_fill(dataset))
        return _without_gaps(dataset, values, index) if dataset.is_virtual else values

    if dataset.external:
        return _unreadable(f"{dataset.name} in {path} keeps its pixels in a raw file: save them in the HDF5 file.")
    is_bytes = dataset.dtype == np.uint8
    if "MATLAB_class" in dataset.attrs or path.suffix.lower() == ".mat":  # column-major, so with the axes reversed
        return Candidate(dataset.shape[::-1], lambda index: read(index[::-1]).T, in_parts=True, is_bytes=is_bytes)
    axes = _axes(dataset)
    geometry = _geometry(dataset, axes)
    return Candidate(
        dataset.shape, read, axes, in_parts=True, is_bytes=is_bytes, geometry=geometry, unit=unit_in(dataset.attrs)
    )


def _unreadable(fault: str) -> Candidate:
    return Candidate((), lambda index: None, fault=fault)


def _arrays(path: Path, group: Any, prefix: str, seen: set[Any]) -> Candidates:
    """Return each numeric dataset below a group once, however many links lead to it."""
    h5py = library("h5py", path)
    found: Candidates = {}
    links: dict[str, Any] = {}
    group.visititems_links(links.__setitem__)
    for name, link in sorted(links.items(), key=lambda entry: isinstance(entry[1], h5py.ExternalLink)):
        is_external = isinstance(link, h5py.ExternalLink)
        if name.startswith("#") or (isinstance(link, h5py.SoftLink) and not prefix):
            continue
        try:
            item = group[name]
        except (KeyError, OSError, RuntimeError):
            if isinstance(link, h5py.HardLink):
                raise
            if is_external:
                found[prefix + name] = _unreadable(_missing_target(path, prefix + name, link.filename, link.path))
            continue
        if item.id in seen:
            continue
        seen.add(item.id)
        if isinstance(item, h5py.Group) and is_external:
            found |= _arrays(path, item, f"{prefix}{name}/", seen)
        elif isinstance(item, h5py.Dataset) and item.shape is not None and item.dtype.kind in "biufc":
            found[prefix + name] = _candidate(path, item)
    return found


def _numbered_images(found: Candidates) -> Candidates:
    """Return the images as one stack, if the file has nothing larger and their names count up, as plane_0, plane_1."""
    images = {name: each for name, each in found.items() if len(each.shape) > 1 or each.fault}
    parts = [re.fullmatch(r"(.*?)(?<![-\d.])(\d+)(\D*)", name) for name in images]
    names = {int(part[2]): part[0] for part in parts if part}
    stems = {(part[1], part[3]) for part in parts if part}
    shapes = {each.shape for each in images.values()}
    if len(names) < max(len(images), 2) or len(stems) > 1 or [len(shape) for shape in shapes] != [2]:
        return {}
    if max(names) - min(names) >= len(names):
        return {}
    ordered = [names[number] for number in sorted(names)]
    stack = stacked([images[name] for name in ordered])
    note = f"Order of the planes, by the number in their names: {ordered[0]} to {ordered[-1]}."
    return {"*".join(stems.pop()): dataclasses.replace(stack, notes=(note,))}


@contextlib.contextmanager
def open_hdf5(path: Path) -> Iterator[Candidates]:
    with library("h5py", path).File(path, "r") as file:
        found = _arrays(path, file, "", {file["/"].id})
        yield found | _numbered_images(found)
