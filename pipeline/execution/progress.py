"""The progress display: a bar on a terminal, plain lines anywhere else."""

import sys
import time
from collections import deque
from types import TracebackType

from rich.console import Console
from rich.progress import BarColumn, TextColumn
from rich.progress import Progress as Bar

from drapsweep.pipeline.messages import say
from drapsweep.pipeline.store.heartbeat import Pace

_RATE_SECONDS = 30  # that the rate is averaged over


class Progress:
    def __init__(self, total: int) -> None:
        self.total, self.finished, self.failed = total, 0, 0
        self._began = time.monotonic()
        self._marks: deque[tuple[float, int]] = deque()
        self._next_line = 0.0
        columns = BarColumn(bar_width=20), TextColumn("{task.description}", markup=False)
        self._bar = Bar(*columns, console=Console(stderr=True), auto_refresh=False, disable=not sys.stderr.isatty())
        self._task = self._bar.add_task("", total=total)

    def __enter__(self) -> "Progress":
        if not self._bar.disable:
            self._bar.start()
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        if not self._bar.disable:
            self._bar.stop()

    def advance(self, runs: int, failed: int, seconds: float) -> None:
        """Count a batch that took a worker `seconds`."""
        now = time.monotonic()
        if not self._marks:
            self._marks.append((now - seconds, 0))  # the wait for workers is no part of the rate
        self.finished, self.failed = self.finished + runs, self.failed + failed
        self._marks.append((now, self.finished))
        while len(self._marks) > 2 and self._marks[1][0] < now - _RATE_SECONDS:
            self._marks.popleft()

    def show(self, workers: int, waiting: int) -> Pace:
        now = time.monotonic()
        since, before = self._marks[0] if self._marks else (self._began, 0)
        pace = Pace((self.finished - before) / max(now - since, 1e-3), self.total - self.finished, workers, waiting)
        line = f"{self.finished:,}/{self.total:,} runs{f' ({self.failed:,} failed)' if self.failed else ''}, {pace}"
        if not self._bar.disable:
            self._bar.update(self._task, completed=self.finished, description=line, refresh=True)
        elif now >= self._next_line or not pace.remaining:
            say(line)
            self._next_line = now + min(60, 4 + (now - self._began) / 20)  # a long study keeps a short log
        return pace
