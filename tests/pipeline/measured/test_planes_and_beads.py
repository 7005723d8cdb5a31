"""Which planes, pixels and bead `retrieve` takes. The images are prysm's."""

import functools
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import tifffile
import xarray as xr

from benchmarks.rigs import Rig
from drapsweep.pipeline import InputError, retrieve_file
from drapsweep.pipeline.commands import Recording
from drapsweep.pipeline.measured.calibrate import calibrate
from drapsweep.pipeline.measured.frames import read_frames
from drapsweep.pipeline.measured.request import load_request

RIG = Rig(coefficients={5: 0.3, 6: -0.1, 8: 0.25, 9: -0.2}, side=64, samples=64, oversampling=1)
OPTICS = ["optics.na=0.5", "optics.wavelength=0.55", "optics.pixel_size=0.2"]
STEP = "z_step=1.5"
LONE = (130, 140)
# y, x, photons at the peak, and depth
FIELD = [
    (*LONE, 2000, 0.7),
    (50, 60, 30000, 0),  # saturated
    (200, 50, 3500, 0),  # a pair
    (207, 60, 3000, 0),
    (60, 200, 2000, 0),  # two that touch
    (63, 202, 2000, 0),
    (252, 130, 3800, 0),  # at the edge
    (200, 215, 3500, 4.5),  # in focus only in the last plane
]


@functools.cache
def spot(depth):
    return replace(RIG, z=tuple(np.subtract(RIG.z, depth))).clean()


def save(beads, side=256):
    light = np.zeros((len(RIG.z), side + RIG.side, side + RIG.side))
    for y, x, peak, depth in beads:
        light[:, y : y + RIG.side, x : x + RIG.side] += peak / spot(0).max() * spot(depth)
    rng = np.random.default_rng(0)
    margin = RIG.side // 2
    counts = rng.poisson(light[:, margin:-margin, margin:-margin]) + rng.normal(100, 2, (len(RIG.z), side, side))
    counts[:, rng.integers(side, size=side // 16), rng.integers(side, size=side // 16)] = 4000
    counts = np.minimum(counts, 4095).astype(np.uint16)
    np.save("a.npy", counts)
    return counts


def taken(*words, name="a.npy"):
    request = load_request([name, *OPTICS, *words])
    return calibrate(request, read_frames(request))


def said(stack):
    return "\n".join(stack.notes)


@pytest.fixture
def one_bead():
    return save([(40, 50, 2000, 0)], 96)


@pytest.mark.parametrize(
    "planes", ["[2,3,4]", "2,3,4", "range(2,5)", "2:5", "[2:5]", "2-4", "[4, 2, 3]", "'range(2,5)'"]
)
def test_the_forms_of_planes(one_bead, planes):
    frames = read_frames(load_request(["a.npy", *OPTICS, STEP, f"planes={planes}"]))
    np.testing.assert_array_equal(frames.values, one_bead[2:5])


@pytest.mark.parametrize(
    "words",
    [
        [STEP],
        [STEP, "focus=3"],
        ["z=[10,11.5,13,14.5,16,17.5,19]"],
        ["z=[-4.5,-3,-1.5,0,1.5,3,4.5]"],
        ["z=[4.5,-4.5,0,-1.5]"],
    ],
    ids=str,
)
def test_uneven_planes_keep_their_places(one_bead, words):
    stack = taken("planes=[6,0,3,2]", *words)
    assert stack.positions.tolist() == [-4.5, -1.5, 0, 4.5]
    assert stack.numbers.tolist() == [0, 2, 3, 6]


def test_the_focus_may_be_a_plane_that_is_left_out(one_bead):
    assert taken(STEP, "planes=4:", "focus=3").positions.tolist() == [1.5, 3, 4.5]


@pytest.mark.parametrize(
    ("crop", "box"),
    [
        ("48", "[16:64,26:74]"),
        ("[40,60]", "[20:60,20:80]"),
        ("90", "[0:85,5:95]"),
        ("[10:70,20:90]", "[10:70,20:90]"),
        ("10:70,20:90", "[10:70,20:90]"),
        ("[[10,70],[20,90]]", "[10:70,20:90]"),
    ],
)
def test_a_crop_keeps_the_files_own_pixels(one_bead, crop, box):
    stack = taken(STEP, f"crop={crop}", "centre=[40,50]")
    assert f"crop={box}" in said(stack)
    assert stack.images[3, 128, 128] == one_bead[3, 40, 50]
    assert taken(STEP, f"crop={crop}").centre == taken(STEP).centre


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("planes=3", "two or more"),
        ("planes=[-1,0,1]", "counted from 0"),
        ("planes=[1,1,2]", "more than once"),
        ("planes=range(1,8)", "give 0 to 6"),
        ("planes=5:2", "leaves 0"),
        ("crop=4", "at least 8"),
        ("crop=[0:50,60:200]", r"within \[0:96,0:96\]"),
        ("crop=[0:30,0:30] centre=[40,50]", "file's own pixels"),
        ("channel=1", "Choose from: 0"),
        ("time=1", "only one"),
        ("order=z%d", "folder"),
    ],
)
def test_a_choice_that_cannot_be_met(one_bead, words, message):
    with pytest.raises(InputError, match=message):
        taken(STEP, *words.split())


