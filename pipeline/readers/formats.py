"""File formats, each read with its field's usual library. Nothing here ever loads a pickle."""

import contextlib
import importlib
import logging
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from drapsweep.solver.errors import InputError


@dataclass
class Candidate:
    """An array in a file, not yet read."""

    shape: tuple[int, ...]
    read: Callable[[], Any]
    planes_first: bool = False  # the format says that the first axis counts the planes
    header: dict[str, str] = field(default_factory=dict)  # what the file says of the optics, by our keys


Candidates = dict[str, Candidate]


def _library(name: str, path: Path) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        package = name.partition(".")[0]
        raise InputError(
            f"{path} needs the reader {package}, which is not installed: "
            f"pip install {package} (drapsweep's images extra has them all)."
        ) from None


def _tiff_header(tiff: Any) -> dict[str, str]:
    header = {}
    if tiff.ome_metadata:
        names = {
            "PhysicalSizeX": "optics.pixel_size",
            "PhysicalSizeZ": "z_step",
            "LensNA": "optics.na",
            "EmissionWavelength": "optics.wavelength",
        }
        for name, key in names.items():
            if value := re.search(rf'\b{name}="([^"]+)"', tiff.ome_metadata):
                unit = re.search(rf'\b{name}Unit="([^"]+)"', tiff.ome_metadata)
                header[key] = value[1] + (
                    unit[1] if unit else {"optics.na": "", "optics.wavelength": "nm"}.get(key, "um")
                )
        return header
    imagej = tiff.imagej_metadata or {}
    page = tiff.pages[0]
    microns = {"micron": 1, "um": 1, "\\u00B5m": 1, "µm": 1, "nm": 1e-3, "mm": 1e3}.get(imagej.get("unit", ""))
    if microns and "spacing" in imagej:
        header["z_step"] = f"{imagej['spacing'] * microns:.4g}um"
    microns = microns or {2: 25400, 3: 1e4}.get(page.resolutionunit)
    if microns and page.resolution[0] > 0 and microns / page.resolution[0] < 50:
        header["optics.pixel_size"] = f"{microns / page.resolution[0]:.4g}um"
    return header


@contextlib.contextmanager
def _tiff(path: Path) -> Iterator[Candidates]:
    tifffile = _library("tifffile", path)
    # tifffile only logs that a file is cut short, and then returns the pages that it could find.
    complaints: list[logging.LogRecord] = []
    logger = logging.getLogger("tifffile")
    logger.addFilter(note := lambda record: complaints.append(record) or False)  # type: ignore[func-returns-value]
    try:
        with tifffile.TiffFile(path) as tiff:
            series = tiff.series
            header = _tiff_header(tiff)
            if (
                any(each.axes.endswith("S") for each in series)
                and tiff.pages[0].photometric == 2
                and len(series[0].shape) > 3
            ):
                raise InputError(f"{path} holds colour images: save one channel as a grey stack.")
            found = {
                str(index): Candidate(each.shape, each.asarray, not each.axes.endswith("S"), header)
                for index, each in enumerate(series)
            }
            if len(series) > 1 and {(len(each.shape), each.shape) for each in series} == {
                (2, series[0].shape)
            }:  # written a page at a time
                found = {
                    "0": Candidate(
                        (len(series), *series[0].shape),
                        lambda: np.stack([each.asarray() for each in series]),
                        True,
                        header,
                    )
                }
            yield found
    finally:
        logger.removeFilter(note)
    for record in complaints:
        if re.search("corrupt|invalid page|invalid offset|failed to read|missing", record.getMessage()):
            raise ValueError(record.getMessage())


def _fits_candidate(unit: Any) -> Candidate:
    wavelength = unit.header.get("WAVELEN", unit.header.get("WAVELNTH"))
    header = {"optics.wavelength": f"{wavelength} (unit unknown)"} if wavelength else {}
    return Candidate(unit.shape, lambda: unit.data, header=header)


@contextlib.contextmanager
def _fits(path: Path) -> Iterator[Candidates]:
    with _library("astropy.io.fits", path).open(path, memmap=False) as units:
        images = [(index, unit) for index, unit in enumerate(units) if unit.is_image and unit.shape]
        named = len({unit.name for _, unit in images} - {""}) == len(images)
        yield {unit.name if named else str(index): _fits_candidate(unit) for index, unit in images}


def _npy_candidate(path: Path, opened: Callable[[], Any]) -> Candidate:
    with opened() as file:
        version = np.lib.format.read_magic(file)
        shape, _, dtype = (
            np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
        )(file)

    def read() -> Any:
        if dtype.hasobject:
            raise InputError(f"{path} holds pickled objects, which are never loaded: save a plain numeric array.")
        with opened() as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    return Candidate(shape, read)


@contextlib.contextmanager
def _npy(path: Path) -> Iterator[Candidates]:
    yield {"0": _npy_candidate(path, lambda: path.open("rb"))}


@contextlib.contextmanager
def _npz(path: Path) -> Iterator[Candidates]:
    with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
        yield {name: _npy_candidate(path, partial(archive.zip.open, f"{name}.npy")) for name in archive.files}


@contextlib.contextmanager
def _hdf5(path: Path) -> Iterator[Candidates]:
    h5py = _library("h5py", path)
    found: Candidates = {}

    def visit(name: str, item: Any) -> None:
        if (
            isinstance(item, h5py.Dataset)
            and item.dtype.kind in "biufc"
            and not name.startswith("#")
            and not item.external
            and not item.is_virtual
        ):
            # MATLAB 7.3 writes its column-major arrays with the axes reversed.
            flipped = "MATLAB_class" in item.attrs or path.suffix.lower() == ".mat"
            found[name] = (
                Candidate(item.shape[::-1], lambda: item[()].T)
                if flipped
                else Candidate(item.shape or (), lambda: item[()])
            )

    with h5py.File(path, "r") as file:
        file.visititems(visit)
        yield found


@contextlib.contextmanager
def _matlab(path: Path) -> Iterator[Candidates]:
    from scipy import io

    numeric = [
        (name, shape) for name, shape, kind in io.whosmat(path) if re.fullmatch(r"double|single|logical|u?int\d+", kind)
    ]

    def read(name: str) -> Any:
        return io.loadmat(path, variable_names=[name])[name]

    yield {name: Candidate(shape, partial(read, name)) for name, shape in numeric}


@contextlib.contextmanager
def _png(path: Path) -> Iterator[Candidates]:
    with _library("PIL.Image", path).open(path) as image:
        grey = image if image.mode in ("1", "L", "I", "I;16", "F") else image.convert("L")
        yield {"0": Candidate(image.size[::-1], lambda: np.asarray(grey))}


# By the first bytes, since names lie. MATLAB 7.3 is HDF5 behind a header.
_FORMATS = {
    (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"): _tiff,
    (b"SIMPLE", b"\x1f\x8b"): _fits,
    (b"\x93NUMPY",): _npy,
    (b"PK",): _npz,
    (b"\x89HDF", b"MATLAB 7.3"): _hdf5,
    (b"MATLAB",): _matlab,
    (b"\x89PNG",): _png,
}


def reader_for(start: bytes) -> Callable[[Path], contextlib.AbstractContextManager[Candidates]] | None:
    """By a file's first 520 bytes. The reader gives the file's arrays by name."""
    if start[512:516] == b"\x89HDF":
        return _hdf5
    return next((reader for marks, reader in _FORMATS.items() if start.startswith(marks)), None)
