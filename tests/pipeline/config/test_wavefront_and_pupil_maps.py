"""Maps of a wavefront or a pupil, and a user's own pupil."""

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
from drapsweep.pipeline.config.resolve.choices import fingerprint_of
from drapsweep.pipeline.config.study import load_study
from drapsweep.solver import retrieve
from drapsweep.solver.model.pupils import AmplitudeMap

LINE = (np.arange(100) + 0.5) / 50 - 1
Y, X = np.meshgrid(LINE, LINE, indexing="ij")
RHO = np.hypot(Y, X)
PHASE = 2 + np.sqrt(6) * 0.5 * (X**2 - Y**2)  # 0.5 rad of astigmatism
METRES = PHASE * 633e-9 / (2 * np.pi)
MAP = ["optics.size=64", "wavefront=file"]


@pytest.fixture(autouse=True)
def _warnings_are_caught(caplog):
    caplog.set_level(logging.WARNING)  # a cluster that another test started has silenced pytest's handler


def true_phase(name, *words):
    return simulate([*MAP, f"wavefront.file={name}", *words]).true_phase.to_numpy()


def astigmatism(name, *words):
    return float(simulate([*MAP, f"wavefront.file={name}", *words]).true_zernike[4])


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
def test_a_fits_maps_unit_is_used(unit, values, caplog):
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
    assert astigmatism("a.fits", "wavefront.scale=6.283185") == pytest.approx(0.5, abs=0.002)
    assert "not applied again" in caplog.text
    assert astigmatism("a.fits", "wavefront.scale=2") == pytest.approx(1, abs=0.004)
    assert astigmatism("a.fits", "wavefront.scale=2", "wavefront.unit=rad") == pytest.approx(1 / (2 * np.pi), abs=0.002)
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
    ("data", "words"),
    [(RHO <= 1, []), (RHO <= 0.99, []), ((RHO <= 1) & (RHO >= 0.3), ["pupil=obscured", "optics.size=256"])],
    ids=["disc", "tight", "annulus"],
)
def test_padding_is_as_nan(padding, data, words):
    np.save("padded.npy", np.where(data, PHASE, padding))
    np.save("nan.npy", np.where(data, PHASE, np.nan))
    np.testing.assert_array_equal(true_phase("padded.npy", *words), true_phase("nan.npy", *words))


def test_zeros_inside_the_aperture_are_data():
    np.save("whole.npy", 1.0 * (X > 0.2))
    np.save("padded.npy", 1.0 * (X > 0.2) * (RHO <= 1))
    np.testing.assert_allclose(true_phase("padded.npy"), true_phase("whole.npy"), atol=1e-12)
    np.save("dot.npy", 1.0 * (RHO < 0.4))
    assert true_phase("dot.npy").sum() == pytest.approx(np.pi * (0.4 * optics().radius) ** 2, rel=0.1)


def test_a_padded_disc_that_is_too_small_is_refused():
    np.save("a.npy", np.where(RHO <= 0.8, PHASE, 0))
    with pytest.raises(InputError, match="Crop the map"):
        true_phase("a.npy")
    np.save("cropped.npy", np.load("a.npy")[10:-10, 10:-10])
    assert astigmatism("cropped.npy") == pytest.approx(0.5 * 0.8**2, abs=0.003)


def test_a_map_must_cover_the_true_pupil():
    np.save("a.npy", simulate(["optics.size=64"]).true_phase)
    with pytest.raises(InputError, match="only its padding"):
        load_study([*MAP, "wavefront.file=a.npy", "model_error.na_scale=1.2,1"])


def test_only_a_map_that_is_now_read_otherwise_has_a_new_fingerprint():
    """A store refuses new runs if a fingerprint differs. Earlier releases took that of the plain values."""

    def is_as_released(values, unit=""):
        save_fits(values, unit)
        return load_study([*MAP, "wavefront.file=a.fits"]).sweep.fingerprints["a.fits"] == fingerprint_of(
            values.tobytes()
        )

    assert is_as_released(PHASE)
    assert is_as_released(np.where(RHO <= 1, PHASE, np.nan), "rad")
    assert is_as_released(simulate(["optics.size=64"]).true_phase.to_numpy())
    assert not is_as_released(np.where(RHO <= 1, PHASE, 0))
    assert not is_as_released(1e6 * METRES, "um")


def own_choice(group, source, more=""):
    Path("mine", group).mkdir(parents=True, exist_ok=True)
    Path("mine", group, "mine.yaml").write_text(f"_target_: own_{group}.mine\n{more}")
    Path("mine", f"own_{group}.py").write_text(f"import numpy as np\n{source}\n")
    return ["--config-dir", "mine", f"{group}=mine"]


def test_a_users_wavefront_gets_the_plain_values():
    save_fits(np.where(RHO <= 1, 0.25, 0), "nm")
    words = own_choice(
        "wavefront", "def mine(optics, aperture, rng, file): return aperture * file.max()", "file: a.fits"
    )
    assert simulate([*words, "optics.size=64"]).true_phase.max() == 0.25


SQUARE = """
def mine(optics, half=1.2):
    y, x = optics.cartesian()
    return 1.0 * (np.maximum(abs(y), abs(x)) <= half)
"""


def test_a_users_pupil_must_lie_within_the_disc(refusal, run):
    words = own_choice("pupil", SQUARE)
    np.save("a.npy", simulate(["optics.size=64"]).clean)
    stack = "a.npy optics.na=0.25 optics.wavelength=0.633 optics.pixel_size=0.44 defocus=[-2,-1,0,1,2]"
    assert "within the unit disc" in refusal(f"retrieve {stack} {' '.join(words)}")
    message = refusal(f"run optics.size=64 {' '.join(words)}")
    reach, na = re.search(r"pupil=mine: The pupil reaches ρ = (\S+),.* optics.na to (\S+)\.", message).groups()
    advised = f"pupil.half={1.2 / float(reach)}", f"optics.na={na}"
    assert run(*words, *advised, "noise=none", "iterations=150", "trials=1").phase_error.max() < 1e-3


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
    words = ["optics.size=64", "model_error.na_scale=0.8"]
    xr.testing.assert_equal(simulate([*words, "pupil=file", "pupil.file=a.npy"]).clean, simulate(words).clean)


def test_a_square_mask_that_fills_the_grid_gets_advice_that_works():
    square = np.ones((optics().size,) * 2)
    with pytest.raises(InputError) as refused:
        AmplitudeMap(square)(optics())
    margin, na = re.search(r"pad the map with (\d+) zeros .* optics.na to (\S+)\. ", str(refused.value)).groups()
    lit = AmplitudeMap(np.pad(square, int(margin)))(optics(na=float(na))).sum()
    assert lit == pytest.approx((2 * optics().radius) ** 2, rel=0.15)
