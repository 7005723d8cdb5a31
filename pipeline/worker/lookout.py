"""Telling the driver which run of a batch is taking long."""

import contextlib
import threading
import time
from collections.abc import Callable, Iterator

from drapsweep.pipeline.worker.batch import OnBegin

REPORT_SECONDS = 5.0  # that a run lasts before it is reported, and between reports


@contextlib.contextmanager
def looking_out(report: Callable[[int, float], None]) -> Iterator[OnBegin]:
    """Inside, a thread reports the place in the batch of a long run, and its seconds so far."""
    current = (0, time.monotonic())
    over = threading.Event()

    def begin(place: int) -> None:
        nonlocal current
        current = (place, time.monotonic())

    def look() -> None:
        while not over.wait(REPORT_SECONDS):
            place, began = current
            if (seconds := time.monotonic() - began) >= REPORT_SECONDS:
                report(place, seconds)

    threading.Thread(target=look, daemon=True).start()
    try:
        yield begin
    finally:
        over.set()
