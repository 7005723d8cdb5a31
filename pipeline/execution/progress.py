"""How far the work has come, and how fast it goes."""

import contextlib
import logging
import time
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

from drapsweep.pipeline.execution.displays import Display, fitting_display
from drapsweep.pipeline.store.heartbeat import Pace

log = logging.getLogger(__name__)

_RATE_SECONDS = 30  # that the rate is averaged over
_SHORTEST_SPAN = 1e-3  # seconds


class _Mark(NamedTuple):
    time: float
    finished: int


class Progress:
    def __init__(self, display: Display, is_open_ended: bool) -> None:
        self.later = 0  # runs that may follow the work at hand
        self._is_open_ended = is_open_ended
        self.finished = 0
        self.failed = 0
        self._display = display
        self._has_warned = False
        self._marks: deque[_Mark] = deque()

    def advance(self, runs: int, failed: int, seconds: float) -> None:
        """Count a batch that took a worker `seconds`."""
        now = time.monotonic()
        if not self._marks:
            self._marks.append(_Mark(now - seconds, 0))  # the wait for workers is no part of the rate
        self.finished += runs
        self.failed += failed
        self._marks.append(_Mark(now, self.finished))
        while len(self._marks) > 2 and self._marks[1].time < now - _RATE_SECONDS:
            self._marks.popleft()

    def _rate(self) -> float:
        if not self._marks:
            return 0.0
        first = self._marks[0]
        return (self.finished - first.finished) / max(time.monotonic() - first.time, _SHORTEST_SPAN)

    def show(self, left: int, workers: int, waiting: int, overdue: str = "") -> Pace:
        if overdue and not self._has_warned:
            self._has_warned = True
            log.warning(f"A run is overdue: {overdue}. If it hangs, timeout=SECONDS marks it as failed and goes on.")
        pace = Pace(self._rate(), left + self.later, workers, waiting, overdue)
        total = self.finished + pace.remaining
        counts = f"{self.finished:,}/{total:,} runs"
        if self._is_open_ended and pace.remaining:
            counts = f"{self.finished:,} of at most {total:,} runs"
        if self.failed:
            counts += f" ({self.failed:,} failed)"
        self._display.show(self.finished, total, f"{counts}, {pace}")
        return pace


@contextlib.contextmanager
def open_progress(is_open_ended: bool) -> Iterator[Progress]:
    with contextlib.closing(fitting_display()) as display:
        yield Progress(display, is_open_ended)
