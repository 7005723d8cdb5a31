"""Tests of files whose stored numbers must be decoded, and of what headers say about pixels and planes.

*Packed* values are integers that stand for stored × scale + offset. A *fill* value marks a missing pixel, which is read
as NaN. Of what `read` returns, `header` holds the arguments that the file suggests, `notes` are remarks for the user,
and `doubts` are those that count against trusting the result.
"""

import re
import shlex
import shutil
from pathlib import Path

import h5netcdf.legacyapi
import h5py
import numcodecs
import numpy as np
import pytest
import tifffile
import xarray as xr
import zarr
from astropy.io import fits
from PIL import Image, ImageOps
from scipy import io
from studies import ROOT

from drapsweep.pipeline import InputError
from drapsweep.pipeline.commands import Box, Recording
from drapsweep.pipeline.readers import read_images

STACK = np.random.default_rng(0).integers(0, 4000, (6, 21, 30)).astype(np.uint16)
HOLES = np.random.default_rng(1).random(STACK.shape) < 0.05  # the pixels that are to count as missing
STACK_WITH_NANS = np.where(HOLES, np.nan, STACK)
PART = {"planes": slice(1, None, 2), "crop": Box(range(2, 15), range(5, 19))}
IN_PART = np.s_[1::2, 2:15, 5:19]  # the same selection as PART, as an index


def read(name, **keys):
    return read_images(Path(name), Recording(**keys))


def assert_reads_as(name, expected, **keys):
    """Assert that the file gives the expected stack, both whole and with only some planes and pixels selected."""
    np.testing.assert_allclose(read(name, **keys).values, expected, rtol=1e-6)
    np.testing.assert_allclose(read(name, **keys, **PART).values, expected[IN_PART], rtol=1e-6)


SAVERS = {
    "netcdf4": lambda dataset, encoding: dataset.to_netcdf("a", engine="h5netcdf", encoding=encoding),
    "netcdf3": lambda dataset, encoding: dataset.to_netcdf("a", engine="scipy", encoding=encoding),
    "zarr2": lambda dataset, encoding: dataset.to_zarr("a", zarr_format=2, encoding=encoding, consolidated=False),
    "zarr3": lambda dataset, encoding: dataset.to_zarr("a", zarr_format=3, encoding=encoding, consolidated=False),
}


@pytest.mark.parametrize("saver", SAVERS)
@pytest.mark.parametrize(
    "encoding",
    [
        {"_FillValue": -9999.0},
        {"_FillValue": None, "missing_value": -1.0},
        {"dtype": "i2", "scale_factor": 0.25, "add_offset": 2000.0, "_FillValue": -32768},
    ],
    ids=["fill", "missing", "packed"],
)
def test_what_xarray_encoded_is_decoded(saver, encoding):
    coordinates = {"z": ("z", 900.0 - 300 * np.arange(6), {"units": "nm"})}
    dataset = xr.Dataset({"counts": (("y", "x", "z"), np.moveaxis(STACK_WITH_NANS, 0, -1))}, coordinates)
    SAVERS[saver](dataset, {"counts": encoding})
    assert_reads_as("a", STACK_WITH_NANS)
    assert read("a").header == {"z_step": "-0.3um"}


def write_netcdf(version, stored, attributes):
    with h5netcdf.legacyapi.Dataset("a.nc", "w") if version == 4 else io.netcdf_file("a.nc", "w") as file:
        for name, length in zip("zyx", stored.shape, strict=True):
            file.createDimension(name, length)
        variable = file.createVariable("counts", stored.dtype, tuple("zyx"))
        variable[:] = stored
        for name, value in attributes.items():
            setattr(variable, name, value)


def with_holes(value, values=STACK, dtype="i2"):
    """Return the stack with `value` in the pixels that are to count as missing."""
    return np.where(HOLES, value, values.astype(float)).astype(dtype)


