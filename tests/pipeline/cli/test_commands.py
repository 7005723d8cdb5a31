import contextlib
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest
from studies import SMALL, started, wait_until

from drapsweep.pipeline.cli import main
from drapsweep.pipeline.cli.completion import candidates
from drapsweep.pipeline.commands import COMMANDS
from drapsweep.pipeline.execution.signals import stop_requests
from drapsweep.pipeline.store import chunks


def test_help_and_version_load_nothing_heavy():
    code = f"""
import sys
from drapsweep.pipeline.cli import main
for words in [["--version"], ["--help"], *([name, "--help"] for name in {list(COMMANDS)})]:
    assert main(words) == 0
print("loaded:", *{{"dask", "llvmlite", "xarray", "hydra"}} & set(sys.modules))
"""
    out = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert out.endswith("loaded:\n")
    assert out.count("examples:") == len(COMMANDS)
    assert "camera, none, paper" in out


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["rnu"], "Did you mean run"),
        (["study=paper"], "drapsweep run study=paper"),
        (["status"], "folder"),
        (["report", "nowhere"], "nowhere"),
    ],
)
def test_a_wrong_command(drapsweep, words, message):
    result = drapsweep(*words)
    assert result.status == 2
    assert message in result.err


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("re", ["report", "retrieve"]),
        ("run noise.s", ["noise.saturation=", "noise.snr_db="]),
        ("run algorithm=ap,r", ["algorithm=ap,raar"]),
        ("plan constraint=a", ["constraint=amplitude"]),
        ("report out for", ["format="]),
        ("report ", []),
        ("run --config-dir . algorithm=m", ["algorithm=mine", "algorithm=misell"]),
    ],
)
def test_completion(line, expected):
    Path("algorithm").mkdir()
    Path("algorithm/mine.yaml").touch()
    assert candidates(f"drapsweep {line}") == expected


@pytest.mark.skipif(not shutil.which("bash"), reason="no bash")
def test_completion_in_bash():
    script = (
        'eval "$(drapsweep completion bash)"; COMP_LINE="drapsweep run study=pa"; COMP_POINT=99; _drapsweep; '
        'echo "${COMPREPLY[@]}"'
    )
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    assert subprocess.check_output(["bash", "-c", script], text=True, env=os.environ | {"PATH": path}) == "paper\n"


def press_ctrl_c():
    signal.raise_signal(signal.SIGINT)


@pytest.fixture
def interruptible():
    """A shell's background job starts with Ctrl-C ignored, and so would these tests."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


@pytest.mark.parametrize("context", [contextlib.nullcontext, stop_requests])
def test_a_second_ctrl_c_does_not_cut_the_clean_up_short(interruptible, capsys, context):
    def command(words):
        try:
            with context():
                press_ctrl_c()
        finally:
            press_ctrl_c()
            print("cleaned up")

    assert main([], command) == 130
    assert capsys.readouterr() == ("cleaned up\n", "Interrupted.\n")


@pytest.mark.parametrize("error", [RuntimeError("release unlocked lock"), FileNotFoundError()])
def test_an_error_that_ctrl_c_has_caused_counts_as_the_interruption(interruptible, error):
    def command(words):
        try:
            press_ctrl_c()
        finally:
            raise error

    assert main([], command) == 130


def test_ctrl_c_inside_a_finaliser_is_not_lost(interruptible, capsys):
    class Finalised:
        def __del__(self):
            press_ctrl_c()

    def command(words):
        Finalised()
        wait_until(lambda: False, seconds=30)

    assert main([], command) == 130
    assert capsys.readouterr() == ("", "Interrupted.\n")


@pytest.mark.skipif(sys.platform == "win32", reason="it sends signals")
@pytest.mark.parametrize("file", ["status/zarr.json", "status/c.0"])
def test_ctrl_c_during_a_write_leaves_no_draft(interruptible, run, monkeypatch, file):
    write = chunks.write_atomically
    has_ended = threading.Event()

    def interrupted(path, data):
        if file not in path.as_posix():
            return write(path, data)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        time.sleep(0.3)  # long enough for a clean-up that does not wait
        try:
            return write(path, data)
        finally:
            has_ended.set()

    monkeypatch.setattr(chunks, "write_atomically", interrupted)
    with pytest.raises(KeyboardInterrupt):
        run("trials=2")
    assert has_ended.wait(30)
    assert not Path("out/results.zarr.new").exists()


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="it sends signals")
def test_ctrl_c_again_and_again_while_a_store_is_widened(interruptible, run):
    before = run("trials=2")
    driver = started("run", *SMALL, "algorithm=ap,drap,raar", "trials=20000", "output=out")
    wait_until(Path("out/results.zarr.new").exists, pause=0.002)
    for _ in range(20):
        driver.send_signal(signal.SIGINT)
        time.sleep(0.005)
    _, err = driver.communicate(timeout=60)
    assert driver.returncode == 130
    assert "Traceback" not in err
    assert "To resume" in err
    assert run("trials=2").phase_error.sum() == before.phase_error.sum()
