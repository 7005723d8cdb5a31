"""Tests that a study's folder has only one writer at a time, on any file system and from any host.

`flock` may be missing, or work only within one host. So the lock is also a lease: a file that the writer keeps
touching, and that another process may take over once it has stayed unchanged for the lease's duration.
"""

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
from drapsweep.pipeline.store import lock
from drapsweep.pipeline.store.files import write_atomically

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="it uses flock and signals")

LEASE_SECONDS = 2
# This program locks ./out, waits for a line on standard input, and then tries to write a file.
WRITER_SCRIPT = """
    import errno, fcntl, socket, sys
    from pathlib import Path
    host, code = sys.argv[1:]
    socket.gethostname = lambda: host
    def flock(*arguments):
        raise OSError(int(code), "no locks here")
    if int(code):
        fcntl.flock = flock
    from drapsweep.pipeline.store import files, lock
    lock._LEASE_SECONDS = {lease}
    lock._RENEWAL_SECONDS = 0.1
    with lock.lock_folder(Path("out")):
        print("held", flush=True)
        input()
        try:
            files.write_atomically(Path("out/.value"), b"first")
        except lock.LockLostError:
            print("lost")
"""


@pytest.fixture
def start_writer(monkeypatch):
    """Yield a function that starts a process which locks ./out, and pretends to be on the given host.

    If an error code is given, `flock` fails with that code, both in that process and in this one.
    """
    monkeypatch.setattr(lock, "_LEASE_SECONDS", LEASE_SECONDS)
    processes = []

    def start(host=None, code=0):
        def flock(*arguments):
            raise OSError(code, "no locks here")

        if code:
            monkeypatch.setattr("fcntl.flock", flock)
        script = textwrap.dedent(WRITER_SCRIPT.format(lease=LEASE_SECONDS))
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
    with lock.lock_folder(Path(folder)):
        write_atomically(Path(folder, ".value"), b"second")


# The cases are: this host without flock, another host without flock, and another host with it (code 0).
@pytest.mark.parametrize(("host", "code"), [(None, errno.ENOSYS), ("far", errno.ENOLCK), ("far", 0)])
def test_a_live_writer_keeps_others_out_and_a_killed_one_does_not(start_writer, host, code):
    first = start_writer(host, code)
    with pytest.raises(InputError, match=f"another drapsweep is running that study on {host or ''}"):
        write()
    assert lock.is_in_use(Path("out"))
    first.kill()
    first.communicate()
    write()
    assert Path("out/.value").read_bytes() == b"second"
    assert not lock.is_in_use(Path("out"))


def test_a_killed_writer_on_this_host_is_not_waited_for(start_writer, monkeypatch, caplog):
    first = start_writer()
    first.kill()
    wait_until(lambda: first.status() == psutil.STATUS_ZOMBIE)
    monkeypatch.setattr(lock, "_QUIET_SECONDS", 0)  # so that any wait would be logged
    caplog.set_level("INFO")
    write()
    assert "Waiting" not in caplog.text


def test_an_flock_that_is_about_to_be_released_is_waited_for(monkeypatch):
    monkeypatch.setattr(lock, "_DYING_SECONDS", 30)
    Path("out").mkdir()
    dying = filelock.FileLock("out/.lock", thread_local=False)
    dying.acquire()
    threading.Timer(0.3, dying.release).start()
    write()
    assert Path("out/.value").read_bytes() == b"second"


def test_a_copy_of_a_locked_folder_is_not_locked(start_writer):
    start_writer(code=errno.EOPNOTSUPP)
    shutil.copytree("out", "copy")
    write("copy")
    assert Path("copy/.value").read_bytes() == b"second"


def test_a_writer_whose_lease_has_expired_cannot_write(start_writer):
    first = start_writer("far", errno.ENOSYS)
    first.send_signal(signal.SIGSTOP)  # a suspended writer cannot renew its lease
    with lock.lock_folder(Path("out")):
        write_atomically(Path("out/.value"), b"second")
        first.send_signal(signal.SIGCONT)
        assert first.communicate("\n")[0] == "lost\n"
        assert Path("out/.value").read_bytes() == b"second"
        write_atomically(Path("out/.value"), b"third")  # the new writer still has the lock


def test_with_flock_a_suspended_writer_on_this_host_keeps_its_lock(start_writer):
    first = start_writer()
    first.send_signal(signal.SIGSTOP)
    with pytest.raises(InputError, match="locked"):
        write()
    first.send_signal(signal.SIGCONT)
    first.communicate("\n")
    assert Path("out/.value").read_bytes() == b"first"


def test_the_first_releases_lock_is_honoured_both_ways():
    # The first release used only an flock on out/.lock.
    Path("out").mkdir()
    with filelock.FileLock("out/.lock"), pytest.raises(InputError, match="locked"):
        write()
    with lock.lock_folder(Path("out")), pytest.raises(filelock.Timeout):
        filelock.FileLock("out/.lock").acquire(timeout=0)
