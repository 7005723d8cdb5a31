"""Tests of studies with a stopping rule, on real workers and stores.

A cell is one method under one condition. `stop.mcse` stops a cell once the standard error of its mean is under that
share of the mean. `stop.settled` stops it once the comparison with the other methods is decided. `trials` is the cap.
"""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from studies import (
    SMALL,
    assert_same_results,
    count_finished_runs,
    runs_per_invocation,
    start_command,
    wait_until,
    write_slow_algorithm,
)

from benchmarks.stopping import StoppedStudies
from drapsweep.pipeline import compare, plan_study, run_study, study_status, summarize, write_report
from drapsweep.pipeline.config.study import load_study
from drapsweep.pipeline.study.settings import StoppingOptions
from drapsweep.pipeline.study.variables import Status

# AP has no relaxation, so its runs appear at both values. One noise level separates the methods sooner than the other.
ARGUMENTS = ["algorithm=ap,drap", "relaxation=0.3,0.9", "noise.snr_db=0,20", "trials=40"]
SETTLED = [*ARGUMENTS, "stop.settled=true", "stop.margin=0.02"]


@pytest.fixture(scope="module")
def fixed(client, tmp_path_factory):
    """Return the same study without a stopping rule, so with all its 40 trials."""
    return run_study([*ARGUMENTS, *SMALL, f"output={tmp_path_factory.mktemp('fixed')}"], client)


def count_trials(results):
    """Return the number of finished runs in each cell."""
    return (results.status == Status.DONE).sum("trial")


@pytest.mark.slow
def test_a_study_stops_where_the_rule_says_however_far_the_workers_run_ahead(run, fixed, monkeypatch):
    monkeypatch.setattr("drapsweep.pipeline.store.blocks._BLOCK_RUNS", 60)
    monkeypatch.setattr("drapsweep.pipeline.execution.backlog._TASKS_PER_WORKER", 40)
    results = run(*SETTLED)
    distinct = {"algorithm": xr.DataArray(["ap", "drap", "drap"]), "relaxation": xr.DataArray([0.3, 0.3, 0.9])}
    expected = StoppedStudies.from_errors(
        fixed.phase_error.sel(distinct).values, StoppingOptions(settled=True, margin=0.02)
    )
    np.testing.assert_array_equal(count_trials(results).sel(distinct), expected.trials)
    assert runs_per_invocation(results)[0] > expected.trials.sum()  # the workers did run past the stopping points
    assert expected.trials.min() < expected.trials.max() < 40

    kept = results.trial < count_trials(results)
    assert (results.status == xr.where(kept, Status.DONE, Status.SKIPPED)).all()
    for name in ("phase_error", "zernike", "residual_history"):
        xr.testing.assert_equal(results[name], fixed[name].where(kept))
    assert count_trials(results.sel(algorithm="ap")).diff("relaxation").max() == 0


@pytest.mark.slow
def test_a_rule_is_resumed_tightened_loosened_and_lifted(run, fixed):
    first = run(*ARGUMENTS, "stop.mcse=0.15")
    table = summarize(first)
    assert (table.stopped == "precise").all()
    assert (table.mcse < 0.15 * table["mean"]).all()
    assert study_status("out").pending == 0
    assert "skipped by the stopping rule" in study_status("out").text
    assert plan_study(["out/study.yaml", "output=out"]).to_do == 0
    assert runs_per_invocation(run("out/study.yaml"))[-1] == 0

    # A stricter rule adds trials, and going back to the looser one removes none.
    stricter = run(*ARGUMENTS, "stop.mcse=0.03")
    assert (count_trials(stricter) > count_trials(first)).all()
    assert "cap" in set(summarize(stricter).stopped)
    assert_same_results(run(*ARGUMENTS, "stop.mcse=0.15"), stricter)

    # Without a rule, the skipped runs are done after all.
    lifted = run(*ARGUMENTS)
    assert_same_results(lifted, fixed)
    assert summarize(lifted).drop(columns="seconds").equals(summarize(fixed).drop(columns="seconds"))
    assert "stop." not in Path("out/study.yaml").read_text("utf-8")


def test_tables_say_why_each_cell_stopped_and_allow_for_interim_analyses(
    run, fixed, drapsweep, on_client, unrendered_figures
):
    printed = drapsweep("run", *SETTLED, *SMALL, "output=out", *on_client)
    assert "“beaten” means that the method was dropped as a clear loser" in printed.out
    results = run(*SETTLED)
    table = summarize(results)
    assert "best" in set(table.stopped)
    assert ((table.stopped == "best") == (table.verdict == "best")).all()
    assert ((table.stopped == "beaten") <= (table.verdict == "")).all()
    # The rows are 3 distinct methods at 0 dB, and then the same at 20 dB.
    assert summarize(results.sel(noise_snr_db=20)).stopped.tolist() == table.stopped.tolist()[3:]

    # The same runs, passed off as a study without a rule, must not give wider intervals or larger p-values.
    as_if_fixed = results.drop_vars("run_settings").assign_attrs(fixed.attrs)
    assert not (table.median_high < summarize(as_if_fixed).median_high).any()
    assert (table.success_high - table.success_low > summarize(as_if_fixed).eval("success_high - success_low")).all()
    assert (compare(results).p >= compare(as_if_fixed).p).all()
    page = write_report("out").page.read_text("utf-8")
    assert "A stopping rule skipped" in page
    assert "stop.margin: 0.02" in page

    # A method that is added later is judged too, and the others lose no trials.
    wider = run(*SETTLED[1:], "algorithm=raar,ap,drap")
    assert (count_trials(wider.sel(algorithm=["ap", "drap"])) >= count_trials(results)).all()
    assert (summarize(wider).stopped != "").all()


@pytest.mark.slow
def test_a_killed_study_stops_at_the_same_trials(run, on_client, tmp_path):
    arguments = [*write_slow_algorithm(tmp_path / "mine", 0.05), "noise.snr_db=10,20", "stop.mcse=0.04", "trials=200"]
    process = start_command("run", *arguments, *SMALL, "output=out", *on_client)
    wait_until(lambda: count_finished_runs("out"))
    process.kill()
    process.communicate()
    assert study_status("out").pending
    (tmp_path / "mine" / "hurry").touch()
    resumed = run(*arguments)
    assert_same_results(resumed, run(*arguments, "output=whole"))
    assert 0 < count_trials(resumed).max() < 200


def test_the_rule_is_not_part_of_the_folders_name():
    assert load_study(["stop.mcse=0.1", "trials=99"]).output == load_study([]).output


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run stop.settled=true noise.snr_db=10,20", "only one method in each condition"),
        ("run stop.mcse=2", "at most 1"),
        ("run stop.mcse=0.1 report.metric=seconds", "Give a repeatable metric as stop.metric"),
        ("run stop.mcse=0.1 stop.metric=bound", "stop.metric=bound needs the bound to be stored"),
        ("tune algorithm=ap,drap stop.settled=true", "applies only to drapsweep run"),
    ],
)
def test_a_rule_that_cannot_work_is_refused(refusal, arguments, message):
    assert message in refusal(arguments)
