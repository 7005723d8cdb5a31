"""Tests of the order in which a folder's files are read as planes.

Every pixel of a file holds that file's true index, so the values that are read show the order.
"""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from drapsweep.pipeline import InputError
from drapsweep.pipeline.commands import Recording
from drapsweep.pipeline.config.parse.arguments import Setting
from drapsweep.pipeline.config.parse.overrides import parse_setting
from drapsweep.pipeline.measured.parsers import PARSERS
from drapsweep.pipeline.readers import read_images

FOLDER = Path("planes")


def write_planes(names):
    """Write one plane for each name, filled with the name's index."""
    FOLDER.mkdir(exist_ok=True)
    for index, name in enumerate(names):
        np.save(FOLDER / f"{name}.npy", np.full((8, 8), index))


def read_order(**keys):
    """Read the folder, and return the true index of each plane in the order in which it was read."""
    return read_images(FOLDER, Recording(**keys)).values[:, 0, 0].tolist()


def suggested_orders():
    """Expect an error that suggests `order=` arguments, and return the order that each gives if typed as shown."""
    with pytest.raises(InputError) as refusal:
        read_order()
    arguments = re.findall(r"'order=[^']*'|order=\S*%d\S*\.npy", str(refusal.value))
    texts = [shlex.split(argument)[0].removeprefix("order=") for argument in arguments]
    return [read_order(order=PARSERS["order"](*parse_setting(Setting("order", text)))) for text in texts]


def format_each(pattern, values):
    return [pattern.format(value) for value in values]


@pytest.mark.parametrize(
    "names",
    [
        format_each("plane {}", range(1, 13)),
        format_each("2024-05-01_z{}", range(-2, 3)),
        format_each("bead-3_z{}_100ms", range(-11, 3)),
        format_each("z{:+}", range(-2, 3)),
        format_each("z{:03}", range(-12, 3)),
        format_each("z_{}", range(-5, 0)),
        format_each("z-{}", range(-2, 3)),
        format_each("{}", range(-5, 0)),
        format_each("img-{:04}", range(1, 13)),
        format_each("img-{}", range(12)),
        format_each("img.{}", range(1, 13)),
        format_each("psf_{}nm", range(-600, 900, 300)),
        format_each("z{}", [-2e-6, -1.5e-6, -5e-7, 0.0, 1e-6]),
        format_each("img_channel000_position000_time000000000_z{:03}.ome", range(11)),
        ["z-0.5", "z0.25", "z0.5", "z1"],
        ["z-1,5", "z-0,25", "z0", "z0,25", "z0,5"],
        ["z−2", "z−1", "z0", "Z1"],
        ["m2", "m1", "0", "p1", "p2"],  # m is minus, and p is plus
        ["scan_m1p5", "scan_m0p25", "scan_0", "scan_p0p5"],  # between digits, p is the decimal point
        ["psf_minus_2", "psf_minus_1", "psf_0", "psf_plus_1"],
        ["z-1um", "z-500nm", "z0", "z500nm", "z1µm"],
        ["img9_z-1", "img10_z0", "img11_z1"],
        ["a_2024-05-01_23-59-58", "a_2024-05-01_23-59-59", "a_2024-05-02_00-00-03"],
        ["20240501_125958", "20240501_125959", "20240501_130004"],
        ["1_inside", "2_focus", "3_beyond"],
        ["psf_a", "psf_b", "psf_c"],
    ],
    ids=lambda names: names[0],
)
def test_unambiguous_names_give_the_order(names):
    write_planes(names)
    assert read_order() == list(range(len(names)))
    assert ", ".join(format_each("{}.npy", names)) in read_images(FOLDER).notes[0]


@pytest.mark.parametrize(
    "names",
    [
        format_each("z{}", range(-5, 0)),
        format_each("z-{}", range(4, -1, -1)),
        format_each("img-{}", range(12, 0, -1)),
        format_each("2024-05-01 (bead 2) z{}um", [-1.5, -1, -0.5]),
        format_each("zm{}", [3, 2, 1]),
    ],
    ids=lambda names: names[0],
)
def test_both_orders_are_suggested_if_a_character_may_be_a_sign(names):
    """Every name has a "-" or an "m" before its number. That may be a minus sign, or only part of the name."""
    write_planes(names)
    signed = list(range(len(names)))
    assert suggested_orders() == [signed, signed[::-1]]


def test_both_orders_are_suggested_if_a_counter_and_a_position_disagree():
    write_planes(["img1_z1", "img2_z0", "img3_z-1"])
    assert suggested_orders() == [[0, 1, 2], [2, 1, 0]]


def test_names_without_numbers_need_an_explicit_order():
    write_planes(["intra", "focus", "extra"])
    assert suggested_orders() == [[2, 1, 0], [2, 1, 0]]  # the example list and order=* are both alphabetical
    assert read_order(order=("intra", "focus.npy", "extra")) == [0, 1, 2]


@pytest.mark.parametrize(
    ("pattern", "channels", "name"),
    [("img_c{0}_z{1:02}", [0, 1], "c1"), ("z{1}_ch{0}", [1, 2], "ch2"), ("img_{0}_{1}", ["DAPI", "GFP"], "gfp")],
)
def test_channels_are_read_from_the_file_names(pattern, channels, name):
    write_planes([pattern.format(channel, z) for channel in channels for z in (-1, 0, 1)])
    with pytest.raises(InputError, match="2 channels"):
        read_order()
    # Files 3 to 5 are the second channel, which is chosen by its index from 0 or by its name.
    assert read_order(channel="1") == [3, 4, 5]
    assert read_order(channel=name, planes=(0, 2)) == [3, 5]


def test_times_are_read_from_the_file_names():
    write_planes([f"t{time}_c{channel}_z{z}" for time in (9, 10) for channel in (0, 1) for z in (0, 1)])
    assert read_order(time=1, channel="0") == [4, 5]  # time=1 is the second time, t10


def test_each_of_two_unlabelled_numbers_is_suggested_as_the_order():
    write_planes([f"a_{one}_{other}" for one in (1, 2) for other in (1, 2, 3)])
    assert suggested_orders() == [[0, 3], [0, 1, 2]]  # a_%d_1 and a_1_%d


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (["z1", "z01", "z2"], "same number, 1"),
        (["z-0", "z0", "z1"], "same number, "),
        (["c0_z0", "c0_z1", "c1_z0"], "same planes"),
        (["z0", "z1", "z2", "dark1", "dark2"], "several series.*order=z%d.npy"),
        (["z0"], "only one"),
    ],
)
def test_names_that_cannot_be_one_stack_are_refused(names, message):
    write_planes(names)
    with pytest.raises(InputError, match=message):
        read_order()


def test_unrelated_files_are_left_out_and_named():
    write_planes(["z0", "z1", "z2", "dark", "MAX_z0"])
    for name in ("._z0.npy", "Thumbs.db", "metadata.txt"):
        (FOLDER / name).write_text("no image")
    assert read_order() == [0, 1, 2]
    assert "These files are not used as planes: MAX_z0.npy and dark.npy" in read_images(FOLDER).notes[1]


def test_tinted_pngs_are_read_as_their_brightness():
    FOLDER.mkdir()
    for z in (1, 2):
        Image.new("RGB", (8, 8), (0, 100 * z, 0)).save(FOLDER / f"z{z}.png")
    assert read_order() == [59, 117]  # green weighs 0.587 in the brightness
    assert read_order(channel="green") == [100, 200]
