"""Tests of stores that were renamed, linked, zipped, made read-only or saved by xarray."""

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
from drapsweep.pipeline.store.dataset import open_dataset
from drapsweep.pipeline.store.folder import find_store
from drapsweep.pipeline.store.lock import lock_folder
from drapsweep.pipeline.store.results import Results
from drapsweep.solver import InputError

ARGUMENTS = ("algorithm=ap,drap", "relaxation=0.3,0.6", "trials=4")  # ap has no relaxation, so (1 + 2) × 4 = 12 runs
NOBODY = 65534  # the id of the user "nobody"


@pytest.fixture
def results(copy_study):
    copy_study("out", *ARGUMENTS)
    return open_study("out")


@pytest.fixture
def one_run_study(copy_study):
    """Put a study of one run in ./out, whose report is quick to write, and return its results."""
    copy_study("out", "trials=1")
    return open_study("out")


def make_zip(folder, names_for, compression=zipfile.ZIP_DEFLATED):
    """Zip a folder as study.zip, storing each file under every name that `names_for` returns for its relative path."""
    with zipfile.ZipFile("study.zip", "w", compression) as archive:
        for path in Path(folder).rglob("*"):
            for name in names_for(path.relative_to(folder).as_posix()) if path.is_file() else ():
                archive.writestr(name, path.read_bytes())
    return "study.zip"


def finder_names(name):
    """Return the names under which macOS's Finder zips a file: its own, and that of its metadata file."""
    folder, _, file = f"my study/{name}".rpartition("/")
    return f"{folder}/{file}", f"__MACOSX/{folder}/._{file}"


MOVES = {
    "store renamed": lambda: Path("out/results.zarr").rename("out/foo.zarr").parent,
    "store alone": lambda: Path("out/results.zarr").rename("foo.zarr"),
    "zip of the folder": lambda: shutil.make_archive("study", "zip", ".", "out"),
    "zip of the store's contents": lambda: make_zip("out/results.zarr", lambda name: [name], zipfile.ZIP_STORED),
    "zip by Finder": lambda: make_zip("out", finder_names),
    "zip by PowerShell": lambda: make_zip("out", lambda name: [name.replace("/", "\\")]),
}


@pytest.mark.parametrize("move", MOVES)
def test_a_renamed_or_zipped_store_is_read(results, move):
    moved = MOVES[move]()
    xr.testing.assert_identical(open_study(moved), results)
    assert study_status(moved).done == 12


def test_a_store_is_read_after_zarr_has_edited_its_attributes(results):
    zarr.open_group("out/results.zarr", mode="r+", use_consolidated=False).attrs["note"] = "for the thesis"
    xr.testing.assert_identical(open_study("out"), results.assign_attrs(note="for the thesis"))


def test_a_zip_is_read_lazily_in_another_process_too(results):
    unread = open_dataset(Path(MOVES["zip of the folder"]()), load=False)
    xr.testing.assert_equal(pickle.loads(pickle.dumps(unread)).zernike, results.zernike)


def test_a_bad_zip_is_refused_with_the_cause(results):
    with pytest.raises(InputError, match="several studies"):
        open_study(make_zip("out", lambda name: [f"a/{name}", f"b/{name}"]))
    with pytest.raises(InputError, match=r"zernike/c\.0\.0\.0\.0 is missing"):
        study_status(make_zip("out", lambda name: [] if "/zernike/c" in name else [name]))
    Path("study.zip").write_bytes(Path("study.zip").read_bytes()[:-100])
    with pytest.raises(InputError, match="cut short"):
        summarize("study.zip")


@pytest.mark.parametrize(
    ("move", "advice"),
    [("store renamed", "as results.zarr"), ("store alone", "as results.zarr"), ("zip of the folder", "unzip it")],
)
def test_running_into_a_renamed_or_zipped_store_is_refused_with_advice(results, move, advice):
    moved = MOVES[move]()
    before = snapshot(".")
    with pytest.raises(InputError, match=advice):
        run_study([*SMALL, *ARGUMENTS, f"output={moved}"])
    assert snapshot(".") == before


