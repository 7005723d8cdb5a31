"""bound_only=true asks for fewer variables of the same runs, so it shares a store with solves."""

import shlex
from pathlib import Path

import pytest
import xarray as xr
from studies import SMALL, assert_same_results, computed, own_algorithm

from drapsweep.pipeline import merge_studies, open_study, plan_study, run_study, study_status, summarize, write_report
from drapsweep.solver.errors import InputError

WORDS = ("algorithm=ap,drap", "noise.snr_db=10,20", "trials=2")


@pytest.fixture
def whole(copied):
    copied("whole", *WORDS, "bound=true")
    return open_study("whole")


def test_solves_follow_the_bound_in_one_store(run, whole):
    bounds = run(*WORDS, "bound_only=true")
    assert bounds.phase_error.isnull().all()
    xr.testing.assert_equal(bounds.bound, whole.bound)
    assert plan_study([*WORDS, *SMALL, "output=out"]).to_do == 8
    solved = run(*WORDS)
    assert_same_results(solved, whole)
    assert (solved.run_settings == whole.run_settings).all()
    assert solved.attrs["metric"] == "phase_error"
    assert Path("out/study.yaml").read_text() == Path("whole/study.yaml").read_text()
    assert "lack" not in str(study_status("out"))
    assert computed(run(*WORDS)) == [8, 8, 0]


def test_the_bound_follows_solves_and_the_tables_say_what_was_not_solved(
    run, whole, drapsweep, on_client, caplog, unrendered
):
    solved = run("algorithm=ap,drap", "trials=2")
    printed = drapsweep("run", *WORDS, *SMALL, "bound_only=true", "output=out", *on_client).out
    assert "Cramér–Rao bound" in printed
    mixed = open_study("out")
    xr.testing.assert_equal(mixed.bound, whole.bound)
    xr.testing.assert_equal(mixed.seconds.sel(noise_snr_db=10, drop=True), solved.seconds)
    assert mixed.phase_error.sel(noise_snr_db=20).isnull().all()
    for each in (mixed, mixed.where(mixed.trial >= 0)):
        assert summarize(each).noise_snr_db.tolist() == [10, 10]
        assert summarize(each, "bound").n.tolist() == [2] * 4
    assert "Only the bound was computed for 4 runs" in caplog.text
    assert "Only the bound was computed" in " ".join(write_report("out").text.split())
    assert "unknown" not in write_report("out", "metric=bound").text

    assert computed(run("algorithm=ap,drap", "trials=2"))[-1] == 0
    command = drapsweep("status", "out").out.partition("what they lack: drapsweep ")[2]
    assert drapsweep(*shlex.split(command), *on_client).status == 0
    assert_same_results(open_study("out"), whole)


def test_the_bound_gives_a_verdict_on_the_sets_and_none_on_the_methods(drapsweep, on_client):
    words = ["algorithm=raar,drap", "relaxation=0.3,0.6", "diversity=three,five", "noise=camera", "trials=8"]
    printed = drapsweep("run", *words, *SMALL, "bound_only=true", "output=out", *on_client).out
    conclusion = " ".join(printed.partition("Conclusion")[2].split())
    assert "it is the same for every method" in conclusion
    assert "is best, with a median" in conclusion
    for misleading in ("raar", "relaxation", "stop.settled", "leading method"):
        assert misleading not in conclusion
    assert "The best relaxation" not in printed


def test_a_solve_that_fails_fails_its_run_and_the_bound_does_not_hide_that(tmp_path, run):
    code = own_algorithm(tmp_path / "code", "def mine(gain=1): return 1, 1, 0, 0, 0 / gain")
    words = [*code, "algorithm=mine", "algorithm.gain=0,1", "trials=1"]
    assert run(*words, "bound_only=true").status.values.tolist() == [[1], [1]]
    assert run(*words).status.values.tolist() == [[2], [1]]
    assert "lack" not in str(study_status("out"))
    assert run(*words, "bound_only=true").status.values.tolist() == [[2], [1]]


def test_a_part_with_the_bound_merges_with_one_that_was_solved(run, whole):
    run(*WORDS, "bound_only=true", "output=a")
    run(*WORDS, "output=b")
    for order in ("a b", "b a"):
        merged = merge_studies(f"{order} output={order[0]}_first")
        assert_same_results(merged, whole)
        assert merged.attrs["metric"] == "phase_error"


def test_a_stopping_rule_keeps_the_same_solves_after_the_bound_as_in_a_new_store(run, caplog):
    words = ["algorithm=ap,drap", "noise.snr_db=10,20", "trials=12"]
    rule = ["stop.mcse=0.9", "stop.first_round=3"]
    fresh = run(*words, *rule, "output=fresh")
    solved = int(fresh.phase_error.count())
    assert solved < 24
    run(*words, "bound_only=true")
    for _ in range(2):
        caplog.clear()
        with caplog.at_level("INFO"):
            later = run(*words, *rule)
        xr.testing.assert_equal(later.phase_error, fresh.phase_error)
        assert later.bound.notnull().all()
        assert f"has stopped, at {solved} of at most 48 runs" in caplog.text
        assert "Solving" not in caplog.text
    bounds, first_time, second_time = computed(later)
    assert (bounds, second_time) == (48, 0)
    assert first_time >= solved  # idle workers solve runs ahead of the rule, and timing decides how many
    columns = ["n", "median", "verdict"]
    assert summarize(later)[columns].equals(summarize(fresh)[columns])


def test_comparing_on_a_new_metric_leaves_other_unsolved_runs_alone(run, client):
    run(*WORDS, "bound_only=true")
    metrics = {"peak": lambda zernike: abs(zernike).max()}
    words = ["algorithm=ap", "noise.snr_db=10", "trials=2", "report.metric=peak", *SMALL, "output=out"]
    assert "other stored" not in str(plan_study(words, metrics=metrics))
    assert run_study(words, client, metrics=metrics).phase_error.count() == 2


def test_values_that_have_only_the_bound_are_no_candidates_for_the_best(run, drapsweep, on_client):
    run("algorithm=ap,drap", "relaxation=0.3,0.6", "trials=3", "bound_only=true")
    words = ["algorithm=ap,drap", "relaxation=0.3", "trials=3", *SMALL, *on_client]
    mixed, fresh = (drapsweep("run", *words, f"output={name}").out for name in ("out", "fresh"))
    for printed in (mixed, fresh):
        assert "odd" not in printed
        assert "best relaxation" not in printed
    status = str(study_status("out"))
    assert "3 have only the bound" in status
    assert "Finished" not in status
    assert "only its bound was computed" in drapsweep("inspect", "out", "algorithm=drap", "relaxation=0.6").err


def test_the_documented_command_solves_a_store_that_has_only_the_bound(run, whole):
    run(*WORDS, "bound_only=true")
    assert_same_results(run("out/study.yaml", "fill_only=true", "bound_only=false"), whole)


def test_recompute_drops_no_solves_for_a_command_that_solves_nothing(run):
    solved = run(*WORDS)
    with pytest.raises(InputError, match="recompute=drap would drop solved runs from out"):
        run(*WORDS, "recompute=drap", "bound_only=true")
    xr.testing.assert_equal(open_study("out"), solved)
