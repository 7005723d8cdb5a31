"""The solving of a batch of runs, which is the work of one Dask task.

A run applies one method (an algorithm with its parameters) to the image stack that is simulated for one condition (the
optics and the noise) and one trial. A record is a dict of the values of one run, by variable name. Consecutive runs
often begin with the same steps, called their shared prefix, and those steps are computed only once.
"""

import contextlib
import ctypes
import functools
import math
import time
import traceback
from collections.abc import Callable, Generator
from dataclasses import dataclass, field, replace

import numpy as np

from drapsweep.pipeline.study.records import Records, VariableSet
from drapsweep.pipeline.study.settings import ConditionSpec, MethodSpec, StorageOptions, UserMetric
from drapsweep.pipeline.study.variables import VARIABLES, Status
from drapsweep.pipeline.versions import describe_cpu
from drapsweep.pipeline.worker.components import Attachments
from drapsweep.pipeline.worker.data_files import MissingFiles, find_on_worker
from drapsweep.pipeline.worker.trial import Record, SharedPrefix, Trial
from drapsweep.solver.arrays import Array
from drapsweep.solver.simulation.stack import Scene

_MAX_REASON_LENGTH = 300  # the most characters that are kept of the reason for a failure
_GRACE_RUNS = 3  # how far a batch may overrun its deadline, in durations of its latest run
_M_TRIM_THRESHOLD = -1  # this and the next are glibc's constants for `mallopt`
_M_MMAP_THRESHOLD = -3
_FREE_BYTES_KEPT = 64 << 20
_MAX_HEAP_ALLOCATION = 32 << 20  # bytes

# Called with a run's index in its batch as the run begins, except for the first run. `long_runs` times runs with it.
OnBegin = Callable[[int], None]


@dataclass(frozen=True)
class Batch:
    """Some runs to solve, with everything that a worker needs for them."""

    runs: Array  # rows of (method, condition, trial), sorted by `CellTable.rank` within each trial
    methods: dict[int, MethodSpec]  # by the method's number in `runs`
    conditions: dict[int, ConditionSpec]  # by the condition's number in `runs`
    storage_options: StorageOptions
    variables: VariableSet
    computed_names: tuple[str, ...]  # the names of the built-in variables to compute for each run
    attachments: Attachments
    metrics: tuple[UserMetric, ...] = ()  # the store's user-defined metrics whose code is available
    timeout: float | None = None  # the seconds allowed for each run, which only `guard.solve_guarded` enforces
    # After this many seconds the batch returns its finished runs, so that little is lost if its worker is killed. This
    # is checked only between runs, and fails none of them.
    deadline: float = math.inf


@dataclass
class BatchOutcome:
    """The records of the first `count` runs of a batch. Its other runs were not started."""

    records: Records
    count: int = 0
    seconds: float = 0.0  # the time that the worker spent on the batch
    tracebacks: dict[str, str] = field(default_factory=dict)  # one traceback for each distinct reason of failure
    cpu: str = ""  # the kind of CPU that the worker has

    def add(self, record: Record) -> None:
        """Append the record of the next run."""
        if "traceback" in record:
            self.tracebacks.setdefault(record["failure"], record.pop("traceback"))
        for name, value in record.items():
            # A value that is smaller than its array fills a part, and the rest stays missing.
            room = self.records[name].shape[1:]
            region = VARIABLES[name].place(np.shape(value), room) if room else ()
            index: tuple[int | slice, ...] = self.count, *region
            self.records[name][index] = value
        self.count += 1


def failure_record(reason: str) -> Record:
    """Return the record of a failed run, with the reason shortened to one line of valid UTF-8."""
    printable = reason.encode(errors="replace").decode()
    return {"status": Status.FAILED, "failure": " ".join(printable.split())[:_MAX_REASON_LENGTH]}


