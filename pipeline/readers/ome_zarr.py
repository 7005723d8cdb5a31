"""Zarr 2 and 3, with the axes, scales and channels of OME-Zarr, or with xarray's dimensions."""

import contextlib
import dataclasses
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from drapsweep.pipeline.readers.candidates import Axis, Candidate, Candidates, Channel, Geometry, Index
from drapsweep.pipeline.readers.conventions import decode, unit_in
from drapsweep.pipeline.readers.netcdf import candidates_in
from drapsweep.solver.errors import InputError
from drapsweep.solver.model.units import microns_in

_METADATA = ("zarr.json", ".zgroup", ".zarray")
_EARLY_AXES = "tczyx"  # which OME-Zarr implied before version 0.3


def is_zarr(path: Path) -> bool:
    """Return whether a folder or a zip file holds a Zarr array or group."""
    if path.is_dir():
        return any((path / name).is_file() for name in _METADATA)
    with contextlib.suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        return bool(set(_METADATA) & set(archive.namelist()))
    return False


def _check_codecs(path: Path, array: Any) -> None:
    if "pickle" in repr((array.filters, array.compressors, array.serializer)).lower():
        raise InputError(f"{path} holds pickled objects, which are never loaded: save a plain numeric array.")


def _dimension_names(array: Any) -> list[str]:
    return list(getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS", []))


def _names_its_dimensions(array: Any) -> bool:
    names = _dimension_names(array)
    return not array.ndim or (bool(names) and all(names))


def _candidate(path: Path, array: Any) -> Candidate:
    def read(index: Index) -> Any:
        _check_codecs(path, array)
        return decode(array[index], array.attrs)

    axes = tuple(Axis.labelled(name or "") for name in _dimension_names(array))
    return Candidate(
        array.shape, read, axes, in_parts=True, is_bytes=array.dtype == np.uint8, unit=unit_in(array.attrs)
    )


def _axis(described: dict[str, str]) -> Axis:
    kind = described.get("type")
    return Axis.labelled(kind if kind in ("channel", "time") else described["name"])


def _ome_image(path: Path, group: Any, ome: dict[str, Any], multiscale: dict[str, Any]) -> Candidate:
    """Return the level of full resolution, which is listed first."""
    level = multiscale["datasets"][0]
    image = _candidate(path, group[level["path"]])
    systems = multiscale.get("coordinateSystems", [{}])
    listed = multiscale.get("axes") or systems[0].get("axes") or _EARLY_AXES[-len(image.shape) :]
    described = [{"name": each} if isinstance(each, str) else each for each in listed]
    if len(described) != len(image.shape):
        raise ValueError(f"it names {len(described)} axes for an array of shape {image.shape}")
    axes = tuple(map(_axis, described))
    transformations = [*level.get("coordinateTransformations", []), *multiscale.get("coordinateTransformations", [])]
    scales = [each["scale"] for each in transformations if "scale" in each]
    steps = {
        axis: float(scale) * microns
        for axis, each, scale in zip(axes, described, np.prod(scales, axis=0) if scales else (), strict=False)
        if (microns := microns_in(each.get("unit") or ""))
    }
    return dataclasses.replace(
        image,
        axes=axes,
        geometry=Geometry(steps.get(Axis.X), steps.get(Axis.Y), steps.get(Axis.PLANE)),
        channels=tuple(Channel(str(each.get("label", ""))) for each in ome.get("omero", {}).get("channels", [])),
    )


def _arrays(path: Path, group: Any) -> Candidates:
    import xarray as xr  # slow to import

    arrays = dict(sorted(group.arrays()))
    if not arrays or not all(map(_names_its_dimensions, arrays.values())):
        return {name: _candidate(path, array) for name, array in arrays.items() if array.dtype.kind in "biufc"}
    for array in arrays.values():
        _check_codecs(path, array)
    # xarray has its own way to store a fill value in each version of Zarr.
    dataset = xr.open_zarr(group.store, group=group.path, chunks=None, consolidated=False, decode_cf=False)
    return candidates_in(dataset, is_netcdf=False)


def _images(path: Path, group: Any) -> Candidates:
    """Return the images in a group and below it, by their paths. An image's levels and labels are not among them."""
    attributes = group.attrs.asdict()
    ome = attributes.get("ome", attributes)  # version 0.5 moved them
    if multiscales := ome.get("multiscales"):
        images = {}
        for multiscale in multiscales:
            level = multiscale["datasets"][0]["path"] if len(multiscales) > 1 else ""
            name = "/".join(filter(None, [group.path, level])) or "0"
            images[name] = _ome_image(path, group, ome, multiscale)
        return images
    found = {f"{group.path}/{name}".lstrip("/"): each for name, each in _arrays(path, group).items()}
    for _, child in sorted(group.groups()):
        found |= _images(path, child)
    return found


@contextlib.contextmanager
def open_zarr(path: Path) -> Iterator[Candidates]:
    import zarr  # slow to import
    from zarr.storage import LocalStore, ZipStore

    with LocalStore(path, read_only=True) if path.is_dir() else ZipStore(path, mode="r") as store:
        root = zarr.open(store, mode="r")
        yield _images(path, root) if isinstance(root, zarr.Group) else {"0": _candidate(path, root)}