@pytest.mark.parametrize("version", [3, 4])
@pytest.mark.parametrize(
    ("stored", "attributes", "expected"),
    [
        (with_holes(5000), {"valid_range": np.int16([0, 4095])}, STACK_WITH_NANS),
        (with_holes(-5), {"valid_min": np.int16(0)}, STACK_WITH_NANS),
        # An integer limit applies to the stored values, and a float limit to the unpacked ones: 8190 = 2 × 4095.
        (with_holes(5000), {"valid_max": np.int16(4095), "scale_factor": 2.0}, 2 * STACK_WITH_NANS),
        (with_holes(5000), {"valid_max": 8190.0, "scale_factor": 2.0}, 2 * STACK_WITH_NANS),
        # 16 × STACK overflows int16, so it is right only if read as unsigned. Then −1 is 65535, and −2 is 65534.
        ((16 * STACK).view("i2"), {"_Unsigned": "true"}, 16.0 * STACK),
        (
            with_holes(-1, (16 * STACK).view("i2")),
            {"_Unsigned": "true", "missing_value": np.int16(-1)},
            16 * STACK_WITH_NANS,
        ),
        (
            with_holes(-1, (16 * STACK).view("i2")),
            {"_Unsigned": "true", "valid_range": np.int16([0, -2])},
            16 * STACK_WITH_NANS,
        ),
    ],
    ids=["range", "least", "packed-limit", "unpacked-limit", "unsigned", "unsigned-missing", "unsigned-range"],
)
def test_netcdf_valid_ranges_and_unsigned_values_are_decoded(version, stored, attributes, expected):
    write_netcdf(version, stored, attributes)
    assert_reads_as("a.nc", expected)


def test_the_default_fill_value_of_netcdf_is_missing():
    write_netcdf(3, with_holes(9.969209968386869e36, dtype="f4"), {})  # netCDF's default fill value for floats
    assert_reads_as("a.nc", STACK_WITH_NANS)


@pytest.mark.parametrize(("scale", "zero", "blank"), [(1, 0, -1), (0.5, 100, -32768), (1, 32768, 32767), (2, 7, 0)])
def test_the_blank_value_of_fits_is_missing(scale, zero, blank):
    stored = with_holes(blank, STACK + 1)  # + 1 keeps real values apart from a BLANK of 0
    unit = fits.PrimaryHDU(stored)
    unit.header.update(BSCALE=scale, BZERO=zero, BLANK=blank)
    unit.writeto("a.fits")
    assert_reads_as("a.fits", (STACK_WITH_NANS + 1) * scale + zero)


def orientation_tag(orientation):
    return [(274, "H", 1, orientation, False)]  # 274 is TIFF's Orientation tag


@pytest.mark.parametrize("options", [{}, {"metadata": None}, {"imagej": True}, {"ome": True}], ids=str)
@pytest.mark.parametrize("orientation", range(1, 9))
def test_tiff_orientations_are_applied_as_in_pillow(orientation, options):
    tifffile.imwrite("a.tif", STACK, extratags=orientation_tag(orientation), **options)
    shown = []
    for plane in STACK:
        image = Image.fromarray(plane)
        image.getexif()[274] = orientation
        shown.append(np.asarray(ImageOps.exif_transpose(image)))
    assert_reads_as("a.tif", np.array(shown))


def test_tiff_pages_may_differ_in_orientation_only_as_separate_series():
    """With tifffile's own metadata each page is a series, and without it all pages form one.

    Orientation 4 flips the rows.
    """
    for name, metadata in {"own.tif": {}, "plain.tif": None}.items():
        with tifffile.TiffWriter(name) as file:
            for number, plane in enumerate(STACK):
                stored, orientation = (plane[::-1], 4) if number % 2 else (plane, 1)
                file.write(stored, extratags=orientation_tag(orientation), metadata=metadata)
    assert_reads_as("own.tif", STACK)
    with pytest.raises(InputError, match="differ in their Orientation"):
        read("plain.tif")


