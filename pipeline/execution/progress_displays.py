"""The displays of progress: a bar in a notebook or on a terminal, and lines in the log anywhere else."""

import html
import logging
import sys
import time
from typing import Any, Protocol

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn

log = logging.getLogger(__name__)

_BAR_WIDTH = 20  # characters
# Log lines come every few seconds at first and then less and less often, so that a long study has a short log.
_FIRST_INTERVAL = 4  # seconds
_LONGEST_INTERVAL = 60  # seconds
_INTERVAL_GROWTH = 0.05  # the interval grows by this fraction of the elapsed time


class ProgressDisplay(Protocol):
    """Something that shows how many runs have finished, with a line of text."""

    def show(self, finished: int, total: int, text: str) -> None: ...

    def close(self) -> None: ...


class _LogLines:
    """A display that writes a line to the log from time to time."""

    def __init__(self) -> None:
        self._began = time.monotonic()
        self._next_line_time = 0.0

    def show(self, finished: int, total: int, text: str) -> None:
        now = time.monotonic()
        if now >= self._next_line_time or finished == total:
            log.info(text)
            self._next_line_time = now + min(
                _LONGEST_INTERVAL, _FIRST_INTERVAL + _INTERVAL_GROWTH * (now - self._began)
            )

    def close(self) -> None:
        pass


class _TerminalBar:
    def __init__(self) -> None:
        columns = BarColumn(bar_width=_BAR_WIDTH), TextColumn("{task.description}", markup=False)
        self._bar = Progress(*columns, console=Console(stderr=True), auto_refresh=False)
        self._task = self._bar.add_task("")
        self._bar.start()

    def show(self, finished: int, total: int, text: str) -> None:
        self._bar.update(self._task, completed=finished, total=total, description=text, refresh=True)

    def close(self) -> None:
        self._bar.stop()


class _NotebookBar:
    """A progress bar in one notebook output, which is updated in place.

    Unlike the bar of the `rich` package, it needs no widgets, and it stays in the saved notebook.
    """

    def __init__(self) -> None:
        self._handle: Any = None

    def show(self, finished: int, total: int, text: str) -> None:
        from IPython.display import display

        bar = f'<progress value="{finished}" max="{total}"></progress> {html.escape(text)}'
        content = {"text/html": bar, "text/plain": text}
        if self._handle is None:
            self._handle = display(content, raw=True, display_id=True)
        else:
            self._handle.update(content, raw=True)

    def close(self) -> None:
        pass


def _is_in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def choose_display() -> ProgressDisplay:
    """Return the display that suits where the program runs.

    There is no bar if the caller has set the level of the logger `drapsweep` above INFO.
    """
    if logging.getLogger("drapsweep").level > logging.INFO:
        return _LogLines()
    if _is_in_notebook():
        return _NotebookBar()
    if sys.stderr.isatty():
        return _TerminalBar()
    return _LogLines()
