"""The reader for Zarr 2 and 3 stores: OME-Zarr images, stores that xarray wrote, and plain arrays."""

import contextlib
import dataclasses
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from drapsweep.pipeline.readers.cf_conventions import decode, read_unit
from drapsweep.pipeline.readers.file_arrays import AxisKind, Channel, FileArray, FileArrays, FileGeometry, Slices
from drapsweep.pipeline.readers.netcdf import wrap_variables
from drapsweep.solver.errors import InputError
from drapsweep.solver.model.units import microns_per_unit

_METADATA = ("zarr.json", ".zgroup", ".zarray")
_EARLY_AXES = "tczyx"  # the axes that OME-Zarr implied before version 0.3


def is_zarr(path: Path) -> bool:
    """Return whether a folder or a zip file holds a Zarr array or group."""
    if path.is_dir():
        return any((path / name).is_file() for name in _METADATA)
    with contextlib.suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        return bool(set(_METADATA) & set(archive.namelist()))
    return False


def _check_codecs(path: Path, array: Any) -> None:
    """Raise InputError if decoding the array would load a pickle."""
    if "pickle" in repr((array.filters, array.compressors, array.serializer)).lower():
        raise InputError(f"{path} holds pickled objects, which are never loaded: save a plain numeric array.")


def _dimension_names(array: Any) -> list[str]:
    """Return the names of an array's dimensions, from Zarr 3's metadata or from xarray's attribute in Zarr 2."""
    return list(getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS", []))


def _names_its_dimensions(array: Any) -> bool:
    """Return whether every dimension of an array has a name, which xarray needs in order to open it."""
    names = _dimension_names(array)
    return not array.ndim or (bool(names) and all(names))


def _wrap_array(path: Path, array: Any) -> FileArray:
    def read(index: Slices) -> Any:
        _check_codecs(path, array)
        return decode(array[index], array.attrs)

    axes = tuple(AxisKind.from_label(name or "") for name in _dimension_names(array))
    return FileArray(
        array.shape, read, axes, can_read_parts=True, is_8_bit=array.dtype == np.uint8, unit=read_unit(array.attrs)
    )


def _axis_kind(entry: dict[str, str]) -> AxisKind:
    """Return the kind of an axis, from its entry in OME-Zarr's list of axes."""
    kind = entry.get("type")
    return AxisKind.from_label(kind if kind in ("channel", "time") else entry["name"])


def _wrap_ome_image(path: Path, group: Any, ome: dict[str, Any], multiscale: dict[str, Any]) -> FileArray:
    """Return an OME-Zarr image at full resolution, with its axes and channels.

    `ome` holds the group's OME attributes. `multiscale` is the entry in them that lists this image's resolutions, or
    levels, with the full resolution first.
    """
    level = multiscale["datasets"][0]
    image = _wrap_array(path, group[level["path"]])
    # Depending on the version, the axes are implied, listed by name, listed as entries, or part of a coordinate system.
    systems = multiscale.get("coordinateSystems", [{}])
    listed = multiscale.get("axes") or systems[0].get("axes") or _EARLY_AXES[-len(image.shape) :]
    described = [{"name": each} if isinstance(each, str) else each for each in listed]
    if len(described) != len(image.shape):
        raise ValueError(f"its metadata names {len(described)} axes for an array of shape {image.shape}")
    axes = tuple(map(_axis_kind, described))
    transformations = [*level.get("coordinateTransformations", []), *multiscale.get("coordinateTransformations", [])]
    scales = [each["scale"] for each in transformations if "scale" in each]
    steps = {
        axis: float(scale) * microns
        for axis, each, scale in zip(axes, described, np.prod(scales, axis=0) if scales else (), strict=False)
        if (microns := microns_per_unit(each.get("unit") or ""))
    }
    return dataclasses.replace(
        image,
        axes=axes,
        geometry=FileGeometry(steps.get(AxisKind.X), steps.get(AxisKind.Y), steps.get(AxisKind.PLANE)),
        channels=tuple(Channel(str(each.get("label", ""))) for each in ome.get("omero", {}).get("channels", [])),
    )


def _group_arrays(path: Path, group: Any) -> FileArrays:
    """Return the numeric arrays that lie directly in a group, by name."""
    import xarray as xr  # slow to import

    arrays = dict(sorted(group.arrays()))
    if not arrays or not all(map(_names_its_dimensions, arrays.values())):
        return {name: _wrap_array(path, array) for name, array in arrays.items() if array.dtype.kind in "biufc"}
    for array in arrays.values():
        _check_codecs(path, array)
    # Open the group with xarray, because it has its own way to store a fill value in each version of Zarr.
    dataset = xr.open_zarr(group.store, group=group.path, chunks=None, consolidated=False, decode_cf=False)
    return wrap_variables(dataset, is_netcdf=False)


def _collect_arrays(path: Path, group: Any) -> FileArrays:
    """Return the arrays in a group and below it, by their paths.

    An OME-Zarr image counts as one array. Its lower resolutions and its label images are left out.
    """
    attributes = group.attrs.asdict()
    ome = attributes.get("ome", attributes)  # since version 0.5, OME-Zarr's attributes lie under "ome"
    if multiscales := ome.get("multiscales"):
        images = {}
        for multiscale in multiscales:
            level = multiscale["datasets"][0]["path"] if len(multiscales) > 1 else ""
            name = "/".join(filter(None, [group.path, level])) or "0"
            images[name] = _wrap_ome_image(path, group, ome, multiscale)
        return images
    arrays = {f"{group.path}/{name}".lstrip("/"): each for name, each in _group_arrays(path, group).items()}
    for _, child in sorted(group.groups()):
        arrays |= _collect_arrays(path, child)
    return arrays


@contextlib.contextmanager
def open_zarr(path: Path) -> Iterator[FileArrays]:
    """Yield the arrays in a Zarr folder or zip file, by their paths."""
    import zarr  # slow to import
    from zarr.storage import LocalStore, ZipStore

    with LocalStore(path, read_only=True) if path.is_dir() else ZipStore(path, mode="r") as store:
        root = zarr.open(store, mode="r")
        yield _collect_arrays(path, root) if isinstance(root, zarr.Group) else {"0": _wrap_array(path, root)}