@pytest.mark.parametrize(
    ("stored", "options", "expected"),
    [
        (65535 - STACK, {}, STACK),
        (4095 - STACK, {"bitspersample": 12}, STACK),
        (5000 - STACK.astype("f4"), {}, STACK - STACK.min()),  # floats have no full scale, so the maximum is black
        (~HOLES, {"software": "scanner"}, HOLES),
        (HOLES, {}, HOLES),  # as tifffile writes every mask
        (STACK, {"imagej": True}, STACK),  # an inverting lookup table
    ],
    ids=["16", "12", "float", "bilevel", "mask", "imagej"],
)
def test_tiff_with_white_at_zero_is_read_as_brightness(stored, options, expected):
    if options.get("bitspersample"):
        tifffile.imwrite("a.tif", stored, photometric="miniswhite", compression="jpeg2000", **options)
    else:
        tifffile.imwrite("a.tif", stored, photometric="miniswhite", **options)
    assert_reads_as("a.tif", expected)


def test_a_tiff_palette_is_applied_only_if_it_is_grey():
    counts = STACK.astype(np.uint8)
    greys = np.random.default_rng(0).permutation(256).astype(np.uint16)
    # The palette is a shuffle of the greys, and the pixels index it. 257 scales 8 bits to the palette's 16.
    tifffile.imwrite("grey.tif", np.argsort(greys).astype(np.uint8)[counts], colormap=np.tile(257 * greys, (3, 1)))
    assert_reads_as("grey.tif", counts)
    tifffile.imwrite("green.tif", counts, colormap=np.outer([0, 257, 0], range(256)).astype(np.uint16))
    assert_reads_as("green.tif", counts)
    assert "false colour" in read("green.tif").notes[0]


def test_the_no_data_value_of_tiff_is_missing():
    # Tag 42113 is GDAL_NODATA.
    tifffile.imwrite("a.tif", with_holes(-9999), extratags=[(42113, "s", 0, "-9999", True)])
    assert_reads_as("a.tif", STACK_WITH_NANS)


@pytest.mark.parametrize(
    ("named", "na"),
    [
        ('<InstrumentRef ID="Instrument:0"/><ObjectiveSettings ID="Objective:1"/>', "1.4"),
        ('<InstrumentRef ID="Instrument:1"/>', "0.8"),
        ('<InstrumentRef ID="Instrument:0"/>', None),  # that instrument has two objectives
        ("", None),
    ],
)
def test_ome_offers_only_the_objective_of_the_image(named, na):
    tifffile.imwrite("a.ome.tif", STACK, metadata={"axes": "ZYX"})
    instruments = (
        '<Instrument ID="Instrument:0"><Objective ID="Objective:0" LensNA="0.3"/>'
        '<Objective ID="Objective:1" LensNA="1.4"/></Instrument>'
        '<Instrument ID="Instrument:1"><Objective ID="Objective:2" LensNA="0.8"/></Instrument>'
    )
    text = tifffile.tiffcomment("a.ome.tif")
    tifffile.tiffcomment(
        "a.ome.tif", text.replace("<Image", instruments + "<Image").replace("<Pixels", named + "<Pixels")
    )
    assert read("a.ome.tif").header.get("optics.na") == na


def test_imagej_has_a_unit_for_each_axis():
    metadata = {"axes": "ZYX", "unit": "nm", "yunit": "mm", "zunit": "\\u00B5m", "spacing": 0.3}
    # A pixel is 130 nm wide and 130e-6 mm high, so it is square. ImageJ writes µ as an escape.
    tifffile.imwrite("a.tif", STACK, imagej=True, resolution=(1 / 130, 1 / 130e-6), metadata=metadata)
    images = read("a.tif")
    assert images.header == {"optics.pixel_size": "0.13um", "z_step": "0.3um"}
    assert not images.doubts


