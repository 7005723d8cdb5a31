"""Tests of which planes, pixels and bead `retrieve` uses. The images are simulated with prysm.

The rig has seven planes, numbered 0 to 6, at −4.5 to 4.5 µm. Plane 3 is in focus. A stack's `positions` are in µm from
the focus, its `notes` say what was chosen, and `doubts` count against trusting the result.
"""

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
ISOLATED = (130, 140)  # y and x of the only bead in the sample that is fit to use
# Each bead has y and x in pixels, the photons at its peak, and its depth in µm.
SAMPLE = [
    (*ISOLATED, 2000, 0.7),
    (50, 60, 30000, 0),  # saturated
    (200, 50, 3500, 0),  # a pair
    (207, 60, 3000, 0),
    (60, 200, 2000, 0),  # two that touch
    (63, 202, 2000, 0),
    (252, 130, 3800, 0),  # at the edge
    (200, 215, 3500, 4.5),  # in focus only in the last plane
]


@functools.cache
def bead_stack(depth):
    """Return the noise-free stack of one bead at this depth."""
    return replace(RIG, z=tuple(np.subtract(RIG.z, depth))).clean()


def save_beads(beads, side=256):
    """Save a stack of the beads as a.npy and return it. The 12-bit camera adds an offset, noise and hot pixels."""
    light = np.zeros((len(RIG.z), side + RIG.side, side + RIG.side))
    for y, x, peak, depth in beads:
        light[:, y : y + RIG.side, x : x + RIG.side] += peak / bead_stack(0).max() * bead_stack(depth)
    rng = np.random.default_rng(0)
    margin = RIG.side // 2
    counts = rng.poisson(light[:, margin:-margin, margin:-margin]) + rng.normal(100, 2, (len(RIG.z), side, side))
    counts[:, rng.integers(side, size=side // 16), rng.integers(side, size=side // 16)] = 4000
    counts = np.minimum(counts, 4095).astype(np.uint16)
    np.save("a.npy", counts)
    return counts


def load_stack(*arguments, name="a.npy"):
    """Return the calibrated stack that `retrieve` would fit, given these arguments."""
    request = load_request([name, *OPTICS, *arguments])
    return calibrate(request, read_frames(request))


def notes_text(stack):
    return "\n".join(stack.notes)


@pytest.fixture
def one_bead():
    # The bead is at y=40, x=50 in frames of 96 × 96 pixels.
    return save_beads([(40, 50, 2000, 0)], 96)


@pytest.mark.parametrize(
    "planes", ["[2,3,4]", "2,3,4", "range(2,5)", "2:5", "[2:5]", "2-4", "[4, 2, 3]", "'range(2,5)'"]
)
def test_planes_can_be_written_in_several_forms(one_bead, planes):
    frames = read_frames(load_request(["a.npy", *OPTICS, STEP, f"planes={planes}"]))
    np.testing.assert_array_equal(frames.values, one_bead[2:5])


@pytest.mark.parametrize(
    "arguments",
    [
        [STEP],
        [STEP, "focus=3"],
        ["z=[10,11.5,13,14.5,16,17.5,19]"],
        ["z=[-4.5,-3,-1.5,0,1.5,3,4.5]"],
        ["z=[4.5,-4.5,0,-1.5]"],  # only the selected planes, in the order of planes=
    ],
    ids=str,
)
def test_unevenly_selected_planes_keep_their_positions(one_bead, arguments):
    stack = load_stack("planes=[6,0,3,2]", *arguments)
    assert stack.positions.tolist() == [-4.5, -1.5, 0, 4.5]
    assert stack.plane_numbers.tolist() == [0, 2, 3, 6]


def test_the_focus_may_be_a_plane_that_is_left_out(one_bead):
    assert load_stack(STEP, "planes=4:", "focus=3").positions.tolist() == [1.5, 3, 4.5]


@pytest.mark.parametrize(
    ("crop", "box"),
    [
        ("48", "[16:64,26:74]"),  # a size is centred on the bead: 40 ± 24 and 50 ± 24
        ("[40,60]", "[20:60,20:80]"),
        ("90", "[0:85,5:95]"),  # 40 − 45 is cut off at the frame's edge
        ("[10:70,20:90]", "[10:70,20:90]"),
        ("10:70,20:90", "[10:70,20:90]"),
        ("[[10,70],[20,90]]", "[10:70,20:90]"),
    ],
)
def test_a_crop_keeps_the_pixel_coordinates_of_the_file(one_bead, crop, box):
    stack = load_stack(STEP, f"crop={crop}", "centre=[40,50]")
    assert f"crop={box}" in notes_text(stack)
    assert stack.images[3, 128, 128] == one_bead[3, 40, 50]  # the bead is centred on a 256 × 256 grid
    assert load_stack(STEP, f"crop={crop}").centre == load_stack(STEP).centre


@pytest.mark.parametrize(
    ("arguments", "message"),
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
def test_an_impossible_selection_is_refused(one_bead, arguments, message):
    with pytest.raises(InputError, match=message):
        load_stack(STEP, *arguments.split())


def test_each_selection_has_its_own_default_folder_and_the_plain_default_is_unchanged():
    choices = ["channel=0", "channel=1", "time=1", "planes=1:5", "crop=32", "order=z%d", "array=a"]
    assert len({load_request(["a.npy", argument]).output for argument in choices}) == len(choices)
    # The default folder's name includes a hash of this text.
    assert repr(Recording()) == (
        "Recording(z_step=None, z=None, defocus=None, array=None, plane_axis=None, centre=None, focus=None, "
        "background=None, saturation=None, hot_pixels=True, whole_frame=False)"
    )


def test_a_gap_in_the_file_numbers_needs_explicit_positions(one_bead):
    Path("planes").mkdir()
    for number in (0, 1, 3, 4):
        np.save(f"planes/img_{number}.npy", one_bead[number])
    with pytest.raises(InputError, match=r"from 1 to 3.*'z=\[0,1.5,4.5,6\]' if the planes lie as they are numbered"):
        load_stack(STEP, name="planes")
    assert load_stack("z=[0,1.5,4.5,6]", name="planes").positions.tolist() == [-4.5, -3, 0, 1.5]  # img_3 is in focus


def test_an_isolated_unsaturated_bead_is_chosen():
    save_beads(SAMPLE)
    stack = load_stack(STEP)
    assert stack.centre == pytest.approx(ISOLATED, abs=1)
    assert "is used, because it is isolated and unsaturated" in notes_text(stack)


def test_a_camera_defect_is_not_mistaken_for_a_bead():
    counts = save_beads([(64, 64, 30000, 0)], 128)
    counts[:, 20:23, 100:103] = 2000  # a bright patch that never goes out of focus
    counts[2, 100:103, 25:28] = 3000  # a bright patch in one plane only
    np.save("a.npy", counts)
    assert load_stack(STEP).centre == pytest.approx((64, 64), abs=1)


def test_a_wrong_unit_is_reported_in_a_stack_of_many_beads():
    save_beads(SAMPLE)
    with pytest.raises(InputError, match="add nm"):
        load_stack("z_step=1500")


def test_centre_selects_one_of_many_beads():
    save_beads(SAMPLE)
    # A centre that is on the bead is kept. One that is merely near it is moved to it.
    assert load_stack(STEP, "centre=[131,139]").centre == (131, 139)
    assert load_stack(STEP, "centre=[135,135]").centre == pytest.approx(ISOLATED, abs=1)
    assert "not isolated" in load_stack(STEP, "centre=[200,50]").bead_choice.doubts[0]
    with pytest.raises(InputError, match=r"did you mean 'centre=\[25\d,1[23]\d\]'"):
        load_stack(STEP, "centre=[130,252]")  # the bead at the edge, with y and x swapped


def test_the_planes_that_a_neighbour_reaches_are_left_out():
    save_beads([(60, 40, 2000, 0), (60, 82, 2000, 0)], 128)
    stack = load_stack(STEP, "centre=[60,40]")
    assert "planes=1:6" in notes_text(stack)  # without the two most defocused planes
    assert not stack.bead_choice.doubts
    # The neighbour would be at column 128 + 42 of the grid. Little is left there but the camera's offset of 100.
    assert stack.images[:, 120:136, 155:].max() < 200
    assert load_stack(STEP, "centre=[60,40]", "planes=0:7").bead_choice.doubts


def test_a_stack_without_an_isolated_bead_is_refused():
    save_beads([(y, x, 2000, 0) for y in range(10, 128, 25) for x in range(10, 128, 25)], 128)  # a grid of 5 × 5
    with pytest.raises(InputError, match=r"None of the 25 beads .* is isolated.*centre="):
        load_stack(STEP)


def test_far_planes_that_overflow_are_left_out_but_a_wrong_unit_is_refused():
    rig = replace(RIG, z=tuple(np.arange(-20, 21.0)), side=32)
    np.save("a.npy", rig.counts(np.random.default_rng(0)))
    stack = load_stack("z_step=1")
    # The blur's radius is about 2.9 pixels for each µm, so it stays within half a frame, 16 pixels, up to ±5 µm.
    assert stack.positions.tolist() == list(range(-5, 6))
    assert f"planes={stack.plane_numbers[0]}:{stack.plane_numbers[-1] + 1}" in notes_text(stack)
    # Planes that the user has chosen are never dropped silently.
    with pytest.raises(InputError, match=r"overflows.*give 'planes="):
        load_stack("z_step=1", "planes=::2")
    for step in (5, 1000):
        with pytest.raises(InputError, match="add nm"):
            load_stack(f"z_step={step}")


def test_a_bead_in_a_hyperstack_gives_its_wavefront_and_is_shown(draft_figures):
    counts = save_beads(SAMPLE)
    metadata = {"axes": "CZYX", "Channel": {"Name": ["DAPI", "<b>GFP"]}}
    tifffile.imwrite("a.ome.tif", np.stack([counts[::-1], counts]), metadata=metadata, compression="lzw")
    result = retrieve_file("a.ome.tif", [*OPTICS, STEP, "channel=1", "planes=[1,2,3,5,6]", "output=out"])
    dataset = xr.open_zarr("out/result.zarr")
    assert result.trust == "good"
    assert np.linalg.norm((dataset.zernike.values - RIG.truth)[4:]) < 0.03
    assert dataset.plane.values.tolist() == [1, 2, 3, 5, 6]
    assert float(dataset.focus) == pytest.approx(3 + 0.7 / 1.5, abs=0.05)  # the bead is 0.7 µm beyond plane 3
    assert float(dataset.z_step) == pytest.approx(1.5, abs=0.05)
    page = Path("out/report.html").read_text("utf-8")
    assert "chosen_bead.pdf" in page
    assert "&lt;b&gt;GFP" in page  # the channel's name is escaped


@pytest.mark.slow
def test_a_crowded_bead_is_not_trusted_because_it_is_not_isolated(draft_figures):
    save_beads([(40, 40, 2000, 0), (52, 50, 1600, 0), (100, 100, 2000, 0)], 128)
    result = retrieve_file("a.npy", [*OPTICS, STEP, "centre=[40,40]", "output=out"])
    assert result.trust != "good"
    assert "not isolated" in str(result)


@pytest.mark.slow
def test_two_beads_that_touch_are_one_of_the_causes_of_a_misfit(draft_figures):
    save_beads(SAMPLE)
    result = retrieve_file("a.npy", [*OPTICS, STEP, "centre=[60,200]", "output=out"])
    assert result.trust == "bad"
    _, general, touching = xr.open_zarr("out/result.zarr").attrs["advice"]
    assert "structure that the model lacks" in general
    assert touching.startswith("Another possible cause is that the bead is really two beads that touch")
