"""Functions that read the paths that users type, and format paths for the commands that messages suggest."""

import os
import shlex
from pathlib import Path

from drapsweep.solver.errors import InputError


def expand_user(name: str | os.PathLike[str], key: str = "") -> Path:
    """Return the path with a leading ~ or ~USER replaced by that home folder.

    If there is no such user, but a file or folder has that literal name, the path is returned as it is. Otherwise this
    raises InputError, whose message names the `key` if one is given.
    """
    text = os.fspath(name)
    path = Path(text)
    if not text.startswith("~"):  # pathlib would drop the ./ of ./~name, and then expand what is left
        return path
    try:
        return path.expanduser()
    except (RuntimeError, ValueError):
        first = path.parts[0]
        if os.path.lexists(first):
            return path
    setting = f"{key}={text}" if key else text
    if first == "~":
        raise InputError(f"{setting} begins with ~, but your home folder is not known. Write the whole path.")
    raise InputError(
        f"{setting} begins with {first}, which stands for the home folder of a user named {first[1:]}, and there is no "
        f"such user. For your own home folder, write ~/{text[1:]}; for a name that begins with ~, write ./{text}"
    )


def path_text(path: Path) -> str:
    """Return a path as text, with ./ in front if a command could take it for a flag, a home folder, a quote or null."""
    text = str(path)
    return os.path.join(os.curdir, text) if text.startswith(("-", "~", "'", '"')) or text == "null" else text  # noqa: PTH118


def shell_path(path: Path) -> str:
    """Return a path quoted as one argument of a shell command."""
    return shlex.quote(path_text(path))
