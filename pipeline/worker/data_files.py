"""The finding and receiving of users' data files on a worker.

A task has only each file's path on the driver and its fingerprint, which is a hash of its content. If the worker sees
the same content at that path, it reads the file there. Otherwise it answers with `MissingFiles`, and the driver sends
it a copy in parts. Copies are kept in the worker's scratch folder, which Dask deletes when the worker ends.
"""

import asyncio
import functools
import hashlib
import os
import shutil
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from drapsweep.pipeline.study.choice import Choice
from drapsweep.pipeline.study.named_files import text_values

_FINGERPRINT_DIGITS = 16
FileKey = tuple[str, str, str, str]  # a choice's name and target, a parameter, and the file's name as it was written


def compute_fingerprint(content: bytes) -> str:
    """Return a short hash of the content, in hexadecimal digits."""
    return hashlib.sha256(content).hexdigest()[:_FINGERPRINT_DIGITS]


def file_key(choice: Choice, parameter: str, text: str) -> FileKey:
    return choice.name, choice.target, parameter, text


def fingerprint_file(path: str | Path) -> str:
    with Path(path).open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:_FINGERPRINT_DIGITS]


@functools.lru_cache(maxsize=1024)
def _has_content(path: str, fingerprint: str, version: tuple[int, ...]) -> bool:
    """Return whether a file has this fingerprint. The answer is cached for each `version`, since hashing is slow."""
    return fingerprint_file(path) == fingerprint


class AttachedFile(NamedTuple):
    """A data file's absolute path, with the fingerprint that its content had when the command began."""

    path: str
    fingerprint: str

    def is_intact(self) -> bool:
        """Return whether this machine has the file at its path, with the same content."""
        try:
            status = Path(self.path).stat()
            version = status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
            return _has_content(self.path, self.fingerprint, version)
        except OSError:
            return False


class MissingFiles(NamedTuple):
    """A worker's answer that it cannot solve a batch until it is sent some files."""

    worker: str  # the worker's address
    files: set[AttachedFile]


def select_files(files: Mapping[FileKey, AttachedFile], choices: Iterable[Choice]) -> dict[FileKey, AttachedFile]:
    """Return the files that the choices name."""
    if not files:
        return {}
    named = (file_key(choice, *each) for choice in choices for each in text_values(choice))
    return {key: files[key] for key in named if key in files}


def _copy_path(file: AttachedFile, scratch: str) -> Path:
    """Return where a worker keeps its copy of a file. The copy has the same name, since readers look at the suffix."""
    origin = compute_fingerprint(os.fsencode(file.path))
    return Path(scratch, "drapsweep-files", origin, file.fingerprint, Path(file.path).name)


def find_on_worker(file: AttachedFile, scratch: str) -> AttachedFile | None:
    """Return the worker's copy of a file, or the file itself if the worker can read it, or else None."""
    copy = AttachedFile(str(_copy_path(file, scratch)), file.fingerprint)
    return next((each for each in (copy, file) if each.is_intact()), None)


# `Client.run` calls the functions below on a worker, and passes that worker as `dask_worker`. `transfer` is a random
# name, which keeps apart two drivers that send the same file.


async def has_copy(file: AttachedFile, dask_worker: Any) -> bool:
    copy = AttachedFile(str(_copy_path(file, dask_worker.local_directory)), file.fingerprint)
    return await asyncio.to_thread(copy.is_intact)  # hashing a large file would hold up the worker's heartbeats


def receive_part(file: AttachedFile, transfer: str, part: bytes, dask_worker: Any) -> None:
    """Append the next part of a file to an unfinished copy."""
    unfinished = _copy_path(file, dask_worker.local_directory).with_name(transfer)
    unfinished.parent.mkdir(parents=True, exist_ok=True)
    with unfinished.open("ab") as stream:
        stream.write(part)


def finish_copy(file: AttachedFile, transfer: str, dask_worker: Any) -> None:
    """Put a complete copy in its place, and delete the copies of the file's other versions."""
    path = _copy_path(file, dask_worker.local_directory)
    path.with_name(transfer).replace(path)
    for version in path.parent.parent.iterdir():
        if version != path.parent:
            shutil.rmtree(version, ignore_errors=True)


def discard_unfinished(file: AttachedFile, transfer: str, dask_worker: Any) -> None:
    _copy_path(file, dask_worker.local_directory).with_name(transfer).unlink(missing_ok=True)
