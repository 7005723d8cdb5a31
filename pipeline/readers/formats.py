"""Which reader a file needs, and those that take only a few lines. Nothing here ever loads a pickle."""

import contextlib
import re
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from drapsweep.pipeline.readers import ics, pgm
from drapsweep.pipeline.readers.candidates import Axis, Candidate, Candidates, Geometry, Index, library
from drapsweep.pipeline.readers.hdf5 import is_hdf5, open_hdf5
from drapsweep.pipeline.readers.netcdf import open_netcdf3
from drapsweep.pipeline.readers.ome_zarr import is_zarr, open_zarr
from drapsweep.pipeline.readers.tiff import open_tiff
from drapsweep.solver.errors import InputError
from drapsweep.solver.model.units import microns_in

_GREY_MODES = ("1", "L", "I", "I;16", "F")  # Pillow's
SIGNATURE_BYTES = 512


def _fits_geometry(header: Any) -> Geometry:
    def step(axis: int) -> float | None:
        microns = microns_in(str(header.get(f"CUNIT{axis}", "")))
        size = header.get(f"CDELT{axis}")
        return size * microns if microns and isinstance(size, int | float) else None

    width, height = (abs(size) if size else None for size in (step(1), step(2)))
    is_spectrum = str(header.get("CTYPE3", "")).upper().startswith(("WAVE", "AWAV"))
    return Geometry(width, height, None if is_spectrum else step(3))


def _fits_candidate(unit: Any) -> Candidate:
    wavelength = unit.header.get("WAVELEN", unit.header.get("WAVELNTH"))
    header = {"optics.wavelength": f"{wavelength} (unit unknown)"} if wavelength else {}
    geometry = _fits_geometry(unit.header)
    stated = str(unit.header.get("BUNIT") or "").strip()
    return Candidate(unit.shape, lambda index: unit.data[index], header=header, geometry=geometry, unit=stated)


@contextlib.contextmanager
def _fits(path: Path) -> Iterator[Candidates]:
    with library("astropy.io.fits", path).open(path, memmap=False) as units:
        images = [(index, unit) for index, unit in enumerate(units) if unit.is_image and unit.shape]
        named = len({unit.name for _, unit in images} - {""}) == len(images)
        yield {unit.name if named else str(index): _fits_candidate(unit) for index, unit in images}


def _npy_candidate(file: IO[bytes], load: Callable[[], Any], *, in_parts: bool) -> Candidate | None:
    """None for pickled objects."""
    with file:
        if np.lib.format.read_magic(file) == (1, 0):
            shape, _, dtype = np.lib.format.read_array_header_1_0(file)
        else:
            shape, _, dtype = np.lib.format.read_array_header_2_0(file)
    if dtype.hasobject:
        return None
    return Candidate(shape, lambda index: load()[index], in_parts=in_parts, is_bytes=dtype == np.uint8)


def _without_pickles(path: Path, found: dict[str, Candidate | None]) -> Candidates:
    plain = {name: candidate for name, candidate in found.items() if candidate}
    if len(plain) < len(found) and not any(len(candidate.shape) > 1 for candidate in plain.values()):
        raise InputError(f"{path} holds pickled objects, which are never loaded: save a plain numeric array.")
    return plain


@contextlib.contextmanager
def _npy(path: Path) -> Iterator[Candidates]:
    load = partial(np.load, path, mmap_mode="r", allow_pickle=False)
    yield _without_pickles(path, {"0": _npy_candidate(path.open("rb"), load, in_parts=True)})


@contextlib.contextmanager
def _npz(path: Path) -> Iterator[Candidates]:
    with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
        found = {
            name: _npy_candidate(archive.zip.open(f"{name}.npy"), partial(archive.get, name), in_parts=False)
            for name in archive.files
        }
        yield _without_pickles(path, found)


@contextlib.contextmanager
def _matlab(path: Path) -> Iterator[Candidates]:
    from scipy import io

    def read(name: str, index: Index) -> Any:
        return io.loadmat(path, variable_names=[name])[name][index]

    yield {
        name: Candidate(shape, partial(read, name), is_bytes=kind == "uint8")
        for name, shape, kind in io.whosmat(path)
        if re.fullmatch(r"double|single|logical|u?int\d+", kind)
    }


@contextlib.contextmanager
def _png(path: Path) -> Iterator[Candidates]:
    with library("PIL.Image", path).open(path) as image:
        shape = (image.height, image.width)
        if image.mode in _GREY_MODES:
            yield {"0": Candidate(shape, lambda index: np.asarray(image)[index], (Axis.Y, Axis.X))}
            return
        axes = (Axis.Y, Axis.X, Axis.COLOUR)
        yield {"0": Candidate((*shape, 3), lambda index: np.asarray(image.convert("RGB"))[index], axes, blends=True)}


# By the first bytes, since names lie.
_FORMATS = {
    (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"): open_tiff,
    (b"SIMPLE", b"\x1f\x8b"): _fits,
    (b"\x93NUMPY",): _npy,
    (b"PK",): _npz,
    (b"CDF\x01", b"CDF\x02", b"CDF\x05"): open_netcdf3,
    (b"MATLAB 7.3",): open_hdf5,
    (b"MATLAB",): _matlab,
    (b"\x89PNG",): _png,
}


def reader_for(path: Path, start: bytes) -> Callable[[Path], contextlib.AbstractContextManager[Candidates]] | None:
    """Return the reader for a file with those first bytes, or for a Zarr folder. It gives the arrays by name."""
    if path.is_dir() or start.startswith(b"PK"):
        if is_zarr(path):
            return open_zarr
    elif is_hdf5(path):  # its user block may begin with anything
        return open_hdf5
    if pgm.SIGNATURE.match(start):
        return pgm.open_pgm
    if ics.SIGNATURE.match(start):
        return ics.open_ics
    return next((reader for marks, reader in _FORMATS.items() if start.startswith(marks)), None)
