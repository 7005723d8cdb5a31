import pickle
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from scipy import io

from drapsweep.pipeline import InputError
from drapsweep.pipeline.readers import read_images
from drapsweep.pipeline.schema.commands import Recording

STACK = np.random.default_rng(0).integers(0, 4000, (12, 31, 40)).astype(np.uint16)


def hdf5(path):
    with h5py.File(path, "w") as file:
        file["scan/frames"] = STACK.astype(">f4")
        file["scan/z"] = np.arange(12)


def matlab_73(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_dataset("psf", data=STACK.T).attrs["MATLAB_class"] = b"uint16"
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def pages(path):
    for plane in STACK:
        tifffile.imwrite(path, plane, append=True)


def folder(path):
    path.mkdir()
    for index, plane in enumerate(STACK):
        tifffile.imwrite(path / f"plane {index + 1}.tif", plane)


WRITERS = {
    "big-endian.tif": lambda path: tifffile.imwrite(path, STACK, byteorder=">"),
    "imagej.tif": lambda path: tifffile.imwrite(path, STACK, imagej=True),
    "a.ome.tif": lambda path: tifffile.imwrite(path, STACK, metadata={"axes": "ZYX"}),
    "pages.tif": pages,
    "a.fits": lambda path: fits.writeto(path, STACK),
    "a.npy": lambda path: np.save(path, STACK.astype(">i4")),
    "a.npz": lambda path: np.savez(path, z=np.arange(12), stack=STACK),
    "v5.mat": lambda path: io.savemat(path, {"psf": STACK, "na": 0.5}),
    "v73.mat": matlab_73,
    "a.h5": hdf5,
    "planes": folder,
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format(name):
    WRITERS[name](path := Path(name))
    np.testing.assert_array_equal(read_images(path).values, STACK)
    if path.is_file():
        path.write_bytes(path.read_bytes()[: path.stat().st_size * 3 // 5])
        with pytest.raises(InputError, match="truncated"):
            read_images(path)


def test_several_arrays_need_a_name():
    np.savez("a.npz", first=STACK, second=STACK + 1)
    with pytest.raises(InputError, match="array=first"):
        read_images(Path("a.npz"))
    np.testing.assert_array_equal(read_images(Path("a.npz"), Recording(array="second")).values, STACK + 1)


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("loaded"),)


def test_no_pickle_is_loaded():
    np.save("a.npy", np.array([Trap()]))
    np.savez("a.npz", stack=np.array([Trap()]))
    Path("a.pkl").write_bytes(pickle.dumps(Trap()))
    for name in ("a.npy", "a.npz", "a.pkl"):
        with pytest.raises(InputError, match="pickle"):
            read_images(Path(name))
    assert not Path("loaded").exists()


def test_a_huge_array_is_refused_unread():
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("frames", (10**3, 10**4, 10**4), "f8", chunks=True)
    with pytest.raises(InputError, match="limit"):
        read_images(Path("a.h5"))


def test_a_missing_reader_is_named(monkeypatch):
    hdf5(Path("a.h5"))
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(InputError, match="pip install h5py"):
        read_images(Path("a.h5"))
