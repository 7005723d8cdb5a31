"""The order of a folder's planes. Each file's pixels hold its true place."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from drapsweep.pipeline import InputError
from drapsweep.pipeline.commands import Recording
from drapsweep.pipeline.config.parse.arguments import Setting
from drapsweep.pipeline.config.parse.overrides import assignments_of
from drapsweep.pipeline.measured.parsers import PARSERS
from drapsweep.pipeline.readers import read_images

FOLDER = Path("planes")


def write(names):
    FOLDER.mkdir(exist_ok=True)
    for place, name in enumerate(names):
        np.save(FOLDER / f"{name}.npy", np.full((8, 8), place))


def places(**keys):
    return read_images(FOLDER, Recording(**keys)).values[:, 0, 0].tolist()


def answers():
    """The order that each answer in the question gives, when it is typed as it stands."""
    with pytest.raises(InputError) as question:
        places()
    words = re.findall(r"'order=[^']*'|order=\S*%d\S*\.npy", str(question.value))
    texts = [shlex.split(word)[0].removeprefix("order=") for word in words]
    return [places(order=PARSERS["order"](*assignments_of(Setting("order", text)))) for text in texts]


def each(pattern, values):
    return [pattern.format(value) for value in values]


@pytest.mark.parametrize(
    "names",
    [
        each("plane {}", range(1, 13)),
        each("2024-05-01_z{}", range(-2, 3)),
        each("bead-3_z{}_100ms", range(-11, 3)),
        each("z{:+}", range(-2, 3)),
        each("z{:03}", range(-12, 3)),
        each("z_{}", range(-5, 0)),
        each("z-{}", range(-2, 3)),
        each("{}", range(-5, 0)),
        each("img-{:04}", range(1, 13)),
        each("img-{}", range(12)),
        each("img.{}", range(1, 13)),
        each("psf_{}nm", range(-600, 900, 300)),
        each("z{}", [-2e-6, -1.5e-6, -5e-7, 0.0, 1e-6]),
        each("img_channel000_position000_time000000000_z{:03}.ome", range(11)),
        ["z-0.5", "z0.25", "z0.5", "z1"],
        ["z-1,5", "z-0,25", "z0", "z0,25", "z0,5"],
        ["z−2", "z−1", "z0", "Z1"],
        ["m2", "m1", "0", "p1", "p2"],
        ["scan_m1p5", "scan_m0p25", "scan_0", "scan_p0p5"],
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
def test_names_that_leave_no_doubt(names):
    write(names)
    assert places() == list(range(len(names)))
    assert ", ".join(each("{}.npy", names)) in read_images(FOLDER).notes[0]


@pytest.mark.parametrize(
    "names",
    [
        each("z{}", range(-5, 0)),
        each("z-{}", range(4, -1, -1)),
        each("img-{}", range(12, 0, -1)),
        each("2024-05-01 (bead 2) z{}um", [-1.5, -1, -0.5]),
        each("zm{}", [3, 2, 1]),
    ],
    ids=lambda names: names[0],
)
def test_what_may_be_a_sign_is_asked_for(names):
    write(names)
    signed = list(range(len(names)))
    assert answers() == [signed, signed[::-1]]


def test_a_counter_and_a_position_that_disagree_are_asked_for():
    write(["img1_z1", "img2_z0", "img3_z-1"])
    assert answers() == [[0, 1, 2], [2, 1, 0]]


def test_words_are_not_put_in_the_alphabets_order_unasked():
    write(["intra", "focus", "extra"])
    assert answers() == [[2, 1, 0], [2, 1, 0]]
    assert places(order=("intra", "focus.npy", "extra")) == [0, 1, 2]


@pytest.mark.parametrize(
    ("pattern", "channels", "name"),
    [("img_c{0}_z{1:02}", [0, 1], "c1"), ("z{1}_ch{0}", [1, 2], "ch2"), ("img_{0}_{1}", ["DAPI", "GFP"], "gfp")],
)
def test_channels_in_the_names(pattern, channels, name):
    write([pattern.format(channel, z) for channel in channels for z in (-1, 0, 1)])
    with pytest.raises(InputError, match="2 channels"):
        places()
    assert places(channel="1") == [3, 4, 5]
    assert places(channel=name, planes=(0, 2)) == [3, 5]


def test_times_in_the_names():
    write([f"t{time}_c{channel}_z{z}" for time in (9, 10) for channel in (0, 1) for z in (0, 1)])
    assert places(time=1, channel="0") == [4, 5]


def test_two_numbers_without_labels_are_asked_for():
    write([f"a_{one}_{other}" for one in (1, 2) for other in (1, 2, 3)])
    assert answers() == [[0, 3], [0, 1, 2]]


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
def test_names_that_cannot_be_one_stack(names, message):
    write(names)
    with pytest.raises(InputError, match=message):
        places()


def test_strays_are_left_out_and_named():
    write(["z0", "z1", "z2", "dark", "MAX_z0"])
    for name in ("._z0.npy", "Thumbs.db", "metadata.txt"):
        (FOLDER / name).write_text("no image")
    assert places() == [0, 1, 2]
    assert "Not taken as planes: MAX_z0.npy and dark.npy" in read_images(FOLDER).notes[1]


def test_tinted_pngs_are_read_as_their_brightness():
    FOLDER.mkdir()
    for z in (1, 2):
        Image.new("RGB", (8, 8), (0, 100 * z, 0)).save(FOLDER / f"z{z}.png")
    assert places() == [59, 117]
    assert places(channel="green") == [100, 200]
