"""The child process that `guard` starts, which solves runs on request.

It reads pickled requests from standard input, and writes pickled replies to standard output. It also tells the parent
which time counts towards a run's timeout. Importing, compiling and `load_once` happen only once, and must not be taken
for a hang.
"""

import contextlib
import enum
import os
import pickle
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any

import numba.core.event

from drapsweep.pipeline.worker.batch import generate_records, keep_freed_memory
from drapsweep.pipeline.worker.trial import Record
from drapsweep.solver.kernel.compiler import add_compile_listener
from drapsweep.solver.loading import add_load_listener

# The standard file descriptors.
_STDIN = 0
_STDOUT = 1
_STDERR = 2


class ClockMessage(enum.Enum):
    """A message to the parent about the clock that measures a run against its timeout."""

    START = enum.auto()  # restart the clock from zero
    HOLD = enum.auto()  # stop the clock until the next START


class _NumbaListener(numba.core.event.Listener):  # type: ignore[misc]
    """A listener that calls `notify(True)` when Numba starts to compile, and `notify(False)` when it ends.

    Users' own functions may be compiled by Numba. One compilation can be nested inside another.
    """

    def __init__(self, notify: Callable[[bool], None]) -> None:
        self._notify = notify

    def on_start(self, event: object) -> None:
        self._notify(True)

    def on_end(self, event: object) -> None:
        self._notify(False)


class _ReplySender:
    """The sender of records and clock messages to the parent.

    It is also a finder on `sys.meta_path`. It finds no module, but restarts the clock at each new import.
    """

    def __init__(self) -> None:
        self._channel = os.fdopen(os.dup(_STDOUT), "wb")
        os.dup2(_STDERR, _STDOUT)  # what users' code prints must stay out of the records
        self._pid = os.getpid()
        self._lock = threading.Lock()
        self._is_solving = False
        self._compilations = 0  # the number of compilations and loads in progress
        self._imported: set[str] = set()

    def _send(self, reply: Record | ClockMessage) -> None:
        with self._lock:
            pickle.dump(reply, self._channel)
            self._channel.flush()

    def _update_clock(self) -> None:
        """During a run, tell the parent to stop the clock if anything is compiling, and otherwise to restart it."""
        # Users' code may fork, and a forked process must send nothing.
        if self._is_solving and os.getpid() == self._pid:
            self._send(ClockMessage.HOLD if self._compilations else ClockMessage.START)

    def solve_next(self, records: Iterator[Record]) -> None:
        """Solve the next run, and send its record to the parent."""
        self._is_solving = True
        self._update_clock()
        record = next(records)
        self._is_solving = False
        self._send(record)

    def note_compiling(self, has_begun: bool) -> None:
        self._compilations += 1 if has_begun else -1
        self._update_clock()

    def find_spec(self, fullname: str, path: Any, target: Any = None) -> None:
        if fullname not in self._imported:
            self._imported.add(fullname)
            self._update_clock()


def serve() -> None:
    """Answer the parent's requests until it closes the pipe.

    A request is either a batch to take the next runs from, or None to solve the next run.
    """
    replies = _ReplySender()
    requests = os.fdopen(os.dup(_STDIN), "rb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), _STDIN)  # users' code must not read the requests
    sys.meta_path.insert(0, replies)
    add_compile_listener(replies.note_compiling)
    add_load_listener(replies.note_compiling)
    numba.core.event.register("numba:compiler_lock", _NumbaListener(replies.note_compiling))
    keep_freed_memory()
    records: Iterator[Record] = iter(())
    with contextlib.suppress(BrokenPipeError, EOFError):
        while True:
            if batch := pickle.load(requests):
                records = generate_records(batch)
            else:
                replies.solve_next(records)
