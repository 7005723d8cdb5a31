"""One writer, whatever the file system and the host."""

import errno
import os
import shutil
import signal
import subprocess
import sys
import textwrap
import threading
from pathlib import Path

import filelock
import psutil
import pytest
from studies import wait_until

from drapsweep.pipeline import InputError
from drapsweep.pipeline.store import claim
from drapsweep.pipeline.store.files import write_atomically

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="it uses flock and signals")

LEASE = 2
HOLDER = """
    import errno, fcntl, socket, sys
    from pathlib import Path
    host, code = sys.argv[1:]
    socket.gethostname = lambda: host
    def flock(*arguments):
        raise OSError(int(code), "no locks here")
    if int(code):
        fcntl.flock = flock
    from drapsweep.pipeline.store import claim, files
    claim._LEASE_SECONDS = {lease}
    claim._RENEWAL_SECONDS = 0.1
    with claim.claimed(Path("out")):
        print("held", flush=True)
        input()
        try:
            files.write_atomically(Path("out/.value"), b"first")
        except claim.ClaimLostError:
            print("lost")
"""


@pytest.fixture
def holder(monkeypatch):
    """A writer of ./out on some host. With an error code, `flock` fails with that, for it and for this process."""
    monkeypatch.setattr(claim, "_LEASE_SECONDS", LEASE)
    processes = []

    def start(host=None, code=0):
        def flock(*arguments):
            raise OSError(code, "no locks here")

        if code:
            monkeypatch.setattr("fcntl.flock", flock)
        script = textwrap.dedent(HOLDER.format(lease=LEASE))
        command = [sys.executable, "-c", script, host or os.uname().nodename, str(code)]
        processes.append(process := psutil.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True))
        assert process.stdout.readline() == "held\n"
        return process

    yield start
    for process in processes:
        if process.poll() is None:
            process.kill()
            process.communicate()


def write(folder="out"):
    with claim.claimed(Path(folder)):
        write_atomically(Path(folder, ".value"), b"second")


@pytest.mark.parametrize(("host", "code"), [(None, errno.ENOSYS), ("far", errno.ENOLCK), ("far", 0)])
def test_a_living_writer_keeps_others_out_and_a_killed_one_does_not(holder, host, code):
    first = holder(host, code)
    with pytest.raises(InputError, match=f"another drapsweep is running that study on {host or ''}"):
        write()
    assert claim.is_in_use(Path("out"))
    first.kill()
    first.communicate()
    write()
    assert Path("out/.value").read_bytes() == b"second"
    assert not claim.is_in_use(Path("out"))


def test_a_killed_writer_here_is_not_waited_for(holder, monkeypatch, caplog):
    first = holder()
    first.kill()
    wait_until(lambda: first.status() == psutil.STATUS_ZOMBIE)
    monkeypatch.setattr(claim, "_QUIET_SECONDS", 0)
    caplog.set_level("INFO")
    write()
    assert "Waiting" not in caplog.text


def test_a_flock_that_is_about_to_go_is_waited_for(monkeypatch):
    monkeypatch.setattr(claim, "_DYING_SECONDS", 30)
    Path("out").mkdir()
    dying = filelock.FileLock("out/.lock", thread_local=False)
    dying.acquire()
    threading.Timer(0.3, dying.release).start()
    write()
    assert Path("out/.value").read_bytes() == b"second"


def test_a_copy_of_a_folder_in_use_is_free(holder):
    holder(code=errno.EOPNOTSUPP)
    shutil.copytree("out", "copy")
    write("copy")
    assert Path("copy/.value").read_bytes() == b"second"


def test_a_writer_that_was_silent_for_its_lease_writes_no_more(holder):
    first = holder("far", errno.ENOSYS)
    first.send_signal(signal.SIGSTOP)
    with claim.claimed(Path("out")):
        write_atomically(Path("out/.value"), b"second")
        first.send_signal(signal.SIGCONT)
        assert first.communicate("\n")[0] == "lost\n"
        assert Path("out/.value").read_bytes() == b"second"
        write_atomically(Path("out/.value"), b"still ours")


def test_with_flock_a_suspended_writer_here_keeps_its_folder(holder):
    first = holder()
    first.send_signal(signal.SIGSTOP)
    with pytest.raises(InputError, match="locked"):
        write()
    first.send_signal(signal.SIGCONT)
    first.communicate("\n")
    assert Path("out/.value").read_bytes() == b"first"


def test_the_first_releases_lock_is_honoured_both_ways():
    Path("out").mkdir()
    with filelock.FileLock("out/.lock"), pytest.raises(InputError, match="locked"):
        write()
    with claim.claimed(Path("out")), pytest.raises(filelock.Timeout):
        filelock.FileLock("out/.lock").acquire(timeout=0)
