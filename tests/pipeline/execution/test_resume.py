"""Tests of running a command on an existing store: resuming it, widening it, or refusing to change it.

To widen a store is to add values, swept keys or trials to it. It is rebuilt as results.zarr.new, and then swapped in.
"""

import json
import subprocess
import sys
from pathlib import Path

import pytest
from studies import SMALL, assert_same_results, runs_per_invocation, snapshot

from drapsweep.pipeline import InputError, open_study, study_status
from drapsweep.pipeline.store.formats import FORMAT_VERSION
from drapsweep.pipeline.store.integrity import IntegrityCheck

pytestmark = pytest.mark.usefixtures("several_blocks")


def edit_attributes(change):
    root = json.loads((path := Path("out/results.zarr/zarr.json")).read_text())
    change(root["attributes"])
    path.write_text(json.dumps(root))


def test_a_finished_study_prints_its_table_without_dask(run):
    run("trials=2")
    code = (
        f"import sys; from drapsweep.pipeline.cli import main; main({['run', *SMALL, 'trials=2', 'output=out']}); "
        "print('distributed' in sys.modules)"
    )
    out = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert "mean ± MCSE" in out
    assert out.endswith("False\n")


def test_widening_reuses_every_run(run):
    run("relaxation=0.3,0.6", "trials=2")
    run("relaxation=0.3,0.6", "trials=4")
    run("relaxation=0.6,0.1,0.3", "trials=4")
    widest = ["relaxation=0.1,0.3,0.6", "trials=4", "algorithm=ap,drap", "iterations=10,15"]
    run(*widest)
    narrower = run("relaxation=0.3", "trials=1")
    # 2 relaxations × 2 trials; 2 more trials of each; 4 trials of a third relaxation; and then, as ap has no
    # relaxation, (1 + 3) × 2 iteration counts × 4 trials = 32, less the 12 that are stored.
    assert runs_per_invocation(narrower) == [4, 4, 4, 20, 0]
    assert_same_results(narrower, run(*widest, "output=fresh"))


def test_a_new_axis_need_not_have_the_stored_value(run):
    first = run("trials=1")
    listed = run("relaxation=0.3,0.6", "trials=1")
    assert listed.relaxation.values.tolist() == [0.3, 0.45, 0.6]  # the first run had the default, 0.45
    sampled = ["relaxation=interval(0.7,0.9)", "sample=2", "trials=1"]
    run(*sampled)
    points = run(*sampled)
    # the default, two listed values, two sampled values, and a repeat
    assert runs_per_invocation(points) == [1, 2, 2, 0]
    assert points.relaxation.values[:3].tolist() == [0.3, 0.45, 0.6]
    assert points.seconds[1].item() == first.seconds.item()  # the run at 0.45 was kept, not solved again
    assert (points.phase_error[3:].values == run(*sampled, "output=fresh").phase_error.values).all()


def test_a_study_is_running_while_its_store_is_checked(run, monkeypatch):
    run("trials=1")
    seen = []
    monkeypatch.setattr(IntegrityCheck, "repair", lambda _: seen.append(study_status("out")))
    run("trials=2")
    assert seen[0].running
    assert "Running: getting the store ready" in seen[0].text
    assert not study_status("out").running


def test_plan_counts_what_is_done_and_writes_nothing(run, drapsweep):
    run("algorithm=ap,drap", "trials=2")
    before = snapshot(".")
    assert (
        "9 in all, 4 done, 5 to do" in drapsweep("plan", *SMALL, "algorithm=raar,ap,drap", "trials=3", "output=out").out
    )
    assert snapshot(".") == before


def test_a_changed_fixed_value_is_refused(run):
    run("trials=1")
    before = snapshot("out")
    with pytest.raises(InputError, match=r"noise.snr_db=10.*noise.snr_db=20.*noise.snr_db=10,20.*output="):
        run("trials=1", "noise.snr_db=20")
    assert snapshot("out") == before


def test_another_version_or_back_end_is_mentioned(run, caplog):
    run("trials=1")
    edit_attributes(lambda attributes: attributes["invocations"][0]["versions"].update(drapsweep="0.0.1"))
    results = run("trials=2", "backend=numpy")
    assert "version 0.0.1" in caplog.text
    assert "backend=auto" in caplog.text
    assert [each["backend"] for each in results.attrs["invocations"]] == ["auto", "numpy"]


@pytest.mark.parametrize("kind", ["newer", "foreign"])
def test_a_folder_with_a_newer_format_or_unrelated_files_is_left_untouched(run, drapsweep, kind):
    if kind == "newer":
        run("trials=1")
        edit_attributes(lambda attributes: attributes.update(format_version=FORMAT_VERSION + 1))
    else:
        Path("out").mkdir()
        Path("out/thesis.tex").write_text("years of work")
    before = snapshot("out")
    for arguments in (["run", *SMALL, "output=out"], ["report", "out"], ["status", "out"]):
        assert drapsweep(*arguments).status == 2  # the exit status for bad input
    assert snapshot("out") == before


@pytest.mark.slow
@pytest.mark.parametrize("killed_in", ["building.common_indices", "files._try_exchange", "files.recover"])
def test_a_kill_while_widening_loses_nothing(run, killed_in):
    before = run("trials=3")
    module, name = killed_in.split(".")
    code = f"""
import os
from drapsweep.pipeline import run_study
from drapsweep.pipeline.store import {module} as module
real = module.{name}
def die(*arguments):
    if os.path.exists("out/results.zarr.new"):
        os.kill(os.getpid(), 9)
    return real(*arguments)
module.{name} = die
run_study({[*SMALL, "trials=5", "output=out"]})
"""
    assert subprocess.run([sys.executable, "-c", code]).returncode == -9
    assert_same_results(open_study("out").isel(trial=slice(3)), before)
    assert runs_per_invocation(run("trials=5"))[-1] == 2  # only the two new trials
