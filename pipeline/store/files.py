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


def remove(path: Path) -> None:
    _check_fences(path)
    path.unlink(missing_ok=True)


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
        draft_of(folder).rename(target)
    elif not _exchanged(target, draft_of(folder)):
        target.rename(retired(folder))
        draft_of(folder).rename(target)
    recover(folder)


def recover(folder: Path) -> None:
    """Undo a replacement that was cut short, and clear away what any write left behind."""
    _check_fences(folder)
    target = target_of(folder)
    if retired(folder).exists() and not target.exists():
        retired(folder).rename(target)
    for leftover in (draft_of(folder), retired(folder)):
        shutil.rmtree(leftover, ignore_errors=True)
    for partial in target.rglob(f"*{PARTIAL}"):
        partial.unlink()


def is_writable(folder: Path) -> bool:
    """Whether files can be made in it, or it can be made."""
    nearest = next(each for each in (folder, *folder.absolute().parents) if os.path.lexists(each))
    return nearest.is_dir() and os.access(
        nearest, os.W_OK | os.X_OK, effective_ids=os.access in os.supports_effective_ids
    )
