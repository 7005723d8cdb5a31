"""Changes to files that happen wholly or not at all."""

import contextlib
import ctypes
import os
import secrets
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path

PARTIAL = ".partial"
_AT_FDCWD = -100  # Linux's names
_RENAME_EXCHANGE = 2
_WRITER = secrets.token_hex(4)  # so that one who has lost a folder cannot spoil its next holder's partial file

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


def write_atomically(path: Path, data: bytes) -> None:
    """The data reach the disk before the name does, so not even a power cut leaves half a file."""
    partial = path.with_name(f"{path.name}.{_WRITER}{PARTIAL}")
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        with partial.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        _check_fences(path)
        partial.replace(path)
    except OSError:
        with contextlib.suppress(OSError):
            partial.unlink()
        raise


def _exchanged(one: Path, other: Path) -> bool:
    """Swap two folders in one step, where Linux and the file system can."""
    try:
        return bool(ctypes.CDLL(None).renameat2(_AT_FDCWD, bytes(one), _AT_FDCWD, bytes(other), _RENAME_EXCHANGE) == 0)
    except (AttributeError, OSError, TypeError):
        return False


def draft_of(folder: Path) -> Path:
    """Where a folder's replacement is built."""
    return folder.with_name(folder.name + ".new")


def retired(folder: Path) -> Path:
    """Where a folder lies for a moment while it is replaced, on systems that cannot swap."""
    return folder.with_name(folder.name + ".old")


def adopt_draft(folder: Path) -> None:
    _check_fences(folder)
    if not folder.exists():
        draft_of(folder).rename(folder)
    elif not _exchanged(folder, draft_of(folder)):
        folder.rename(retired(folder))
        draft_of(folder).rename(folder)
    recover(folder)


def recover(folder: Path) -> None:
    """Undo a replacement that was cut short, and clear away what any write left behind."""
    _check_fences(folder)
    if retired(folder).exists() and not folder.exists():
        retired(folder).rename(folder)
    for leftover in (draft_of(folder), retired(folder)):
        shutil.rmtree(leftover, ignore_errors=True)
    for partial in folder.rglob(f"*{PARTIAL}"):
        partial.unlink()
