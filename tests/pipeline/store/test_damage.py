"""Stores with files that are lost or spoilt, against those that only look so."""

import json
import shutil
from pathlib import Path

import pytest
import xarray as xr
from studies import ROOT, SMALL, assert_same_results, computed, snapshot

from drapsweep.pipeline import inspect_run, merge_studies, open_study, plan_study, study_status, summarize, write_report
from drapsweep.pipeline.store import dataset, integrity
from drapsweep.solver import InputError

pytestmark = pytest.mark.usefixtures("several_blocks")

WORDS = ("trials=12",)  # two blocks
STORE = Path("out/results.zarr")
READERS = (open_study, study_status, summarize, write_report, inspect_run)


def flip(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 4
    path.write_bytes(content)


HARMS = {
    "delete": Path.unlink,
    "empty": lambda path: path.write_bytes(b""),
    "cut": lambda path: path.write_bytes(path.read_bytes()[:-9]),
    "stub": lambda path: path.write_bytes(path.read_bytes()[:5]),
    "flip": flip,
}


def edit_root(change):
    root = json.loads((STORE / "zarr.json").read_text())
    change(root["attributes"])
    (STORE / "zarr.json").write_text(json.dumps(root))


@pytest.mark.parametrize(
    ("key", "harm"),
    [
        ("phase_error/c.1", "delete"),
        ("status/c.1", "delete"),
        ("status/c.0", "empty"),
        ("trial/c/0", "delete"),
        ("term/c/0", "cut"),
        ("seconds/zarr.json", "delete"),
    ],
)
def test_every_reader_names_the_damage_and_changes_nothing(copied, key, harm):
    copied("out", *WORDS)
    HARMS[harm](STORE / key)
    before = snapshot(".")
    for read in READERS:
        with pytest.raises(InputError, match=f"{key} is .*`drapsweep run` mends it"):
            read("out")
    assert snapshot(".") == before


@pytest.mark.parametrize("name", ["phase_error", "residual_history", "status"])
@pytest.mark.parametrize("harm", ["flip", "stub", "delete"])
def test_a_damaged_chunk_is_computed_again(copied, run, name, harm):
    copied("out", *WORDS)
    whole = open_study("out")
    HARMS[harm](min((STORE / name).glob("c.*")))
    with pytest.raises(InputError, match="damaged"):
        open_study("out")
    mended = run(*WORDS)
    assert computed(mended) == [12, 6]
    assert_same_results(mended, whole)


def test_one_run_mends_every_kind(copied, run):
    copied("out", *WORDS)
    whole = open_study("out")
    for folder in ("status", "reasons", "zernike", "trial"):
        shutil.rmtree(STORE / folder)
    HARMS["cut"](STORE / "seconds/zarr.json")
    flip(STORE / "n/c/0")
    assert plan_study([*SMALL, *WORDS, "output=out"]).to_do == 12
    assert_same_results(run(*WORDS), whole)
    xr.testing.assert_equal(xr.open_zarr(STORE, consolidated=False).zernike, whole.zernike)


@pytest.mark.parametrize(("key", "harm"), [("zernike/c.1.0", "delete"), ("reasons/failure/c.1", "flip")])
def test_damage_after_opening_is_noticed_when_it_is_read(copied, key, harm):
    copied("out", *WORDS)
    unread = dataset.open_dataset(Path("out"), load=False)
    HARMS[harm](STORE / key)
    variable = unread[key.split("/")[-2]]
    assert variable.isel(trial=slice(6)).notnull().all()
    with pytest.raises(InputError, match=key):
        variable.load()


def test_xarrays_own_opening_is_checked_too(copied):
    copied("out", *WORDS)
    (STORE / "phase_error/c.1").unlink()
    with pytest.raises(InputError, match=r"phase_error/c\.1 is missing"):
        summarize(xr.open_zarr(STORE))


def test_a_merge_refuses_a_part_that_has_lost_its_status(copied):
    copied("out", *WORDS)
    copied("other", *WORDS)
    (STORE / "status/c.0").unlink()
    with pytest.raises(InputError, match=r"status/c\.0 is missing"):
        merge_studies("other", "out", output="both")
    assert not Path("both").exists()


def test_a_released_store_that_has_lost_all_its_chunks_is_not_pending():
    shutil.unpack_archive(ROOT / "tests/support/format-1/plain.zip", "out")
    for chunk in STORE.glob("*/c.*"):
        chunk.unlink()
    with pytest.raises(InputError, match=r"status/c\.0\.0\.0 is missing"):
        study_status("out")


def test_an_older_store_that_was_killed_before_a_status_is_only_half_done(copied, run):
    copied("out", *WORDS)
    (STORE / "status/c.1").unlink()
    edit_root(lambda attributes: attributes.pop("has_every_status"))
    edit_root(lambda attributes: attributes["invocations"][0].update(runs=0))
    assert study_status("out").pending == 6
    assert summarize("out").n.tolist() == [6]
    assert computed(run(*WORDS)) == [0, 6]


def test_a_store_that_is_swapped_under_a_reader_is_not_damaged(copied, run, monkeypatch):
    copied("out", *WORDS)
    unread = dataset.open_dataset(Path("out"), load=False)
    listing = integrity.IntegrityCheck._listing

    def widen_first(self):
        monkeypatch.setattr(integrity.IntegrityCheck, "_listing", listing)
        run("algorithm=ap,drap", "trials=1")
        return listing(self)

    monkeypatch.setattr(integrity.IntegrityCheck, "_listing", widen_first)
    assert summarize("out").n.tolist() == [1, 12]
    with pytest.raises(InputError, match=r"has been widened.*open it again"):
        unread.zernike.load()
