"""The choice of a reader for a file, and the short readers: FITS, NumPy, MATLAB v5 and PNG.

A reader is a context manager that takes a path, and yields the file's arrays by name. No reader ever loads a pickle.
"""

import contextlib
import re
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from drapsweep.pipeline.readers import ics, pgm
from drapsweep.pipeline.readers.file_arrays import (
    AxisKind,
    FileArray,
    FileArrays,
    FileGeometry,
    Slices,
    import_optional,
)
from drapsweep.pipeline.readers.hdf5 import is_hdf5, open_hdf5
from drapsweep.pipeline.readers.netcdf import open_netcdf3
from drapsweep.pipeline.readers.ome_zarr import is_zarr, open_zarr
from drapsweep.pipeline.readers.tiff import open_tiff
from drapsweep.solver.errors import InputError
from drapsweep.solver.model.units import microns_per_unit

_GREY_MODES = ("1", "L", "I", "I;16", "F")  # Pillow's modes for images without colour
SIGNATURE_BYTES = 512  # how many of a file's first bytes `choose_reader` needs


def _fits_geometry(header: Any) -> FileGeometry:
    """Return the pixel size and the z step in a FITS header. A third axis of wavelengths gives no z step."""

    def step(axis: int) -> float | None:
        microns = microns_per_unit(str(header.get(f"CUNIT{axis}", "")))
        size = header.get(f"CDELT{axis}")
        return size * microns if microns and isinstance(size, int | float) else None

    width, height = (abs(size) if size else None for size in (step(1), step(2)))
    is_spectrum = str(header.get("CTYPE3", "")).upper().startswith(("WAVE", "AWAV"))
    return FileGeometry(width, height, None if is_spectrum else step(3))


def _wrap_hdu(hdu: Any) -> FileArray:
    wavelength = hdu.header.get("WAVELEN", hdu.header.get("WAVELNTH"))
    header = {"optics.wavelength": f"{wavelength} (unit unknown)"} if wavelength else {}
    geometry = _fits_geometry(hdu.header)
    stated_unit = str(hdu.header.get("BUNIT") or "").strip()
    return FileArray(hdu.shape, lambda index: hdu.data[index], header=header, geometry=geometry, unit=stated_unit)


@contextlib.contextmanager
def _open_fits(path: Path) -> Iterator[FileArrays]:
    """Yield the images in a FITS file, by name if each has a name of its own, or else by the index of their HDU."""
    with import_optional("astropy.io.fits", path).open(path, memmap=False) as hdus:
        images = [(index, hdu) for index, hdu in enumerate(hdus) if hdu.is_image and hdu.shape]
        named = len({hdu.name for _, hdu in images} - {""}) == len(images)
        yield {hdu.name if named else str(index): _wrap_hdu(hdu) for index, hdu in images}


def _wrap_npy(file: IO[bytes], load: Callable[[], Any], *, can_read_parts: bool) -> FileArray | None:
    """Return the array that an .npy file's header describes, and close the file. Return None if it holds pickles.

    `load` returns the values, and is not called until they are read.
    """
    with file:
        if np.lib.format.read_magic(file) == (1, 0):
            shape, _, dtype = np.lib.format.read_array_header_1_0(file)
        else:
            shape, _, dtype = np.lib.format.read_array_header_2_0(file)
    if dtype.hasobject:
        return None
    return FileArray(shape, lambda index: load()[index], can_read_parts=can_read_parts, is_8_bit=dtype == np.uint8)


def _drop_pickles(path: Path, arrays: dict[str, FileArray | None]) -> FileArrays:
    """Drop the pickled entries, which are None. Raise InputError if there were some, and no image remains."""
    plain = {name: array for name, array in arrays.items() if array}
    if len(plain) < len(arrays) and not any(len(array.shape) > 1 for array in plain.values()):
        raise InputError(f"{path} holds pickled objects, which are never loaded: save a plain numeric array.")
    return plain


@contextlib.contextmanager
def _open_npy(path: Path) -> Iterator[FileArrays]:
    load = partial(np.load, path, mmap_mode="r", allow_pickle=False)
    yield _drop_pickles(path, {"0": _wrap_npy(path.open("rb"), load, can_read_parts=True)})


@contextlib.contextmanager
def _open_npz(path: Path) -> Iterator[FileArrays]:
    with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
        arrays = {
            name: _wrap_npy(archive.zip.open(f"{name}.npy"), partial(archive.get, name), can_read_parts=False)
            for name in archive.files
        }
        yield _drop_pickles(path, arrays)


@contextlib.contextmanager
def _open_matlab(path: Path) -> Iterator[FileArrays]:
    from scipy import io

    def read(name: str, index: Slices) -> Any:
        return io.loadmat(path, variable_names=[name])[name][index]

    yield {
        name: FileArray(shape, partial(read, name), is_8_bit=kind == "uint8")
        for name, shape, kind in io.whosmat(path)
        if re.fullmatch(r"double|single|logical|u?int\d+", kind)
    }


@contextlib.contextmanager
def _open_png(path: Path) -> Iterator[FileArrays]:
    with import_optional("PIL.Image", path).open(path) as image:
        shape = (image.height, image.width)
        if image.mode in _GREY_MODES:
            yield {"0": FileArray(shape, lambda index: np.asarray(image)[index], (AxisKind.Y, AxisKind.X))}
            return
        axes = (AxisKind.Y, AxisKind.X, AxisKind.COLOUR)
        yield {
            "0": FileArray((*shape, 3), lambda index: np.asarray(image.convert("RGB"))[index], axes, blend_colours=True)
        }


# Formats are recognised by a file's first bytes, because its suffix may be wrong.
_READERS_BY_SIGNATURE = {
    (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"): open_tiff,  # TIFF and BigTIFF, in either byte order
    (b"SIMPLE", b"\x1f\x8b"): _open_fits,  # a gzip file is taken to be FITS
    (b"\x93NUMPY",): _open_npy,
    (b"PK",): _open_npz,  # a zip file
    (b"CDF\x01", b"CDF\x02", b"CDF\x05"): open_netcdf3,
    (b"MATLAB 7.3",): open_hdf5,
    (b"MATLAB",): _open_matlab,
    (b"\x89PNG",): _open_png,
}


def choose_reader(path: Path, start: bytes) -> Callable[[Path], contextlib.AbstractContextManager[FileArrays]] | None:
    """Return the reader for a Zarr folder or for a file that begins with the bytes `start`, or None if none fits."""
    if path.is_dir() or start.startswith(b"PK"):
        if is_zarr(path):
            return open_zarr
    elif is_hdf5(path):  # an HDF5 file may begin with a user block, whose bytes can look like any other format
        return open_hdf5
    if pgm.SIGNATURE.match(start):
        return pgm.open_pgm
    if ics.SIGNATURE.match(start):
        return ics.open_ics
    return next((reader for signatures, reader in _READERS_BY_SIGNATURE.items() if start.startswith(signatures)), None)
