"""A clock for a run's `seconds`, which stands still while the kernel is compiled or loaded."""

import contextlib
import threading
import time
from collections.abc import Iterator


class _Pauses(threading.local):
    seconds = 0.0


_pauses = _Pauses()


def now() -> float:
    return time.perf_counter() - _pauses.seconds


@contextlib.contextmanager
def paused() -> Iterator[None]:
    began = time.perf_counter()
    try:
        yield
    finally:
        _pauses.seconds += time.perf_counter() - began
