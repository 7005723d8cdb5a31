"""Tests that each file format is read, and that the right array, channel, time and planes are selected.

A *hyperstack* has channels or times as well as planes. Its axes are named T (time), C (channel), Z (plane), Y and X. Of
what `read` returns, `header` holds the arguments that the file suggests, and `notes` are remarks for the user.
"""

import gzip
import json
import pickle
import struct
import sys
from functools import partial
from pathlib import Path

import h5py
import hdf5plugin
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from PIL import Image
from scipy import io
from studies import ROOT

from drapsweep.pipeline import InputError
from drapsweep.pipeline.commands import Box, Recording, Size
from drapsweep.pipeline.readers import read_images, read_map

STACK = np.random.default_rng(0).integers(0, 4000, (12, 31, 40)).astype(np.uint16)
HYPER = STACK + np.arange(6, dtype=np.uint16).reshape(3, 2, 1, 1, 1)  # [time, channel, plane, y, x]


def write_hdf5(path):
    with h5py.File(path, "w") as file:
        file["scan/frames"] = STACK.astype(">f4")
        file["scan/z"] = np.arange(12)


def write_matlab_73(path):
    # MATLAB 7.3 writes HDF5 after a text header, and with the axes reversed.
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_dataset("psf", data=STACK.T).attrs["MATLAB_class"] = b"uint16"
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def write_tiff_pages(path):
    for plane in STACK:
        tifffile.imwrite(path, plane, append=True)


def write_folder(path):
    path.mkdir()
    for index, plane in enumerate(STACK):
        tifffile.imwrite(path / f"plane {index + 1}.tif", plane)


