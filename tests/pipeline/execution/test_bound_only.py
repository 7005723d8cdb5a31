"""Tests of bound_only=true, which computes only the Cramér–Rao bound, and can share a store with solved runs.

A run's `status` is 1 (done) or 2 (failed). A run that has only its bound is done, but has no phase error.
"""

import shlex
from pathlib import Path

import pytest
import xarray as xr
from studies import SMALL, assert_same_results, runs_per_invocation, write_algorithm

from drapsweep.pipeline import merge_studies, open_study, plan_study, run_study, study_status, summarize, write_report
from drapsweep.solver.errors import InputError

ARGUMENTS = ("algorithm=ap,drap", "noise.snr_db=10,20", "trials=2")  # 2 × 2 × 2 = 8 runs


@pytest.fixture
def whole(copy_study):
    """Return the results of a study that solved its runs and computed their bound in one command."""
    copy_study("whole", *ARGUMENTS, "bound=true")
    return open_study("whole")


def test_runs_that_have_only_the_bound_are_solved_later_in_the_same_store(run, whole):
    bounds = run(*ARGUMENTS, "bound_only=true")
    assert bounds.phase_error.isnull().all()
    xr.testing.assert_equal(bounds.bound, whole.bound)
    assert plan_study([*ARGUMENTS, *SMALL, "output=out"]).to_do == 8
    solved = run(*ARGUMENTS)
    assert_same_results(solved, whole)
    assert (solved.run_settings == whole.run_settings).all()
    assert solved.attrs["metric"] == "phase_error"
    assert Path("out/study.yaml").read_text() == Path("whole/study.yaml").read_text()
    assert "may have no value" not in str(study_status("out"))
    assert runs_per_invocation(run(*ARGUMENTS)) == [8, 8, 0]  # the bounds, the solves, and then nothing


def test_the_bound_is_added_to_a_solved_study_and_the_tables_say_what_was_not_solved(
    run, whole, drapsweep, on_client, caplog, unrendered_figures
):
    solved = run("algorithm=ap,drap", "trials=2")  # at the default SNR of 10 dB only
    printed = drapsweep("run", *ARGUMENTS, *SMALL, "bound_only=true", "output=out", *on_client).out
    assert "Cramér–Rao bound" in printed
    mixed = open_study("out")
    xr.testing.assert_equal(mixed.bound, whole.bound)
    xr.testing.assert_equal(mixed.seconds.sel(noise_snr_db=10, drop=True), solved.seconds)
    assert mixed.phase_error.sel(noise_snr_db=20).isnull().all()
    # Only the two algorithms at 10 dB have phase errors, but all four cells have bounds. `where` keeps every run here.
    for each in (mixed, mixed.where(mixed.trial >= 0)):
        assert summarize(each).noise_snr_db.tolist() == [10, 10]
        assert summarize(each, "bound").n.tolist() == [2] * 4
    assert "Only the bound was computed for 4 runs" in caplog.text  # 2 algorithms × 2 trials at 20 dB
    assert "Only the bound was computed" in " ".join(write_report("out").text.split())
    assert "unknown" not in write_report("out", "metric=bound").text

    # The first command has nothing left to do, but `status` advises one that solves the runs at 20 dB.
    assert runs_per_invocation(run("algorithm=ap,drap", "trials=2"))[-1] == 0
    command = drapsweep("status", "out").out.partition("To compute the missing values: drapsweep ")[2]
    assert drapsweep(*shlex.split(command), *on_client).status == 0
    assert_same_results(open_study("out"), whole)


def test_the_bound_gives_a_verdict_on_the_diversity_sets_and_none_on_the_methods(drapsweep, on_client):
    arguments = ["algorithm=raar,drap", "relaxation=0.3,0.6", "diversity=three,five", "noise=camera", "trials=8"]
    printed = drapsweep("run", *arguments, *SMALL, "bound_only=true", "output=out", *on_client).out
    conclusion = " ".join(printed.partition("Conclusion")[2].split())
    assert "it is the same for every method" in conclusion
    assert "beats every other diversity set, with a median" in conclusion
    for misleading in ("raar", "relaxation", "stop.settled", "leading method"):
        assert misleading not in conclusion
    assert "relaxation that suits" not in printed


