"""Tests of `retrieve` on stacks from other libraries, whose true bench differs from the stated one.

The *bench* is the instrument's own numbers, such as its focus, NA and blur, which `retrieve` fits with the wavefront. A
`Rig` describes the true bench and simulates its images with prysm. A `Case` gives the arguments with which a user would
state it. The *misfit* measures the structure that is left in the residuals. The *trust* is the verdict on the
wavefront: "good", "doubtful" or "bad". Zernike arrays start at Fringe term 1, so `[4:]` holds terms 5 and up.
"""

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
    monkeypatch.setattr("drapsweep.pipeline.measured.page._draw_figures", lambda *_: [])


def retrieve_frames(frames, arguments):
    """Save the frames, run `retrieve` on them, and return the dataset that it writes."""
    np.save("stack.npy", frames)
    result = retrieve_file("stack.npy", [*arguments, "output=out"])
    dataset = xr.open_zarr("out/result.zarr").load()
    assert result.trust == dataset.attrs["trust"]
    return dataset


def retrieve_rig(rig, *arguments, **misstated):
    """Run `retrieve` on noisy images from the rig. `misstated` holds the ratios of stated to true values."""
    return retrieve_frames(rig.counts(np.random.default_rng(0)), [*Case(rig, **misstated).arguments(), *arguments])


def wavefront_error(dataset, truth):
    """Return the RMS error of the wavefront in radians, without piston, tilts and defocus (terms 1 to 4)."""
    return np.linalg.norm((dataset.zernike.values - truth)[4:])


def standard_error(dataset):
    return np.linalg.norm(dataset.zernike_error[4:])


def assert_accurate(dataset, rig):
    """Assert that the wavefront's error is small and fits its standard error, and that the trust is good."""
    assert wavefront_error(dataset, rig.truth) < min(0.03, 3 * standard_error(dataset))
    assert dataset.attrs["trust"] == "good"


def assert_estimates(dataset, name, truth, slack=0.0):
    """Assert that a bench parameter is within four standard errors, plus `slack`, of its true value."""
    np.testing.assert_array_less(np.abs(dataset[name] - truth), 4 * dataset[f"{name}_error"] + slack)


def test_the_bench_parameters_are_found_with_their_standard_errors():
    shifts = np.array([[0.5, -1], [0, -0.3], [-0.6, 0.1], [0.2, 0.5], [-0.1, 0.7]])
    brightness = np.array([1.2, 1.1, 1, 0.9, 0.8])
    z = tuple(np.array(RIG.z) - 0.6)
    rig = replace(RIG, z=z, shifts=tuple(map(tuple, shifts)), brightness=tuple(brightness), blur=0.12)
    dataset = retrieve_rig(rig, na_stated=1.04, step_stated=0.95)
    assert_accurate(dataset, rig)
    assert dataset.zernike[3] == pytest.approx(0, abs=1e-9)  # the defocus term is 0, because `focus` accounts for it
    # The focus is counted in planes. Plane 2 lies at −0.6 µm and the step is 2 µm, so it is at 2 + 0.6 / 2.
    for name, truth in {"focus": 2.3, "na": 0.5, "z_step": 2, "blur": 0.12, "brightness": brightness}.items():
        assert_estimates(dataset, name, truth)
        assert (dataset[f"{name}_error"] < 0.02).all()
    assert_estimates(dataset, "shift_y", shifts[:, 0])
    assert_estimates(dataset, "shift_x", shifts[:, 1])
    # The study file and the page that are written carry the fitted bench.
    study = yaml.safe_load(Path("out/study.yaml").read_text("utf-8"))
    assert study["optics.na"] == pytest.approx(0.5, abs=0.003)
    assert study["imaging.blur"] == pytest.approx(0.12, abs=0.01)
    np.testing.assert_allclose(study["diversity.z"], z, atol=0.05)
    page = Path("out/report.html").read_text("utf-8")
    assert "Trust: good." in page
    assert "numerical aperture" in page


@pytest.mark.slow
def test_the_errors_of_the_coefficients_include_the_uncertainty_of_the_bench():
    """The error of spherical aberration (term 9, at index 8) is smaller if the blur and the focus are given."""
    fitted = retrieve_rig(replace(RIG, blur=0.12)).zernike_error[8].item()
    assert retrieve_rig(replace(RIG, blur=0.12), "imaging.blur=0.12", "focus=2").zernike_error[8].item() < fitted


@pytest.mark.slow
def test_a_focus_between_planes_causes_no_false_spherical_aberration():
    rig = replace(OIL, z=(-0.72, -0.42, -0.12, 0.18, 0.48))
    assert_accurate(retrieve_rig(rig), rig)
    # With z_step the focus is fitted. This list instead states a focus that is wrong by 0.12 µm.
    arguments = [argument for argument in Case(rig).arguments() if not argument.startswith("z_step")]
    listed = retrieve_frames(rig.counts(np.random.default_rng(0)), [*arguments, "z=[-0.6,-0.3,0,0.3,0.6]"])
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
def test_an_undeclared_imaging_effect_is_found(rig, name, truth):
    dataset = retrieve_rig(rig)
    assert_accurate(dataset, rig)
    assert_estimates(dataset, name, truth, 0.01)


@pytest.mark.slow
def test_polarisation_is_found_unless_it_is_turned_off():
    rig = replace(OIL, vectorial=True, peak=2e4)
    assert_accurate(retrieve_rig(rig), rig)
    assert "imaging.vectorial: true" in Path("out/study.yaml").read_text("utf-8")
    retrieve_rig(rig, "imaging.vectorial=false", "refinement.terms=16")
    assert "imaging.vectorial" not in Path("out/study.yaml").read_text("utf-8")


