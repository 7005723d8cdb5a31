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
from collections.abc import Generator

from drapsweep.pipeline.worker.batch import Batch, Outcome, failure, gather, run_records
from drapsweep.pipeline.worker.children import end_with_parent, python_calling
from drapsweep.pipeline.worker.trial import Record

_DEATHS_TO_FAIL = 2
_DEADLINE = 6.0  # seconds, of which the child needs about two to start


def serve() -> None:
    """The child: read a batch, and write its records. It ends with its parent."""
    channel = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what users' code prints must stay out of the records
    batch = pickle.load(sys.stdin.buffer)
    end_with_parent()
    with contextlib.suppress(BrokenPipeError), channel:
        for record in run_records(batch):
            pickle.dump(record, channel)
            channel.flush()


def _cause(code: int) -> str:
    if code < 0:
        return f"signal {-code}, {signal.strsignal(-code)}"
    return f"exit status {code}"


def _guarded_records(batch: Batch) -> Generator[Record, None, None]:
    done = deaths = 0
    while done < len(batch.runs):
        with subprocess.Popen(python_calling(serve), stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0) as child:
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
                        done += 1
                        deaths = 0
                        yield record
            finally:
                child.kill()
        deaths += 1
        if done < len(batch.runs) and deaths == _DEATHS_TO_FAIL:
            done += 1
            deaths = 0
            yield failure(f"the run keeps killing its worker ({_cause(child.returncode)})")


def solve_guarded(batch: Batch) -> Outcome:
    with contextlib.closing(_guarded_records(batch)) as records:
        return gather(batch, records, _DEADLINE)
