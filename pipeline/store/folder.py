"""A study's folder, and the lock that gives it one writer."""

import contextlib
import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import filelock

from drapsweep.pipeline.store import files
from drapsweep.solver.errors import InputError

STORE = "results.zarr"
FORMAT_VERSION = 1


def find_store(folder: Path) -> Path:
    """The store of a study's folder; the store's own path does as well."""
    store = folder if folder.name == STORE else folder / STORE
    for path in (store, files.retired(store)):
        if path.is_dir():
            return path
    fix = "check the name" if not folder.exists() else "give the folder that `drapsweep run` named as its output"
    raise InputError(f"{folder} holds no study (there is no {STORE} in it): {fix}.")


def read_attributes(store: Path) -> dict[str, Any]:
    """The root attributes of a store that this version can read."""
    try:
        attributes: dict[str, Any] = json.loads((store / "zarr.json").read_bytes())["attributes"]
        written = int(attributes["format_version"])
        if written <= FORMAT_VERSION:
            json.loads(attributes["sweep"])
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(
            f"{store} is not a drapsweep store, or its zarr.json is damaged. It was left untouched: "
            "choose another folder."
        ) from None
    if written > FORMAT_VERSION:
        raise InputError(
            f"{store} has store format {written}, and this drapsweep reads up to {FORMAT_VERSION}. "
            "It was left untouched: upgrade drapsweep."
        )
    return attributes


def race_is_finished(attributes: Mapping[str, Any]) -> bool:
    """Whether the last command was a `tune` that came to its end, and so left runs pending on purpose."""
    return any(each.get("race_finished") for each in attributes.get("invocations", [])[-1:])


def existing_store(output: Path) -> Path | None:
    """The store in an output folder, or None if a study may be started there."""
    try:
        if output.exists() and not output.is_dir():
            raise InputError(f"output={output} is a file: choose a new or empty folder.")
        names = {path.name for path in output.iterdir() if not path.name.startswith(".")} if output.exists() else set()
    except OSError as error:
        raise InputError(f"output={output} cannot be used ({error.strerror}): choose another folder.") from None
    store = output / STORE
    if names & {STORE, files.retired(store).name}:
        read_attributes(store := find_store(output))
        return store
    if strangers := sorted(names - {files.draft_of(store).name}):
        raise InputError(
            f"output={output} holds {strangers[0]} and no drapsweep study. It was left untouched: "
            "choose a new or empty folder."
        )
    return None


@contextlib.contextmanager
def claimed(output: Path) -> Iterator[None]:
    """Be the folder's only writer. The system frees the lock when its holder dies, however it dies."""
    existing_store(output)
    lock = filelock.FileLock(output / ".lock", timeout=0)
    try:
        output.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except filelock.Timeout:
        raise InputError(
            f"output={output} is locked: another drapsweep is running that study. "
            "Watch it with `drapsweep status`, stop it, or choose another output=."
        ) from None
    except (OSError, NotImplementedError) as error:
        raise InputError(
            f"output={output} cannot be written or locked ({getattr(error, 'strerror', None) or error}): "
            "choose another folder."
        ) from None
    try:
        files.recover(output / STORE)
        yield
    finally:
        lock.release()
