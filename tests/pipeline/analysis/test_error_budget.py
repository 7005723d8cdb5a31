"""Tests of `one_at_a_time`, of the error budget, and of studies that fit the instrument."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from studies import SMALL, runs_per_invocation, with_errors

from drapsweep.pipeline import InputError, error_budget, write_report, zernike_performance
from drapsweep.pipeline.config.study import load_study
from drapsweep.pipeline.stats.root_mean_square import estimate_root_of_mean

JITTER, SCALE = "model_error.jitter", "model_error.defocus_scale"
TERMS = [f"{JITTER}=0,0.1,0.2", f"{SCALE}=1,0.97", f"one_at_a_time=[{JITTER},{SCALE}]"]


def points(*arguments):
    sweep = load_study(arguments).sweep
    return [tuple(each.values()) for each in sweep.points(sweep.zipped)]


def test_the_axes_leave_their_first_value_one_at_a_time_and_then_all_together():
    assert points(*TERMS) == [(1, 0), (1, 0.1), (1, 0.2), (0.97, 0), (0.97, 0.2)]
    assert len(load_study([*TERMS, "algorithm=ap,drap", "noise.snr_db=10,20"]).sweep.cells) == 20


@pytest.mark.parametrize(
    "pairing",
    [
        ["model_error.shift_y=0.0,2.0", "zip=[model_error.shift_x,model_error.shift_y]"],
        ["model_error.shift_y=${model_error.shift_x}"],
    ],
)
def test_keys_that_step_together_are_one_term(pairing):
    arguments = ["model_error.shift_x=0.0,2.0", f"{SCALE}=1,0.97", f"one_at_a_time=[model_error.shift_x,{SCALE}]"]
    assert points(*arguments, *pairing) == [(1, 0, 0), (1, 2, 2), (0.97, 0, 0), (0.97, 2, 2)]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"{JITTER}=0,0.1 one_at_a_time=[{JITTER}]", "two keys or more"),
        (f"{JITTER}=0,0.1 {SCALE}=1.02 one_at_a_time=[{JITTER},{SCALE}]", "first its baseline"),
        (f"{JITTER}=0,0.1 one_at_a_time=[{JITTER},model_error.flatfield]", "Did you mean model_error.flat_field"),
        (f"{JITTER}=0,0.1,0 {SCALE}=1,2 one_at_a_time=[{JITTER},{SCALE}]", "more than once"),
        (f"{' '.join(TERMS)} polish=1,2 iterations=3,4 zip=[polish,iterations]", "makes those keys one term"),
        (f"{' '.join(TERMS)} noise.snr_db=interval(0,9) sample=4", "leave out sample=4"),
    ],
)
def test_terms_that_cannot_work_are_refused(refusal, line, message):
    assert message in refusal(f"run {line}")


def with_terms(results, extra=0.0, trials=60):
    """Return the results with squared errors of 1, plus 9 and 16 for the jitter and 4 for the scale."""
    squares = np.array([1, 10, 17, 5, 21 + extra])[:, None] * np.random.default_rng(0).uniform(0.9, 1.1, (5, trials))
    return with_errors(results, np.sqrt(squares))


def test_the_budget_has_what_each_term_adds_and_their_root_sum_of_squares(run):
    budget = error_budget(with_terms(run(*TERMS, "trials=2")), "phase_error")
    assert budget.term.tolist() == [
        "baseline",
        f"{JITTER}=0.2",
        f"{JITTER}=0.1",
        f"{SCALE}=0.97",
        "root sum of squares",
        "all together",
    ]
    added = [4, 3, 2, np.sqrt(20), np.sqrt(20)]
    assert budget.added[1:].tolist() == pytest.approx(added, rel=0.015)
    assert budget.error.tolist() == pytest.approx(np.sqrt([1, 17, 10, 5, 21, 21]), rel=0.015)
    assert budget.is_summed.tolist() == [False, True, False, True, False, False]
    assert ((budget.added_low < budget.added) & (budget.added < budget.added_high))[1:].all()


@pytest.mark.parametrize(
    ("extra", "finding"),
    [(0, "cannot tell from the root"), (5, "is more than the root"), (-5, "is less than the root")],
)
def test_the_report_names_the_largest_term_and_says_whether_the_terms_interact(run, unrendered_figures, extra, finding):
    text = str(write_report(with_terms(run(*TERMS, "trials=2"), extra), ["output=report"]))
    assert f"the largest term is {JITTER}=0.2 µm" in text
    assert finding in text


def test_a_trial_with_a_failed_run_is_left_out_of_every_row_and_is_counted(run, unrendered_figures):
    errors = np.sqrt([1, 10, 17, 5, 21])[:, None] * np.linspace(1, 2, 8)
    errors[1, 7] = np.inf
    results = with_errors(run(*TERMS, "trials=2"), errors)
    budget = error_budget(results, "phase_error")
    assert set(budget.n) == {7}
    assert budget.error[0] == pytest.approx(np.sqrt(np.mean(errors[0, :7] ** 2)))
    assert "leaves out 1 trial in which a run failed" in str(write_report(results, ["output=report"]))


def test_a_real_budget_is_printed_drawn_and_resumed(drapsweep, on_client, run, draft_figures):
    terms = [f"{JITTER}=0,300nm", "noise=none,paper", "polish=0,2", f"one_at_a_time=[{JITTER},noise,polish]"]
    arguments = [
        *SMALL[:2],
        *terms,
        "algorithm=ap,drap",
        "relaxation=0.3,0.6",
        "report.unit=nm",
        "report.metric=strehl",
        "trials=6",
    ]
    printed = drapsweep("run", *arguments, "output=out", *on_client).out
    assert "Error budget: wavefront error (nm)" in printed
    write_report("out")
    budget = pd.read_csv("out/report/error_budget.csv")
    assert len(budget) == 3 * 6  # AP has no relaxation, and counts once
    assert (budget[budget.term == "noise=paper"].added_low > 0).all()
    assert Path("out/report/error_budget.png").stat().st_size
    assert runs_per_invocation(run("out/study.yaml", "polish=0,0,0,2,2"))[-1] == 0


def test_a_study_without_the_points_has_no_budget(run):
    with pytest.raises(InputError, match="one_at_a_time"):
        error_budget(run(*TERMS, "trials=2").isel(point=[0, 1, 3]))


def test_the_interval_of_a_skewed_mean_square_covers():
    rng = np.random.default_rng(0)
    estimates = [estimate_root_of_mean(rng.standard_normal(20) ** 2) for _ in range(300)]
    assert 0.92 < np.mean([each.low <= 1 <= each.high for each in estimates]) < 0.99
    assert estimate_root_of_mean(np.full(3, -4.0)) == (-2, -2, -2)


@pytest.mark.parametrize("flaw", [f"{SCALE}=1.04", "model_error.na_scale=1.03", "model_error.drift=0.2"])
def test_a_fit_of_the_instrument_restores_the_error_and_the_coverage(run, flaw):
    size = 256 if "na_scale" in flaw else 96  # a small pupil of whole pixels changes its shape with its size
    arguments = ["iterations=30", "noise.snr_db=20", "refinement.instrument=false,true", "trials=2"]
    results = run(f"optics.size={size}", flaw, *arguments)
    plain, fitted = results.wavefront_error.mean("trial").values
    assert fitted < plain / 2.5
    without, coverage = zernike_performance(results, pooled=True).coverage
    assert without < 0.7
    assert coverage > 0.85


def test_the_plain_side_of_a_sweep_of_the_instrument_fit_is_the_usual_refinement(run):
    both = run("refinement.instrument=false,true", "trials=1")
    plain = run("refine=true", "trials=1", "output=plain")
    assert both.phase_error.sel(refinement_instrument=False) == plain.phase_error


def test_a_store_that_is_widened_with_a_term_and_a_value_keeps_its_runs_and_has_the_new_budget(run):
    run(*TERMS, "trials=2")
    terms = [f"{JITTER}=0,0.3", f"{SCALE}=1,0.97", "model_error.flat_field=0,0.1"]
    results = run(*terms, f"one_at_a_time=[{JITTER},{SCALE},model_error.flat_field]", "trials=2")
    assert runs_per_invocation(results) == [10, 6]
    budget = error_budget(results)
    assert set(budget.term[budget.is_summed]) == {f"{JITTER}=0.3", f"{SCALE}=0.97", "model_error.flat_field=0.1"}
    assert budget.error.iloc[-1] == pytest.approx(float(np.sqrt((results.wavefront_error[-1] ** 2).mean())))


def test_a_term_that_the_pixels_cannot_show_is_not_given_as_zero(run, unrendered_figures, caplog):
    terms = ["pupil=obscured", "model_error.pupil_rotation=0,0.1", f"{SCALE}=1,0.97"]
    run(*terms, f"one_at_a_time=[model_error.pupil_rotation,{SCALE}]", "trials=3")
    assert "Add pupil.edge=area" in caplog.text
    assert "No run was changed at all by model_error.pupil_rotation=0.1 deg" in str(write_report("out"))
    soft = run(
        *terms, f"one_at_a_time=[model_error.pupil_rotation,{SCALE}]", "trials=3", "pupil.edge=area", "output=soft"
    )
    assert (soft.phase_error[1] != soft.phase_error[0]).all()


def test_a_folder_whose_points_would_give_another_budget_is_refused(run):
    run(*TERMS, "trials=2")
    with pytest.raises(InputError, match="keeps its baseline"):
        run(*TERMS, f"{JITTER}=0.05,0.2", "trials=2")
    run(*TERMS, f"{JITTER}=0,0.3", "trials=2")
    assert runs_per_invocation(run(*TERMS, "trials=2"))[-1] == 0
    run(*TERMS[:2], "trials=1", "output=grid")
    with pytest.raises(InputError, match="Choose another output"):
        run(*TERMS, "trials=1", "output=grid")


def test_the_conclusion_agrees_with_the_table(run, unrendered_figures):
    added = np.array([[0] * 8, [50] * 8, [0, 0, 0, 0, 0, 0, 0, 40], [1] * 8, [9] * 8]) + np.linspace(1, 1.1, 8)
    text = str(write_report(with_errors(run(*TERMS, "trials=2"), np.sqrt(added)), ["output=report"]))
    assert f"at the value that it has in the sum, the largest term is {JITTER}=0.2" in text
    assert "no term alone" not in text


def test_a_fit_of_the_instrument_that_would_not_run_is_refused(refusal):
    Path("best.yaml").write_text("refine: false\n")
    assert "Add refine=true" in refusal("run best.yaml refinement.instrument=true")
    assert load_study(["best.yaml", "refinement.instrument=true", "refine=true"]).sweep.depends_on(
        "refinement.instrument"
    )
