"""Tests of `drapsweep merge`, and of studies that are run in parts.

A run's `status` is 0 (pending), 1 (done) or 2 (failed). A command's exit status is 2 for bad input. The users'
algorithms here return the coefficients (1, 1, 0, 0, 0), which are those of alternating projection, or nearly those.
"""

import shlex
from pathlib import Path

import numpy as np
import pytest
import zarr
from studies import SMALL, assert_same_results, runs_per_invocation, snapshot, write_algorithm

from drapsweep.pipeline import InputError, inspect_run, merge_studies, open_study, plan_study, simulate, summarize

SWEEP = ["algorithm=ap,drap", "relaxation=0.3,0.6", "noise.snr_db=10,20"]


@pytest.fixture
def parts(copy_study, several_blocks):
    """Put a study's trials 0 to 1 in ./a, its trials 2 to 4 in ./b, and all five trials in ./whole."""
    copy_study("a", *SWEEP, "trials=2")
    copy_study("b", *SWEEP, "trials=3", "first_trial=2")
    copy_study("whole", *SWEEP, "trials=5")


def test_merged_parts_equal_the_study_run_in_one_piece(parts, run, drapsweep):
    before = snapshot("a") | snapshot("b")
    merged = drapsweep("merge", "b", "a", "output=merged")
    assert merged.status == 0
    assert "mean ± MCSE" in merged.out
    assert_same_results(open_study("merged"), open_study("whole"))
    assert Path("merged/study.yaml").read_text() == Path("whole/study.yaml").read_text()
    assert snapshot("a") | snapshot("b") == before
    assert runs_per_invocation(run(*SWEEP, "trials=5", "output=merged"))[-1] == 0  # nothing was left to compute


def test_parts_that_were_split_by_algorithm_merge_into_the_whole_study(parts, run):
    run("algorithm=ap", "noise.snr_db=10,20", "trials=5", "output=ap")
    run("algorithm=drap", *SWEEP[1:], "trials=5", "output=drap")
    assert_same_results(merge_studies("ap drap output=merged"), open_study("whole"))
    assert Path("merged/study.yaml").read_text() == Path("whole/study.yaml").read_text()


def test_parts_with_other_variables_merge_and_the_advice_fills_the_gaps(tmp_path, run, drapsweep, on_client):
    (tmp_path / "code" / "metric").mkdir(parents=True)
    (tmp_path / "code" / "metric" / "peak.yaml").write_text("_target_: measures.peak\n")
    (tmp_path / "code" / "measures.py").write_text("def peak(field): return float(abs(field).max())")
    with_metric = ["--config-dir=code", "metrics=peak"]
    run("bound=true", "trials=1", "output=a")
    run(*with_metric, "trials=1", "first_trial=1", "output=b")
    warning = drapsweep("merge", "a", "b", "output=merged").err
    merged = open_study("merged")
    # trial 0 has only the bound, and trial 1 only the peak
    assert merged.bound.notnull().values.tolist() == merged.peak.isnull().values.tolist() == [True, False]
    command = warning.partition("To compute the missing values: drapsweep ")[2].splitlines()[0]
    assert drapsweep(*shlex.split(command), *on_client).status == 0
    assert_same_results(open_study("merged"), run(*with_metric, "bound=true", "trials=2"))


def test_parts_that_would_leave_their_grid_mostly_empty_become_points(run):
    # The parts cover 3 of the 3 × 3 pairs of polish and seed, so one dimension, `point`, lists those three.
    parts = [run(f"polish={value}", f"seed={value}", "trials=1", f"output={value}") for value in (1, 2, 3)]
    merged = merge_studies("1 2 3 output=merged")
    assert merged.phase_error.dims == ("point", "trial")
    assert merged.seed.values.tolist() == merged.polish.values.tolist() == [1, 2, 3]
    assert merged.phase_error.values.ravel().tolist() == [each.phase_error.item() for each in parts]
    assert plan_study(["merged/study.yaml", "output=merged"]).to_do == 0


def test_a_part_numbers_its_trials_from_first_trial(run, unrendered_figures):
    part = run("trials=2", "first_trial=1000")
    assert part.trial.values.tolist() == [1000, 1001]
    np.testing.assert_allclose(part.true_zernike.sel(trial=1001), simulate(SMALL, trial=1001).true_zernike, atol=1e-6)
    assert inspect_run("out", ["trial=1001"]).matches
    assert plan_study(["out/study.yaml", "output=out"]).to_do == 0
    # A part gets a default folder of its own, unless it starts at trial 0.
    assert plan_study(["first_trial=16"]).output != plan_study(["first_trial=0"]).output == plan_study([]).output


def test_a_study_is_widened_to_earlier_trials(parts, run):
    widened = run(*SWEEP, "trials=1", "output=b")
    # Trial 0 is new, nothing has asked for trial 1, and b already had trials 2 to 4.
    assert widened.status.isel(algorithm=1, relaxation=0, noise_snr_db=0).values.tolist() == [1, 0, 1, 1, 1]
    assert_same_results(run(*SWEEP, "trials=5", "output=b"), open_study("whole"))