class _BatchRunner:
    """A solver of consecutive runs, which keeps what the next run may share with the last one.

    Runs can share the scene (the images before noise), the stack, and the first steps of their methods.
    """

    def __init__(self, batch: Batch) -> None:
        self._batch = batch
        self._needs_solve = any(VARIABLES[name].needs_solve for name in batch.computed_names)
        self._stack_key: tuple[int, int] | None = None  # the condition's number and the trial's number of `_trial`
        self._trial: Trial | None = None
        self._prefix: SharedPrefix | None = None
        # This holds the user's modules and the seeded global random states for `_prefix`.
        self._prefix_resources = contextlib.ExitStack()

    def drop_prefix(self) -> None:
        """Discard the shared steps, so that the next run starts from the beginning."""
        self._prefix = None
        self._prefix_resources.close()

    def _reusable_scene(self, condition: int, number: int) -> Scene | None:
        """Return the last trial's scene if this condition and trial number have the same one, and otherwise None."""
        if self._trial is None or self._stack_key is None:
            return None
        conditions = self._batch.conditions
        last_condition, last_number = self._stack_key
        if last_number == number and conditions[last_condition].scene_key == conditions[condition].scene_key:
            return self._trial.scene
        return None

    def _get_trial(self, condition: int, number: int) -> Trial:
        """Return the trial of this condition and number, which is simulated unless the last run had it too."""
        batch = self._batch
        if self._trial is None or self._stack_key != (condition, number):
            scene = self._reusable_scene(condition, number)
            self.drop_prefix()
            self._trial = None  # frees the last stack before the next is made
            self._trial = Trial(batch.conditions[condition], number, batch.storage_options, batch.attachments, scene)
            self._stack_key = condition, number
        return self._trial

    def compute_record(self, method: int, condition: int, number: int) -> Record:
        """Compute one run, and return its record."""
        batch = self._batch
        trial = self._get_trial(condition, number)
        spec = batch.methods[method]
        if not self._needs_solve:
            return trial.compute_without_solving(spec, batch.computed_names) | {"status": Status.DONE}
        if self._prefix is None or not self._prefix.can_continue_to(spec):
            self.drop_prefix()
            self._prefix = SharedPrefix(trial, spec, self._prefix_resources)
        record, _ = self._prefix.run(spec, batch.computed_names, batch.metrics)
        return record | {"status": Status.DONE}


def generate_records(batch: Batch) -> Generator[Record, None, None]:
    """Yield a record for each run of the batch.

    A run that raises an exception is marked as failed, and the others go on. The caller must close the generator.
    """
    runner = _BatchRunner(batch)
    try:
        for run in batch.runs.tolist():
            try:
                with np.errstate(all="ignore"):
                    record = runner.compute_record(*run)
            except (Exception, SystemExit) as error:
                record = {**failure_record(f"{type(error).__name__}: {error}"), "traceback": traceback.format_exc()}
                runner.drop_prefix()
            yield record
    finally:
        runner.drop_prefix()


def _grace_seconds(batch: Batch, outcome: BatchOutcome) -> float:
    """Return the seconds past its deadline for which the batch may still start its next run.

    The result is 0 unless the next run shares steps with the last one. A new batch would have to repeat those steps.
    """
    method, *stack = batch.runs[outcome.count - 1].tolist()
    next_method, *next_stack = batch.runs[outcome.count].tolist()
    if stack != next_stack or batch.methods[method].prefix_key != batch.methods[next_method].prefix_key:
        return 0.0
    return _GRACE_RUNS * float(np.nan_to_num(outcome.records["seconds"][outcome.count - 1]))


def gather_records(batch: Batch, records: Generator[Record, None, None], on_begin: OnBegin) -> BatchOutcome:
    """Collect the records of a batch's runs, until all are done or the batch's deadline has passed."""
    began = time.perf_counter()
    outcome = BatchOutcome(batch.variables.empty_records((len(batch.runs),)), cpu=describe_cpu())
    with contextlib.closing(records):
        for record in records:
            outcome.add(record)
            outcome.seconds = time.perf_counter() - began
            seconds_late = outcome.seconds - batch.deadline
            if outcome.count == len(batch.runs) or (seconds_late > 0 and seconds_late > _grace_seconds(batch, outcome)):
                break
            on_begin(outcome.count)
    outcome.records = {name: values[: outcome.count] for name, values in outcome.records.items()}
    return outcome


@functools.cache
def keep_freed_memory() -> None:
    """Tell glibc to keep freed memory for reuse. With any other C library, do nothing.

    Dask makes glibc return freed memory to the system at once. Every temporary array would then be paged in anew.
    """
    with contextlib.suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).mallopt(_M_TRIM_THRESHOLD, _FREE_BYTES_KEPT)
        ctypes.CDLL(None).mallopt(_M_MMAP_THRESHOLD, _MAX_HEAP_ALLOCATION)


def solve_batch(batch: Batch, on_begin: OnBegin) -> BatchOutcome:
    """Solve the runs of a batch in this process. `guard.solve_guarded` does the same in a child process."""
    keep_freed_memory()
    return gather_records(batch, generate_records(batch), on_begin)


def solve_with_files(
    solve: Callable[[Batch, OnBegin], BatchOutcome], batch: Batch, on_begin: OnBegin, worker: str, scratch: str
) -> BatchOutcome | MissingFiles:
    """Solve a batch with this worker's copies of its data files, or return the files that the worker must be sent.

    `worker` is the worker's address, and `scratch` is its own folder.
    """
    wanted = batch.attachments.files
    found = {key: find_on_worker(file, scratch) for key, file in wanted.items()}
    files = {key: file for key, file in found.items() if file}
    missing = {wanted[key] for key in wanted if key not in files}
    if not missing:
        outcome = solve(replace(batch, attachments=replace(batch.attachments, files=files)), on_begin)
        # If a file was edited during the batch, some runs may have read the new content, so none is kept.
        missing = {wanted[key] for key, file in files.items() if not file.is_intact()}
        if not missing:
            return outcome
    return MissingFiles(worker, missing)
