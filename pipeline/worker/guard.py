"""The solving of a batch in a child process, which sends back each run's record as soon as the run is done.

If the child dies, or a run exceeds the `timeout`, then the run at fault is known, the records of the other runs are
safe, and the worker survives. Only another process can end a run that hangs in compiled code. The child's side is in
`guard_child`.

The timeout is for one run, and fails that run. The batch's `deadline` only leaves later runs unstarted.
"""

import contextlib
import dataclasses
import pickle
import queue
import signal
import subprocess
import threading
from collections.abc import Generator

from drapsweep.pipeline.worker.batch import Batch, BatchOutcome, OnBegin, failure_record, gather_records
from drapsweep.pipeline.worker.child_processes import kill_process_tree, python_command
from drapsweep.pipeline.worker.guard_child import ClockMessage
from drapsweep.pipeline.worker.trial import Record

_DEATHS_TO_FAIL = 2  # a run is marked as failed once this many children in a row have died on it
_IDLE_SECONDS = 10  # how long a child is kept after a batch, since a new one needs a second or two to start


class _GuardedChild:
    """A child process that solves runs on request. Once it has died, `send` and `next_record` raise EOFError."""

    def __init__(self) -> None:
        command = python_command("drapsweep.pipeline.worker.guard_child:serve")
        self._process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self._replies: queue.SimpleQueue[Record | ClockMessage | None] = queue.SimpleQueue()
        threading.Thread(target=self._listen, daemon=True).start()

    def _listen(self) -> None:
        """Queue each of the child's replies, and then None once its output has ended."""
        assert self._process.stdout
        with self._process.stdout as replies, contextlib.suppress(EOFError, pickle.UnpicklingError):
            while True:
                self._replies.put(pickle.load(replies))
        self._replies.put(None)

    def send(self, request: Batch | None) -> None:
        """Send the child a batch to take its runs from, or None to make it solve its next run."""
        assert self._process.stdin
        try:
            pickle.dump(request, self._process.stdin)
            self._process.stdin.flush()
        except OSError:
            raise EOFError from None

    def next_record(self, timeout: float | None) -> Record:
        """Have the child solve its next run, and return the record.

        Raise TimeoutError if the run's clock reaches `timeout` seconds. Start-up costs must not look like a hang, so
        the clock waits for the child to begin the run, and stops while the child compiles. It restarts from zero after
        each compilation, and at the first import of each module.
        """
        self.send(None)
        reply: Record | ClockMessage | None = ClockMessage.HOLD
        while isinstance(reply, ClockMessage):
            try:
                reply = self._replies.get(timeout=timeout if reply is ClockMessage.START else None)
            except queue.Empty:
                raise TimeoutError from None
        if reply is None:
            raise EOFError
        return reply

    def end(self) -> str:
        """Kill the child if it is alive, and return how it ended, such as "exit status 1"."""
        assert self._process.stdin
        if self._process.poll() is None:
            kill_process_tree(self._process.pid)
        code = self._process.wait()
        with contextlib.suppress(OSError):
            self._process.stdin.close()
        if code < 0:
            return f"signal {-code}, {signal.strsignal(-code)}"
        return f"exit status {code}"


# For each thread's id, its idle child and the timer that will end that child.
_idle_children: dict[int, tuple[_GuardedChild, threading.Timer]] = {}
_idle_lock = threading.Lock()


def _take_idle_child(thread: int) -> _GuardedChild | None:
    """Remove and return the idle child of a thread, or return None if it has none."""
    with _idle_lock:
        if thread not in _idle_children:
            return None
        child, timer = _idle_children.pop(thread)
    timer.cancel()
    return child


def _keep_idle_child(child: _GuardedChild) -> None:
    """Keep a child for this thread's next batch, and end it if no batch comes within `_IDLE_SECONDS`."""
    thread = threading.get_ident()

    def end_if_unused() -> None:
        if unused := _take_idle_child(thread):
            unused.end()

    timer = threading.Timer(_IDLE_SECONDS, end_if_unused)
    timer.daemon = True
    with _idle_lock:
        _idle_children[thread] = child, timer
    timer.start()


def _generate_guarded_records(batch: Batch) -> Generator[Record, None, None]:
    """Yield a record for each run of the batch, and replace the child whenever it dies or times out."""
    done = 0
    deaths = 0
    while done < len(batch.runs):
        child = _take_idle_child(threading.get_ident()) or _GuardedChild()
        try:
            child.send(dataclasses.replace(batch, runs=batch.runs[done:]))
            while done < len(batch.runs):
                record = child.next_record(batch.timeout)
                done += 1
                deaths = 0
                yield record
        except GeneratorExit:  # the batch is finished, or has passed its deadline
            _keep_idle_child(child)
            raise
        except TimeoutError:
            child.end()
            reason = f"TimeoutError: the run took more than timeout={batch.timeout:g} s"
        except EOFError:
            # Stores keep this wording. Its "worker" is the child process, since the Dask worker survives.
            reason = f"the run keeps killing its worker ({child.end()})"
            deaths += 1
            if deaths < _DEATHS_TO_FAIL:
                continue
        else:
            _keep_idle_child(child)
            return
        done += 1
        deaths = 0
        yield failure_record(reason)


def solve_guarded(batch: Batch, on_begin: OnBegin) -> BatchOutcome:
    """Solve the runs of a batch in a child process, so that a crash or a timeout fails only the run at fault.

    `on_begin` is called with the index of each run after the first, as that run begins.
    """
    return gather_records(batch, _generate_guarded_records(batch), on_begin)
