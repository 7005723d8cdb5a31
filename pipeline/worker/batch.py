"""A batch of runs: the unit of work that one Dask task does."""

import contextlib
import ctypes
import functools
import time
import traceback
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from drapsweep.pipeline.variables import Layout, Records, Status
from drapsweep.pipeline.worker.components import Attachments, Settings
from drapsweep.pipeline.worker.trial import Trial
from drapsweep.solver.arrays import Array

# A batch hands back what it has after this long, which bounds the work that a kill can take with it.
_DEADLINE = 3.0
_REASON_LENGTH = 300

Record = dict[str, Any]


@dataclass(frozen=True)
class Batch:
    runs: Array  # rows of (method, condition, trial), those of one stack together
    methods: dict[int, Settings]
    conditions: dict[int, Settings]
    stored: Settings
    layout: Layout
    attachments: Attachments


@dataclass
class Outcome:
    """The records of a batch's first `count` runs. The rest were not started."""

    records: Records
    count: int = 0
    seconds: float = 0.0  # that the worker spent
    tracebacks: dict[str, str] = field(default_factory=dict)  # one for each reason

    def add(self, record: Record) -> None:
        if "traceback" in record:
            self.tracebacks.setdefault(record["failure"], record.pop("traceback"))
        for name, value in record.items():
            if np.ndim(value):
                self.records[name][self.count, : len(value)] = value
            else:
                self.records[name][self.count] = value
        self.count += 1


def failure(reason: str) -> Record:
    printable = reason.encode(errors="replace").decode()
    return {"status": Status.FAILED, "failure": " ".join(printable.split())[:_REASON_LENGTH]}


def run_records(batch: Batch) -> Iterator[Record]:
    """A record for each run. One that raises is marked failed, and the others go on."""
    trial, stack = None, None
    for method, condition, number in batch.runs.tolist():
        try:
            with np.errstate(all="ignore"):
                if trial is None or stack != (condition, number):
                    trial = None
                    trial = Trial(batch.conditions[condition], number, batch.stored, batch.attachments)
                    stack = condition, number
                record = {**trial.run(batch.methods[method])[0], "status": Status.DONE}
        except (Exception, SystemExit) as error:
            record = {**failure(f"{type(error).__name__}: {error}"), "traceback": traceback.format_exc()}
        yield record


def gather(batch: Batch, records: Iterator[Record], deadline: float = _DEADLINE) -> Outcome:
    began = time.perf_counter()
    outcome = Outcome(batch.layout.blank((len(batch.runs),)))
    for record in records:
        outcome.add(record)
        outcome.seconds = time.perf_counter() - began
        if outcome.seconds > deadline:
            break
    outcome.records = {name: values[: outcome.count] for name, values in outcome.records.items()}
    return outcome


@functools.cache
def _keep_freed_memory() -> None:
    """Dask has glibc return freed memory at once, and every temporary array would then be paged in anew."""
    trim_threshold, mmap_threshold = -1, -3
    with contextlib.suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).mallopt(trim_threshold, 64 << 20)
        ctypes.CDLL(None).mallopt(mmap_threshold, 32 << 20)


def solve_batch(batch: Batch) -> Outcome:
    _keep_freed_memory()
    return gather(batch, run_records(batch))