def write_ome_zarr(group, version, values=STACK, height=0.13):
    """Write an OME-Zarr image at two resolutions. It has two channels, and the second holds the values."""
    hyperstack = np.stack([0 * values, values])[None]
    group.create_array("full", data=hyperstack, chunks=(1, 1, 2, 16, 16))
    group.create_array("half", data=hyperstack[..., ::2, ::2])
    axes = [{"name": "t", "type": "time"}, {"name": "stain", "type": "channel"}]
    axes += [{"name": "z", "type": "space", "unit": "nanometer"}]
    axes += [{"name": name, "type": "space", "unit": "micrometer"} for name in "yx"]
    levels = [
        {"path": name, "coordinateTransformations": [{"type": "scale", "scale": [1, 1, 150, n * height, n * 0.13]}]}
        for name, n in (("full", 1), ("half", 2))
    ]
    common = [{"type": "scale", "scale": [1, 1, 2, 1, 1]}]  # doubles the z step of 150 nm to 0.3 µm
    ome = {
        "multiscales": [{"axes": axes, "datasets": levels, "coordinateTransformations": common}],
        "omero": {"channels": [{"label": "DAPI"}, {"label": "GFP"}]},
    }
    group.attrs.update({"ome": ome | {"version": "0.5"}} if version == 3 else ome)


def write_hdf5_with_sizes(name):
    with h5py.File(name, "w") as file:
        file.create_dataset("frames", data=STACK).attrs["element_size_um"] = [0.3, 0.15, 0.13]


NON_SQUARE_WRITERS = {
    "imagej.tif": lambda name: tifffile.imwrite(
        name, STACK, imagej=True, resolution=(1 / 0.13, 1 / 0.15), metadata={"unit": "um"}
    ),
    # unit 3 is the centimetre
    "plain.tif": lambda name: tifffile.imwrite(name, STACK, resolution=(1e4 / 0.13, 1e4 / 0.15), resolutionunit=3),
    "a.ome.tif": lambda name: tifffile.imwrite(
        name, STACK, metadata={"axes": "ZYX", "PhysicalSizeX": 0.13, "PhysicalSizeY": 150, "PhysicalSizeYUnit": "nm"}
    ),
    "a.h5": write_hdf5_with_sizes,
    "a.fits": lambda name: fits.writeto(
        name, STACK, fits.Header({"CDELT1": 0.13, "CUNIT1": "um", "CDELT2": 150, "CUNIT2": "nm"})
    ),
    "a.nc": lambda name: xr.DataArray(
        STACK,
        {"y": ("y", 0.15 * np.arange(21), {"units": "um"}), "x": ("x", 0.13 * np.arange(30), {"units": "um"})},
        ("z", "y", "x"),
    ).to_netcdf(name, engine="h5netcdf"),
    "a.zarr": lambda name: write_ome_zarr(zarr.open_group(name), 3, height=0.15),
}


@pytest.mark.parametrize("name", NON_SQUARE_WRITERS)
def test_pixels_that_are_not_square_are_named(name):
    NON_SQUARE_WRITERS[name](name)
    images = read(name, channel="1" if name == "a.zarr" else None)
    assert "not square, but 0.13 by 0.15 µm" in images.doubts[0]
    assert images.doubts[0] in images.notes


def write_ome_with_positions(positions, unit="µm"):
    """Write a.ome.tif with a z position for each plane."""
    planes = {"PositionZ": positions} | ({"PositionZUnit": [unit] * len(positions)} if unit else {})
    tifffile.imwrite("a.ome.tif", STACK, metadata={"axes": "ZYX", "PhysicalSizeZ": 0.3, "Plane": planes})


@pytest.mark.parametrize("unit", ["µm", ""])
def test_descending_ome_positions_suggest_a_negative_step(unit):
    write_ome_with_positions([50 - 0.3 * number for number in range(6)], unit)
    assert read("a.ome.tif").header == {"z_step": "-0.3um"}
    assert "negate z_step" in read("a.ome.tif", z_step=0.3).notes[0]
    assert "negate each z" in read("a.ome.tif", z=tuple(range(6))).notes[0]
    assert not read("a.ome.tif", z_step=-0.3).notes


