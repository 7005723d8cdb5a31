"""Child processes that import what their parent does, and never outlive it."""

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

_PR_SET_PDEATHSIG = 1  # Linux's name
_LOOK_SECONDS = 0.5


def python_calling(function: str, *arguments: str) -> list[str]:
    """The command for a new interpreter that calls "module:function". It ends with the thread that starts it."""
    given = [str(os.getpid()), function, *arguments]
    count = len(given) + 1
    code = f"import sys; sys.path[:] = sys.argv[{count}:]\n"
    code += f"from {__name__} import as_a_child; as_a_child(*sys.argv[1:{count}])"
    return [sys.executable, "-c", code, *given, *sys.path]


def own_process_group() -> dict[str, Any]:
    """Return the arguments of `subprocess.Popen` that keep the terminal's Ctrl-C from reaching the new process."""
    if sys.platform == "win32":
        return {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP}
    return {"start_new_session": True}


def _exit_after(parent: int) -> None:
    """It polls: on Windows, a thread that waits on a pipe hangs the loading of SciPy's libraries."""
    with contextlib.suppress(psutil.NoSuchProcess):
        process = psutil.Process(parent)
        while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(_LOOK_SECONDS)
    os._exit(1)


def as_a_child(parent: str, function: str, *arguments: str) -> None:
    if sys.platform == "linux":  # which works even while compiled code holds the interpreter
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    threading.Thread(target=_exit_after, args=[int(parent)], daemon=True).start()
    pkgutil.resolve_name(function)(*arguments)


def kill_family(pid: int) -> None:
    """A process of ours that has not been waited for, and any that users' code has started from it."""
    with contextlib.suppress(psutil.NoSuchProcess):
        process = psutil.Process(pid)
        for each in [process, *process.children(recursive=True)]:
            with contextlib.suppress(psutil.Error):
                each.kill()
