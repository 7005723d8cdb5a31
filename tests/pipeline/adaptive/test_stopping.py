"""Studies that stop themselves, on real workers and stores."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from studies import SMALL, assert_same_results, computed, done, slow_algorithm, started, wait_until

from benchmarks.stopping import Stopped
from drapsweep.pipeline import compare, plan_study, run_study, study_status, summarize, write_report
from drapsweep.pipeline.config.study import load_study
from drapsweep.pipeline.study.settings import Stopping

# AP lies at several places, and one noise level separates the methods sooner than the other.
WORDS = ["algorithm=ap,drap", "relaxation=0.3,0.9", "noise.snr_db=0,20", "trials=40"]
SETTLED = [*WORDS, "stop.settled=true", "stop.margin=0.02"]


@pytest.fixture(scope="module")
def fixed(client, tmp_path_factory):
    return run_study([*WORDS, *SMALL, f"output={tmp_path_factory.mktemp('fixed')}"], client)


def trials(results):
    return (results.status == 1).sum("trial")


@pytest.mark.slow
def test_it_stops_where_the_rule_says_however_far_the_workers_run_ahead(run, fixed, monkeypatch):
    monkeypatch.setattr("drapsweep.pipeline.store.blocks._BLOCK_RUNS", 60)
    monkeypatch.setattr("drapsweep.pipeline.execution.backlog._TASKS_PER_WORKER", 40)
    results = run(*SETTLED)
    distinct = {"algorithm": xr.DataArray(["ap", "drap", "drap"]), "relaxation": xr.DataArray([0.3, 0.3, 0.9])}
    expected = Stopped.of(fixed.phase_error.sel(distinct).values, Stopping(settled=True, margin=0.02))
    np.testing.assert_array_equal(trials(results).sel(distinct), expected.trials)
    assert computed(results)[0] > expected.trials.sum()
    assert expected.trials.min() < expected.trials.max() < 40

    kept = results.trial < trials(results)
    assert (results.status == xr.where(kept, 1, 3)).all()
    for name in ("phase_error", "zernike", "residual_history"):
        xr.testing.assert_equal(results[name], fixed[name].where(kept))
    assert trials(results.sel(algorithm="ap")).diff("relaxation").max() == 0


@pytest.mark.slow
def test_a_rule_is_resumed_tightened_loosened_and_lifted(run, fixed):
    first = run(*WORDS, "stop.mcse=0.15")
    table = summarize(first)
    assert (table.stopped == "precise").all()
    assert (table.mcse < 0.15 * table["mean"]).all()
    assert study_status("out").pending == 0
    assert "skipped by the stopping rule" in study_status("out").text
    assert plan_study(["out/study.yaml", "output=out"]).to_do == 0
    assert computed(run("out/study.yaml"))[-1] == 0

    stricter = run(*WORDS, "stop.mcse=0.03")
    assert (trials(stricter) > trials(first)).all()
    assert "cap" in set(summarize(stricter).stopped)
    assert_same_results(run(*WORDS, "stop.mcse=0.15"), stricter)

    lifted = run(*WORDS)
    assert_same_results(lifted, fixed)
    assert summarize(lifted).drop(columns="seconds").equals(summarize(fixed).drop(columns="seconds"))
    assert "stop." not in Path("out/study.yaml").read_text("utf-8")


def test_tables_say_why_and_allow_for_the_looks(run, fixed, drapsweep, on_client, unrendered):
    printed = drapsweep("run", *SETTLED, *SMALL, "output=out", *on_client)
    assert "beaten: dropped as a clear loser" in printed.out
    results = run(*SETTLED)
    table = summarize(results)
    assert "best" in set(table.stopped)
    assert ((table.stopped == "best") == (table.verdict == "best")).all()
    assert ((table.stopped == "beaten") <= (table.verdict == "")).all()
    assert summarize(results.sel(noise_snr_db=20)).stopped.tolist() == table.stopped.tolist()[3:]

    as_if_fixed = results.drop_vars("run_settings").assign_attrs(fixed.attrs)
    assert not (table.median_high < summarize(as_if_fixed).median_high).any()
    assert (table.success_high - table.success_low > summarize(as_if_fixed).eval("success_high - success_low")).all()
    assert (compare(results).p >= compare(as_if_fixed).p).all()
    page = write_report("out").page.read_text("utf-8")
    assert "A stopping rule skipped" in page
    assert "stop.margin: 0.02" in page

    wider = run(*SETTLED[1:], "algorithm=raar,ap,drap")
    assert (trials(wider.sel(algorithm=["ap", "drap"])) >= trials(results)).all()
    assert (summarize(wider).stopped != "").all()


@pytest.mark.slow
def test_a_killed_study_stops_at_the_same_trials(run, on_client, tmp_path):
    words = [*slow_algorithm(tmp_path / "mine", 0.05), "noise.snr_db=10,20", "stop.mcse=0.04", "trials=200"]
    process = started("run", *words, *SMALL, "output=out", *on_client)
    wait_until(lambda: done("out"))
    process.kill()
    process.communicate()
    assert study_status("out").pending
    (tmp_path / "mine" / "hurry").touch()
    resumed = run(*words)
    assert_same_results(resumed, run(*words, "output=whole"))
    assert 0 < trials(resumed).max() < 200


def test_the_rule_is_not_part_of_the_folders_name():
    assert load_study(["stop.mcse=0.1", "trials=99"]).output == load_study([]).output


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("run stop.settled=true noise.snr_db=10,20", "only one method in each condition"),
        ("run stop.mcse=2", "at most 1"),
        ("run stop.mcse=0.1 report.metric=seconds", "give another as stop.metric"),
        ("run stop.mcse=0.1 stop.metric=bound", "stop.metric=bound needs the bound to be stored"),
        ("tune algorithm=ap,drap stop.settled=true", "is for drapsweep run"),
    ],
)
def test_a_rule_that_cannot_work_is_refused(refusal, words, message):
    assert message in refusal(words)
