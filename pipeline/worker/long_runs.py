"""Reports from a worker to the driver about a run that is taking long."""

import contextlib
import threading
import time
from collections.abc import Callable, Iterator

from drapsweep.pipeline.worker.batch import OnBegin

REPORT_SECONDS = 5.0  # how long a run lasts before it is reported, and the time between reports


@contextlib.contextmanager
def report_long_runs(report: Callable[[int, float], None]) -> Iterator[OnBegin]:
    """Watch a batch from a background thread, and call `report(index, seconds)` while one run is taking long.

    `index` is the run's position in the batch, and `seconds` is its duration so far. The `with` block gets a function
    to call with the index of each run that begins.
    """
    current = (0, time.monotonic())
    finished = threading.Event()

    def begin(index: int) -> None:
        nonlocal current
        current = (index, time.monotonic())

    def watch() -> None:
        while not finished.wait(REPORT_SECONDS):
            index, began = current
            if (seconds := time.monotonic() - began) >= REPORT_SECONDS:
                report(index, seconds)

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield begin
    finally:
        finished.set()
