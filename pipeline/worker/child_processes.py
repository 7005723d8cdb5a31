"""Helpers for child processes that have their parent's import path, and that never outlive their parent."""

import contextlib
import ctypes
import os
import pkgutil
import signal
import subprocess
import sys
import threading
import time
from typing import Any

import psutil

_PR_SET_PDEATHSIG = 1  # the option of Linux's `prctl` that asks for a signal when the parent dies
_POLL_SECONDS = 0.5  # the time between checks that the parent is alive


def python_command(function: str, *arguments: str) -> list[str]:
    """Return the command for a new Python interpreter that calls a function, given as "module:function".

    The new process ends when its parent does. On Linux, it ends as soon as the thread that started it ends.
    """
    child_arguments = [str(os.getpid()), function, *arguments]
    # The child's sys.argv is ["-c", *child_arguments, *sys.path], so the import path starts at index `count`.
    count = len(child_arguments) + 1
    code = f"import sys; sys.path[:] = sys.argv[{count}:]\n"
    code += f"from {__name__} import run_as_child; run_as_child(*sys.argv[1:{count}])"
    return [sys.executable, "-c", code, *child_arguments, *sys.path]


def own_process_group() -> dict[str, Any]:
    """Return the arguments of `subprocess.Popen` that keep the terminal's Ctrl-C from reaching the new process."""
    if sys.platform == "win32":
        return {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP}
    return {"start_new_session": True}


def _exit_with_parent(parent: int) -> None:
    """Wait until the parent process has ended, and then end this process.

    It polls, because on Windows a thread that waits on a pipe makes the loading of SciPy's libraries hang.
    """
    with contextlib.suppress(psutil.NoSuchProcess):
        process = psutil.Process(parent)
        while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(_POLL_SECONDS)
    os._exit(1)


def run_as_child(parent: str, function: str, *arguments: str) -> None:
    """Tie this process's life to its parent's, and call "module:function". `python_command` starts a child here."""
    if sys.platform == "linux":  # the kernel's signal works even while compiled code holds the GIL
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    threading.Thread(target=_exit_with_parent, args=[int(parent)], daemon=True).start()
    pkgutil.resolve_name(function)(*arguments)


def kill_process_tree(pid: int) -> None:
    """Kill a child process and all its descendants, which users' code may have started.

    The child must not have been waited for yet, since its pid could then belong to another process.
    """
    with contextlib.suppress(psutil.NoSuchProcess):
        process = psutil.Process(pid)
        for each in [process, *process.children(recursive=True)]:
            with contextlib.suppress(psutil.Error):
                each.kill()
