"""Compiled code on disk, in a folder that unlike machines can share."""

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


def _name(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:_NAME_LENGTH]


@functools.cache
def _folder() -> Path:
    """For this CPU and these sources."""
    sources = [path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))]
    root = os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_dir("drapsweep")
    machine = binding.get_process_triple(), CPU, FEATURES, LANES, llvmlite.__version__
    return Path(root, _name(f"{machine} {sources}"))


def _checksum(key: str, code: bytes) -> bytes:
    return hashlib.sha256(key.encode() + code).digest()


def cached(key: str, make: Callable[[], bytes]) -> bytes:
    """A cache that is damaged, full or not writable only costs the time to make the code."""
    path = _folder() / f"{_name(key)}.code"
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        code = stored[_CHECKSUM_BYTES:]
        if stored.startswith(_checksum(key, code)):
            return code
    code = make()
    draft = path.with_suffix(f".{uuid.uuid4().hex}")
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            draft.write_bytes(_checksum(key, code) + code)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
    return code
