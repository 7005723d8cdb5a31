"""Tests on stores that the release with format 2 really wrote. tests/support/format-2/write.py says how.

commands.json has the command that wrote each store in stores.zip. The store "searched" was tuned over an interval,
"stopped" has a stopping rule, and "interrupted" was terminated part way. Beside the last is `finished`, a copy that the
same release completed. To widen a store is to add values, swept keys or trials to it.
"""

import io
import json
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from studies import ROOT, SMALL, runs_per_invocation, snapshot

from drapsweep.pipeline import open_study, plan_study, run_study, summarize, tune_study
from drapsweep.pipeline.study.variables import Status

FORMAT_2 = ROOT / "tests" / "support" / "format-2"
COMMANDS = json.loads((FORMAT_2 / "commands.json").read_text())
FINISHED = [name for name in COMMANDS if name != "interrupted"]
ADDED_ON_OPENING = ["failure", "run_settings", "run_trial"]  # variables that open_study adds
CPU_TOLERANCE = 0.02  # relative; the stores were written on one kind of CPU, and rounding differs on others


@pytest.fixture
def enter_study(tmp_path, monkeypatch):
    """Return a function that enters the folder in which a command ran, and returns its arguments and output folder."""

    def enter(name):
        with zipfile.ZipFile(FORMAT_2 / "stores.zip") as stores:
            stores.extractall(tmp_path, [file for file in stores.namelist() if file.startswith(f"{name}/")])
        monkeypatch.chdir(tmp_path / name)
        (output,) = Path("outputs").iterdir()
        return [*SMALL, *COMMANDS[name][1:]], output

    return enter


def run_or_tune(name, arguments, client):
    """Run or tune a study, as the named command did, and return its results."""
    if COMMANDS[name][0] == "tune":
        return open_study(tune_study(arguments, client).best_file.parent)
    return run_study(arguments, client)


def assert_kept(old, new):
    """Assert that every run that is done in `old` has the same values in `new`, even its time."""
    done = old.status == Status.DONE
    assert done.any()
    old = old.drop_vars("run_settings")  # this describes the study too, and so changes when tuning goes further
    xr.testing.assert_equal(new[list(old)].reindex_like(old).where(done), old.where(done))


@pytest.mark.parametrize("name", COMMANDS)
def test_an_old_store_opens_with_all_its_values_and_its_command_finds_it(enter_study, name):
    arguments, output = enter_study(name)
    before = snapshot(output)
    opened = open_study(output)
    assert opened.attrs["format_version"] == 2
    bare = xr.open_zarr(output / "results.zarr", chunks=None)
    newer = [name for name in ["wavefront_error_history", "wavefront_bound"] if name in opened and name not in bare]
    xr.testing.assert_equal(opened.drop_vars([*ADDED_ON_OPENING, *newer]), bare)
    assert all(opened[each].isnull().all() for each in newer)
    if name != "searched":  # a search has no plan, and the next test shows that it finds its folder
        assert plan_study(arguments).output == output
    old_table = pd.read_csv("summary.csv")
    table = pd.read_csv(io.StringIO(summarize(opened, old_table.metric[0]).to_csv(index=False)))
    assert list(table)[: len(old_table.columns)] == list(old_table)
    pd.testing.assert_frame_equal(table[list(old_table)], old_table)
    assert snapshot(output) == before


@pytest.mark.parametrize("name", FINISHED)
def test_a_finished_store_has_nothing_to_compute(enter_study, client, name):
    arguments, output = enter_study(name)
    old = open_study(output)
    again = run_or_tune(name, arguments, client)
    assert list(Path("outputs").iterdir()) == [output]
    assert runs_per_invocation(again) == [*runs_per_invocation(old), 0]
    xr.testing.assert_equal(again, old)


def test_an_interrupted_store_resumes_with_the_numbers_of_its_release(enter_study, client):
    arguments, output = enter_study("interrupted")
    old = open_study(output)
    pending = int((old.status == Status.PENDING).sum())
    assert 0 < pending < old.status.size
    resumed = run_study(arguments, client)
    assert runs_per_invocation(resumed) == [*runs_per_invocation(old), pending]
    assert_kept(old, resumed)
    finished = open_study("finished")
    for name in ("phase_error", "field_error", "residual"):
        np.testing.assert_allclose(resumed[name], finished[name], rtol=CPU_TOLERANCE, err_msg=name)


@pytest.mark.parametrize("name", COMMANDS)
def test_an_old_store_widens_along_a_new_key_and_keeps_every_finished_run(enter_study, client, name):
    arguments, output = enter_study(name)
    old = open_study(output)
    # One trial is quick, and enough to rewrite the whole store. A search and a stopping rule need more.
    fewer = [] if name in ("searched", "stopped") else ["trials=1"]
    wide = run_or_tune(name, [*arguments, *fewer, "diversity.scale=1,0.5", f"output={output}"], client)
    assert_kept(old, wide.sel(diversity_scale=1, drop=True))
    assert (wide.status.sel(diversity_scale=0.5) == Status.DONE).any()
    assert not (wide.status == Status.FAILED).any()