@pytest.mark.slow
def test_the_background_may_change_from_plane_to_plane():
    frames = RIG.counts(np.random.default_rng(0)) + 4 * np.arange(5)[:, None, None]
    assert_accurate(retrieve_frames(frames, Case(RIG).arguments()), RIG)


@pytest.mark.slow
def test_a_ripple_is_fitted_pixel_by_pixel():
    rig = replace(RIG, ripple=0.2, side=64)
    dataset = retrieve_rig(rig)
    assert_accurate(dataset, rig)
    assert any("a value for each pixel" in note for note in dataset.attrs["notes"])


@pytest.mark.slow
def test_a_large_but_harmless_misfit_is_trusted():
    # Without noise, even the smallest difference between prysm's model and drapsweep's stands out as a misfit.
    dataset = retrieve_frames(RIG.clean(), Case(RIG).arguments())
    assert dataset.misfit > 10
    assert_accurate(dataset, RIG)


def test_a_perfect_fit_of_too_little_light_is_not_trusted():
    dataset = retrieve_rig(replace(RIG, peak=60))
    assert dataset.misfit < 3
    assert dataset.attrs["trust"] != "good"
    assert "more light" in dataset.attrs["advice"][-1]


@pytest.mark.slow
def test_a_clipped_pupil_is_not_mistaken_for_a_steep_phase_at_the_rim():
    dataset = retrieve_rig(replace(RIG, clipping=0.15, side=64, z=Rig.z))
    assert dataset.attrs["trust"] != "good"


@pytest.mark.slow
def test_a_second_bead_is_reported_with_its_position():
    dataset = retrieve_rig(replace(RIG, neighbour=(8, -9, 0.3)))
    assert dataset.attrs["trust"] == "bad"
    assert "second source at y=32, x=15" in dataset.attrs["advice"][1]  # (8, −9) from the centre, (24, 24)


@pytest.mark.slow
def test_a_second_bead_is_reported_if_its_defocused_light_overlaps():
    assert "second source" in retrieve_rig(replace(RIG, neighbour=(0, 19, 0.3), side=64)).attrs["advice"][1]
    # too far away to matter
    assert retrieve_rig(replace(RIG, neighbour=(42, 42, 0.3), side=96)).attrs["trust"] == "good"


@pytest.mark.slow
def test_a_note_names_the_parameters_that_cannot_be_told_apart():
    rig = replace(RIG, pixel_size=0.6, finite_pixels=True, side=24, oversampling=7)
    assert any("cannot tell the blur from the pixels' fill" in note for note in retrieve_rig(rig).attrs["notes"])


@pytest.mark.slow
def test_too_few_terms_and_no_refinement_are_doubtful():
    assert retrieve_rig(RIG, "refine=false").attrs["trust"] == "doubtful"
    assert "refinement.terms=auto" in retrieve_rig(RIG, "refinement.terms=6").attrs["advice"][-1]


@pytest.mark.slow
def test_planes_that_disagree_widen_the_errors():
    # The odd planes come from a rig whose astigmatism (term 5) is 0.36 rad instead of 0.3.
    other = replace(RIG, coefficients=RIG.coefficients | {5: 0.36})
    frames = RIG.counts(np.random.default_rng(0))
    frames[1::2] = other.counts(np.random.default_rng(1))[1::2]
    dataset = retrieve_frames(frames, Case(RIG).arguments())
    assert "is widened" in Path("out/report.html").read_text("utf-8")
    assert standard_error(dataset) > 1.5 * standard_error(retrieve_rig(RIG))


def known_cases():
    return json.loads(KNOWN.read_text("utf-8")) if KNOWN.exists() else []


@pytest.mark.slow
@pytest.mark.outside
@pytest.mark.parametrize("case", known_cases(), ids=lambda case: case["file"])
def test_stacks_with_a_known_wavefront_are_retrieved(case):
    """These stacks are not in the repository, so there are no cases unless they lie in ../shared."""
    dataset = retrieve_frames(np.load(KNOWN.parent / case["file"]), case["words"])
    truth = np.array([case["true_fringe"].get(str(term), 0) for term in range(1, 38)])
    if case["file"] == "second_bead.npy":
        assert dataset.attrs["trust"] == "bad"
        return
    assert wavefront_error(dataset, truth) < 0.03
    assert dataset.attrs["trust"] == "good" or case["file"] == "obscuration_not_declared.npy"


@pytest.mark.skipif(not (SHARED / "data").exists(), reason="pyotf's measured stacks are not beside the project")
@pytest.mark.slow
@pytest.mark.outside
@pytest.mark.parametrize("name", MEASURED)
def test_odd_and_even_planes_of_a_measured_stack_agree(name):
    frames = tifffile.imread(SHARED / "data" / name)
    # The planes are 300 nm apart, so those of each half are 600 nm apart.
    even, odd = (retrieve_frames(frames[parity::2], [*MEASURED[name].split(), "z_step=600nm"]) for parity in (0, 1))
    errors = np.hypot(even.zernike_error, odd.zernike_error)[4:]
    assert wavefront_error(even, odd.zernike.values) < np.linalg.norm(errors) < 0.3
    np.testing.assert_array_less(np.abs(even.zernike - odd.zernike)[4:], 3 * errors)
