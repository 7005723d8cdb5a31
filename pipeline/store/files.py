"""Atomic changes to files and folders, which happen either completely or not at all.

A file is written under a temporary name, and then renamed. A folder is replaced by building a draft beside it, and then
swapping the two. A fence is a check that runs just before each change, so that a process which has lost its lock on a
folder cannot write there.
"""

import contextlib
import ctypes
import errno
import functools
import os
import secrets
import shutil
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar

PARTIAL = ".partial"  # the suffix of a file that is still being written
# The constants of Linux's renameat2 system call.
_AT_FDCWD = -100
_RENAME_EXCHANGE = 2
# Each process names its partial files with its own token, so that a writer that has lost its lock cannot corrupt a
# partial file of the next writer.
_WRITER_TOKEN = secrets.token_hex(4)
_RETRY_PAUSES = (0.01, 0.02, 0.05, 0.1, 0.2, *[0.5] * 10)  # seconds

Result = TypeVar("Result")

_fences: dict[Path, Callable[[], None]] = {}


@contextlib.contextmanager
def fence_writes(folder: Path, check: Callable[[], None]) -> Iterator[None]:
    """Call `check` just before each change that this module makes under the folder, while the context is open.

    `check` prevents the change by raising OSError.
    """
    folder = folder.absolute()
    _fences[folder] = check
    try:
        yield
    finally:
        del _fences[folder]


def _check_fences(path: Path) -> None:
    for folder, check in list(_fences.items()):
        if path.absolute().is_relative_to(folder):
            check()


def is_disk_full(error: OSError) -> bool:
    """Return whether a write has failed because the disk is full or the user's quota is used up."""
    return error.errno in (errno.ENOSPC, errno.EDQUOT)


def explain_file_error(name: object, error: OSError) -> str:
    """Return a message that names the file, the cause and, for a full disk, the fix."""
    cause = error.strerror or error
    if is_disk_full(error):
        return (
            f"{name} cannot be written, because its disk is full ({cause}). "
            "Free some space, then run the same command again."
        )
    return f"{name} cannot be written or read ({cause})."


def retry_if_denied(action: Callable[[], Result]) -> Result:
    """Call the action, and call it again for about five seconds while it raises PermissionError.

    Windows refuses to rename, replace or delete a file while another program has it open, and likewise the folders
    above that file. Readers and virus scanners soon close it.
    """
    for pause in _RETRY_PAUSES:
        with contextlib.suppress(PermissionError):
            return action()
        time.sleep(pause)
    return action()


def _rename(source: Path, target: Path, fenced_path: Path) -> None:
    """Rename a file or a folder, replacing any file at the target.

    The fences around `fenced_path` are checked before each attempt.
    """

    def attempt() -> None:
        _check_fences(fenced_path)
        source.replace(target)

    retry_if_denied(attempt)


def write_atomically(path: Path, data: bytes) -> None:
    """Write a file so that it appears with all its content, or not at all.

    The data are synced to disk before the file is renamed into place, so not even a power cut leaves half a file.
    """
    partial = path.with_name(f"{path.name}.{_WRITER_TOKEN}{PARTIAL}")
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        with partial.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        _rename(partial, path, path)
    except BaseException as error:
        with contextlib.suppress(OSError):
            partial.unlink()
        # The error must name the real file. A failed write names none, and a failed open names the partial one.
        if isinstance(error, OSError) and error.errno:
            raise type(error)(error.errno, error.strerror, str(path)) from error
        raise


def remove(path: Path) -> None:
    """Delete a file, if it is there."""

    def attempt() -> None:
        _check_fences(path)
        path.unlink(missing_ok=True)

    retry_if_denied(attempt)


def _try_exchange(one: Path, other: Path) -> bool:
    """Swap two folders atomically, and return whether that worked. It needs Linux and a file system that can do it."""
    try:
        return bool(ctypes.CDLL(None).renameat2(_AT_FDCWD, bytes(one), _AT_FDCWD, bytes(other), _RENAME_EXCHANGE) == 0)
    except (AttributeError, OSError, TypeError):
        return False


def resolve_link(folder: Path) -> Path:
    """Return the folder that a symbolic link leads to, or the path itself if it is not a link.

    When a linked folder is replaced, the link stays as it is and this target is replaced.
    """
    return Path(os.path.realpath(folder)) if folder.is_symlink() else folder


def _sibling_path(folder: Path, suffix: str) -> Path:
    """Return the path of a temporary folder next to a folder, or next to its target if it is a link.

    Next to a link's target, the name is hidden and includes "drapsweep". The other folders there are the user's, and
    one of them may well end in .old.
    """
    target = resolve_link(folder)
    if target == folder:
        return folder.with_name(f"{folder.name}.{suffix}")
    return target.with_name(f".{target.name}.drapsweep-{suffix}")


def draft_path(folder: Path) -> Path:
    """Return the path at which a folder's replacement is built."""
    return _sibling_path(folder, "new")


def retired_path(folder: Path) -> Path:
    """Return the path to which a folder is moved while it is replaced, on systems that cannot swap atomically."""
    return _sibling_path(folder, "old")


def replace_with_draft(folder: Path) -> None:
    """Replace a folder with its draft, and delete the old folder."""
    _check_fences(folder)
    target = resolve_link(folder)
    if not target.exists():
        _rename(draft_path(folder), target, folder)
    elif not _try_exchange(target, draft_path(folder)):
        _rename(target, retired_path(folder), folder)
        _rename(draft_path(folder), target, folder)
    recover(folder)


def recover(folder: Path) -> None:
    """Undo a folder's replacement if it was interrupted, and delete any leftover draft, old folder or partial file."""
    _check_fences(folder)
    target = resolve_link(folder)
    if retired_path(folder).exists() and not target.exists():
        _rename(retired_path(folder), target, folder)
    for leftover in (draft_path(folder), retired_path(folder)):
        with contextlib.suppress(OSError):
            retry_if_denied(functools.partial(shutil.rmtree, leftover))
        shutil.rmtree(leftover, ignore_errors=True)  # if that failed, delete as much as possible
    for partial in target.rglob(f"*{PARTIAL}"):
        remove(partial)


def is_writable(folder: Path) -> bool:
    """Return whether files can be created in a folder or, if it does not exist, whether it can be created."""
    nearest = next(each for each in (folder, *folder.absolute().parents) if os.path.lexists(each))
    return nearest.is_dir() and os.access(
        nearest, os.W_OK | os.X_OK, effective_ids=os.access in os.supports_effective_ids
    )
