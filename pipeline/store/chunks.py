"""Zarr stores for a study's files, in which a lost chunk is an error and every write is atomic.

This is the only module that may use an undocumented interface of Zarr. It has one such use, in `open_array`.
"""

import asyncio
import contextlib
import functools
import json
import posixpath
import shlex
from collections.abc import AsyncIterator, Iterable, Iterator
from pathlib import Path
from typing import Any

import zarr
from zarr.abc.buffer import Buffer, BufferPrototype
from zarr.abc.store import ByteRequest, Store
from zarr.storage import MemoryStore, StorePath

from drapsweep.pipeline.config.parse.arguments import study_file_words
from drapsweep.pipeline.store.files import remove, write_atomically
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
    """Explain a chunk that cannot be decoded, in a dataset that xarray may have opened by itself."""
    try:
        yield
    except InputError:
        raise
    except UNDECODABLE as error:
        raise InputError(
            f"{source} has a damaged chunk ({error}). In a study's store, `drapsweep run` mends it."
        ) from None


class Files(Store):
    """A read-only Zarr store of a folder or a zip. It raises DamageError if an `expected` key is missing.

    Zarr by itself takes a lost chunk for one that was never written, and returns the fill value.
    """

    supports_writes = supports_deletes = False
    supports_listing = True

    def __init__(self, location: Location) -> None:
        super().__init__(read_only=not self.supports_writes)
        self.location = location
        self.expected: set[str] = set()

    def __eq__(self, other: object) -> bool:
        return self is other

    async def get(self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None) -> Buffer | None:
        content = self.location.read(key)
        if content is None:
            if key in self.expected:
                raise DamageError(self.location, key, MISSING)
            return None
        whole = prototype.buffer.from_bytes(content)
        return await MemoryStore({key: whole}).get(key, prototype, byte_range) if byte_range else whole

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        return [await self.get(key, prototype, byte_range) for key, byte_range in key_ranges]

    async def exists(self, key: str) -> bool:
        return self.location.read(key) is not None

    async def set(self, key: str, value: Buffer) -> None:
        raise ValueError(f"{self.location} was opened read-only.")

    async def delete(self, key: str) -> None:
        raise ValueError(f"{self.location} was opened read-only.")

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        for name in sorted(self.location.names(prefix.rstrip("/"))):
            yield name

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        async for name in self.list_dir(prefix):
            key = posixpath.join(prefix, name)
            if await self.exists(key):
                yield key
            async for inner in self.list_prefix(key):
                yield inner

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")


class DurableStore(Files):
    """A writable Zarr store of a folder. It syncs each file before it renames the file into place.

    It is no LocalStore, because that class also writes by other methods than `set`, and Zarr keeps adding more.
    """

    supports_writes = supports_deletes = True

    def __init__(self, path: Path) -> None:
        super().__init__(Location(path))

    async def set(self, key: str, value: Buffer) -> None:
        await asyncio.to_thread(write_atomically, self.location.path / key, value.to_bytes())

    async def delete(self, key: str) -> None:
        await asyncio.to_thread(remove, self.location.path / key)


@functools.lru_cache(maxsize=256)
def _parse_metadata(text: str) -> Any:
    """Parse an array's metadata. Parsing is most of the time that opening takes, and a command opens a store often."""
    return zarr.Array.from_dict(StorePath(MemoryStore()), json.loads(text)).metadata


def open_array(store: Any, path: str, metadata: Any) -> Any:
    """Open an array with the given metadata, without reading the array's own zarr.json.

    Every chunk is written, even one of NaN alone, so that a missing chunk can be told from an empty one.
    """
    array = zarr.AsyncArray(_parse_metadata(json.dumps(metadata)), StorePath(store, path), {"write_empty_chunks": True})
    # This constructor is undocumented. `Array.from_dict` would parse again, and takes no configuration.
    return zarr.Array(array)


def fault_of_metadata(location: Location, path: str) -> str | None:
    """Return what is wrong with an array's or a group's own zarr.json, if anything. We read the root's copy of it."""
    content = location.read(f"{path}/{METADATA}")
    if content is None:
        return MISSING
    try:
        json.loads(content)
    except ValueError:
        return "is cut short or spoilt"
    return None
