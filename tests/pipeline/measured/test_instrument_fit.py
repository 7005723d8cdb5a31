"""`retrieve` on stacks from other libraries, whose benches are not quite as stated."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import tifffile
import xarray as xr
import yaml
from studies import ROOT

from benchmarks.benches import Case
from benchmarks.rigs import Rig
from drapsweep.pipeline import retrieve_file

SHARED = ROOT.parent / "shared"
KNOWN = SHARED / "cases" / "stacks" / "cases.json"
MEASURED = {
    "psf_wl520nm_z300nm_x130nm_na0.85_n1.0.tif": "optics.na=0.85 optics.wavelength=520nm optics.pixel_size=130nm",
    "BIL113_zstack_z300nm_current.tif": (
        "optics.na=1.1 optics.wavelength=605nm optics.pixel_size=90.5nm optics.index=1.33"
    ),
}
RIG = Rig(z=(-4, -2, 0, 2, 4), coefficients={5: 0.3, 6: -0.1, 8: 0.25, 9: -0.2, 10: 0.1, 13: 0.06}, samples=96)
OIL = replace(RIG, na=1.4, index=1.518, pixel_size=0.07, z=(-0.6, -0.3, 0, 0.3, 0.6))


@pytest.fixture(autouse=True)
def _no_figures(monkeypatch):
    monkeypatch.setattr("drapsweep.pipeline.measured.page._plates", lambda *_: [])


def retrieved(frames, words):
    np.save("stack.npy", frames)
    result = retrieve_file("stack.npy", [*words, "output=out"])
    found = xr.open_zarr("out/result.zarr").load()
    assert result.trust == found.attrs["trust"]
    return found


def on(rig, *words, **misstated):
    return retrieved(rig.counts(np.random.default_rng(0)), [*Case(rig, **misstated).words(), *words])


def gap(found, truth):
    return np.linalg.norm((found.zernike.values - truth)[4:])


def standard_error(found):
    return np.linalg.norm(found.zernike_error[4:])


def assert_right(found, rig):
    assert gap(found, rig.truth) < min(0.03, 3 * standard_error(found))
    assert found.attrs["trust"] == "good"


def assert_reads(found, name, truth, slack=0.0):
    np.testing.assert_array_less(np.abs(found[name] - truth), 4 * found[f"{name}_error"] + slack)


def test_it_finds_the_bench_with_its_errors():
    shifts = np.array([[0.5, -1], [0, -0.3], [-0.6, 0.1], [0.2, 0.5], [-0.1, 0.7]])
    brightness = np.array([1.2, 1.1, 1, 0.9, 0.8])
    z = tuple(np.array(RIG.z) - 0.6)
    rig = replace(RIG, z=z, shifts=tuple(map(tuple, shifts)), brightness=tuple(brightness), blur=0.12)
    found = on(rig, na_stated=1.04, step_stated=0.95)
    assert_right(found, rig)
    assert found.zernike[3] == pytest.approx(0, abs=1e-9)
    for name, truth in {"focus": 2.3, "na": 0.5, "z_step": 2, "blur": 0.12, "brightness": brightness}.items():
        assert_reads(found, name, truth)
        assert (found[f"{name}_error"] < 0.02).all()
    assert_reads(found, "shift_y", shifts[:, 0])
    assert_reads(found, "shift_x", shifts[:, 1])
    study = yaml.safe_load(Path("out/study.yaml").read_text("utf-8"))
    assert study["optics.na"] == pytest.approx(0.5, abs=0.003)
    assert study["imaging.blur"] == pytest.approx(0.12, abs=0.01)
    np.testing.assert_allclose(study["diversity.z"], z, atol=0.05)
    page = Path("out/report.html").read_text("utf-8")
    assert "Trust: good." in page
    assert "numerical aperture" in page


@pytest.mark.slow
def test_the_coefficients_errors_include_the_benchs():
    fitted = on(replace(RIG, blur=0.12)).zernike_error[8].item()
    assert on(replace(RIG, blur=0.12), "imaging.blur=0.12", "focus=2").zernike_error[8].item() < fitted


@pytest.mark.slow
def test_a_focus_between_planes_invents_no_spherical_aberration():
    rig = replace(OIL, z=(-0.72, -0.42, -0.12, 0.18, 0.48))
    assert_right(on(rig), rig)
    words = [word for word in Case(rig).words() if not word.startswith("z_step")]
    listed = retrieved(rig.counts(np.random.default_rng(0)), [*words, "z=[-0.6,-0.3,0,0.3,0.6]"])
    assert listed.attrs["trust"] == "doubtful"
    assert "focus=auto" in listed.attrs["advice"][-1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rig", "name", "truth"),
    [
        (replace(RIG, bandwidth=0.25), "bandwidth", 0.25),
        (replace(RIG, pixel_size=0.65, finite_pixels=True, side=24, oversampling=7, peak=2e4), "pixel_fill", 1),
        (replace(RIG, obscuration=0.25, peak=2e4), "obscuration", 0.25),
    ],
    ids=["bandwidth", "undersampled", "obscuration"],
)
def test_it_finds_an_effect_that_nobody_declared(rig, name, truth):
    found = on(rig)
    assert_right(found, rig)
    assert_reads(found, name, truth, 0.01)


@pytest.mark.slow
def test_it_finds_polarisation_unless_told_that_there_is_none():
    rig = replace(OIL, vectorial=True, peak=2e4)
    assert_right(on(rig), rig)
    assert "imaging.vectorial: true" in Path("out/study.yaml").read_text("utf-8")
    on(rig, "imaging.vectorial=false", "refinement.terms=16")
    assert "imaging.vectorial" not in Path("out/study.yaml").read_text("utf-8")


@pytest.mark.slow
def test_a_background_that_changes_from_plane_to_plane():
    frames = RIG.counts(np.random.default_rng(0)) + 4 * np.arange(5)[:, None, None]
    assert_right(retrieved(frames, Case(RIG).words()), RIG)


@pytest.mark.slow
def test_a_ripple_is_fitted_pixel_by_pixel():
    rig = replace(RIG, ripple=0.2, side=64)
    found = on(rig)
    assert_right(found, rig)
    assert any("a value for each pixel" in note for note in found.attrs["notes"])


@pytest.mark.slow
def test_a_plain_but_harmless_misfit_is_good():
    found = retrieved(RIG.clean(), Case(RIG).words())
    assert found.misfit > 10
    assert_right(found, RIG)


def test_a_perfect_fit_of_too_little_light_is_not():
    found = on(replace(RIG, peak=60))
    assert found.misfit < 3
    assert found.attrs["trust"] != "good"
    assert "more light" in found.attrs["advice"][-1]


@pytest.mark.slow
def test_a_clipped_pupil_does_not_pass_for_a_steep_rim():
    found = on(replace(RIG, clipping=0.15, side=64, z=Rig.z))
    assert found.attrs["trust"] != "good"


@pytest.mark.slow
def test_a_second_bead_is_named():
    found = on(replace(RIG, neighbour=(8, -9, 0.3)))
    assert found.attrs["trust"] == "bad"
    assert "second source at y=32, x=15" in found.attrs["advice"][1]


@pytest.mark.slow
def test_so_is_one_whose_light_arrives_only_when_defocused():
    assert "second source" in on(replace(RIG, neighbour=(0, 19, 0.3), side=64)).attrs["advice"][1]
    assert on(replace(RIG, neighbour=(42, 42, 0.3), side=96)).attrs["trust"] == "good"


@pytest.mark.slow
def test_it_says_what_it_cannot_tell_apart():
    rig = replace(RIG, pixel_size=0.6, finite_pixels=True, side=24, oversampling=7)
    assert any("cannot tell the blur from the pixels' fill" in note for note in on(rig).attrs["notes"])


@pytest.mark.slow
def test_too_few_terms_and_no_refinement_are_doubtful():
    assert on(RIG, "refine=false").attrs["trust"] == "doubtful"
    assert "refinement.terms=auto" in on(RIG, "refinement.terms=6").attrs["advice"][-1]


@pytest.mark.slow
def test_planes_that_disagree_widen_the_errors():
    other = replace(RIG, coefficients=RIG.coefficients | {5: 0.36})
    frames = RIG.counts(np.random.default_rng(0))
    frames[1::2] = other.counts(np.random.default_rng(1))[1::2]
    found = retrieved(frames, Case(RIG).words())
    assert "is widened" in Path("out/report.html").read_text("utf-8")
    assert standard_error(found) > 1.5 * standard_error(on(RIG))


def known_cases():
    return json.loads(KNOWN.read_text("utf-8")) if KNOWN.exists() else []


@pytest.mark.slow
@pytest.mark.outside
@pytest.mark.parametrize("case", known_cases(), ids=lambda case: case["file"])
def test_the_stacks_with_a_known_answer(case):
    """There are none unless they lie beside the project."""
    found = retrieved(np.load(KNOWN.parent / case["file"]), case["words"])
    truth = np.array([case["true_fringe"].get(str(term), 0) for term in range(1, 38)])
    if case["file"] == "second_bead.npy":
        assert found.attrs["trust"] == "bad"
        return
    assert gap(found, truth) < 0.03
    assert found.attrs["trust"] == "good" or case["file"] == "obscuration_not_declared.npy"


@pytest.mark.skipif(not (SHARED / "data").exists(), reason="pyotf's measured stacks are not beside the project")
@pytest.mark.slow
@pytest.mark.outside
@pytest.mark.parametrize("name", MEASURED)
def test_odd_and_even_planes_of_a_measured_stack_agree(name):
    frames = tifffile.imread(SHARED / "data" / name)
    even, odd = (retrieved(frames[parity::2], [*MEASURED[name].split(), "z_step=600nm"]) for parity in (0, 1))
    errors = np.hypot(even.zernike_error, odd.zernike_error)[4:]
    assert gap(even, odd.zernike.values) < np.linalg.norm(errors) < 0.3
    np.testing.assert_array_less(np.abs(even.zernike - odd.zernike)[4:], 3 * errors)