WRITERS = {
    "big-endian.tif": lambda path: tifffile.imwrite(path, STACK, byteorder=">"),
    "imagej.tif": lambda path: tifffile.imwrite(path, STACK, imagej=True),
    "a.ome.tif": lambda path: tifffile.imwrite(path, STACK, metadata={"axes": "ZYX"}),
    "pages.tif": write_tiff_pages,
    "a.fits": lambda path: fits.writeto(path, STACK),
    "a.npy": lambda path: np.save(path, STACK.astype(">i4")),
    "a.npz": lambda path: np.savez(path, z=np.arange(12), stack=STACK),
    "v5.mat": lambda path: io.savemat(path, {"psf": STACK, "na": 0.5}),
    "v73.mat": write_matlab_73,
    "a.h5": write_hdf5,
    "planes": write_folder,
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_is_read_and_is_refused_when_truncated(name):
    path = Path(name)
    WRITERS[name](path)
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


class PickleTrap:
    """An object that creates the file `loaded` if it is ever unpickled."""

    def __reduce__(self):
        return Path.touch, (Path("loaded"),)


def test_no_pickle_is_loaded():
    np.save("a.npy", np.array([PickleTrap()]))
    np.savez("a.npz", stack=np.array([PickleTrap()]))
    Path("a.pkl").write_bytes(pickle.dumps(PickleTrap()))
    for name in ("a.npy", "a.npz", "a.pkl"):
        with pytest.raises(InputError, match="pickle"):
            read_images(Path(name))
    assert not Path("loaded").exists()


def test_a_huge_array_is_refused_unread():
    with h5py.File("a.h5", "w") as file:
        # no chunk is written, so the file is tiny
        file.create_dataset("frames", (10**3, 10**4, 10**4), "f8", chunks=True)
    with pytest.raises(InputError, match="limit"):
        read_images(Path("a.h5"))


def test_a_missing_reader_is_named(monkeypatch):
    write_hdf5(Path("a.h5"))
    monkeypatch.setitem(sys.modules, "h5py", None)  # makes the import fail
    with pytest.raises(InputError, match="pip install h5py"):
        read_images(Path("a.h5"))


def read(name, **keys):
    return read_images(Path(name), Recording(**keys))


@pytest.mark.parametrize(
    "options",
    [
        {"compression": "lzw"},
        {"compression": "lzw", "predictor": True, "byteorder": ">"},
        {"compression": "zlib", "tile": (16, 16)},
        {"compression": "packbits"},
        {"compression": "zstd", "bigtiff": True},
        {"compression": "jpeg", "compressionargs": {"lossless": True}},
    ],
    ids=str,
)
def test_compressed_tiff_is_read(options):
    tifffile.imwrite("a.tif", STACK, **options)
    np.testing.assert_array_equal(read("a.tif").values, STACK)


@pytest.mark.parametrize("name", ["Blosc", "LZ4", "Zstd", "Bitshuffle"])
def test_hdf5_with_a_plug_in_filter_is_read(name):
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("frames", data=STACK, **getattr(hdf5plugin, name)())
    np.testing.assert_array_equal(read("a.h5").values, STACK)


def test_a_missing_codec_is_named_and_not_called_damage(monkeypatch):
    tifffile.imwrite("lzw.tif", STACK, compression="lzw")
    tifffile.imwrite("deflate.tif", STACK, compression="zlib")
    with h5py.File("a.h5", "w") as file:
        # no such filter is installed
        file.create_dataset("frames", STACK.shape, "u2", compression=499, allow_unknown_filter=True)
    with pytest.raises(InputError, match="filter 499"):
        read("a.h5")
    for name, package in {"lzw.tif": "imagecodecs", "a.h5": "hdf5plugin"}.items():
        monkeypatch.setitem(sys.modules, package, None)
        with pytest.raises(InputError, match=f"pip install {package}") as refusal:
            read(name)
        assert "damage" not in str(refusal.value)
    np.testing.assert_array_equal(read("deflate.tif").values, STACK)  # zlib needs no extra package


def reorder_hyperstack(axes):
    """Return HYPER with its axes in the given order, such as "TZCYX"."""
    return np.einsum(f"TCZYX->{axes}", HYPER)


@pytest.mark.parametrize("axes", ["TCZYX", "TZCYX", "CTZYX", "CZTYX", "ZTCYX", "ZCTYX"])
def test_ome_is_read_in_any_order_of_axes(axes):
    channels = {"Name": ["DAPI", "GFP"], "EmissionWavelength": [450, 520]}
    tifffile.imwrite(
        "a.ome.tif", reorder_hyperstack(axes), photometric="minisblack", metadata={"axes": axes, "Channel": channels}
    )
    images = read("a.ome.tif", channel="gfp", time=2, planes=(9, 1, 3))
    np.testing.assert_array_equal(images.values, HYPER[2, 1, [1, 3, 9]])  # planes are read in the file's order
    assert images.header["optics.wavelength"] == "520nm"
    assert images.notes[0].startswith("Channel 1 (GFP) is used. The file has 2 channels")


def test_too_many_pixels_between_uneven_planes_get_advice_that_works(monkeypatch):
    monkeypatch.setattr("drapsweep.pipeline.readers.files.MAX_PIXELS", 3 * STACK[0].size)
    tifffile.imwrite("a.tif", STACK, photometric="minisblack")
    with pytest.raises(InputError, match="give planes= evenly spaced planes"):
        read("a.tif", planes=(0, 1, 10))
    np.testing.assert_array_equal(read("a.tif", planes=(0, 5, 10)).values, STACK[::5])


def write_labelled_hdf5(path):
    with h5py.File(path, "w") as file:
        dataset = file.create_dataset("frames", data=reorder_hyperstack("XCYTZ"))
        for dimension, label in zip(dataset.dims, ["x", "channel", "y", "time", "z"], strict=True):
            dimension.label = label


def write_ics(path, values, order, *, version=2, zipped=False, lines=()):
    """Write an ICS file. `order` names the axes of `values`, the slowest first, and `lines` extend the header."""
    size = values.itemsize
    byte_order = range(size, 0, -1) if values.dtype.byteorder == ">" else range(1, size + 1)
    lines = [
        f"ics_version {version}.0",
        f"layout order bits {' '.join(order.split()[::-1])}",
        f"layout sizes {8 * size} {' '.join(map(str, values.shape[::-1]))}",
        f"representation format {'real' if values.dtype.kind == 'f' else 'integer'}",
        f"representation sign {'unsigned' if values.dtype.kind == 'u' else 'signed'}",
        f"representation compression {'gzip' if zipped else 'uncompressed'}",
        f"representation byte_order {' '.join(map(str, byte_order))}",
        *lines,
    ]
    header = "\n".join(["\t", *lines, ""]).replace(" ", "\t").encode()
    pixels = gzip.compress(values.tobytes()) if zipped else values.tobytes()
    if version == 1:
        path.write_bytes(header)
        path.with_suffix(".ids").write_bytes(pixels)
    else:
        path.write_bytes(header + b"end\t\n" + pixels)


HYPERSTACKS = {
    "imagej.tif": lambda path: tifffile.imwrite(path, reorder_hyperstack("TZCYX"), imagej=True),
    "labelled.h5": write_labelled_hdf5,
    "a.ics": lambda path: write_ics(path, reorder_hyperstack("CZXTY"), "ch z x t y"),
    "tczyx.npy": lambda path: np.save(path, HYPER),
    "tzcyx.npy": lambda path: np.save(path, reorder_hyperstack("TZCYX")),
    "yxzct.mat": lambda path: io.savemat(path, {"psf": reorder_hyperstack("YXZCT")}),
}


@pytest.mark.parametrize("name", HYPERSTACKS)
def test_a_hyperstack_asks_for_its_channel_and_time(name):
    HYPERSTACKS[name](Path(name))
    for keys, message in [
        ({}, "2 channels.*channel=0"),
        ({"channel": "2"}, "Choose from: 0, 1"),
        ({"channel": "1"}, "time=0 to time=2"),
        ({"channel": "1", "time": 3}, "give 0 to 2"),
    ]:
        with pytest.raises(InputError, match=message):
            read(name, **keys)
    images = read(name, channel="1", time=2, planes=slice(2, None, 3), crop=Box(range(5, 25), range(10, 40)))
    np.testing.assert_array_equal(images.values, HYPER[2, 1, 2::3, 5:25, 10:40])


def test_plane_axis_is_needed_if_two_unlabelled_axes_could_be_the_planes():
    np.save("a.npy", np.stack([STACK + time for time in range(50)]))
    with pytest.raises(InputError, match="plane_axis=0 or plane_axis=1"):
        read("a.npy", time=3)
    np.testing.assert_array_equal(read("a.npy", time=3, plane_axis=1).values, STACK + 3)
    # 12 positions also tell which axis it is
    np.testing.assert_array_equal(read("a.npy", time=3, z=tuple(range(12))).values, STACK + 3)


@pytest.mark.parametrize(("axes", "label"), [("TYX", "times"), ("CYX", "channels"), ("TCYX", "times")])
def test_planes_that_fiji_saved_as_times_or_channels_are_read_as_planes(axes, label):
    values = np.stack([STACK, STACK + 1], 1) if len(axes) == 4 else STACK
    tifffile.imwrite("a.tif", values, imagej=True, metadata={"axes": axes})
    images = read("a.tif", channel="0" if len(axes) == 4 else None)
    np.testing.assert_array_equal(images.values, STACK)
    assert f"12 {label} are taken as the planes" in images.notes[0]


def write_micro_manager(path, values):
    """Write values[position, channel, plane, y, x] as a Micro-Manager TIFF file.

    The file has no display settings, as after an aborted acquisition.
    """
    positions, channels, planes, height, width = values.shape
    counts = {"Frames": 1, "Slices": planes, "Channels": channels, "Positions": positions}
    summary = json.dumps({"MicroManagerVersion": "2.0", "ChNames": ["Cy5", "FITC"], **counts}).encode()
    content = bytearray(40) + summary
    index = []
    for position, channel, plane in np.ndindex(values.shape[:3]):
        index.append((channel, plane, 0, position, len(content)))
        pixels = values[position, channel, plane].tobytes()
        start = len(content) + 162  # the pixels follow a directory of 13 tags, which takes 2 + 13 × 12 + 4 bytes
        end = start + len(pixels)
        # The TIFF tags of an uncompressed 16-bit grey image. 273 and 279 are the offset and the size of its pixels.
        numbers = {256: width, 257: height, 258: 16, 259: 1, 262: 1, 273: start, 274: 1, 277: 1, 278: height}
        numbers |= {279: len(pixels), 284: 1, 296: 1}
        tags = [struct.pack("<HHII", tag, 4, 1, value) for tag, value in numbers.items()]
        tags.append(struct.pack("<HHII", 51123, 2, 8, end))  # Micro-Manager's JSON for the image
        following = end + 8 if len(index) < positions * channels * planes else 0
        content += struct.pack("<H", 13) + b"".join(tags) + struct.pack("<I", following) + pixels + b'{"a": 1}'
    # The large numbers are Micro-Manager's markers for the index map, display settings, comments and summary.
    offsets = (index[0][-1], 54773648, len(content), 483765892, 0, 99384722, 0, 2355492, len(summary))
    content[:40] = b"II*\0" + struct.pack("<9I", *offsets)
    path.write_bytes(content + struct.pack("<II", 3453623, len(index)) + np.array(index, "<u4").tobytes())


def test_micro_managers_positions_are_arrays():
    path = Path("a_MMStack.ome.tif")
    # HYPER's three times serve as stage positions here.
    write_micro_manager(path, HYPER)
    with pytest.raises(InputError, match="array=0"):
        read(path)
    np.testing.assert_array_equal(read(path, array="2", channel="FITC").values, HYPER[2, 1])


def test_each_series_has_its_own_header():
    with tifffile.TiffWriter("a.ome.tif") as file:
        for step in (1, 2):
            file.write(STACK * step, metadata={"axes": "ZYX", "PhysicalSizeZ": step})
    with pytest.raises(InputError, match="array=0"):
        read("a.ome.tif")
    images = read("a.ome.tif", array="1")
    np.testing.assert_array_equal(images.values, STACK * 2)
    assert images.header == {"z_step": "2um"}


@pytest.mark.parametrize("colours", [3, 4])
@pytest.mark.parametrize("name", ["a.tif", "planar.tif", "a.png", "a.npy", "tinted.npy"])
def test_one_colour_image_is_not_three_planes(name, colours):
    image = np.moveaxis(STACK[:colours], 0, -1).astype(np.uint8)
    tifffile.imwrite("a.tif", image.astype(np.uint16), photometric="rgb")
    tifffile.imwrite("planar.tif", np.moveaxis(image, -1, 0), photometric="rgb", planarconfig="separate")
    Image.fromarray(image).save("a.png")
    np.save("a.npy", image)
    np.save("tinted.npy", STACK[0, :, :, None] * np.linspace(1, 0.3, colours))
    with pytest.raises(InputError, match="one colour image"):
        read(name)


def test_three_planes_are_not_one_colour_image():
    tifffile.imwrite("a.tif", STACK[:3], photometric="rgb", planarconfig="separate")  # as tifffile does by default
    np.save("a.npy", np.moveaxis(STACK[:3], 0, -1))
    np.save("bytes.npy", np.moveaxis(STACK[:3], 0, -1).astype(np.uint8))
    np.testing.assert_array_equal(read("a.tif").values, STACK[:3])
    np.testing.assert_array_equal(read("a.npy").values, STACK[:3])
    # 8 bits would suggest colours
    np.testing.assert_array_equal(read("bytes.npy", plane_axis=2).values, STACK[:3].astype(np.uint8))


@pytest.mark.parametrize("name", ["a.tif", "a.npy"])
def test_a_colour_stack_needs_a_channel_unless_it_is_grey(name):
    write = {"a.tif": partial(tifffile.imwrite, photometric="rgb"), "a.npy": np.save}[name]
    write(name, np.stack([STACK, STACK, STACK, np.ones_like(STACK)], -1))  # equal R, G and B, and alpha
    np.testing.assert_array_equal(read(name).values, STACK)
    write(name, np.stack([STACK + 1, STACK, STACK + 2], -1))
    with pytest.raises(InputError, match="channel=green"):
        read(name)
    for channel in ("1", "green", "G"):
        np.testing.assert_array_equal(read(name, channel=channel).values, STACK)


def test_a_map_that_was_saved_as_rgb_is_read_as_grey():
    tifffile.imwrite("a.tif", np.stack([STACK[0]] * 3, -1), photometric="rgb")
    np.testing.assert_array_equal(read_map("pupil.file", "a.tif", [Path()]), STACK[0])


def test_a_part_of_a_file_over_the_limit_is_read():
    with h5py.File("a.h5", "w") as file:
        dataset = file.create_dataset("frames", (12, 10**4, 10**4), "u2", chunks=(1, 64, 64))
        dataset[:, 500:531, 700:740] = STACK
    # the crop is exactly where STACK lies
    np.testing.assert_array_equal(read("a.h5", centre=(515, 720), crop=Size(31, 40)).values, STACK)


@pytest.mark.parametrize("dtype", ["u1", "<u2", ">u2", ">i2", "<i4", ">f4", "<f8"])
@pytest.mark.parametrize(("version", "zipped"), [(1, False), (1, True), (2, False), (2, True)])
def test_ics_is_read_and_is_refused_when_truncated(dtype, version, zipped):
    values = (STACK.astype(int) - 100).astype(dtype)
    write_ics(Path("a.ics"), values, "z y x", version=version, zipped=zipped)
    pixels = Path("a.ids" if version == 1 else "a.ics")  # version 1 keeps the pixels in a second file
    for name in ("a.ics", pixels):
        np.testing.assert_array_equal(read(name).values, values)
    pixels.write_bytes(pixels.read_bytes()[:-20])
    with pytest.raises(InputError, match="truncated"):
        read("a.ics")


def test_an_ics_file_from_diplib_is_read():
    images = read(ROOT / "tests/support/ics/diplib.ics", channel="1")
    # The file holds 0, 300, 600, … as 3 planes of 4 × 5 pixels, with 2 channels on the last axis.
    np.testing.assert_array_equal(images.values, 300 * np.arange(120).reshape(3, 4, 5, 2)[..., 1])
    assert images.header == {"optics.pixel_size": "0.13um", "z_step": "0.3um"}


def test_an_ics_header_gives_the_chosen_channels_wavelength_and_needs_its_pixels():
    sensor = ["sensor s_params LambdaEm 450.000000 520.000000", "sensor s_params NumAperture 1.400000"]
    path = Path("a.ics")
    write_ics(path, HYPER[0], "ch z y x", version=1, lines=sensor)
    path.write_bytes(path.read_bytes().replace(b"\n", b"\r\n"))
    assert read(path, channel="1").header == {"optics.na": "1.4", "optics.wavelength": "520nm"}
    Path("a.ids").unlink()
    with pytest.raises(InputError, match=r"belong in a\.ids, but that file is not beside it"):
        read(path)
