"""Tests of renames and deletions that Windows refuses for a moment, and of disks that are full."""

import errno
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from studies import COMMAND, SMALL, assert_same_results

from drapsweep.pipeline import open_study, write_report
from drapsweep.pipeline.store import files


@pytest.fixture
def deny(monkeypatch):
    """Return a function that makes calls on a file fail, as they do on Windows while a reader has the file open."""
    monkeypatch.setattr(files, "_RETRY_PAUSES", (0, 0))
    monkeypatch.setattr(files, "_try_exchange", lambda one, other: False)  # only Linux can swap two folders

    def start(is_denied, names=("replace", "rename")):
        def wrap(function):
            def call(path, *arguments, **options):
                if is_denied(Path(path)):
                    raise PermissionError(errno.EACCES, "Access is denied", str(path))
                return function(path, *arguments, **options)

            return call

        for name in names:
            monkeypatch.setattr(os, name, wrap(getattr(os, name)))

    return start


def deny_every_other_attempt():
    """Return a predicate that denies every other attempt on each path, and the list of the paths that were tried."""
    denied = []

    def is_denied(path):
        denied.append(path)
        return denied.count(path) % 2 == 1

    return is_denied, denied


def test_a_study_is_made_widened_and_reported_though_each_rename_fails_once(run, deny, unrendered_figures):
    expected = run("algorithm=ap,drap", "trials=2", "output=undisturbed")
    is_denied, denied = deny_every_other_attempt()
    deny(is_denied)
    run("algorithm=ap", "trials=2")
    assert_same_results(run("algorithm=ap,drap", "trials=2"), expected)
    assert write_report("out").page.exists()
    assert {Path("out/results.zarr"), Path("out/results.zarr.new")} <= set(denied)


def test_a_leftover_folder_is_removed_though_a_deletion_fails_once(deny):
    Path("store.old").mkdir()
    Path("store.old/chunk").touch()
    Path("store").mkdir()
    Path("store/chunk.partial").touch()
    deny(deny_every_other_attempt()[0], ["unlink"])
    files.recover(Path("store"))
    assert list(Path().rglob("*")) == [Path("store")]


def test_a_file_that_stays_open_is_named_and_kept(deny):
    Path("table.csv").write_text("old")
    deny(lambda path: True)
    with pytest.raises(PermissionError) as raised:
        files.write_atomically(Path("table.csv"), b"new")
    assert raised.value.filename == "table.csv"
    assert {path.name: path.read_text() for path in Path().iterdir()} == {"table.csv": "old"}


def test_a_progress_file_that_stays_open_does_not_end_the_study(run, deny):
    deny(lambda path: path.name.startswith(".progress.json"))
    assert (run("trials=1").status == 1).all()  # 1 is Status.DONE


def test_a_report_names_the_file_that_did_not_fit(run, drapsweep, unrendered_figures, monkeypatch):
    def fsync(descriptor):
        raise OSError(errno.EDQUOT, "Disk quota exceeded")

    run("trials=2")
    monkeypatch.setattr(os, "fsync", fsync)
    ended = drapsweep("report", "out")
    assert ended.status == 1
    assert "answers.csv cannot be written, because its disk is full (Disk quota exceeded)" in ended.err


@pytest.mark.slow
def test_commands_on_a_full_disk_name_the_file_and_work_once_there_is_room(run, on_client):
    mount = "mount -t tmpfs -o size=4m none disk"
    Path("disk").mkdir()
    if not shutil.which("unshare") or subprocess.run(["unshare", "--mount", *mount.split()]).returncode:
        pytest.skip("mounting a small disk needs root on Linux")
    run("trials=2")
    run("trials=1", "first_trial=2", "output=more")
    commands = {
        "report": ["report", "disk/out"],
        "inspect": ["inspect", "disk/out"],
        "merge": ["merge", "out", "more", "output=disk/merged"],
        "run": ["run", *SMALL, "trials=3", "output=disk/out", *on_client],
    }
    # The disk exists only in the shell's mount namespace, so one script fills it, tries each command, and frees it.
    lines = [mount, "cp -r out disk/out", "cat /dev/zero > disk/filler"]
    lines += [f"{shlex.join([*COMMAND, *arguments])} 2> {name}.err" for name, arguments in commands.items()]
    lines += [f"{shlex.join([*COMMAND, '--help'])} > disk/help 2> help.err", "rm disk/filler"]
    lines += [shlex.join([*COMMAND, *commands["run"]]), "cp -r disk/out resumed"]
    subprocess.run(["unshare", "--mount", "sh", "-c", "\n".join(lines)], check=True, capture_output=True)
    cause = r"cannot be written, because its disk is full \(No space left on device\)\. Free some space[^\n]*\n"
    for name in commands:
        assert re.search(rf"drapsweep: \S*disk/\w+/\S+ {cause}$", Path(f"{name}.err").read_text())
    assert re.fullmatch(f"drapsweep: Standard output {cause}", Path("help.err").read_text())
    assert open_study("resumed").status.values.tolist() == [1, 1, 1]  # all three runs are Status.DONE


@pytest.mark.skipif(sys.platform == "win32", reason="the advice is quoted for a Unix shell")
def test_the_advice_for_a_damaged_store_repairs_it(run, drapsweep, on_client):
    run("trials=2", "output=my study")
    next(Path("my study/results.zarr/status").glob("c*")).unlink()
    advice = re.search(r"`drapsweep (run [^`]+)`", drapsweep("status", "my study").err)[1]
    assert drapsweep(*shlex.split(advice), *on_client).status == 0
    assert "2 done" in drapsweep("status", "my study").out
