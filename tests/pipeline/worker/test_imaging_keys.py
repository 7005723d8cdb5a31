"""Tests of the `imaging.*` keys, `model_error.drift` and `refinement.terms=auto` in whole studies."""

from pathlib import Path

import numpy as np
import pytest

from drapsweep.pipeline import plan_study, simulate, summarize, write_report


def test_imaging_effects_can_be_swept_and_change_nothing_at_their_defaults(run):
    plain = run("output=plain")
    swept = run("imaging.blur=0,300nm", "imaging.vectorial=false,true", "model_error.drift=0,0.5")
    at_defaults = swept.phase_error.sel(imaging_blur=0, imaging_vectorial=False, model_error_drift=0)
    np.testing.assert_array_equal(at_defaults, plain.phase_error)
    assert len(np.unique(swept.phase_error.isel(trial=0))) == 8  # each of the 2 × 2 × 2 cells has its own error
    assert swept.imaging_blur.values.tolist() == [0, 0.3]  # in µm
    assert plan_study(["imaging.blur=0", "model_error.drift=0"]).output == plan_study([]).output


def test_the_refinement_models_the_imaging_but_not_the_drift(run):
    arguments = ["optics.size=64", "iterations=60", "noise=none", "refine=true", "trials=1", "imaging.pixel_fill=1"]
    errors = run(*arguments, "model_error.drift=0,0.3").phase_error.squeeze()
    assert errors.sel(model_error_drift=0) < 1e-4
    assert errors.sel(model_error_drift=0.3) > 0.03


def test_drift_is_along_x_and_zero_at_the_middle_plane():
    arguments = ["optics.size=64", "noise=none"]
    still = simulate(arguments).clean.values
    drifting = simulate([*arguments, "model_error.drift=1"]).clean.values
    # The drift is 1 pixel per plane, so the five planes move by −2 to 2 pixels.
    for plane, shift in enumerate(range(-2, 3)):
        np.testing.assert_allclose(drifting[plane], np.roll(still[plane], shift, axis=1), atol=1e-9)


def test_an_undersampled_camera_is_solved_on_a_finer_grid(run, caplog):
    arguments = ["optics.size=32", "optics.pixel_size=1.5", "imaging.pixel_fill=1", "noise=none"]
    results = run(*arguments, "iterations=40", "refine=false,true", "trials=1")
    assert "The camera is undersampled" in caplog.text
    assert results.phase_error.sel(refine=True).item() < 1e-3 < results.phase_error.sel(refine=False).item()
    assert dict(simulate(arguments).sizes) == {"plane": 5, "y": 32, "x": 32, "pupil_y": 64, "pupil_x": 64, "term": 37}


def test_automatic_terms_can_be_swept_together_with_fixed_counts(run):
    arguments = ["optics.size=64", "iterations=60", "wavefront=power_law", "refine=true", "noise.snr_db=20"]
    run(*arguments, "refinement.terms=37")
    results = run(*arguments, "refinement.terms=37,AUTO")
    terms = results.refined_terms.min("trial")
    assert terms.sel(refinement_terms="37") == 37
    assert terms.sel(refinement_terms="auto") > 100
    table = summarize(results, "wavefront_error").set_index("refinement_terms")
    assert table.loc["auto", "median"] < 0.7 * table.loc["37", "median"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("refine=true refinement.terms=all", "give a number, or auto"),
        ("refine=true refinement.terms=2", "at least 4"),
        ("imaging.bandwidth=10", "at most 1"),
        ("imaging.source_size=500", "add nm"),
        ("imaging.blurr=1", "Did you mean imaging.blur?"),
        ("optics.pixel_size=6.5", "magnification"),
        ("optics.pixel_size=1.5 optics.size=4096", "lower optics.size=4096 to 2048"),
    ],
)
def test_bad_imaging_and_refinement_values_are_refused(refusal, arguments, message):
    assert message in refusal(f"run {arguments}")


def test_the_realism_study_names_each_point_by_its_departure(run, unrendered_figures):
    results = run("study=realism", "optics.size=32", "algorithm=ap,drap", "budget=8", "trials=2")
    write_report(results)
    page = Path("out/report/report.html").read_text("utf-8")
    assert '<td class="label">imaging.blur=0.2</td>' in page
    assert '<td class="label">baseline</td>' in page
    assert (
        "imaging.blur=0," not in page.partition("</dl>")[2]
    )  # no label spells out the keys that are at their baseline values
    assert Path("out/report/departures.png").exists()
    assert not list(Path("out/report").glob("against_imaging*"))
    assert summarize(results).imaging_blur.notna().all()
