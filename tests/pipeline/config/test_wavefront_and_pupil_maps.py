"""Tests of wavefronts and pupils that come from a file or a user's function: their units, padding and extent."""

import logging
import re
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
import xarray as xr
from astropy.io import fits
from stacks import optics

from drapsweep.pipeline import InputError, simulate
from drapsweep.pipeline.config.study import load_study
from drapsweep.pipeline.worker.data_files import compute_fingerprint
from drapsweep.solver import retrieve
from drapsweep.solver.model.pupils import AmplitudeMap

LINE = (np.arange(100) + 0.5) / 50 - 1  # the centres of 100 pixels that span -1 to 1
Y, X = np.meshgrid(LINE, LINE, indexing="ij")
RHO = np.hypot(Y, X)
PHASE = 2 + np.sqrt(6) * 0.5 * (X**2 - Y**2)  # piston, and 0.5 rad RMS of astigmatism
METRES = PHASE * 633e-9 / (2 * np.pi)  # the same as a path difference, at the default wavelength of 633 nm
MAP = ["optics.size=64", "wavefront=file"]


@pytest.fixture(autouse=True)
def _capture_warnings(caplog):
    caplog.set_level(logging.WARNING)  # a Dask cluster of an earlier test may have silenced pytest's handler


def true_phase(name, *arguments):
    return simulate([*MAP, f"wavefront.file={name}", *arguments]).true_phase.to_numpy()


def astigmatism(name, *arguments):
    """Return the true coefficient of astigmatism (Fringe term 5), in radians, for the wavefront in a file."""
    return float(simulate([*MAP, f"wavefront.file={name}", *arguments]).true_zernike[4])


def save_fits(values, unit, name="a.fits"):
    fits.writeto(name, values, fits.Header({"BUNIT": unit}), overwrite=True)


