"""Tests of the `retrieve` command from end to end: its results, its files and its messages on bad input.

The simulated stack has six planes, at −45 to 30 µm, so plane 3 is in focus. Zernike arrays start at Fringe term 1, so
`[4:]` leaves out piston, the tilts and defocus.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tifffile
import xarray as xr
from stacks import simulator
from studies import ROOT

from drapsweep.solver.model.diversity import Stage
from drapsweep.solver.phase.coefficients import phase_map

OPTICS = ["optics.na=0.25", "optics.wavelength=633nm", "optics.pixel_size=0.44um"]
REAL = ROOT.parent / "shared" / "data" / "psf_wl520nm_z300nm_x130nm_na0.85_n1.0.tif"
SIMULATOR = simulator(256, diversity=Stage((-45, -30, -15, 0, 15, 30)))
STACK = SIMULATOR.stack(1)
TRUE_ZERNIKE = STACK.truth.zernike(SIMULATOR.instrument)


def camera_frames():
    """Return the stack as a camera with an offset records it, in frames of odd size with the bead off-centre."""
    rng = np.random.default_rng(0)
    counts = rng.poisson(STACK.clean * (2e4 / STACK.clean.max())) + rng.normal(300, 3, STACK.clean.shape)
    return np.rint(counts[:, 70:171, 55:220])  # the bead moves from (128, 128) to (58, 73)


def read_coefficients(output="out"):
    """Return the Zernike coefficients that `retrieve` wrote to the folder, in radians."""
    return pd.read_csv(Path(output, "zernike.csv")).radians.to_numpy()


def test_a_flawed_stack_gives_the_wavefront_and_a_study(drapsweep, run):
    frames = np.minimum(camera_frames(), 16383)  # a 14-bit camera saturates
    frames[:, 66, 90] = 15000  # a hot pixel, which counts once in each of the 6 planes
    frames[2, 50, 70] = np.nan
    np.save("a.npy", np.moveaxis(frames, 0, 2))  # the planes are on the last axis
    result = drapsweep("retrieve", "a.npy", *OPTICS, "z_step=15", "output=out", "label=<i>")
    assert result.status == 0, result.err
    assert "6 hot pixels" in result.err
    assert "1 NaN" in result.err
    np.testing.assert_allclose(read_coefficients()[4:], TRUE_ZERNIKE[4:], atol=0.01)
    # The files that are written agree with the truth.
    table = pd.read_csv("out/zernike.csv")
    dataset = xr.open_zarr("out/result.zarr")
    assert table.loc[6, ["n", "m", "fringe", "noll", "ansi", "name"]].tolist() == [3, 1, 7, 8, 8, "coma x"]
    np.testing.assert_allclose(table.nanometres, table.radians * 633 / (2 * np.pi))
    assert float(dataset.background) == pytest.approx(300, abs=0.5)
    assert float(dataset.rms) == pytest.approx(np.linalg.norm(TRUE_ZERNIKE[4:]), rel=0.02)
    phase = phase_map(SIMULATOR.instrument, np.r_[np.zeros(4), TRUE_ZERNIKE[4:]])[SIMULATOR.instrument.aperture]
    assert float(dataset.strehl) == pytest.approx(abs(np.exp(1j * phase).mean()) ** 2, abs=0.01)
    assert "<i>" not in Path("out/report.html").read_text("utf-8")  # the label is escaped
    # The study file simulates the retrieved wavefront.
    np.testing.assert_allclose(
        run("out/study.yaml", "trials=1", "output=study").true_zernike[0], read_coefficients(), atol=1e-5
    )


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_stack_on_one_side_of_the_focus_is_retrieved_with_focus_none(drapsweep):
    np.save("a.npy", camera_frames()[4:])
    # By default, the sharpest plane is taken as the focus. With focus=none, z is the distance from the focus as it is.
    assert "measured from 15 µm" in drapsweep("retrieve", "a.npy", *OPTICS, "z=[15,30]", "refine=false").err
    assert drapsweep("retrieve", "a.npy", *OPTICS, "z=[15,30]", "focus=none", "output=out").status == 0
    np.testing.assert_allclose(read_coefficients()[3:], TRUE_ZERNIKE[3:], atol=0.05)


def test_the_focus_centre_and_background_can_be_given(drapsweep):
    np.save("a.npy", camera_frames())
    result = drapsweep(
        "retrieve",
        "a.npy",
        *OPTICS,
        "z=[100,115,130,145,160,175]",
        "focus=3",
        "centre=[58,73]",
        "background=300",
        "output=out",
    )
    assert result.err.count("as given") == 3  # the focus, the centre and the background
    np.testing.assert_allclose(read_coefficients(), TRUE_ZERNIKE, atol=0.01)


@pytest.mark.parametrize(
    ("frames", "arguments", "message"),
    [
        (None, [], "needs optics.na, optics.wavelength, optics.pixel_size, z_step"),
        (None, OPTICS[1:], "header suggests z_step=2um"),
        (None, [*OPTICS, "z=[0,1,2]"], "6 planes"),
        (None, [*OPTICS, "z_step=15000"], "add nm"),  # meant as nm
        (None, [*OPTICS, "z_step=15e-6"], "add nm"),  # meant as metres
        (None, [*OPTICS, "z_step=15", "z=[0,1]"], "keep one"),
        (None, [*OPTICS, "zstep=15"], "Did you mean z_step"),
        (None, [*OPTICS, "z_step=0,15"], "0.15"),  # a decimal comma
        (None, [*OPTICS, "z_step=15", "centre=[500,3]"], "outside"),
        (None, [*OPTICS[:2], "optics.pixel_size=6.5", "z_step=15"], "magnification"),  # the camera's own pitch
        (np.ones((40, 40)), [*OPTICS, "z_step=15"], "single image"),
        (np.zeros((5, 40, 40)), [*OPTICS, "z_step=15"], "blank"),
        (np.random.default_rng(0).normal(100, 3, (5, 90, 90)), [*OPTICS, "z_step=15"], "blank"),
        (camera_frames() * (np.arange(6) != 4)[:, None, None], [*OPTICS, "z_step=15"], "Plane 4"),  # one plane is dark
        (np.ones((32, 32, 32)), [*OPTICS, "z_step=15"], "plane_axis"),  # any axis could be the planes
    ],
)
def test_bad_input_is_refused_in_one_line(drapsweep, frames, arguments, message):
    """Where `frames` is None, the file is a valid ImageJ stack whose header states a step of 2 µm."""
    if frames is None:
        name = "a.tif"
        metadata = {"spacing": 2, "unit": "um", "axes": "ZYX"}
        tifffile.imwrite(name, camera_frames().astype(np.uint16), imagej=True, metadata=metadata)
    else:
        name = "a.npy"
        np.save(name, frames)
    result = drapsweep("retrieve", name, *arguments)
    assert result.status == 2  # the exit status for bad input
    assert result.err.count("\n") == 1
    assert message in result.err
    assert not Path("outputs").exists()


@pytest.mark.skipif(not REAL.exists(), reason="pyotf's measured stack is not beside the project")
@pytest.mark.slow
@pytest.mark.outside
def test_a_real_stack_gives_the_same_wavefront_when_cropped_and_rescaled(drapsweep):
    arguments = ["optics.na=0.85", "optics.wavelength=520nm", "optics.pixel_size=130nm", "z_step=300nm"]
    np.save("changed.npy", tifffile.imread(REAL)[:, 41:200, 17:230] * 0.37 + 1000)
    assert drapsweep("retrieve", REAL, *arguments, "output=out").status == 0
    assert drapsweep("retrieve", "changed.npy", *arguments, "output=changed").status == 0
    # The coefficients are those of Fringe terms 5, 7, 9, 14 and 16, in radians.
    np.testing.assert_allclose(
        read_coefficients()[[4, 6, 8, 13, 15]], [0.169, -0.254, -0.194, -0.067, -0.235], atol=0.06
    )
    np.testing.assert_allclose(read_coefficients("changed"), read_coefficients(), atol=0.02)


@pytest.mark.slow
def test_missing_pixels_of_a_packed_file_stay_out_of_the_fit(drapsweep):
    """The netCDF file packs its values into 16-bit integers, and stores a fill value for each NaN."""
    frames = camera_frames()
    frames[np.random.default_rng(1).random(frames.shape) < 0.02] = np.nan
    frames[:, :, 76] = np.nan  # a dead column, beside the bead's centre
    steps = {"y": 0.46, "x": 0.44}  # pixels that are not square make the result doubtful
    lines = {
        axis: (axis, steps[axis] * np.arange(n), {"units": "um"}) for axis, n in zip("yx", (101, 165), strict=True)
    }
    encoding = {"dtype": "i2", "scale_factor": 0.5, "add_offset": 1e4, "_FillValue": -32768}
    xr.Dataset({"counts": (tuple("zyx"), frames)}, lines).to_netcdf("a.nc", encoding={"counts": encoding})
    result = drapsweep("retrieve", "a.nc", *OPTICS, "z_step=15", "output=out")
    assert f"{np.isnan(frames).sum():,} NaN or missing" in result.err
    np.testing.assert_allclose(read_coefficients()[4:], TRUE_ZERNIKE[4:], atol=0.01)
    assert xr.open_zarr("out/result.zarr").trust == "doubtful"
    assert "not square" in result.out
