"""Changes to files that happen wholly or not at all."""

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

PARTIAL = ".partial"
_AT_FDCWD = -100  # Linux's names
_RENAME_EXCHANGE = 2
_WRITER = secrets.token_hex(4)  # so that one who has lost a folder cannot spoil its next holder's partial file
_RETRY_PAUSES = (0.01, 0.02, 0.05, 0.1, 0.2, *[0.5] * 10)  # seconds

Result = TypeVar("Result")

_fences: dict[Path, Callable[[], None]] = {}


@contextlib.contextmanager
def fenced(folder: Path, check: Callable[[], None]) -> Iterator[None]:
    """Inside, `check` is called at the last moment before each change under the folder, and may raise OSError."""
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
    """Return whether a write has failed for lack of space, or of the user's quota."""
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
    """Call the action, and call it again for up to five seconds while it raises PermissionError.

    Windows refuses to rename, replace or delete a file while another program has it open, and likewise the folders
    above that file. Readers and virus scanners soon let go.
    """
    for pause in _RETRY_PAUSES:
        with contextlib.suppress(PermissionError):
            return action()
        time.sleep(pause)
    return action()


def _rename(source: Path, target: Path, within: Path) -> None:
    """Rename a file or a folder, replacing a file at the target. The fences around `within` apply to every attempt."""

    def attempt() -> None:
        _check_fences(within)
        source.replace(target)

    retry_if_denied(attempt)


def write_atomically(path: Path, data: bytes) -> None:
    """The data reach the disk before the name does, so not even a power cut leaves half a file."""
    partial = path.with_name(f"{path.name}.{_WRITER}{PARTIAL}")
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


def _exchanged(one: Path, other: Path) -> bool:
    """Swap two folders in one step, where Linux and the file system can."""
    try:
        return bool(ctypes.CDLL(None).renameat2(_AT_FDCWD, bytes(one), _AT_FDCWD, bytes(other), _RENAME_EXCHANGE) == 0)
    except (AttributeError, OSError, TypeError):
        return False


def target_of(folder: Path) -> Path:
    """A link stays as it is, and what it leads to is replaced."""
    return Path(os.path.realpath(folder)) if folder.is_symlink() else folder


def _beside(folder: Path, ending: str) -> Path:
    """At a link's target the neighbours are the user's, who may well have a folder that ends in .old."""
    target = target_of(folder)
    if target == folder:
        return folder.with_name(f"{folder.name}.{ending}")
    return target.with_name(f".{target.name}.drapsweep-{ending}")


def draft_of(folder: Path) -> Path:
    """Where a folder's replacement is built."""
    return _beside(folder, "new")


def retired(folder: Path) -> Path:
    """Where a folder lies for a moment while it is replaced, on systems that cannot swap."""
    return _beside(folder, "old")


def adopt_draft(folder: Path) -> None:
    _check_fences(folder)
    target = target_of(folder)
    if not target.exists():
        _rename(draft_of(folder), target, folder)
    elif not _exchanged(target, draft_of(folder)):
        _rename(target, retired(folder), folder)
        _rename(draft_of(folder), target, folder)
    recover(folder)


def recover(folder: Path) -> None:
    """Undo a replacement that was cut short, and clear away what any write left behind."""
    _check_fences(folder)
    target = target_of(folder)
    if retired(folder).exists() and not target.exists():
        _rename(retired(folder), target, folder)
    for leftover in (draft_of(folder), retired(folder)):
        with contextlib.suppress(OSError):
            retry_if_denied(functools.partial(shutil.rmtree, leftover))
        shutil.rmtree(leftover, ignore_errors=True)  # as much of it as can go
    for partial in target.rglob(f"*{PARTIAL}"):
        remove(partial)


def is_writable(folder: Path) -> bool:
    """Whether files can be made in it, or it can be made."""
    nearest = next(each for each in (folder, *folder.absolute().parents) if os.path.lexists(each))
    return nearest.is_dir() and os.access(
        nearest, os.W_OK | os.X_OK, effective_ids=os.access in os.supports_effective_ids
    )
