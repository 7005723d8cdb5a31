"""Running a batch that was on a worker when it died.

Dask cannot tell which run was to blame, or whether any was. So the batch runs again in a child process that reports
run by run: if the child dies, the culprit is known and the worker lives.
"""

import contextlib
import dataclasses
import os
import pickle
import signal
import subprocess
import sys
import threading
from collections.abc import Generator

from drapsweep.pipeline.worker.batch import Batch, Outcome, Record, failure, gather, run_records

_CHILD = "import sys; sys.path[:] = sys.argv[1:]; from drapsweep.pipeline.worker.guard import serve; serve()"
_DEATHS_TO_FAIL = 2


def serve() -> None:
    """The child: read a batch, and write its records. It ends with its parent."""
    channel = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what users' code prints must stay out of the records
    batch = pickle.load(sys.stdin.buffer)

    def end_with_parent() -> None:
        os.read(0, 1)
        os._exit(1)

    threading.Thread(target=end_with_parent, daemon=True).start()
    for record in run_records(batch):
        pickle.dump(record, channel)
        channel.flush()


def _guarded_records(batch: Batch) -> Generator[Record, None, None]:
    done = deaths = 0
    while done < len(batch.runs):
        command = [sys.executable, "-c", _CHILD, *sys.path]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0) as child:
            assert child.stdin and child.stdout
            try:
                with (
                    contextlib.suppress(EOFError, pickle.UnpicklingError, BrokenPipeError),
                    open(child.stdin.fileno(), "wb", closefd=False) as requests,
                    open(child.stdout.fileno(), "rb", closefd=False) as replies,
                ):
                    pickle.dump(dataclasses.replace(batch, runs=batch.runs[done:]), requests)
                    requests.flush()
                    while done < len(batch.runs):
                        record = pickle.load(replies)
                        done, deaths = done + 1, 0
                        yield record
            finally:
                child.kill()
        deaths += 1
        if done < len(batch.runs) and deaths == _DEATHS_TO_FAIL:
            code = child.returncode
            how = f"signal {-code}, {signal.strsignal(-code)}" if code < 0 else f"exit status {code}"
            done, deaths = done + 1, 0
            yield failure(f"the run keeps killing its worker ({how})")


def solve_guarded(batch: Batch) -> Outcome:
    with contextlib.closing(_guarded_records(batch)) as records:
        return gather(batch, records)
