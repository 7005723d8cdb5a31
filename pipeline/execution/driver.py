"""The driver's main loop, which keeps a bounded number of tasks pending in Dask and saves their results.

Each task solves one batch of runs. A run is a row of (cell, trial). A cell is one method (an algorithm with its
parameters) under one condition (the optics and the noise). A block is the runs of one chunk of the store. A batch is
"guarded" if the worker solves it in a child process, so that a run that hangs or crashes fails alone.
"""

import dataclasses
import gc
import itertools
import threading
import time
from collections.abc import Callable
from concurrent.futures import CancelledError

from distributed import KilledWorker

from drapsweep.pipeline.cluster.pools import WorkerPool
from drapsweep.pipeline.errors import StudyError
from drapsweep.pipeline.execution import remote_function
from drapsweep.pipeline.execution.backlog import Backlog, RunGroup
from drapsweep.pipeline.execution.file_sender import FileSender
from drapsweep.pipeline.execution.pending_tasks import PendingTasks, Task, TaskResult, load_answer
from drapsweep.pipeline.execution.progress import RunCounter
from drapsweep.pipeline.execution.write_buffer import CELL, TRIAL, WriteBuffer
from drapsweep.pipeline.messages import format_duration
from drapsweep.pipeline.store.heartbeat import Pace
from drapsweep.pipeline.study.variables import Status
from drapsweep.pipeline.worker.batch import Batch, BatchOutcome, failure_record
from drapsweep.pipeline.worker.data_files import MissingFiles
from drapsweep.solver.arrays import Array

_SAVE_SECONDS = 2.0  # the shortest time between saves of blocks that are not full yet
# The most batches sent in one go. Until a run has been timed, the limit on pending batches grows by this each second.
_MAX_SENT_AT_ONCE = 40
_DEADLINE_FACTOR = 2  # a batch returns early after this multiple of its target duration
_HANG_FACTOR = 10  # if a worker dies after this multiple of the target duration, a run may have hung
# A single run is marked as failed after this many workers have died on it. A run is seldom to blame for the death of a
# whole worker, because every retry is guarded: see worker/guard.py.
_DEATHS_TO_FAIL = 10
_DEATHS_TO_SPLIT = 3  # from this many deaths on, a batch is halved at each death
# A study is stopped as broken once its first runs have all failed alike. They must span several trials, because one
# hard stack can fail every method. After many runs, fewer trials will do, and not every algorithm must have been tried.
_EARLY_RUNS = 12
_EARLY_TRIALS = 12
_MANY_RUNS = 240
_TRIALS_AFTER_MANY_RUNS = 4
_POLL_SECONDS = 0.5  # the time between checks on the workers
_FAST_POLL_SECONDS = 0.1  # the time between those checks while no worker is connected
# A run is overdue once it has passed both of these limits.
_OVERDUE_SECONDS = 20  # long enough for compiling
_OVERDUE_FACTOR = 10  # a multiple of the time per run in the slowest batch so far