def test_each_choice_has_its_own_default_folder_and_none_moves_the_old_one():
    choices = ["channel=0", "channel=1", "time=1", "planes=1:5", "crop=32", "order=z%d", "array=a"]
    assert len({load_request(["a.npy", word]).output for word in choices}) == len(choices)
    assert repr(Recording()) == (
        "Recording(z_step=None, z=None, defocus=None, array=None, plane_axis=None, centre=None, focus=None, "
        "background=None, saturation=None, hot_pixels=True, whole_frame=False)"
    )


def test_a_gap_in_a_folders_numbers_is_asked_for(one_bead):
    Path("planes").mkdir()
    for number in (0, 1, 3, 4):
        np.save(f"planes/img_{number}.npy", one_bead[number])
    with pytest.raises(InputError, match=r"from 1 to 3.*'z=\[0,1.5,4.5,6\]' if the planes lie as they are numbered"):
        taken(STEP, name="planes")
    assert taken("z=[0,1.5,4.5,6]", name="planes").positions.tolist() == [-4.5, -3, 0, 1.5]


def test_a_lone_unsaturated_bead_is_chosen():
    save(FIELD)
    stack = taken(STEP)
    assert stack.centre == pytest.approx(LONE, abs=1)
    assert "chosen as lone and unsaturated" in said(stack)


def test_a_fault_of_the_camera_is_no_bead():
    counts = save([(64, 64, 30000, 0)], 128)
    counts[:, 20:23, 100:103] = 2000
    counts[2, 100:103, 25:28] = 3000
    np.save("a.npy", counts)
    assert taken(STEP).centre == pytest.approx((64, 64), abs=1)


def test_a_wrong_unit_in_a_field_is_named():
    save(FIELD)
    with pytest.raises(InputError, match="add nm"):
        taken("z_step=1500")


def test_a_centre_in_a_field():
    save(FIELD)
    assert taken(STEP, "centre=[131,139]").centre == (131, 139)
    assert taken(STEP, "centre=[135,135]").centre == pytest.approx(LONE, abs=1)
    assert "not lone" in taken(STEP, "centre=[200,50]").field.doubts[0]
    with pytest.raises(InputError, match=r"did you mean 'centre=\[25\d,1[23]\d\]'"):
        taken(STEP, "centre=[130,252]")


def test_the_planes_that_a_neighbour_reaches_are_left_out():
    save([(60, 40, 2000, 0), (60, 82, 2000, 0)], 128)
    stack = taken(STEP, "centre=[60,40]")
    assert "planes=1:6" in said(stack)
    assert not stack.field.doubts
    assert stack.images[:, 120:136, 155:].max() < 200
    assert taken(STEP, "centre=[60,40]", "planes=0:7").field.doubts


def test_a_field_without_a_lone_bead_says_so():
    save([(y, x, 2000, 0) for y in range(10, 128, 25) for x in range(10, 128, 25)], 128)
    with pytest.raises(InputError, match=r"None of the 25 beads .* is lone.*centre="):
        taken(STEP)


def test_far_planes_that_overflow_are_left_out_but_a_wrong_unit_is_refused():
    rig = replace(RIG, z=tuple(np.arange(-20, 21.0)), side=32)
    np.save("a.npy", rig.counts(np.random.default_rng(0)))
    stack = taken("z_step=1")
    assert stack.positions.tolist() == list(range(-5, 6))
    assert f"planes={stack.numbers[0]}:{stack.numbers[-1] + 1}" in said(stack)
    with pytest.raises(InputError, match=r"overflows.*give 'planes="):
        taken("z_step=1", "planes=::2")
    for step in (5, 1000):
        with pytest.raises(InputError, match="add nm"):
            taken(f"z_step={step}")


def test_a_bead_in_a_hyperstack_gives_its_wavefront_and_is_shown(drafted):
    counts = save(FIELD)
    metadata = {"axes": "CZYX", "Channel": {"Name": ["DAPI", "<b>GFP"]}}
    tifffile.imwrite("a.ome.tif", np.stack([counts[::-1], counts]), metadata=metadata, compression="lzw")
    result = retrieve_file("a.ome.tif", [*OPTICS, STEP, "channel=1", "planes=[1,2,3,5,6]", "output=out"])
    found = xr.open_zarr("out/result.zarr")
    assert result.trust == "good"
    assert np.linalg.norm((found.zernike.values - RIG.truth)[4:]) < 0.03
    assert found.plane.values.tolist() == [1, 2, 3, 5, 6]
    assert float(found.focus) == pytest.approx(3 + 0.7 / 1.5, abs=0.05)
    assert float(found.z_step) == pytest.approx(1.5, abs=0.05)
    page = Path("out/report.html").read_text("utf-8")
    assert "chosen_bead.pdf" in page
    assert "&lt;b&gt;GFP" in page


@pytest.mark.slow
def test_the_verdict_on_a_crowded_bead_names_its_neighbour(drafted):
    save([(40, 40, 2000, 0), (52, 50, 1600, 0), (100, 100, 2000, 0)], 128)
    result = retrieve_file("a.npy", [*OPTICS, STEP, "centre=[40,40]", "output=out"])
    assert result.trust != "good"
    assert "not lone" in str(result)


@pytest.mark.slow
def test_two_beads_that_touch_are_one_of_the_causes_of_a_misfit(drafted):
    save(FIELD)
    result = retrieve_file("a.npy", [*OPTICS, STEP, "centre=[60,200]", "output=out"])
    assert result.trust == "bad"
    _, general, touching = xr.open_zarr("out/result.zarr").attrs["advice"]
    assert "structure that the model lacks" in general
    assert touching.startswith("Another possible cause is that the bead is two that touch")
