"""These tests use stores that the release of format 2 really wrote. tests/support/format-2/write.py says how."""

import io
import json
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from studies import ROOT, SMALL, computed, snapshot

from drapsweep.pipeline import open_study, plan_study, run_study, summarize, tune_study

FORMAT_2 = ROOT / "tests" / "support" / "format-2"
COMMANDS = json.loads((FORMAT_2 / "commands.json").read_text())
FINISHED = [name for name in COMMANDS if name != "interrupted"]
ADDED = ["failure", "run_settings", "run_trial"]  # by open_study
BETWEEN_CPUS = 0.02  # the stores were written on one kind, and rounding differs on others


@pytest.fixture
def released(tmp_path, monkeypatch):
    """The test enters the folder in which a command ran, and gets the command's words and its output."""

    def enter(name):
        with zipfile.ZipFile(FORMAT_2 / "stores.zip") as stores:
            stores.extractall(tmp_path, [file for file in stores.namelist() if file.startswith(f"{name}/")])
        monkeypatch.chdir(tmp_path / name)
        (output,) = Path("outputs").iterdir()
        return [*SMALL, *COMMANDS[name][1:]], output

    return enter


def results_of(name, words, client):
    if COMMANDS[name][0] == "tune":
        return open_study(tune_study(words, client).best_file.parent)
    return run_study(words, client)


def assert_kept(old, new):
    """Every run that was done has all of its values still, its time included."""
    done = old.status == 1
    assert done.any()
    old = old.drop_vars("run_settings")  # which says how far a race went
    xr.testing.assert_equal(new[list(old)].reindex_like(old).where(done), old.where(done))


@pytest.mark.parametrize("name", COMMANDS)
def test_it_opens_whole_and_its_command_finds_it(released, name):
    words, output = released(name)
    before = snapshot(output)
    opened = open_study(output)
    assert opened.attrs["format_version"] == 2
    bare = xr.open_zarr(output / "results.zarr", chunks=None)
    xr.testing.assert_equal(opened.drop_vars(ADDED), bare)
    if name != "searched":  # a search has no plan, and the next test shows that it finds its folder
        assert plan_study(words).output == output
    then = pd.read_csv("summary.csv")
    table = pd.read_csv(io.StringIO(summarize(opened, then.metric[0]).to_csv(index=False)))
    assert list(table)[: len(then.columns)] == list(then)
    pd.testing.assert_frame_equal(table[list(then)], then)
    assert snapshot(output) == before


@pytest.mark.parametrize("name", FINISHED)
def test_a_finished_one_has_nothing_to_compute(released, client, name):
    words, output = released(name)
    old = open_study(output)
    again = results_of(name, words, client)
    assert list(Path("outputs").iterdir()) == [output]
    assert computed(again) == [*computed(old), 0]
    xr.testing.assert_equal(again, old)


def test_an_interrupted_one_resumes_with_the_numbers_of_its_release(released, client):
    words, output = released("interrupted")
    old = open_study(output)
    pending = int((old.status == 0).sum())
    assert 0 < pending < old.status.size
    resumed = run_study(words, client)
    assert computed(resumed) == [*computed(old), pending]
    assert_kept(old, resumed)
    finished = open_study("finished")
    for name in ("phase_error", "field_error", "residual"):
        np.testing.assert_allclose(resumed[name], finished[name], rtol=BETWEEN_CPUS, err_msg=name)


@pytest.mark.parametrize("name", COMMANDS)
def test_it_widens_along_a_new_key_and_keeps_every_finished_run(released, client, name):
    words, output = released(name)
    old = open_study(output)
    # One trial is quick, and enough to rewrite the whole store. A search and a stopping rule need more.
    fewer = [] if name in ("searched", "stopped") else ["trials=1"]
    wide = results_of(name, [*words, *fewer, "diversity.scale=1,0.5", f"output={output}"], client)
    assert_kept(old, wide.sel(diversity_scale=1, drop=True))
    assert (wide.status.sel(diversity_scale=0.5) == 1).any()
    assert not (wide.status == 2).any()