def test_uneven_ome_positions_suggest_a_list_of_positions():
    write_ome_with_positions([-1000, 0, 500, 1000, 1500, 3000], "nm")
    assert read("a.ome.tif").header == {"z": "[0,1,1.5,2,2.5,4]"}  # in µm from the first plane
    assert "'z=[0,1,1.5,2,2.5,4]' in place of z_step" in read("a.ome.tif", z_step=0.3).notes[0]


def test_ics_without_a_sign_is_signed():
    header = "\t\nics_version\t2.0\nlayout\torder\tbits\tx\ty\tz\nlayout\tsizes\t16\t30\t21\t6\n"
    header += "representation\tformat\tinteger\nrepresentation\tbyte_order\t1\t2\nend\t\n"
    values = STACK.astype("<i2") - 100
    Path("a.ics").write_bytes(header.encode() + values.tobytes())
    assert_reads_as("a.ics", values)
    # A real file, written by DIPlib, raises no doubt.
    assert not read(ROOT / "tests/support/ics/diplib.ics", channel="1").doubts


@pytest.mark.parametrize("size", [1024, 65536])
def test_hdf5_is_recognised_after_a_user_block(size):
    with h5py.File("a.h5", "w", userblock_size=size) as file:
        file["frames"] = STACK
    with Path("a.h5").open("r+b") as file:
        file.write(b"SIMPLE notes on the experiment")  # SIMPLE is also how a FITS file starts
    assert_reads_as("a.h5", STACK)


def write_linked_files(kind):
    """Write data/master.h5, which refers to planes in data/part.h5 by the given kind of link."""
    Path("data").mkdir()
    with h5py.File("data/master.h5", "w") as master, h5py.File("data/part.h5", "w") as part:
        part["entry/frames"] = STACK
        part["entry/back"] = h5py.ExternalLink("master.h5", "/")  # a cycle, which must not be followed forever
        if kind == "dataset":
            master["frames"] = h5py.ExternalLink("part.h5", "/entry/frames")
            master["again"] = h5py.ExternalLink("part.h5", "/entry/frames")  # a second link to the same array
        elif kind == "group":
            master["scan"] = h5py.ExternalLink("part.h5", "/entry")
        elif kind == "planes":
            # The names run from plane_7 to plane_12, so alphabetical order would be wrong. The last one is linked.
            for number, plane in enumerate(STACK):
                holder = part if number == 5 else master
                holder[f"plane_{number + 7}"] = plane
            master["plane_12"] = h5py.ExternalLink("part.h5", "/plane_12")
        else:
            layout = h5py.VirtualLayout(STACK.shape, STACK.dtype)
            layout[...] = h5py.VirtualSource("part.h5", "entry/frames", STACK.shape)
            master.create_virtual_dataset("frames", layout)


@pytest.mark.parametrize("kind", ["dataset", "group", "planes", "virtual"])
def test_hdf5_links_are_followed_and_a_missing_file_is_named(kind):
    write_linked_files(kind)
    assert_reads_as("data/master.h5", STACK)
    Path("data/part.h5").rename("elsewhere.h5")
    with pytest.raises(InputError, match=r"Put part\.h5 beside master\.h5"):
        read("data/master.h5")


def test_the_gaps_of_a_virtual_dataset_are_missing():
    with h5py.File("a.h5", "w") as file:
        source = h5py.VirtualSource(file.create_dataset("raw", data=STACK))
        layout = h5py.VirtualLayout(STACK.shape, STACK.dtype)
        layout[:, :8] = source[:, :8]
        layout[:, 10:] = source[:, 10:]
        file.create_virtual_dataset("frames", layout)
    expected = STACK.astype(float)
    expected[:, 8:10] = np.nan
    assert_reads_as("a.h5", expected, array="frames")


