"""Child processes that import what their parent does, and never outlive it."""

import os
import sys
import threading
from collections.abc import Callable


def python_calling(function: Callable[..., None], *arguments: str) -> list[str]:
    """The command for a new interpreter that calls a module's function."""
    name = function.__name__
    count = len(arguments) + 1
    code = f"import sys; sys.path[:] = sys.argv[{count}:]\n"
    code += f"from {function.__module__} import {name}; {name}(*sys.argv[1:{count}])"
    return [sys.executable, "-c", code, *arguments, *sys.path]


def end_with_parent() -> None:
    """Exit when standard input closes. The parent holds its other end, and loses it however it dies."""

    def watch() -> None:
        os.read(0, 1)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
