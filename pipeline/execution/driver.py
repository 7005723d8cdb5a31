"""The driver's loop: keep a bounded window of Dask tasks in flight, and save what comes back."""

import dataclasses
import gc
import itertools
import pickle
import threading
import time
from collections.abc import Callable
from concurrent.futures import CancelledError

from distributed import KilledWorker

from drapsweep.pipeline.cluster.pools import Pool
from drapsweep.pipeline.errors import StudyError
from drapsweep.pipeline.execution import remote
from drapsweep.pipeline.execution.backlog import Backlog, Work
from drapsweep.pipeline.execution.flights import Flights, Landing, Parcel
from drapsweep.pipeline.execution.progress import Progress
from drapsweep.pipeline.execution.write_buffer import CELL, TRIAL, WriteBuffer
from drapsweep.pipeline.messages import duration
from drapsweep.pipeline.store.heartbeat import Pace
from drapsweep.pipeline.study.variables import Status
from drapsweep.pipeline.versions import version
from drapsweep.pipeline.worker.batch import Batch, Outcome, failure
from drapsweep.solver.arrays import Array
from drapsweep.solver.errors import InputError

_SAVE_SECONDS = 2.0
_SENT_AT_ONCE = 40  # batches; and in a second, while no run has been timed
_DEADLINE = 2  # times the seconds that a batch should take
_SUSPICIOUS = 10  # and times that for which it was away, if its worker dies
_DEATHS_TO_FAIL = 10  # of whole workers, which a run is seldom to blame for: see worker/guard.py
_DEATHS_TO_SPLIT = 3  # from then on, the work is halved at each one
# A study is stopped as broken once its first runs have all failed alike. They must span several trials, because one
# hard stack can fail every method. After many runs, fewer trials will do, and not every algorithm must have been tried.
_EARLY_RUNS = 12
_EARLY_TRIALS = 12
_MANY_RUNS = 240
_TRIALS_OF_MANY_RUNS = 4
_LOOK_SECONDS = 0.5  # between looks at the workers
_EAGER_LOOK_SECONDS = 0.1  # while there is none
_OVERDUE_SECONDS = 20  # at least, which leaves time to compile
_OVERDUE_FACTOR = 10  # over the slowest runs so far


