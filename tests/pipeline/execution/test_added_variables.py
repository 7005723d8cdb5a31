"""Tests of variables that are added to a finished study, and of values that are missing from some of its runs.

To fill a variable in is to solve the finished runs again for it. The metric that a study compares on (such as
`report.metric`) is filled in for the whole store, even for runs that the command does not name. `peak` is a user's
metric. A race is what `drapsweep tune` runs. A run's `status` is 1 (done) or 2 (failed), and a command's exit status is
1 if runs failed.
"""

import shutil

import numpy as np
import pytest
import xarray as xr
from advice import TINY, write_metric
from studies import ROOT, SMALL, assert_same_results, runs_per_invocation, write_algorithm

from drapsweep.pipeline import StudyError, open_study, plan_study, run_study, study_status, summarize

FAILS_ON_SOME_RUNS = "return float('nan') if true_zernike[3] > 0 else abs(zernike).max()"
OWN_ALGORITHM = "def mine(): return 1, 1.3, -0.3, -0.3, 0.3"  # the coefficients of DRAP with a relaxation of 0.3


@pytest.fixture
def study(drapsweep, on_client):
    """Return a function that runs a tiny study in ./out, and returns the command's exit status and output."""
    return lambda *arguments, verb="run": drapsweep(verb, *TINY, "output=out", *on_client, *arguments)


def expected_peak(results):
    """Return the values that the default metric of `write_metric` should have."""
    return np.abs(results.zernike - results.true_zernike).max("term")


def test_a_narrower_command_gives_every_run_the_metric_that_it_compares_on(study, tmp_path):
    study("algorithm=ap,drap,raar", "trials=8")
    before = open_study("out")
    metric = [*write_metric(tmp_path / "own"), "metrics=[peak]", "report.metric=peak"]
    assert study("algorithm=ap,drap", "trials=4", *metric).status == 0
    after = open_study("out")
    np.testing.assert_array_equal(after.peak, expected_peak(before))
    xr.testing.assert_equal(after.drop_vars(["peak", "run_settings"]), before.drop_vars("run_settings"))
    assert summarize("out").n.tolist() == [8, 8, 8]

    study("algorithm=ap,drap,raar", "trials=9")  # no metric is named: the store remembers which one it compares on
    wider = open_study("out")
    np.testing.assert_array_equal(wider.peak, expected_peak(wider))
    # 3 algorithms × 8 trials, all of those again for the metric, and then the ninth trial of each
    assert runs_per_invocation(wider) == [24, 24, 3]
    assert "may have no value" not in str(study_status("out"))


@pytest.mark.slow
def test_filling_finds_the_code_and_files_of_runs_that_the_command_does_not_name(study, tmp_path):
    np.save("map.npy", np.linspace(-1, 1, 16)[:, None] ** 2 * np.ones(16))
    own = write_algorithm(tmp_path / "algorithms", OWN_ALGORITHM)
    study(*own, "algorithm=ap,mine", "wavefront=zernike,file", "wavefront.file=map.npy", "trials=2")
    study("algorithm=ap", "trials=1", *write_metric(tmp_path / "metrics"), "metrics=[peak]", "report.metric=peak")
    results = open_study("out")
    assert results.peak.notnull().all()
    np.testing.assert_array_equal(results.peak, expected_peak(results))


@pytest.mark.slow
@pytest.mark.parametrize("edited", ["algorithm=mine", "map.npy"])
def test_runs_of_edited_code_or_files_are_named_and_get_no_value(study, tmp_path, edited):
    np.save("map.npy", np.eye(16))
    own = write_algorithm(tmp_path / "own", OWN_ALGORITHM)
    study(*own, "algorithm=ap,mine", "wavefront=zernike,file", "wavefront.file=map.npy", "trials=1")
    if edited == "map.npy":
        np.save("map.npy", 2 * np.eye(16))
    else:
        write_algorithm(tmp_path / "own", OWN_ALGORITHM.replace("3", "4"))
    result = study("algorithm=ap", "trials=1", *write_metric(tmp_path / "own"), "metrics=[peak]", "report.metric=peak")
    assert f"cannot compute peak for 2 finished runs, because it cannot find {edited}" in result.err
    missing = open_study("out").peak.isnull()
    assert missing.sum() == 2  # of the 2 algorithms × 2 wavefronts, two runs use what was edited
    assert missing.sel({"wavefront": "file"} if edited == "map.npy" else {"algorithm": "mine"}).all()


