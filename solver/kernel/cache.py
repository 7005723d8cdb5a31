"""This module caches compiled code on disk, in a folder that machines with different CPUs can share.

An entry is found by all that its code depends on, so it never has to be invalidated:

    path = root / hash(platform, CPU, vector width, llvmlite version, the kernel's sources) / hash(key).code

The root is the user's cache folder. `NUMBA_CACHE_DIR` overrides it, so that one setting moves both this cache and
Numba's. A file holds the SHA-256 of the key and the code, followed by the code. A corrupt file is therefore detected,
and compiled again.
"""

import contextlib
import functools
import hashlib
import os
import uuid
from collections.abc import Callable
from pathlib import Path

import llvmlite
import platformdirs
from llvmlite import binding

from drapsweep.solver.kernel.machine import CPU, FEATURES, LANES

_NAME_LENGTH = 16
_CHECKSUM_BYTES = hashlib.sha256().digest_size


def _hash_name(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:_NAME_LENGTH]


@functools.cache
def _folder() -> Path:
    """Return the cache's subfolder for this CPU and this version of the kernel's sources."""
    sources = [path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))]
    root = os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_dir("drapsweep")
    machine = binding.get_process_triple(), CPU, FEATURES, LANES, llvmlite.__version__
    return Path(root, _hash_name(f"{machine} {sources}"))


def _checksum(key: str, code: bytes) -> bytes:
    return hashlib.sha256(key.encode() + code).digest()


def load_or_compile(key: str, make: Callable[[], bytes]) -> bytes:
    """Return the code that is cached under `key`. If there is none, call `make` and cache its result.

    A cache that is corrupt, full or not writable raises no error. It only costs the time to make the code again.
    """
    path = _folder() / f"{_hash_name(key)}.code"
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        code = stored[_CHECKSUM_BYTES:]
        if stored.startswith(_checksum(key, code)):
            return code
    code = make()
    # Write under a unique name and then rename, so that no other process reads a partial file.
    temporary = path.with_suffix(f".{uuid.uuid4().hex}")
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            temporary.write_bytes(_checksum(key, code) + code)
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)
    return code