@pytest.mark.parametrize("version", [2, 3])
def test_ome_zarr_is_read_at_full_resolution_with_its_scales(version):
    group = zarr.open_group("a.ome.zarr", zarr_format=version)
    write_ome_zarr(group, version)
    group.create_group("labels").create_array("cells", data=STACK)  # a segmentation, which is not an image
    shutil.make_archive("a", "zip", "a.ome.zarr")
    for name in ("a.ome.zarr", "a.zip"):
        assert_reads_as(name, STACK, channel="GFP")
        assert read(name, channel="GFP").header == {"optics.pixel_size": "0.13um", "z_step": "0.3um"}


def test_one_of_several_ome_zarr_images_can_be_selected():
    plate = zarr.open_group("a.zarr", zarr_format=2)
    for number in (1, 2):
        write_ome_zarr(plate.create_group(f"A/{number}/0"), 2, STACK * number)
    with pytest.raises(InputError, match="array=A/1/0"):
        read("a.zarr")
    assert_reads_as("a.zarr", STACK * 2, array="A/2/0", channel="1")
    assert_reads_as("a.zarr/A/1/0/full", STACK, channel="1")


def test_no_pickle_is_loaded_from_zarr():
    # decoding a pickle could run any code
    zarr.create_array("a.zarr", data=STACK, zarr_format=2, compressors=numcodecs.Pickle())
    with pytest.raises(InputError, match="pickle"):
        read("a.zarr")


def encode_pgm(plane, white, *, text):
    """Return a plane as the bytes of a PGM file, in its text or its binary form. `white` is the largest value."""
    header = f"P{2 if text else 5}\n# a comment\n{plane.shape[1]} {plane.shape[0]}\n{white}\n".encode()
    if text:
        return header + "".join(" ".join(map(str, row)) + " # Plane\r\n" for row in plane).encode()
    return header + plane.astype("u1" if white < 256 else ">u2").tobytes()


@pytest.mark.parametrize("text", [False, True])
@pytest.mark.parametrize("white", [255, 4095, 65535])
def test_pgm_keeps_its_counts(white, text):
    values = STACK.astype(int) % (white + 1)
    Path("planes").mkdir()
    for number, plane in enumerate(values):
        Path(f"planes/z{number}.pgm").write_bytes(encode_pgm(plane, white, text=text))
    content = b"".join(encode_pgm(plane, white, text=text) for plane in values)
    Path("a.pgm").write_bytes(content)
    assert_reads_as("planes", values)
    assert_reads_as("a.pgm", values)
    Path("a.pgm").write_bytes(content[:-50])
    with pytest.raises(InputError, match="truncated"):
        read("a.pgm")


def test_pgm_files_from_pillow_are_read():
    Path("planes").mkdir()
    for number, plane in enumerate(STACK):
        Image.fromarray(plane).save(f"planes/z{number}.pgm")
    assert_reads_as("planes", STACK)


@pytest.mark.parametrize(
    "argument",
    [
        *("centre=[32,32],[20,20]", "centre=[[32,32],[20,20]]", "centre=32,32", "centre=32", "centre=1,2,3"),
        *("z=[1,2],[3,4]", "z=range(3)", "defocus=interval(0,1)", "crop=[32,32],[20,20]", "planes=[1,2],[3,4]"),
    ],
)
def test_the_list_that_a_refusal_advises_is_accepted(argument, refusal):
    """Each argument is a malformed list. With the advised one, the command gets as far as asking for the optics."""
    np.save("a.npy", STACK[:, :1, :1] * np.ones((64, 64)))
    (advised,) = re.findall(r"'\w+=\[[^']*'", refusal(f"retrieve a.npy {argument}"))
    assert "needs optics.na" in refusal(f"retrieve a.npy {shlex.split(advised)[0]}")