@pytest.mark.slow
def test_an_old_store_is_given_the_newer_score_that_is_compared(client):
    shutil.unpack_archive(ROOT / "tests/support/format-1/plain.zip", "out")
    arguments = [*SMALL, "algorithm=ap", "trials=1", "report.metric=wavefront_error", "output=out"]
    assert run_study(arguments, client).wavefront_error.notnull().all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "question", [["stop.mcse=0.5", "stop.first_round=3", "stop.metric=peak"], ["tune.metric=peak", "tune.holdout=2"]]
)
def test_a_rule_or_a_race_fills_in_its_metric_outside_its_own_sweep(study, tmp_path, question):
    study("algorithm=ap,drap,raar", "trials=4")
    arguments = ["algorithm=ap,drap", "trials=4", *write_metric(tmp_path), "metrics=[peak]", *question]
    assert study(*arguments, verb="tune" if "tune.holdout=2" in arguments else "run").status == 0
    results = open_study("out")
    xr.testing.assert_equal(results.peak.notnull(), results.status == 1)


@pytest.mark.parametrize(
    "more",
    [
        [],
        pytest.param(["relaxation=0.3,0.6"], marks=pytest.mark.slow),
        pytest.param(["stop.mcse=1e-6", "stop.first_round=3"], marks=pytest.mark.slow),
    ],
)
def test_a_metric_that_fails_on_some_runs_fails_them_whenever_it_is_added(study, tmp_path, several_blocks, more):
    arguments = ["algorithm=ap,drap", "trials=5", *more]
    metric = [*write_metric(tmp_path, FAILS_ON_SOME_RUNS), "metrics=[peak]"]
    whole = study(*arguments, *metric, "output=whole")
    assert study(*arguments).status == 0
    added = study(*arguments, *metric)
    assert added.status == whole.status == 1
    assert set(open_study("whole").status.values.ravel()) == {1, 2}
    assert_same_results(open_study("out"), open_study("whole"))
    assert open_study("out").invocations[-1]["failed"] == open_study("whole").invocations[-1]["failed"]
    assert "may have no value" not in str(study_status("out"))


@pytest.mark.slow
@pytest.mark.parametrize("body", ["return 1 / 0", "raise ValueError(zernike[3])", "raise SystemExit(zernike[3])"])
def test_a_metric_that_fails_on_every_run_loses_no_result(client, tmp_path, body):
    arguments = [*TINY, "trials=3", "output=out"]
    before = run_study(arguments, client)
    with pytest.raises(StudyError, match="the metric peak raised"):
        run_study([*arguments, *write_metric(tmp_path, body), "metrics=[peak]"], client)
    xr.testing.assert_equal(open_study("out").drop_vars(["peak", "run_settings"]), before.drop_vars("run_settings"))


@pytest.mark.slow
def test_a_run_that_fails_in_another_way_keeps_its_values(study, tmp_path):
    # The algorithm (alternating projection) needs a file, which is gone when its runs are solved again for the bound.
    (tmp_path / "data").touch()
    source = f"def mine():\n    open({str(tmp_path / 'data')!r}).close()\n    return 1, 1, 0, 0, 0"
    arguments = [*write_algorithm(tmp_path, source), "algorithm=ap,mine", "trials=2"]
    study(*arguments)
    before = open_study("out")
    (tmp_path / "data").unlink()
    warning = study(*arguments, "bound=true").err
    assert "keep the values that they had. The last failure was: FileNotFoundError" in warning
    xr.testing.assert_equal(
        open_study("out").drop_vars(["bound", "wavefront_bound", "run_settings"]), before.drop_vars("run_settings")
    )


def test_fill_only_needs_a_store_and_cannot_race(refusal):
    assert "holds no study" in refusal("run fill_only=true")
    assert "starts no new run, which tune needs" in refusal("tune algorithm=ap,drap fill_only=true")


def test_a_plan_counts_the_runs_that_will_be_solved_again(run):
    arguments = ["optics.size=32", "iterations=2", "polish=0", "output=out"]
    run(*arguments, "algorithm=ap,drap", "trials=2")
    narrower = plan_study([*arguments, "algorithm=drap", "trials=3", "bound=true", "report.metric=bound"])
    assert narrower.to_do == 3  # drap's two stored runs need the bound, and its third trial is new
    assert "2 other stored runs will be solved again" in str(narrower)  # those of ap
    # With fill_only, only the 2 × 2 stored runs count, and not the third trial.
    assert plan_study([*arguments, "algorithm=ap,drap", "trials=3", "bound=true", "fill_only=true"]).to_do == 4
