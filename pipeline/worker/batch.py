"""A batch of runs: the unit of work that one Dask task does."""

import contextlib
import ctypes
import functools
import math
import time
import traceback
from collections.abc import Callable, Generator
from dataclasses import dataclass, field

import numpy as np

from drapsweep.pipeline.study.records import Records, VariableSet
from drapsweep.pipeline.study.settings import ConditionSpec, MethodSpec, Metric, Stored
from drapsweep.pipeline.study.variables import VARIABLES, Status
from drapsweep.pipeline.worker.components import Attachments
from drapsweep.pipeline.worker.trial import Record, SharedPrefix, Trial
from drapsweep.solver.arrays import Array
from drapsweep.solver.simulation.stack import Scene

_REASON_LENGTH = 300
_RUNS_OF_GRACE = 3
_M_TRIM_THRESHOLD = -1  # glibc's names for its options
_M_MMAP_THRESHOLD = -3
_FREE_BYTES_KEPT = 64 << 20
_LARGEST_ON_THE_HEAP = 32 << 20

OnBegin = Callable[[int], None]  # is told the place in its batch of each run that begins


@dataclass(frozen=True)
class Batch:
    runs: Array  # rows of (method, condition, trial), in the order of `CellTable.rank` within a trial
    methods: dict[int, MethodSpec]
    conditions: dict[int, ConditionSpec]
    stored: Stored
    variables: VariableSet
    computed: tuple[str, ...]  # those of our variables that the runs get
    attachments: Attachments
    metrics: tuple[Metric, ...] = ()  # those of the store's metrics whose code is at hand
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
            start = map(slice, np.shape(value)) if self.records[name].ndim > 1 else ()  # the rest stays blank
            self.records[name][(self.count, *start)] = value
        self.count += 1


def failure(reason: str) -> Record:
    printable = reason.encode(errors="replace").decode()
    return {"status": Status.FAILED, "failure": " ".join(printable.split())[:_REASON_LENGTH]}


class _Runner:
    """It keeps of each run what the next may share: the scene, the stack and the steps."""

    def __init__(self, batch: Batch) -> None:
        self._batch = batch
        self._needs_solve = any(VARIABLES[name].needs_solve for name in batch.computed)
        self._stack: tuple[int, int] | None = None  # the trial's condition and number
        self._trial: Trial | None = None
        self._prefix: SharedPrefix | None = None
        self._held = contextlib.ExitStack()

    def drop_prefix(self) -> None:
        self._prefix = None
        self._held.close()

    def _scene_for(self, condition: int, number: int) -> Scene | None:
        if self._trial is None or self._stack is None:
            return None
        conditions = self._batch.conditions
        last_condition, last_number = self._stack
        if last_number == number and conditions[last_condition].scene == conditions[condition].scene:
            return self._trial.scene
        return None

    def _trial_of(self, condition: int, number: int) -> Trial:
        batch = self._batch
        if self._trial is None or self._stack != (condition, number):
            scene = self._scene_for(condition, number)
            self.drop_prefix()
            self._trial = None  # frees the last stack before the next is made
            self._trial = Trial(batch.conditions[condition], number, batch.stored, batch.attachments, scene)
            self._stack = condition, number
        return self._trial

    def record(self, method: int, condition: int, number: int) -> Record:
        batch = self._batch
        trial = self._trial_of(condition, number)
        if not self._needs_solve:
            return trial.unsolved(batch.computed) | {"status": Status.DONE}
        spec = batch.methods[method]
        if self._prefix is None or not self._prefix.reaches(spec):
            self.drop_prefix()
            self._prefix = SharedPrefix(trial, spec, self._held)
        record, _ = self._prefix.run(spec, batch.computed, batch.metrics)
        return record | {"status": Status.DONE}


def run_records(batch: Batch) -> Generator[Record, None, None]:
    """A record for each run. One that raises is marked failed, and the others go on. Close it when done."""
    runner = _Runner(batch)
    try:
        for run in batch.runs.tolist():
            try:
                with np.errstate(all="ignore"):
                    record = runner.record(*run)
            except (Exception, SystemExit) as error:
                record = {**failure(f"{type(error).__name__}: {error}"), "traceback": traceback.format_exc()}
                runner.drop_prefix()
            yield record
    finally:
        runner.drop_prefix()


def _grace(batch: Batch, outcome: Outcome) -> float:
    """Return the seconds allowed past the deadline if the next run shares steps, which a new batch would repeat."""
    method, *stack = batch.runs[outcome.count - 1].tolist()
    next_method, *next_stack = batch.runs[outcome.count].tolist()
    if stack != next_stack or batch.methods[method].prefix_key != batch.methods[next_method].prefix_key:
        return 0.0
    return _RUNS_OF_GRACE * float(np.nan_to_num(outcome.records["seconds"][outcome.count - 1]))


def gather(batch: Batch, records: Generator[Record, None, None], on_begin: OnBegin) -> Outcome:
    began = time.perf_counter()
    outcome = Outcome(batch.variables.blank((len(batch.runs),)))
    with contextlib.closing(records):
        for record in records:
            outcome.add(record)
            outcome.seconds = time.perf_counter() - began
            late = outcome.seconds - batch.deadline
            if outcome.count == len(batch.runs) or (late > 0 and late > _grace(batch, outcome)):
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