def test_a_solve_that_fails_fails_its_run_and_the_bound_does_not_hide_that(tmp_path, run):
    # This is alternating projection, but it divides by zero at gain=0. The bound never calls the algorithm.
    code = write_algorithm(tmp_path / "code", "def mine(gain=1): return 1, 1, 0, 0, 0 / gain")
    arguments = [*code, "algorithm=mine", "algorithm.gain=0,1", "trials=1"]
    assert run(*arguments, "bound_only=true").status.values.tolist() == [[1], [1]]
    assert run(*arguments).status.values.tolist() == [[2], [1]]
    assert "may have no value" not in str(study_status("out"))
    assert run(*arguments, "bound_only=true").status.values.tolist() == [[2], [1]]


def test_a_part_with_the_bound_merges_with_one_that_was_solved(run, whole):
    run(*ARGUMENTS, "bound_only=true", "output=a")
    run(*ARGUMENTS, "output=b")
    for order in ("a b", "b a"):
        merged = merge_studies(f"{order} output={order[0]}_first")
        assert_same_results(merged, whole)
        assert merged.attrs["metric"] == "phase_error"


def test_a_stopping_rule_keeps_the_same_solves_after_the_bound_as_in_a_new_store(run, caplog):
    arguments = ["algorithm=ap,drap", "noise.snr_db=10,20", "trials=12"]
    rule = ["stop.mcse=0.9", "stop.first_round=3"]
    fresh = run(*arguments, *rule, "output=fresh")
    solved = int(fresh.phase_error.count())
    assert solved < 24  # the rule stopped before half of the 2 × 2 × 12 = 48 runs
    run(*arguments, "bound_only=true")
    for _ in range(2):
        caplog.clear()
        with caplog.at_level("INFO"):
            later = run(*arguments, *rule)
        xr.testing.assert_equal(later.phase_error, fresh.phase_error)
        assert later.bound.notnull().all()
        assert f"has stopped, at {solved} of at most 48 runs" in caplog.text
        assert "Solving" not in caplog.text
    bounds, first_time, second_time = runs_per_invocation(later)
    assert (bounds, second_time) == (48, 0)
    assert first_time >= solved  # idle workers solve runs ahead of the rule, and timing decides how many
    columns = ["n", "median", "verdict"]
    assert summarize(later)[columns].equals(summarize(fresh)[columns])


def test_comparing_on_a_new_metric_leaves_other_unsolved_runs_alone(run, client):
    run(*ARGUMENTS, "bound_only=true")
    metrics = {"peak": lambda zernike: abs(zernike).max()}
    arguments = ["algorithm=ap", "noise.snr_db=10", "trials=2", "report.metric=peak", *SMALL, "output=out"]
    assert "other stored" not in str(plan_study(arguments, metrics=metrics))
    # only the two runs that the command names were solved
    assert run_study(arguments, client, metrics=metrics).phase_error.count() == 2


def test_values_that_have_only_the_bound_are_no_candidates_for_the_best(run, drapsweep, on_client):
    run("algorithm=ap,drap", "relaxation=0.3,0.6", "trials=3", "bound_only=true")
    arguments = ["algorithm=ap,drap", "relaxation=0.3", "trials=3", *SMALL, *on_client]
    mixed, fresh = (drapsweep("run", *arguments, f"output={name}").out for name in ("out", "fresh"))
    for printed in (mixed, fresh):
        assert "odd" not in printed  # no value is said to be scored on the odd trials
        assert "best relaxation" not in printed
    status = str(study_status("out"))
    assert "3 have only the bound" in status  # the three trials of drap at relaxation=0.6
    assert "Finished" not in status
    assert "only the bound was computed" in drapsweep("inspect", "out", "algorithm=drap", "relaxation=0.6").err


def test_the_documented_command_solves_a_store_that_has_only_the_bound(run, whole):
    run(*ARGUMENTS, "bound_only=true")
    assert_same_results(run("out/study.yaml", "fill_only=true", "bound_only=false"), whole)


def test_recompute_drops_no_solves_for_a_command_that_solves_nothing(run):
    solved = run(*ARGUMENTS)
    with pytest.raises(InputError, match="recompute=drap would drop solved runs from out"):
        run(*ARGUMENTS, "recompute=drap", "bound_only=true")
    xr.testing.assert_equal(open_study("out"), solved)
