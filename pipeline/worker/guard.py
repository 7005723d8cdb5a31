"""Solving in a child process, which answers run by run.

If the child dies or overruns the `timeout`, the culprit is known, its neighbours' records are safe, and the worker
lives. Only another process can end a run that hangs in compiled code.
"""

import contextlib
import dataclasses
import pickle
import queue
import signal
import subprocess
import threading
from collections.abc import Generator

from drapsweep.pipeline.worker.batch import Batch, OnBegin, Outcome, failure, gather
from drapsweep.pipeline.worker.children import kill_family, python_calling
from drapsweep.pipeline.worker.guarded import Clock
from drapsweep.pipeline.worker.trial import Record

_DEATHS_TO_FAIL = 2
_IDLE_SECONDS = 10  # for which a child is kept after a batch, since it needs a second or two to start


class _Child:
    """It raises EOFError once it has died."""

    def __init__(self) -> None:
        command = python_calling("drapsweep.pipeline.worker.guarded:serve")
        self._process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self._replies: queue.SimpleQueue[Record | Clock | None] = queue.SimpleQueue()
        threading.Thread(target=self._listen, daemon=True).start()

    def _listen(self) -> None:
        assert self._process.stdout
        with self._process.stdout as replies, contextlib.suppress(EOFError, pickle.UnpicklingError):
            while True:
                self._replies.put(pickle.load(replies))
        self._replies.put(None)

    def send(self, request: Batch | None) -> None:
        """A batch to take the next runs from; or None, to solve the next."""
        assert self._process.stdin
        try:
            pickle.dump(request, self._process.stdin)
            self._process.stdin.flush()
        except OSError:
            raise EOFError from None

    def next_record(self, timeout: float | None) -> Record:
        """It raises TimeoutError once the child's clock has run for that long."""
        self.send(None)
        reply: Record | Clock | None = Clock.HOLD
        while isinstance(reply, Clock):
            try:
                reply = self._replies.get(timeout=timeout if reply is Clock.START else None)
            except queue.Empty:
                raise TimeoutError from None
        if reply is None:
            raise EOFError
        return reply

    def end(self) -> str:
        """Returns how it ended."""
        assert self._process.stdin
        if self._process.poll() is None:
            kill_family(self._process.pid)
        code = self._process.wait()
        with contextlib.suppress(OSError):
            self._process.stdin.close()
        if code < 0:
            return f"signal {-code}, {signal.strsignal(-code)}"
        return f"exit status {code}"


_idle: dict[int, tuple[_Child, threading.Timer]] = {}  # by thread
_idle_lock = threading.Lock()


def _take_idle(thread: int) -> _Child | None:
    with _idle_lock:
        if thread not in _idle:
            return None
        child, timer = _idle.pop(thread)
    timer.cancel()
    return child


def _keep_idle(child: _Child) -> None:
    thread = threading.get_ident()

    def retire() -> None:
        if unused := _take_idle(thread):
            unused.end()

    timer = threading.Timer(_IDLE_SECONDS, retire)
    timer.daemon = True
    with _idle_lock:
        _idle[thread] = child, timer
    timer.start()


def _guarded_records(batch: Batch) -> Generator[Record, None, None]:
    done = 0
    deaths = 0
    while done < len(batch.runs):
        child = _take_idle(threading.get_ident()) or _Child()
        try:
            child.send(dataclasses.replace(batch, runs=batch.runs[done:]))
            while done < len(batch.runs):
                record = child.next_record(batch.timeout)
                done += 1
                deaths = 0
                yield record
        except GeneratorExit:  # at the batch's deadline
            _keep_idle(child)
            raise
        except TimeoutError:
            child.end()
            reason = f"TimeoutError: the run took more than timeout={batch.timeout:g} s"
        except EOFError:
            reason = f"the run keeps killing its worker ({child.end()})"
            deaths += 1
            if deaths < _DEATHS_TO_FAIL:
                continue
        else:
            _keep_idle(child)
            return
        done += 1
        deaths = 0
        yield failure(reason)


def solve_guarded(batch: Batch, on_begin: OnBegin) -> Outcome:
    return gather(batch, _guarded_records(batch), on_begin)
