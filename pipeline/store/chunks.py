"""Zarr `Store` classes for a study's files, in which a lost chunk is an error and every write is atomic.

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

from drapsweep.pipeline.config.parse.arguments import study_file_arguments
from drapsweep.pipeline.store.files import remove, write_atomically
from drapsweep.pipeline.store.folder import STORE
from drapsweep.pipeline.store.location import METADATA, StoreLocation
from drapsweep.solver.errors import InputError

# The errors that Zarr and its codecs raise for a chunk that is cut short or fails its checksum.
DECODE_ERRORS = (ValueError, RuntimeError, IndexError, EOFError)

# The faults that a `DamageError` can name.
MISSING = "is missing"
CORRUPT = "is cut short or fails its checksum"


class DamageError(InputError):
    """An error for a file of a store that is missing or corrupt, and that `drapsweep run` can make again."""

    def __init__(self, location: StoreLocation, key: str, fault: str) -> None:
        fix = f"Copy the store again, or put it in a folder as {STORE} and repair it there with `drapsweep run`"
        if location.study:
            command = shlex.join(["drapsweep", "run", *study_file_arguments(location.study)])
            fix = f"To repair it, repeat the study's own command, or use `{command}`"
        super().__init__(
            f"{location} has a damaged chunk: {key} {fault}. {fix}. The repair computes only what was lost."
        )
        self._parts = (location, key, fault)

    def __reduce__(self) -> tuple[type["DamageError"], tuple[StoreLocation, str, str]]:
        return DamageError, self._parts


@contextlib.contextmanager
def explain_damage(source: object) -> Iterator[None]:
    """Turn the error of a chunk that cannot be decoded into an InputError that names the source and the fix.

    This is for a dataset that may have been opened with plain xarray, which does not raise DamageError.
    """
    try:
        yield
    except InputError:
        raise
    except DECODE_ERRORS as error:
        raise InputError(
            f"{source} has a damaged chunk ({error}). If this is a study's store, `drapsweep run` repairs it."
        ) from None


class CheckedStore(Store):
    """A read-only Zarr store of a folder or a zip, which raises DamageError if a key in `expected` is missing.

    Zarr by itself takes a lost chunk for one that was never written, and returns the fill value.
    """

    supports_writes = supports_deletes = False
    supports_listing = True

    def __init__(self, location: StoreLocation) -> None:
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
        for name in sorted(self.location.list_names(prefix.rstrip("/"))):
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


class DurableStore(CheckedStore):
    """A writable Zarr store of a folder, which syncs each file to disk before it renames the file into place.

    It does not derive from Zarr's LocalStore, because that class also writes by other methods than `set`, and Zarr
    keeps adding more of them.
    """

    supports_writes = supports_deletes = True

    def __init__(self, path: Path) -> None:
        super().__init__(StoreLocation(path))

    async def set(self, key: str, value: Buffer) -> None:
        await asyncio.to_thread(write_atomically, self.location.path / key, value.to_bytes())

    async def delete(self, key: str) -> None:
        await asyncio.to_thread(remove, self.location.path / key)


@functools.lru_cache(maxsize=256)
def _parse_metadata(text: str) -> Any:
    """Parse an array's metadata from JSON.

    The result is cached, because parsing takes most of the time of opening a store, and a command opens one often.
    """
    return zarr.Array.from_dict(StorePath(MemoryStore()), json.loads(text)).metadata


def open_array(store: Any, path: str, metadata: Any) -> Any:
    """Open an array with the given metadata, without reading the array's own zarr.json.

    The array writes every chunk, even one that is all NaN, so that a lost chunk can be told from an empty one.
    """
    array = zarr.AsyncArray(_parse_metadata(json.dumps(metadata)), StorePath(store, path), {"write_empty_chunks": True})
    # This constructor is undocumented. `Array.from_dict` would parse the metadata again, and takes no configuration.
    return zarr.Array(array)


def find_metadata_fault(location: StoreLocation, path: str) -> str | None:
    """Return what is wrong with the zarr.json of an array or a group, or None if it is valid JSON.

    Opening a store does not reveal such damage, because that reads the copy in the root's consolidated metadata.
    """
    content = location.read(f"{path}/{METADATA}")
    if content is None:
        return MISSING
    try:
        json.loads(content)
    except ValueError:
        return "is cut short or corrupt"
    return None