def test_parts_may_overlap_and_list_their_values_in_any_order(parts, run):
    run("algorithm=drap,ap", *SWEEP[1:], "trials=3", "first_trial=1", "output=c")
    assert_same_results(merge_studies(["a", "c", Path("b")], output="merged"), open_study("whole"))


def test_trials_that_no_part_has_stay_pending_until_they_are_run(run, drapsweep, on_client):
    run("trials=1", "output=a")
    run("trials=1", "first_trial=3", "output=b")
    assert "trials 1 to 2" in drapsweep("merge", "a", "b", "output=merged").err
    assert summarize("merged").n.tolist() == [2]
    command = drapsweep("status", "merged").out.partition("To resume the study: drapsweep ")[2]
    assert drapsweep(*shlex.split(command), *on_client).status == 0
    assert_same_results(open_study("merged"), run("trials=4"))


def test_a_finished_run_takes_precedence_over_a_failed_one(tmp_path, run):
    # At relaxation=1, the algorithm divides by zero until the file `repaired` exists.
    source = f"""
        import os
        def mine(relaxation=0.5):
            return 1, 1, 0, 0, 0 / (relaxation < 1 or os.path.exists({str(tmp_path / "repaired")!r}))
    """
    arguments = [*write_algorithm(tmp_path / "code", source), "algorithm=mine", "relaxation=0.5,1"]
    run(*arguments, "trials=2", "output=a")
    (tmp_path / "repaired").touch()
    run(*arguments, "trials=1", "first_trial=1", "output=b")
    for order in ("a b", "b a"):
        merged = merge_studies(f"{order} output={order[0]}_first").sel(relaxation=1)
        # trial 0 is only in a, where it failed; trial 1 failed in a, but is done in b
        assert merged.status.values.tolist() == [2, 1]
        assert [reason.partition(":")[0] for reason in merged.failure.values] == ["ZeroDivisionError", ""]


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        ("history.stride=1", "history.stride=2", "a has history.stride=1, but b has history.stride=2"),
        (
            "diversity.defocus=[0,1],[0,2]",
            "diversity.defocus.1=1,2",
            "both the list diversity.defocus and its element diversity.defocus.1",
        ),
        ("seed=1", "seed=1 stop.mcse=0.5", "b was tuned, searched or stopped itself"),
    ],
)
def test_parts_with_different_settings_are_refused_and_the_difference_is_named(run, first, second, message):
    run(*first.split(), "trials=1", "output=a")
    run(*second.split(), "trials=1", "output=b")
    with pytest.raises(InputError, match=message):
        merge_studies("a", "b", output="merged")
    assert not Path("merged").exists()


def test_parts_with_different_code_are_refused(tmp_path, run):
    for name, last in (("a", 0), ("b", 0.1)):
        arguments = write_algorithm(tmp_path / "code", f"def mine(): return 1, 1, 0, 0, {last}")
        run(*arguments, "algorithm=mine", "trials=1", f"output={name}")
    with pytest.raises(InputError, match="source of algorithm=mine"):
        merge_studies("a b output=merged")


def test_a_disagreement_or_damage_is_refused(run):
    run("trials=3", "output=a")
    run("trials=2", "first_trial=2", "output=b")
    zarr.open_array("b/results.zarr/zernike")[0, 7] = 5  # this alters trial 2, which both parts have
    before = snapshot(".")
    with pytest.raises(InputError, match=r"algorithm=drap trial=2 has zernike=.* in a, but 5.0 in b"):
        merge_studies("a b output=merged")
    assert snapshot(".") == before
    Path("b/results.zarr/residual/c.0").unlink()
    with pytest.raises(InputError, match=r"b/results\.zarr has a damaged chunk"):
        merge_studies("a b output=merged")
    assert not Path("merged").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("a b", "and output="),
        ("a output=c", "two or more"),
        ("a b output=a", "would change a"),
        ("a b output=b/inside", "would change b"),
        ("a a output=b", "holds a study already"),
        ("a nowhere output=c", "nowhere holds no study"),
        ("a b trials=3 output=c", "leave out trials=3"),
    ],
)
def test_a_bad_merge_changes_nothing(copy_study, drapsweep, arguments, message):
    copy_study("a", "trials=1")
    copy_study("b", "trials=1", "first_trial=1")
    before = snapshot(".")
    refused = drapsweep("merge", *arguments.split())
    assert refused.status == 2
    assert message in refused.err
    assert snapshot(".") == before


def test_first_trial_is_refused_with_a_stopping_rule_or_tuning_or_if_negative(refusal):
    assert "first_trial=8" in refusal("run first_trial=8 stop.mcse=0.1")
    assert "first_trial=8" in refusal("tune first_trial=8 relaxation=0.3,0.5")
    assert "first_trial" in refusal("run first_trial=-1")
