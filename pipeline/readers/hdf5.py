"""HDF5, and so also netCDF 4 and MATLAB 7.3."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from drapsweep.pipeline.readers.candidates import Axis, Candidate, Candidates, Index, length, library
from drapsweep.solver.errors import InputError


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


def _label(dimension: Any) -> str:
    """Its own, or the name of its scale, as in netCDF."""
    if dimension.label or not len(dimension):
        return str(dimension.label)
    return str(dimension[0].name).rpartition("/")[2]


def _axes(dataset: Any) -> tuple[Axis, ...]:
    letters = dataset.attrs.get("axes")
    if isinstance(letters, bytes):
        letters = letters.decode(errors="replace")
    if isinstance(letters, str) and len(letters) == dataset.ndim:
        return tuple(map(Axis.labelled, letters))
    return tuple(Axis.labelled(_label(dimension)) for dimension in dataset.dims)


def _header(dataset: Any) -> dict[str, str]:
    sizes = np.asarray(dataset.attrs.get("element_size_um", []))  # z, y and x, as Fiji's HDF5 plug-in writes them
    if sizes.shape != (3,) or sizes.dtype.kind != "f":
        return {}
    return {"z_step": length(sizes[0]), "optics.pixel_size": length(sizes[2])}


def _candidate(path: Path, dataset: Any) -> Candidate:
    def read(index: Index) -> Any:
        _check_filters(path, dataset)
        return dataset[index]

    is_bytes = dataset.dtype == np.uint8
    if "MATLAB_class" in dataset.attrs or path.suffix.lower() == ".mat":  # column-major, so with the axes reversed
        return Candidate(dataset.shape[::-1], lambda index: read(index[::-1]).T, in_parts=True, is_bytes=is_bytes)
    return Candidate(dataset.shape, read, _axes(dataset), _header(dataset), in_parts=True, is_bytes=is_bytes)


@contextlib.contextmanager
def open_hdf5(path: Path) -> Iterator[Candidates]:
    h5py = library("h5py", path)
    found: Candidates = {}

    def visit(name: str, item: Any) -> None:
        if (
            isinstance(item, h5py.Dataset)
            and item.shape is not None
            and item.dtype.kind in "biufc"
            and not name.startswith("#")
            and not item.external
            and not item.is_virtual
        ):
            found[name] = _candidate(path, item)

    with h5py.File(path, "r") as file:
        file.visititems(visit)
        yield found