@dataclasses.dataclass
class Driver:
    pool: Pool
    buffer: WriteBuffer
    backlog: Backlog
    progress: Progress
    make_batch: Callable[[Array], Batch]
    report: Callable[[Pace], None]
    solve: str = remote.SOLVE
    busy_seconds: float = 0.0  # that the workers spent on batches

    def __post_init__(self) -> None:
        self._flights = Flights(self.pool.client)
        self._slowest = 0.0  # seconds a run, in any batch
        self._alone_until = time.monotonic()  # when there was last no worker
        self._next_save = 0.0  # a command's first results are saved at once
        if self.progress.finished:
            self._next_save = time.monotonic() + _SAVE_SECONDS
        # Runs that fail beside others that worked are no sign of a broken study. A new metric has yet to work.
        worked = self.buffer.status == Status.DONE
        if self.buffer.grid.sweep.metrics.keys() & self.buffer.to_fill:
            worked &= ~self.buffer.lacking
        self._any_worked = bool(worked.any())
        self._early_failures: dict[str, str] = {}  # the traceback of each reason
        self._algorithms_tried: set[str] = set()
        self._trials_tried: set[int] = set()

    def run(self, stop: threading.Event) -> None:
        gc.freeze()  # with many workers, a tenth of the time would go on looking through the imported modules
        try:
            self._loop(stop)
        finally:
            gc.unfreeze()
            self.buffer.save()
            self._flights.close()

    def _loop(self, stop: threading.Event) -> None:
        workers = 0
        next_look = 0.0
        while self.backlog.outstanding and not stop.is_set():
            if time.monotonic() >= next_look:
                workers, waiting = self.pool.tend()
                self.backlog.workers = max(workers, 1)
                if not workers:
                    self._alone_until = time.monotonic()
                self.report(self.progress.show(self.backlog.most_left, workers, waiting, self._overdue()))
                next_look = time.monotonic() + (_LOOK_SECONDS if workers else _EAGER_LOOK_SECONDS)
            self._fill_slots()
            for landing in self._flights.landed():
                self._land(landing)
            self.backlog.reconsider()
            if self.progress.finished:
                self._save()
        self.progress.show(self.backlog.most_left, workers, 0)

    def _fill_slots(self) -> None:
        """Slowly until a run has been timed, or a thousand workers would get two batches of one run each."""
        room = min(self.backlog.slots - len(self._flights), _SENT_AT_ONCE)
        if not self.backlog.is_timed:
            allowed = _SENT_AT_ONCE * (1 + int(time.monotonic() - self._alone_until))
            room = min(room, allowed - len(self._flights))
        works = itertools.islice(iter(self.backlog.take, None), max(room, 0))
        self._flights.send([self._parcel(work) for work in works])

    def _save(self) -> None:
        """A block is rewritten whole, so one that is still being filled waits, and longer where batches are long."""
        is_due = time.monotonic() >= self._next_save
        self.buffer.save(only_full=not is_due)
        if is_due:
            self._next_save = time.monotonic() + max(_SAVE_SECONDS, self.backlog.batch_seconds)

    def _overdue(self) -> str:
        """The run that is most so, in words; nothing if none is."""
        limit = max(_OVERDUE_SECONDS, _OVERDUE_FACTOR * self._slowest)
        overdue = [each for each in self._flights.long_runs() if each.seconds >= limit]
        if not overdue:
            return ""
        longest = max(overdue, key=lambda each: each.seconds)
        text = f"{self.buffer.grid.run_name(longest.cell, longest.trial)} ({duration(longest.seconds)} so far)"
        if len(overdue) > 1:
            text += f" and {len(overdue) - 1:,} more"
        return text

    def _parcel(self, work: Work) -> Parcel:
        batch = dataclasses.replace(self.make_batch(work.runs), deadline=_DEADLINE * self.backlog.batch_seconds)
        is_guarded = work.deaths or batch.timeout is not None
        return Parcel(work, remote.SOLVE_GUARDED if is_guarded else self.solve, batch)

    def _land(self, landing: Landing) -> None:
        work = landing.work
        answer = landing.answer
        if isinstance(answer, KilledWorker):
            if landing.seconds >= _SUSPICIOUS * self.backlog.batch_seconds:
                self.solve = remote.SOLVE_GUARDED  # a run may have silenced the worker, and others would do so too
            self._after_death(dataclasses.replace(work, deaths=work.deaths + 1))
            return
        if isinstance(answer, TimeoutError | CancelledError):
            # A result that died with its worker is being computed again; it is quicker to ask anew.
            self.backlog.put_back(work)
            return
        if isinstance(answer, Exception):
            raise StudyError(
                f"Dask could not run a batch ({type(answer).__name__}: {answer}). "
                "Check that the workers have the same Python, Dask and drapsweep."
            ) from answer
        if isinstance(answer, str):
            raise InputError(
                f"{answer}. Install drapsweep {version()} for every worker, or set cluster.python or cluster.prologue."
            )
        outcome = pickle.loads(answer)
        self._slowest = max(self._slowest, outcome.seconds / outcome.count)
        if not work.deaths:
            self.backlog.timed(outcome.seconds / outcome.count)
        self._accept(dataclasses.replace(work, deaths=min(work.deaths, 1)), outcome)

    def _after_death(self, work: Work) -> None:
        if work.deaths < _DEATHS_TO_FAIL or len(work.runs) > 1:
            half = 0
            if work.deaths >= _DEATHS_TO_SPLIT:
                half = len(work.runs) // 2
            self.backlog.put_back(work.part(slice(half, None)))
            self.backlog.put_back(work.part(slice(half)))
            return
        outcome = Outcome(self.buffer.grid.sweep.variables.blank((1,)))
        outcome.add(failure("the run keeps killing its worker, or outlasts the jobs' walltime"))
        self._accept(work, outcome)

    def _accept(self, work: Work, outcome: Outcome) -> None:
        finished = work.part(slice(outcome.count))
        self.backlog.put_back(work.part(slice(outcome.count, None)))
        self.backlog.accept(finished, outcome.records)
        failed = outcome.records["status"] == Status.FAILED
        self.progress.advance(outcome.count, int(failed.sum()), outcome.seconds)
        self.busy_seconds += outcome.seconds
        if not failed.all():
            self._any_worked = True
        if not self._any_worked:
            self._note_failures(finished.runs, outcome)
            self._stop_if_broken()

    def _note_failures(self, runs: Array, outcome: Outcome) -> None:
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
        trials = min(_TRIALS_OF_MANY_RUNS if has_many else _EARLY_TRIALS, sweep.trials)
        is_early = finished < _EARLY_RUNS or len(self._trials_tried) < trials
        if len(self._early_failures) > 1 or (is_early and self.backlog.most_left):
            return
        if has_many or self._algorithms_tried == sweep.choices["algorithm"].keys():
            (details,) = self._early_failures.values()
            raise StudyError(
                f"The first {finished} runs all failed in the same way, so the study was stopped.\n\n"
                f"{details.rstrip()}\n"
            )
