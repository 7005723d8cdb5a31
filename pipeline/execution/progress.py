"""The counting of finished runs, and the rate at which they finish."""

import contextlib
import logging
import time
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

from drapsweep.pipeline.execution.progress_displays import ProgressDisplay, choose_display
from drapsweep.pipeline.store.heartbeat import Pace

log = logging.getLogger(__name__)

_RATE_SECONDS = 30  # the time over which the rate is averaged
_SHORTEST_SPAN = 1e-3  # the fewest seconds that the rate is computed over, to avoid dividing by zero


class _Checkpoint(NamedTuple):
    """The number of runs that had finished at one moment."""

    time: float
    finished: int


class RunCounter:
    """A counter of finished and failed runs, which shows them on a display with the rate and the time left.

    With `is_open_ended`, the results decide how many runs there will be, so the total is shown as an upper limit.
    """

    def __init__(self, display: ProgressDisplay, is_open_ended: bool) -> None:
        self.later_runs = 0  # the most runs that may follow after the current backlog
        self._is_open_ended = is_open_ended
        self.finished = 0
        self.failed = 0
        self._display = display
        self._has_warned = False
        self._checkpoints: deque[_Checkpoint] = deque()

    def advance(self, runs: int, failed: int, seconds: float) -> None:
        """Count a finished batch of `runs` runs, of which `failed` have failed, and which took a worker `seconds`."""
        now = time.monotonic()
        if not self._checkpoints:
            # The rate counts from the start of the first batch, which leaves out the wait for the first worker.
            self._checkpoints.append(_Checkpoint(now - seconds, 0))
        self.finished += runs
        self.failed += failed
        self._checkpoints.append(_Checkpoint(now, self.finished))
        while len(self._checkpoints) > 2 and self._checkpoints[1].time < now - _RATE_SECONDS:
            self._checkpoints.popleft()

    def _rate(self) -> float:
        """Return the recent number of runs finished per second."""
        if not self._checkpoints:
            return 0.0
        first = self._checkpoints[0]
        return (self.finished - first.finished) / max(time.monotonic() - first.time, _SHORTEST_SPAN)

    def show(self, left: int, workers: int, waiting: int, overdue: str = "") -> Pace:
        """Update the display, and return the figures that it shows.

        `left` is the number of runs still to do, and `waiting` is the number of queued jobs that have no worker yet.
        `overdue` describes a run that is taking too long, if there is one.
        """
        if overdue and not self._has_warned:
            self._has_warned = True
            log.warning(
                f"A run is overdue: {overdue}. If it hangs, add timeout=SECONDS to the command. A run that takes "
                "longer than that is marked as failed, and the study goes on."
            )
        pace = Pace(self._rate(), left + self.later_runs, workers, waiting, overdue)
        total = self.finished + pace.remaining
        counts = f"{self.finished:,}/{total:,} runs"
        if self._is_open_ended and pace.remaining:
            counts = f"{self.finished:,} of at most {total:,} runs"
        if self.failed:
            counts += f" ({self.failed:,} failed)"
        self._display.show(self.finished, total, f"{counts}, {pace}")
        return pace


@contextlib.contextmanager
def open_progress(is_open_ended: bool) -> Iterator[RunCounter]:
    with contextlib.closing(choose_display()) as display:
        yield RunCounter(display, is_open_ended)
