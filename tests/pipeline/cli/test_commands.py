"""Tests of the command line itself: help, wrong commands, shell completion and Ctrl-C.

A command exits with 2 if it refuses its input, and with 130 (128 + SIGINT) after Ctrl-C. A store is created or widened
as a draft, results.zarr.new, which then takes its place.
"""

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
from studies import SMALL, start_command, wait_until

from drapsweep.pipeline.cli import main
from drapsweep.pipeline.cli.completion import complete_line
from drapsweep.pipeline.commands import COMMANDS
from drapsweep.pipeline.execution.signals import defer_interrupts
from drapsweep.pipeline.store import chunks


def test_help_and_version_import_no_heavy_library():
    code = f"""
import sys
from drapsweep.pipeline.cli import main
for arguments in [["--version"], ["--help"], *([name, "--help"] for name in {list(COMMANDS)})]:
    assert main(arguments) == 0
print("loaded:", *{{"dask", "llvmlite", "xarray", "hydra"}} & set(sys.modules))
"""
    out = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert out.endswith("loaded:\n")
    assert out.count("examples:") == len(COMMANDS)
    assert "camera, none, paper" in out  # the choices of noise


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["rnu"], "Did you mean run"),
        (["study=paper"], "drapsweep run study=paper"),
        (["status"], "folder"),
        (["report", "nowhere"], "nowhere"),
    ],
)
def test_a_wrong_command_is_refused(drapsweep, arguments, message):
    result = drapsweep(*arguments)
    assert result.status == 2
    assert message in result.err


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("re", ["report", "retrieve"]),
        ("run noise.s", ["noise.saturation=", "noise.snr_db="]),
        ("run algorithm=ap,r", ["algorithm=ap,raar"]),
        ("run algorithm=hio+lb", ["algorithm=hio+lbfgs"]),
        ("plan constraint=a", ["constraint=amplitude"]),
        ("report out for", ["format="]),
        ("report ", []),
        ("run --config-dir . algorithm=m", ["algorithm=mine", "algorithm=misell"]),
    ],
)
def test_completion_offers_commands_keys_and_choices(line, expected):
    Path("algorithm").mkdir()
    Path("algorithm/mine.yaml").touch()
    assert complete_line(f"drapsweep {line}") == expected


@pytest.mark.skipif(not shutil.which("bash"), reason="no bash")
def test_completion_works_in_bash():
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
    """Install Python's default handler for Ctrl-C, and check afterwards that the test has left it in place.

    Without this, the tests would ignore Ctrl-C when pytest runs as a shell's background job.
    """
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


@pytest.mark.parametrize("context", [contextlib.nullcontext, defer_interrupts])
def test_a_second_ctrl_c_does_not_cut_the_clean_up_short(interruptible, capsys, context):
    def command(arguments):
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
    def command(arguments):
        try:
            press_ctrl_c()
        finally:
            raise error

    assert main([], command) == 130


def test_ctrl_c_inside_a_finaliser_is_not_lost(interruptible, capsys):
    # Python does not propagate an exception from __del__, so the command would otherwise go on waiting.
    class Finalised:
        def __del__(self):
            press_ctrl_c()

    def command(arguments):
        Finalised()
        wait_until(lambda: False, seconds=30)

    assert main([], command) == 130
    assert capsys.readouterr() == ("", "Interrupted.\n")


@pytest.mark.skipif(sys.platform == "win32", reason="it sends signals")
@pytest.mark.parametrize("file", ["status/zarr.json", "status/c.0"])
def test_ctrl_c_during_a_write_leaves_no_draft(interruptible, run, monkeypatch, file):
    write = chunks.write_atomically
    has_ended = threading.Event()

    def write_with_ctrl_c(path, data):
        if file not in path.as_posix():
            return write(path, data)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        time.sleep(0.3)  # a clean-up that did not wait for this write would be over by now
        try:
            return write(path, data)
        finally:
            has_ended.set()

    monkeypatch.setattr(chunks, "write_atomically", write_with_ctrl_c)
    with pytest.raises(KeyboardInterrupt):
        run("trials=2")
    assert has_ended.wait(30)
    assert not Path("out/results.zarr.new").exists()


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="it sends signals")
def test_repeated_ctrl_c_while_a_store_is_widened_loses_no_result(interruptible, run):
    before = run("trials=2")
    driver = start_command("run", *SMALL, "algorithm=ap,drap,raar", "trials=20000", "output=out")
    wait_until(Path("out/results.zarr.new").exists, pause=0.002)
    for _ in range(20):
        driver.send_signal(signal.SIGINT)
        time.sleep(0.005)
    _, err = driver.communicate(timeout=60)
    assert driver.returncode == 130
    assert "Traceback" not in err
    assert "To resume" in err
    assert run("trials=2").phase_error.sum() == before.phase_error.sum()
