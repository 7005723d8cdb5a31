"""A batch of runs: the unit of work that one Dask task does."""

import contextlib
import ctypes
import functools
import math
import time
import traceback
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from drapsweep.pipeline.schema.layout import Layout, Records
from drapsweep.pipeline.schema.settings import ConditionSpec, MethodSpec, Metric, Stored
from drapsweep.pipeline.schema.variables import Status
from drapsweep.pipeline.worker.components import Attachments
from drapsweep.pipeline.worker.trial import Record, Trial
from drapsweep.solver.arrays import Array

_REASON_LENGTH = 300
_M_TRIM_THRESHOLD = -1  # glibc's names for its options
_M_MMAP_THRESHOLD = -3
_FREE_BYTES_KEPT = 64 << 20
_LARGEST_ON_THE_HEAP = 32 << 20

OnBegin = Callable[[int], None]  # is told the place in its batch of each run that begins


@dataclass(frozen=True)
class Batch:
    runs: Array  # rows of (method, condition, trial), those of one stack together
    methods: dict[int, MethodSpec]
    conditions: dict[int, ConditionSpec]
    stored: Stored
    layout: Layout
    attachments: Attachments
    metrics: tuple[Metric, ...] = ()  # those of the layout's whose code is at hand
    timeout: float | None = None  # seconds for each run; only `guard` can keep to it
    deadline: float = math.inf  # seconds after which it hands back what it has, so that a kill takes little with it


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
    trial = None
    stack = None
    for method, condition, number in batch.runs.tolist():
        try:
            with np.errstate(all="ignore"):
                if trial is None or stack != (condition, number):
                    trial = None  # frees the last stack before the next is made
                    trial = Trial(batch.conditions[condition], number, batch.stored, batch.attachments)
                    stack = condition, number
                if batch.stored.bound_only:
                    record = trial.unsolved()
                else:
                    record, _ = trial.run(batch.methods[method], batch.layout.ours, batch.metrics)
                record["status"] = Status.DONE
        except (Exception, SystemExit) as error:
            record = {**failure(f"{type(error).__name__}: {error}"), "traceback": traceback.format_exc()}
        yield record


def gather(batch: Batch, records: Iterator[Record], on_begin: OnBegin) -> Outcome:
    began = time.perf_counter()
    outcome = Outcome(batch.layout.blank((len(batch.runs),)))
    for record in records:
        outcome.add(record)
        outcome.seconds = time.perf_counter() - began
        if outcome.seconds > batch.deadline or outcome.count == len(batch.runs):
            break
        on_begin(outcome.count)
    outcome.records = {name: values[: outcome.count] for name, values in outcome.records.items()}
    return outcome


@functools.cache
def keep_freed_memory() -> None:
    """Dask has glibc return freed memory at once, and every temporary array would then be paged in anew."""
    with contextlib.suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).mallopt(_M_TRIM_THRESHOLD, _FREE_BYTES_KEPT)
        ctypes.CDLL(None).mallopt(_M_MMAP_THRESHOLD, _LARGEST_ON_THE_HEAP)


def solve_batch(batch: Batch, on_begin: OnBegin) -> Outcome:
    keep_freed_memory()
    return gather(batch, run_records(batch), on_begin)
