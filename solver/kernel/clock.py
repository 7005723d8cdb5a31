"""This clock times runs, and stands still while the kernel is being compiled, or it or a user's model is loaded.

    now() = time.perf_counter() − (the time that this thread has spent inside `paused()`)

The first run in a process therefore records no more `seconds` for having had to compile the kernel.
"""

import contextlib
import threading
import time
from collections.abc import Iterator


class _PausedTime(threading.local):
    """The total time for which the current thread has paused the clock."""

    seconds = 0.0


_paused_time = _PausedTime()


def now() -> float:
    """Return the time in seconds, without this thread's pauses. Only differences between two calls are meaningful."""
    return time.perf_counter() - _paused_time.seconds


@contextlib.contextmanager
def paused() -> Iterator[None]:
    """Stop this thread's clock for the duration of a `with` block. Pauses may be nested."""
    began = now()
    try:
        yield
    finally:
        _paused_time.seconds = time.perf_counter() - began