@pytest.mark.parametrize(
    ("unit", "values"),
    [
        ("meter", METRES),
        ("METRES", METRES),
        ("um", 1e6 * METRES),
        ("microns", 1e6 * METRES),
        ("10**-9 m", 1e9 * METRES),
        ("Angstrom", 1e10 * METRES),
        ("waves", PHASE / (2 * np.pi)),
        ("deg", np.degrees(PHASE)),
        ("radians", PHASE),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_the_unit_of_a_fits_map_is_used(unit, values, caplog):
    save_fits(values, unit)
    assert astigmatism("a.fits") == pytest.approx(0.5, abs=0.002)
    assert not caplog.text


def test_other_formats_have_units_too():
    nanometres = 1e9 * METRES
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("opd", data=1e6 * METRES).attrs["units"] = "µm"
    array = xr.DataArray(nanometres, dims=("y", "x"), name="opd", attrs={"units": "nm"})
    array.to_netcdf("a.nc", engine="scipy")
    array.T.to_zarr("a.zarr", consolidated=False)
    tifffile.imwrite("a.tif", nanometres.astype("f4"), imagej=True, metadata={"vunit": "nm"})
    for name in ("a.h5", "a.nc", "a.zarr", "a.tif"):
        assert astigmatism(name) == pytest.approx(0.5, abs=0.002), name


def test_a_path_difference_follows_a_swept_wavelength(run):
    save_fits(METRES, "m")
    results = run(*MAP, "wavefront.file=a.fits", "optics.wavelength=0.4,0.633", "trials=1")
    np.testing.assert_allclose(results.true_zernike[..., 4].squeeze(), [0.5 * 633 / 400, 0.5], atol=0.003)


def test_a_scale_that_converts_the_unit_is_not_applied_twice(caplog):
    save_fits(PHASE / (2 * np.pi), "waves")
    # A scale of about 2π is taken for the conversion from waves. Any other scale multiplies the 0.5 rad.
    assert astigmatism("a.fits", "wavefront.scale=6.283185") == pytest.approx(0.5, abs=0.002)
    assert "not applied again" in caplog.text
    assert astigmatism("a.fits", "wavefront.scale=2") == pytest.approx(1, abs=0.004)
    # Read as radians, the file has 0.5 / 2π, which the scale doubles.
    assert astigmatism("a.fits", "wavefront.scale=2", "wavefront.unit=rad") == pytest.approx(1 / (2 * np.pi), abs=0.002)
    # In a sweep, a scale near 2π is refused unless wavefront.unit=file says to apply it: 0.5 × 6.25 = 3.125.
    swept = [*MAP, "wavefront.file=a.fits", "wavefront.scale=1,6.25"]
    with pytest.raises(InputError, match=r"wavefront\.unit=file"):
        load_study(swept)
    load_study([*swept, "wavefront.unit=file"])
    assert astigmatism("a.fits", "wavefront.scale=6.25", "wavefront.unit=file") == pytest.approx(3.125, abs=0.02)


@pytest.mark.parametrize("values", [METRES, 1e9 * METRES], ids=["m", "nm"])
def test_an_implausible_map_without_a_unit_gets_advice(values, caplog):
    np.save("a.npy", values)
    load_study([*MAP, "wavefront.file=a.npy", "noise.snr_db=interval(0,40)", "sample=2"])
    (advice,) = re.findall(r"as in (wavefront\.unit=\w+)", caplog.text)
    caplog.clear()
    assert astigmatism("a.npy", advice) == pytest.approx(0.5, abs=0.002)
    assert not caplog.text


@pytest.mark.parametrize("padding", [0, -9999])
@pytest.mark.parametrize(
    ("data", "arguments"),
    [(RHO <= 1, []), (RHO <= 0.99, []), ((RHO <= 1) & (RHO >= 0.3), ["pupil=obscured", "optics.size=256"])],
    ids=["disc", "tight", "annulus"],
)
def test_constant_padding_is_treated_like_nan(padding, data, arguments):
    np.save("padded.npy", np.where(data, PHASE, padding))
    np.save("nan.npy", np.where(data, PHASE, np.nan))
    np.testing.assert_array_equal(true_phase("padded.npy", *arguments), true_phase("nan.npy", *arguments))


def test_zeros_inside_the_aperture_are_data():
    np.save("whole.npy", 1.0 * (X > 0.2))
    np.save("padded.npy", 1.0 * (X > 0.2) * (RHO <= 1))
    np.testing.assert_allclose(true_phase("padded.npy"), true_phase("whole.npy"), atol=1e-12)
    np.save("dot.npy", 1.0 * (RHO < 0.4))
    # A phase of 1 sums to the area of the dot, in pixels.
    assert true_phase("dot.npy").sum() == pytest.approx(np.pi * (0.4 * optics().radius) ** 2, rel=0.1)


def test_a_padded_disc_that_is_too_small_is_refused():
    np.save("a.npy", np.where(RHO <= 0.8, PHASE, 0))
    with pytest.raises(InputError, match="Crop the map"):
        true_phase("a.npy")
    np.save("cropped.npy", np.load("a.npy")[10:-10, 10:-10])
    # Cropping stretches ρ = 0.8 to the pupil's edge, and astigmatism grows as ρ².
    assert astigmatism("cropped.npy") == pytest.approx(0.5 * 0.8**2, abs=0.003)


def test_a_map_must_cover_the_true_pupil():
    np.save("a.npy", simulate(["optics.size=64"]).true_phase)
    with pytest.raises(InputError, match="only its padding"):
        load_study([*MAP, "wavefront.file=a.npy", "model_error.na_scale=1.2,1"])


def test_only_a_map_that_is_now_read_differently_has_a_new_fingerprint():
    """A store refuses new runs if a file's fingerprint has changed. Earlier releases hashed the file's raw values."""

    def has_old_fingerprint(values, unit=""):
        save_fits(values, unit)
        return load_study([*MAP, "wavefront.file=a.fits"]).sweep.fingerprints["a.fits"] == compute_fingerprint(
            values.tobytes()
        )

    assert has_old_fingerprint(PHASE)
    assert has_old_fingerprint(np.where(RHO <= 1, PHASE, np.nan), "rad")
    assert has_old_fingerprint(simulate(["optics.size=64"]).true_phase.to_numpy())
    assert not has_old_fingerprint(np.where(RHO <= 1, PHASE, 0))
    assert not has_old_fingerprint(1e6 * METRES, "um")


def write_own_choice(group, source, more=""):
    """Write a user's choice named `mine` for a group, and return the arguments that select it."""
    Path("mine", group).mkdir(parents=True, exist_ok=True)
    Path("mine", group, "mine.yaml").write_text(f"_target_: own_{group}.mine\n{more}")
    Path("mine", f"own_{group}.py").write_text(f"import numpy as np\n{source}\n")
    return ["--config-dir", "mine", f"{group}=mine"]


def test_a_users_wavefront_gets_the_raw_values_of_its_file():
    save_fits(np.where(RHO <= 1, 0.25, 0), "nm")
    arguments = write_own_choice(
        "wavefront", "def mine(optics, aperture, rng, file): return aperture * file.max()", "file: a.fits"
    )
    assert simulate([*arguments, "optics.size=64"]).true_phase.max() == 0.25


SQUARE = """
def mine(optics, half=1.2):
    y, x = optics.cartesian()
    return 1.0 * (np.maximum(abs(y), abs(x)) <= half)
"""


def test_a_users_pupil_must_lie_within_the_disc(refusal, run):
    arguments = write_own_choice("pupil", SQUARE)
    np.save("a.npy", simulate(["optics.size=64"]).clean)
    stack = "a.npy optics.na=0.25 optics.wavelength=0.633 optics.pixel_size=0.44 defocus=[-2,-1,0,1,2]"
    assert "within the unit disc" in refusal(f"retrieve {stack} {' '.join(arguments)}")
    message = refusal(f"run optics.size=64 {' '.join(arguments)}")
    reach, na = re.search(r"pupil=mine: The pupil reaches ρ = (\S+),.* optics.na to (\S+)\.", message).groups()
    advised = f"pupil.half={1.2 / float(reach)}", f"optics.na={na}"
    assert run(*arguments, *advised, "noise=none", "iterations=150", "trials=1").phase_error.max() < 1e-3


def test_a_square_mask_is_refused_and_works_once_it_is_padded(refusal):
    np.save("square.npy", np.ones((40, 40)))
    message = refusal("run optics.size=64 pupil=file pupil.file=square.npy")
    margin, na = re.search(
        r"pad the map with (\d+) zeros on every side, and raise optics.na to (\S+)\. ", message
    ).groups()
    np.save("padded.npy", np.pad(np.ones((40, 40)), int(margin)))
    stack = simulate(["optics.size=64", "pupil=file", "pupil.file=padded.npy", f"optics.na={na}", "noise=none"])
    assert stack.pupil.sum() == 23**2  # the diameter at the first NA is 22.2 pixels

    with pytest.raises(InputError, match="outside the unit disc") as refused:
        retrieve(stack.images, optics(), [-2, -1, 0, 1, 2], pupil=stack.pupil)
    wider = optics(na=float(re.search(r"optics.na to (\S+),", str(refused.value))[1]))
    field = retrieve(stack.images, wider, [-2, -1, 0, 1, 2], pupil=stack.pupil).field
    assert np.count_nonzero(field) >= 23**2 - 4


@pytest.mark.parametrize("amplitude", [RHO > 0.3, np.exp(-2 * RHO**2)], ids=["obstruction", "illumination"])
def test_a_map_without_an_outer_edge_is_cut_with_a_warning(amplitude, caplog):
    np.save("a.npy", amplitude)
    pupil = simulate(["optics.size=64", "pupil=file", "pupil.file=a.npy"]).pupil.to_numpy()
    assert not pupil[~optics().disc()].any()
    assert "cut at the unit disc" in caplog.text


def test_a_true_na_that_is_smaller_cuts_a_mask():
    np.save("a.npy", optics().disc())
    arguments = ["optics.size=64", "model_error.na_scale=0.8"]
    xr.testing.assert_equal(simulate([*arguments, "pupil=file", "pupil.file=a.npy"]).clean, simulate(arguments).clean)


def test_a_square_mask_that_fills_the_grid_gets_advice_that_works():
    square = np.ones((optics().size,) * 2)
    with pytest.raises(InputError) as refused:
        AmplitudeMap(square)(optics())
    margin, na = re.search(r"pad the map with (\d+) zeros .* optics.na to (\S+)\. ", str(refused.value)).groups()
    lit = AmplitudeMap(np.pad(square, int(margin)))(optics(na=float(na))).sum()
    # The square's side stays the diameter of the first pupil.
    assert lit == pytest.approx((2 * optics().radius) ** 2, rel=0.15)