@dataclasses.dataclass
class Driver:
    """The loop that sends a backlog's runs to a pool of workers, and writes their results to the store."""

    pool: WorkerPool
    buffer: WriteBuffer
    backlog: Backlog
    progress: RunCounter
    make_batch: Callable[[Array], Batch]  # packs rows of (cell, trial) for a worker
    report: Callable[[Pace], None]  # called with the current progress at each check on the workers
    note_cpu: Callable[[str], None]  # called with the kind of CPU that has solved each batch
    solve: str = remote_function.SOLVE  # the "module:function" that solves a batch on a worker
    busy_seconds: float = 0.0  # the total time that the workers have spent on batches

    def __post_init__(self) -> None:
        self._pending = PendingTasks[RunGroup](self.pool.client)
        self._file_sender = FileSender(self.pool.client)
        self._slowest_run_seconds = 0.0  # the longest mean time per run in any batch so far
        self._last_without_workers = time.monotonic()  # the last time at which no worker was connected
        self._next_save = 0.0  # a command's first results are saved at once
        if self.progress.finished:
            self._next_save = time.monotonic() + _SAVE_SECONDS
        # If earlier runs have succeeded, then failures now do not mean that the study is broken. When a metric is being
        # added, only the runs that already have the new values count as successes.
        worked = self.buffer.status == Status.DONE
        if self.buffer.grid.sweep.metrics.keys() & self.buffer.to_fill:
            worked &= ~self.buffer.missing_values
        self._any_worked = bool(worked.any())
        self._early_failures: dict[str, str] = {}  # a traceback for each reason of failure, until a run succeeds
        self._algorithms_tried: set[str] = set()
        self._trials_tried: set[int] = set()

    def run(self, stop: threading.Event) -> None:
        """Work until the backlog is finished or `stop` is set. The results so far are saved in any case."""
        gc.freeze()  # with many workers, the garbage collector would spend a tenth of the time on imported modules
        try:
            self._loop(stop)
        finally:
            gc.unfreeze()
            self.buffer.save()
            self._pending.close()

    def _loop(self, stop: threading.Event) -> None:
        workers = 0
        next_poll = 0.0
        while self.backlog.outstanding and not stop.is_set():
            if time.monotonic() >= next_poll:
                workers, waiting = self.pool.maintain()
                self.backlog.workers = max(workers, 1)
                if not workers:
                    self._last_without_workers = time.monotonic()
                self.report(self.progress.show(self.backlog.max_runs_left, workers, waiting, self._describe_overdue()))
                next_poll = time.monotonic() + (_POLL_SECONDS if workers else _FAST_POLL_SECONDS)
            self._send_batches()
            for result in self._pending.collect_finished():
                self._handle_result(result)
            self._file_sender.send_requested(stop)
            self.backlog.update_needed_runs()
            if self.progress.finished:
                self._save()
        self.progress.show(self.backlog.max_runs_left, workers, 0)

    def _send_batches(self) -> None:
        """Send batches until the backlog's target number of them are pending.

        Batches are sent slowly until a run has been timed. Otherwise a thousand workers would each get two batches of a
        single run.
        """
        room = min(self.backlog.target_pending - len(self._pending), _MAX_SENT_AT_ONCE)
        if not self.backlog.is_timed:
            allowed = _MAX_SENT_AT_ONCE * (1 + int(time.monotonic() - self._last_without_workers))
            room = min(room, allowed - len(self._pending))
        groups = itertools.islice(iter(self.backlog.take, None), max(room, 0))
        self._pending.send([self._make_task(run_group) for run_group in groups])

    def _save(self) -> None:
        """Save the blocks that are full, and from time to time the other blocks too.

        Saving rewrites a whole block, so a block that is still being filled is saved less often.
        """
        is_due = time.monotonic() >= self._next_save
        self.buffer.save(only_full=not is_due)
        if is_due:
            self._next_save = time.monotonic() + max(_SAVE_SECONDS, self.backlog.batch_seconds)

    def _describe_overdue(self) -> str:
        """Describe the longest overdue run and count the others, or return "" if no run is overdue."""
        limit = max(_OVERDUE_SECONDS, _OVERDUE_FACTOR * self._slowest_run_seconds)
        overdue = [each for each in self._pending.long_runs() if each.seconds >= limit]
        if not overdue:
            return ""
        longest = max(overdue, key=lambda each: each.seconds)
        cell, trial = longest.work.runs[longest.run_index].tolist()
        text = f"{self.buffer.grid.run_name(cell, trial)} ({format_duration(longest.seconds)} so far)"
        if len(overdue) > 1:
            text += f" and {len(overdue) - 1:,} more"
        return text

    def _make_task(self, run_group: RunGroup) -> Task[RunGroup]:
        """Pack runs into a task, which is guarded if the study has a timeout or a worker has died on these runs."""
        batch = dataclasses.replace(
            self.make_batch(run_group.runs), deadline=_DEADLINE_FACTOR * self.backlog.batch_seconds
        )
        is_guarded = run_group.deaths or batch.timeout is not None
        return Task(run_group, remote_function.SOLVE_GUARDED if is_guarded else self.solve, batch)

    def _handle_result(self, result: TaskResult[RunGroup]) -> None:
        """Accept the records of a finished task, queue its runs again if it was lost, or raise its error."""
        run_group = result.work
        answer = result.answer
        if isinstance(answer, KilledWorker):
            if result.seconds >= _HANG_FACTOR * self.backlog.batch_seconds:
                # A run may have hung the worker. Other runs could do the same, so all further batches are guarded.
                self.solve = remote_function.SOLVE_GUARDED
            self._handle_worker_death(dataclasses.replace(run_group, deaths=run_group.deaths + 1))
            return
        if isinstance(answer, TimeoutError | CancelledError):
            # The result was lost with its worker, and Dask is computing it again. Sending a new task is quicker.
            self.backlog.put_back(run_group)
            return
        outcome = load_answer(answer)
        if isinstance(outcome, MissingFiles):
            self._file_sender.add_request(outcome)
            self.backlog.put_back(run_group)
            return
        self._slowest_run_seconds = max(self._slowest_run_seconds, outcome.seconds / outcome.count)
        if not run_group.deaths:
            self.backlog.update_batch_size(outcome.seconds / outcome.count)
        # After a death, the runs that were not started stay guarded, but their count of deaths starts again from 1.
        self._accept(dataclasses.replace(run_group, deaths=min(run_group.deaths, 1)), outcome)

    def _handle_worker_death(self, run_group: RunGroup) -> None:
        """Queue runs again after their worker has died, or fail a single run on which too many workers have died."""
        if run_group.deaths < _DEATHS_TO_FAIL or len(run_group.runs) > 1:
            half = 0  # the first part is empty, so the runs stay together
            if run_group.deaths >= _DEATHS_TO_SPLIT:
                half = len(run_group.runs) // 2
            self.backlog.put_back(run_group.select(slice(half, None)))
            self.backlog.put_back(run_group.select(slice(half)))
            return
        outcome = BatchOutcome(self.buffer.grid.variables.empty_records((1,)))
        outcome.add(failure_record("the run keeps killing its worker, or outlasts the jobs' walltime"))
        self._accept(run_group, outcome)

    def _accept(self, run_group: RunGroup, outcome: BatchOutcome) -> None:
        """Record the runs that a batch has finished, and queue again those that it did not start."""
        finished = run_group.select(slice(outcome.count))
        self.backlog.put_back(run_group.select(slice(outcome.count, None)))
        self.backlog.accept(finished, outcome.records)
        failed = outcome.records["status"] == Status.FAILED
        self.progress.advance(outcome.count, int(failed.sum()), outcome.seconds)
        self.busy_seconds += outcome.seconds
        if outcome.cpu:
            self.note_cpu(outcome.cpu)
        if not failed.all():
            self._any_worked = True
        if not self._any_worked:
            self._note_failures(finished.runs, outcome)
            self._stop_if_broken()

    def _note_failures(self, runs: Array, outcome: BatchOutcome) -> None:
        """Remember the reasons, trials and algorithms of failed runs, for `_stop_if_broken`."""
        for reason in outcome.records["failure"]:
            self._early_failures[reason] = outcome.tracebacks.get(reason, reason)
        self._trials_tried.update(runs[:, TRIAL].tolist())
        for cell in runs[:, CELL].tolist():
            method, _ = self.buffer.grid.cells.specs(cell)
            self._algorithms_tried.add(method.algorithm.name)

    def _stop_if_broken(self) -> None:
        """Raise an error if enough runs have been tried, and all of them have failed in the same way."""
        sweep = self.buffer.grid.sweep
        finished = self.progress.finished
        has_many = finished > _MANY_RUNS
        trials = min(_TRIALS_AFTER_MANY_RUNS if has_many else _EARLY_TRIALS, sweep.trials)
        is_early = finished < _EARLY_RUNS or len(self._trials_tried) < trials
        if len(self._early_failures) > 1 or (is_early and self.backlog.max_runs_left):
            return
        if has_many or self._algorithms_tried == sweep.choices["algorithm"].keys():
            (details,) = self._early_failures.values()
            raise StudyError(
                f"The first {finished} runs all failed in the same way, so the study was stopped.\n\n"
                f"{details.rstrip()}\n"
            )
