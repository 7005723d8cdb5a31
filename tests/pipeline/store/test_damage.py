"""Tests that missing or corrupt files in a store are reported and repaired, and that a valid store raises no alarm.

A block is a group of runs that share one chunk in each variable: `phase_error/c.1` holds the phase errors of the second
block. Running the study's command again repairs the store.
"""

import json
import shutil
from pathlib import Path

import pytest
import xarray as xr
from studies import ROOT, SMALL, assert_same_results, runs_per_invocation, snapshot

from drapsweep.pipeline import inspect_run, merge_studies, open_study, plan_study, study_status, summarize, write_report
from drapsweep.pipeline.store import dataset, integrity
from drapsweep.solver import InputError

pytestmark = pytest.mark.usefixtures("several_blocks")

ARGUMENTS = ("trials=12",)  # two blocks of six runs
STORE = Path("out/results.zarr")
READERS = (open_study, study_status, summarize, write_report, inspect_run)


def flip_bit(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 4
    path.write_bytes(content)


DAMAGE = {
    "delete": Path.unlink,
    "empty": lambda path: path.write_bytes(b""),
    "cut": lambda path: path.write_bytes(path.read_bytes()[:-9]),
    "stub": lambda path: path.write_bytes(path.read_bytes()[:5]),
    "flip": flip_bit,
}


def edit_attributes(change):
    root = json.loads((STORE / "zarr.json").read_text())
    change(root["attributes"])
    (STORE / "zarr.json").write_text(json.dumps(root))


@pytest.mark.parametrize(
    ("key", "damage"),
    [
        ("phase_error/c.1", "delete"),
        ("status/c.1", "delete"),
        ("status/c.0", "empty"),
        ("trial/c/0", "delete"),
        ("term/c/0", "cut"),
        ("seconds/zarr.json", "delete"),
    ],
)
def test_every_reader_names_the_damage_and_changes_nothing(copy_study, key, damage):
    copy_study("out", *ARGUMENTS)
    DAMAGE[damage](STORE / key)
    before = snapshot(".")
    for read in READERS:
        with pytest.raises(InputError, match=f"{key} is .*To repair it, .*`drapsweep run out/study.yaml output=out`"):
            read("out")
    assert snapshot(".") == before


@pytest.mark.parametrize("name", ["phase_error", "residual_history", "status"])
@pytest.mark.parametrize("damage", ["flip", "stub", "delete"])
def test_a_damaged_chunk_is_computed_again(copy_study, run, name, damage):
    copy_study("out", *ARGUMENTS)
    whole = open_study("out")
    DAMAGE[damage](min((STORE / name).glob("c.*")))
    with pytest.raises(InputError, match="damaged"):
        open_study("out")
    repaired = run(*ARGUMENTS)
    assert runs_per_invocation(repaired) == [12, 6]  # the whole study, and then only the damaged block
    assert_same_results(repaired, whole)


def test_one_run_command_repairs_every_kind_of_damage(copy_study, run):
    copy_study("out", *ARGUMENTS)
    whole = open_study("out")
    for folder in ("status", "reasons", "zernike", "trial"):
        shutil.rmtree(STORE / folder)
    DAMAGE["cut"](STORE / "seconds/zarr.json")
    flip_bit(STORE / "n/c/0")
    assert plan_study([*SMALL, *ARGUMENTS, "output=out"]).to_do == 12  # without `status`, no run is known to be done
    assert_same_results(run(*ARGUMENTS), whole)
    xr.testing.assert_equal(xr.open_zarr(STORE, consolidated=False).zernike, whole.zernike)


@pytest.mark.parametrize(("key", "damage"), [("zernike/c.1.0", "delete"), ("reasons/failure/c.1", "flip")])
def test_damage_after_opening_is_noticed_when_it_is_read(copy_study, key, damage):
    copy_study("out", *ARGUMENTS)
    unread = dataset.open_dataset(Path("out"), load=False)
    DAMAGE[damage](STORE / key)
    variable = unread[key.split("/")[-2]]
    assert variable.isel(trial=slice(6)).notnull().all()  # the first block is intact
    with pytest.raises(InputError, match=key):
        variable.load()


def test_a_store_that_xarray_has_opened_is_checked_too(copy_study):
    copy_study("out", *ARGUMENTS)
    (STORE / "phase_error/c.1").unlink()
    with pytest.raises(InputError, match=r"phase_error/c\.1 is missing"):
        summarize(xr.open_zarr(STORE))


def test_a_merge_refuses_a_part_that_has_lost_its_status(copy_study):
    copy_study("out", *ARGUMENTS)
    copy_study("other", *ARGUMENTS)
    (STORE / "status/c.0").unlink()
    with pytest.raises(InputError, match=r"status/c\.0 is missing"):
        merge_studies("other", "out", output="both")
    assert not Path("both").exists()


def test_a_format_1_store_that_has_lost_all_its_chunks_is_damaged_not_pending():
    shutil.unpack_archive(ROOT / "tests/support/format-1/plain.zip", "out")
    for chunk in STORE.glob("*/c.*"):
        chunk.unlink()
    with pytest.raises(InputError, match=r"status/c\.0\.0\.0 is missing"):
        study_status("out")


def test_an_older_store_that_was_killed_before_writing_a_status_chunk_is_unfinished_not_damaged(copy_study, run):
    copy_study("out", *ARGUMENTS)
    (STORE / "status/c.1").unlink()
    # An older store wrote a status chunk only with its runs, and a killed invocation has not recorded its run count.
    edit_attributes(lambda attributes: attributes.pop("has_every_status"))
    edit_attributes(lambda attributes: attributes["invocations"][0].update(runs=0))
    assert study_status("out").pending == 6
    assert summarize("out").n.tolist() == [6]
    assert runs_per_invocation(run(*ARGUMENTS)) == [0, 6]


def test_a_store_that_is_swapped_under_a_reader_is_not_damaged(copy_study, run, monkeypatch):
    copy_study("out", *ARGUMENTS)
    unread = dataset.open_dataset(Path("out"), load=False)
    list_chunks = integrity.IntegrityCheck._list_chunks

    # While `summarize` checks the store, another command replaces it with a wider one.
    def widen_first(self):
        monkeypatch.setattr(integrity.IntegrityCheck, "_list_chunks", list_chunks)
        run("algorithm=ap,drap", "trials=1")
        return list_chunks(self)

    monkeypatch.setattr(integrity.IntegrityCheck, "_list_chunks", widen_first)
    assert summarize("out").n.tolist() == [1, 12]  # one trial of ap, and the 12 of drap
    with pytest.raises(InputError, match=r"has been widened.*open it again"):
        unread.zernike.load()
