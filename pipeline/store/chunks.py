"""A store's arrays, read so that a lost chunk is an error. Zarr by itself takes it for one that was never written."""

import asyncio
import contextlib
import functools
import json
import shlex
from collections.abc import Iterator, Mapping
from typing import Any

import zarr
from zarr.core.buffer import Buffer, default_buffer_prototype
from zarr.core.metadata import ArrayV3Metadata
from zarr.storage import LocalStore, MemoryStore

from drapsweep.pipeline.config.parse.arguments import study_file_words
from drapsweep.pipeline.store.files import write_atomically
from drapsweep.pipeline.store.folder import STORE
from drapsweep.pipeline.store.location import METADATA, Location
from drapsweep.solver.errors import InputError

# What zarr and its codecs raise for a chunk that is cut short or fails its checksum.
UNDECODABLE = (ValueError, RuntimeError, IndexError, EOFError)

MISSING = "is missing"
SPOILT = "is cut short or fails its checksum"


class DamageError(InputError):
    """A file of a store is lost or spoilt, and `run` can make it again."""

    def __init__(self, location: Location, key: str, fault: str) -> None:
        fix = f"Copy it again; or put it in a folder as {STORE}, where `drapsweep run` mends it"
        if location.study:
            command = shlex.join(["drapsweep", "run", *study_file_words(location.study)])
            fix = f"`drapsweep run` mends it: repeat the study's own command, or use `{command}`"
        super().__init__(f"{location} has a damaged chunk: {key} {fault}. {fix}. It computes only what was lost.")
        self._parts = (location, key, fault)

    def __reduce__(self) -> tuple[type["DamageError"], tuple[Location, str, str]]:
        return DamageError, self._parts


@contextlib.contextmanager
def explaining_damage(source: object) -> Iterator[None]:
    """Around reads of a dataset that xarray may have opened by itself."""
    try:
        yield
    except InputError:
        raise
    except UNDECODABLE as error:
        raise InputError(
            f"{source} has a damaged chunk ({error}). In a study's store, `drapsweep run` mends it."
        ) from None


class Files(Mapping[str, Buffer]):
    """A location's files as zarr asks for them, which is by key alone. Those `expected` must be there."""

    def __init__(self, location: Location) -> None:
        self._location = location
        self.expected: set[str] = set()

    def __getitem__(self, key: str) -> Buffer:
        content = self._location.read(key)
        if content is not None:
            return default_buffer_prototype().buffer.from_bytes(content)
        if key in self.expected:
            raise DamageError(self._location, key, MISSING)
        raise KeyError(key)

    def __iter__(self) -> Iterator[str]:
        return iter(self.expected)

    def __len__(self) -> int:
        return len(self.expected)

    def as_store(self) -> MemoryStore:
        return MemoryStore(self, read_only=True)  # type: ignore[arg-type]


@functools.lru_cache(maxsize=256)
def _parsed(metadata: str) -> ArrayV3Metadata:
    """zarr takes milliseconds over each, and one command opens its store several times."""
    return ArrayV3Metadata.from_dict(json.loads(metadata))


def open_array(store: Any, path: str, metadata: Any) -> Any:
    # Every chunk is written, even one of NaN alone, so that a missing chunk can be told from an empty one.
    place = zarr.storage.StorePath(store, path)
    return zarr.Array(zarr.AsyncArray(_parsed(json.dumps(metadata)), place, {"write_empty_chunks": True}))


def fault_of_metadata(location: Location, path: str) -> str | None:
    """Of an array's or a group's own zarr.json. The root's holds a copy, which is the one that we read."""
    content = location.read(f"{path}/{METADATA}")
    if content is None:
        return MISSING
    try:
        json.loads(content)
    except ValueError:
        return "is cut short or spoilt"
    return None


class DurableStore(LocalStore):
    """A LocalStore that syncs each file before it renames it into place."""

    async def set(self, key: str, value: Buffer) -> None:
        self._check_writable()
        await asyncio.to_thread(write_atomically, self.root / key, value.to_bytes())
