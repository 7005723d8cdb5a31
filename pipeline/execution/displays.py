"""Where progress is shown: a bar in a notebook or on a terminal, and lines in the log anywhere else."""

import html
import logging
import sys
import time
from typing import Any, Protocol

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn

log = logging.getLogger(__name__)

_BAR_WIDTH = 20  # characters
# Lines come every few seconds at first and ever more seldom, so that a long study keeps a short log.
_FIRST_GAP = 4  # seconds
_LONGEST_GAP = 60
_GAP_GROWTH = 0.05  # of the time so far


class Display(Protocol):
    def show(self, finished: int, total: int, text: str) -> None: ...

    def close(self) -> None: ...


class _Lines:
    def __init__(self) -> None:
        self._began = time.monotonic()
        self._next = 0.0

    def show(self, finished: int, total: int, text: str) -> None:
        now = time.monotonic()
        if now >= self._next or finished == total:
            log.info(text)
            self._next = now + min(_LONGEST_GAP, _FIRST_GAP + _GAP_GROWTH * (now - self._began))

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
    """One output that is updated in place. Unlike rich's bar it needs no widgets, and stays in the saved notebook."""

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


def _in_a_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def fitting_display() -> Display:
    """A caller who sets the level of the logger `drapsweep` above INFO gets no bar either."""
    if logging.getLogger("drapsweep").level > logging.INFO:
        return _Lines()
    if _in_a_notebook():
        return _NotebookBar()
    if sys.stderr.isatty():
        return _TerminalBar()
    return _Lines()
