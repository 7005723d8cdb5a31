"""Stores that were renamed, linked, zipped, made read-only or saved by xarray."""

import contextlib
import json
import os
import pickle
import shutil
import tempfile
import zipfile
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr
import zarr
from studies import SMALL, assert_same_results, snapshot

from drapsweep.pipeline import inspect_run, open_study, run_study, study_status, summarize, write_report
from drapsweep.pipeline.store import files
from drapsweep.pipeline.store.claim import claimed
from drapsweep.pipeline.store.dataset import open_dataset
from drapsweep.pipeline.store.folder import find_store
from drapsweep.pipeline.store.results import Results
from drapsweep.solver import InputError

WORDS = ("algorithm=ap,drap", "relaxation=0.3,0.6", "trials=4")
NOBODY = 65534


@pytest.fixture
def results(copied):
    copied("out", *WORDS)
    return open_study("out")


@pytest.fixture
def plain(copied):
    """Its report is quick."""
    copied("out", "trials=1")
    return open_study("out")


def zipped(folder, name_of, compression=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile("study.zip", "w", compression) as archive:
        for path in Path(folder).rglob("*"):
            for name in name_of(path.relative_to(folder).as_posix()) if path.is_file() else ():
                archive.writestr(name, path.read_bytes())
    return "study.zip"


def as_finder_does(name):
    folder, _, file = f"my study/{name}".rpartition("/")
    return f"{folder}/{file}", f"__MACOSX/{folder}/._{file}"


MOVES = {
    "store renamed": lambda: Path("out/results.zarr").rename("out/foo.zarr").parent,
    "store alone": lambda: Path("out/results.zarr").rename("foo.zarr"),
    "zip of the folder": lambda: shutil.make_archive("study", "zip", ".", "out"),
    "zip of the store's contents": lambda: zipped("out/results.zarr", lambda name: [name], zipfile.ZIP_STORED),
    "zip by Finder": lambda: zipped("out", as_finder_does),
    "zip by PowerShell": lambda: zipped("out", lambda name: [name.replace("/", "\\")]),
}


@pytest.mark.parametrize("move", MOVES)
def test_it_is_read_wherever_it_lies(results, move):
    moved = MOVES[move]()
    xr.testing.assert_identical(open_study(moved), results)
    assert study_status(moved).done == 12


def test_it_is_read_after_zarr_has_edited_its_attributes(results):
    zarr.open_group("out/results.zarr", mode="r+", use_consolidated=False).attrs["note"] = "for the thesis"
    xr.testing.assert_identical(open_study("out"), results.assign_attrs(note="for the thesis"))


def test_a_zip_is_read_lazily_in_another_process_too(results):
    unread = open_dataset(Path(MOVES["zip of the folder"]()), load=False)
    xr.testing.assert_equal(pickle.loads(pickle.dumps(unread)).zernike, results.zernike)


def test_a_bad_zip_is_refused_with_the_cause(results):
    with pytest.raises(InputError, match="several studies"):
        open_study(zipped("out", lambda name: [f"a/{name}", f"b/{name}"]))
    with pytest.raises(InputError, match=r"zernike/c\.0\.0\.0\.0 is missing"):
        study_status(zipped("out", lambda name: [] if "/zernike/c" in name else [name]))
    Path("study.zip").write_bytes(Path("study.zip").read_bytes()[:-100])
    with pytest.raises(InputError, match="cut short"):
        summarize("study.zip")


@pytest.mark.parametrize(
    ("move", "way_on"),
    [("store renamed", "as results.zarr"), ("store alone", "as results.zarr"), ("zip of the folder", "unzip it")],
)
def test_a_run_into_it_is_refused_with_the_way_on(results, move, way_on):
    moved = MOVES[move]()
    before = snapshot(".")
    with pytest.raises(InputError, match=way_on):
        run_study([*SMALL, *WORDS, f"output={moved}"])
    assert snapshot(".") == before


def test_status_goes_on_in_the_folders_new_name(plain):
    store = Results(find_store(Path("out")))
    store.clear(store.grid.blocks[0])
    Path("out").rename("thesis")
    assert study_status("thesis").text.endswith("output=thesis")


def test_a_linked_store_is_widened_at_its_target(plain, run, monkeypatch):
    Path("disk/big.zarr.old").mkdir(parents=True)  # the user's own
    link = Path("out/results.zarr")
    link.rename("disk/big.zarr")
    link.symlink_to("../disk/big.zarr")
    run("trials=2")
    monkeypatch.setattr(files, "_exchanged", lambda *_: False)
    wide = run("trials=3")
    assert link.is_symlink()
    assert sorted(os.listdir("disk")) == ["big.zarr", "big.zarr.old"]  # noqa: PTH208
    assert_same_results(open_study("disk/big.zarr"), wide)
    assert_same_results(wide.isel(trial=[0]), plain)

    Path("disk/big.zarr").rename(files.retired(link))  # as a kill between the two renames leaves it
    assert study_status("out").done == 3
    shutil.copytree("out", "copy", symlinks=True)
    with claimed(Path("out")), pytest.raises(InputError, match="locked"), claimed(Path("copy")):
        pass
    assert link.is_dir()

    shutil.rmtree("disk")
    for use in (lambda: open_study("out"), lambda: run("trials=3")):
        with pytest.raises(InputError, match=r"is a link to \.\./disk/big\.zarr, which is not there"):
            use()


@contextlib.contextmanager
def read_only(study):
    """Its copy in a shared folder. Root may write anywhere, so it becomes another user meanwhile."""
    with tempfile.TemporaryDirectory() as shared:
        copy = Path(shutil.copytree(study, Path(shared, "study")))
        for path in (copy, *copy.rglob("*")):
            path.chmod(0o555)
        Path(shared).chmod(0o777)
        user = os.geteuid()
        with contextlib.chdir(shared):
            os.seteuid(user or NOBODY)
            try:
                yield "study"
            finally:
                os.seteuid(user)


def test_a_read_only_study_gives_its_tables_and_output_takes_the_files(plain, unrendered, drapsweep):
    # These also load what the commands import, which another user may not be allowed to read.
    tables = drapsweep("report", "out", "output=elsewhere").out
    inspect_run("out", "output=elsewhere")
    with read_only("out") as study:
        printed = drapsweep("report", study)
        assert printed.status == 0, printed.err
        assert printed.out == tables
        assert "name one with output=" in printed.err
        assert inspect_run(study).figure is None
        assert inspect_run(study, "output=files").figure.exists()
        assert study_status(study).done == 1
        with pytest.raises(InputError, match="cannot be written"):
            write_report(study, "output=study/report")
        with pytest.raises(InputError, match="study is read-only"), claimed(Path(study)):
            pass
    assert Path("elsewhere/report.html").exists()
    assert not Path("out/report").exists()


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
def test_netcdf_gives_the_same_table_with_or_without_attributes(results, engine):
    store = Results(find_store(Path("out")))
    store.provenance.folders = ["conf"]
    store.save_provenance()
    results = open_study("out")
    assert results.attrs["folders"] == ["conf"]
    table = summarize(results)
    results.to_netcdf("whole.nc", engine=engine)
    results.drop_attrs().to_netcdf("bare.nc", engine=engine)
    assert open_study("whole.nc").attrs == results.attrs
    assert json.loads(json.dumps(results.attrs))["invocations"][0]["runs"] == 12
    pd.testing.assert_frame_equal(summarize("bare.nc"), table)
    with xr.open_dataset("whole.nc") as opened:
        pd.testing.assert_frame_equal(summarize(opened), table)
    Path("cut.nc").write_bytes(Path("whole.nc").read_bytes()[:-2000])
    with pytest.raises(InputError, match="cut short"):
        summarize("cut.nc")


def test_the_commands_take_a_netcdf_file(results):
    results.sel(algorithm="drap", relaxation=0.3).to_netcdf("saved.nc", engine="scipy")
    before = snapshot(".")
    assert write_report("saved.nc").summary.n.tolist() == [4]
    assert inspect_run("saved.nc", "trial=2").matches
    assert study_status("saved.nc").done == 4
    assert snapshot(".") == before


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_a_selection_saved_to_zarr_is_read_and_never_run_into(results, run):
    part = results.isel(relaxation=[1], trial=[1, 3])
    part.to_zarr("part/results.zarr")
    pd.testing.assert_frame_equal(summarize("part"), summarize(part))
    before = snapshot("part")
    with pytest.raises(InputError, match="not written by `drapsweep run`"):
        run(*WORDS, "output=part")
    assert snapshot("part") == before


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_a_variable_that_the_user_appends_is_read_with_the_rest(results):
    stored = xr.open_zarr("out/results.zarr")
    stored.assign(squared=stored.phase_error**2)[["squared"]].to_zarr("out/results.zarr", mode="a")
    again = open_study("out")
    xr.testing.assert_equal(again.squared, results.phase_error**2)
    assert again.attrs["folders"] == []
    pd.testing.assert_frame_equal(summarize(again), summarize(results))