def test_status_uses_the_folders_new_name_in_its_advice(one_run_study):
    store = Results(find_store(Path("out")))
    store.clear(store.grid.blocks[0])  # its run is pending again, so `status` advises a command to resume
    Path("out").rename("thesis")
    assert study_status("thesis").text.endswith("output=thesis")


def test_a_linked_store_is_widened_at_its_target(one_run_study, run, monkeypatch):
    Path("disk/big.zarr.old").mkdir(parents=True)  # a folder of the user's, which must not be taken for a leftover
    link = Path("out/results.zarr")
    link.rename("disk/big.zarr")
    link.symlink_to("../disk/big.zarr")
    # Adding trials replaces the store with a wider one: first by an atomic swap, where the system has one.
    run("trials=2")
    monkeypatch.setattr(files, "_try_exchange", lambda *_: False)  # so the store is replaced by two renames
    wide = run("trials=3")
    assert link.is_symlink()
    assert sorted(os.listdir("disk")) == ["big.zarr", "big.zarr.old"]  # noqa: PTH208
    assert_same_results(open_study("disk/big.zarr"), wide)
    assert_same_results(wide.isel(trial=[0]), one_run_study)

    Path("disk/big.zarr").rename(files.retired_path(link))  # as a kill between the two renames leaves it
    assert study_status("out").done == 3
    # The copy links to the same store, so the original's lock must keep it out too.
    shutil.copytree("out", "copy", symlinks=True)
    with lock_folder(Path("out")), pytest.raises(InputError, match="locked"), lock_folder(Path("copy")):
        pass
    assert link.is_dir()  # taking the lock has put the store back

    # A link whose target is gone is refused, for reading and for running.
    shutil.rmtree("disk")
    for use in (lambda: open_study("out"), lambda: run("trials=3")):
        with pytest.raises(InputError, match=r"is a link to \.\./disk/big\.zarr, which is not there"):
            use()


@contextlib.contextmanager
def read_only_copy(study):
    """Yield the path of a read-only copy of the study, in a folder that anyone can enter.

    Root may write anywhere, so a process of root's acts as another user inside the context.
    """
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


def test_a_read_only_study_prints_its_tables_and_writes_files_only_to_another_output(
    one_run_study, unrendered_figures, drapsweep
):
    # These also load what the commands import, which another user may not be allowed to read.
    tables = drapsweep("report", "out", "output=elsewhere").out
    inspect_run("out", "output=elsewhere")
    with read_only_copy("out") as study:
        printed = drapsweep("report", study)
        assert printed.status == 0, printed.err
        assert printed.out == tables
        assert "Name a folder with output=" in printed.err
        assert inspect_run(study).figure is None
        assert inspect_run(study, "output=files").figure.exists()
        assert study_status(study).done == 1
        with pytest.raises(InputError, match="cannot be written"):
            write_report(study, "output=study/report")
        with pytest.raises(InputError, match="study is read-only"), lock_folder(Path(study)):
            pass
    assert Path("elsewhere/report.html").exists()
    assert not Path("out/report").exists()


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
def test_netcdf_gives_the_same_table_with_or_without_attributes(results, engine):
    # netCDF cannot hold nested attributes as they are, so check that lists and dictionaries survive.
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
        run(*ARGUMENTS, "output=part")
    assert snapshot("part") == before


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_a_variable_that_the_user_appends_is_read_with_the_rest(results):
    stored = xr.open_zarr("out/results.zarr")
    stored.assign(squared=stored.phase_error**2)[["squared"]].to_zarr("out/results.zarr", mode="a")
    again = open_study("out")
    xr.testing.assert_equal(again.squared, results.phase_error**2)
    assert again.attrs["folders"] == []
    pd.testing.assert_frame_equal(summarize(again), summarize(results))
