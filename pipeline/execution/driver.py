"""The driver's loop: keep a bounded window of Dask tasks in flight, and save what comes back."""

import contextlib
import dataclasses
import pickle
import queue
import threading
import time
import uuid
from collections.abc import Callable
from concurrent.futures import CancelledError

from distributed import Future, KilledWorker

from drapsweep.pipeline.execution import remote
from drapsweep.pipeline.execution.backlog import Backlog, Work
from drapsweep.pipeline.execution.errors import StudyError
from drapsweep.pipeline.execution.ledger import Ledger
from drapsweep.pipeline.execution.pools import Pool
from drapsweep.pipeline.execution.progress import Progress
from drapsweep.pipeline.store.heartbeat import Pace
from drapsweep.pipeline.variables import Status
from drapsweep.pipeline.versions import version
from drapsweep.pipeline.worker.batch import Batch, Outcome, failure
from drapsweep.solver.arrays import Array
from drapsweep.solver.errors import InputError

_SAVE_SECONDS = 2.0
_TASKS_PER_WORKER = 2  # one to run and one at hand
_DEATHS_TO_FAIL = 10  # of whole workers, which a run is seldom to blame for: see worker/guard.py
_EARLY_RUNS = 12


@dataclasses.dataclass
class Driver:
    pool: Pool
    ledger: Ledger
    backlog: Backlog
    progress: Progress
    make_batch: Callable[[Array], Batch]
    report: Callable[[Pace], None]
    solve: str = remote.SOLVE
    busy_seconds: float = 0.0  # that the workers spent on batches

    def __post_init__(self) -> None:
        self._flying: dict[Future[bytes | str], Work] = {}
        self._landed: queue.SimpleQueue[Future[bytes | str]] = queue.SimpleQueue()
        self._function = remote.task_function()
        # Runs that fail beside others that worked are no sign of a broken study.
        self._early_failures: dict[str, str] | None = None if (self.ledger.status == Status.DONE).any() else {}
        self._methods_seen: set[int] = set()

    def run(self, stop: threading.Event) -> None:
        try:
            self._loop(stop)
        finally:
            self.ledger.save()
            with contextlib.suppress(OSError, CancelledError):
                for future in self._flying:
                    future.release()

    def _loop(self, stop: threading.Event) -> None:
        workers = waiting = 0
        next_look = next_save = 0.0
        while (self.backlog.unsent or self._flying) and not stop.is_set():
            if time.monotonic() >= next_look:
                workers, waiting = self.pool.tend()
                self.report(self.progress.show(workers, waiting))
                next_look = time.monotonic() + (0.5 if workers else 0.1)
            slots = _TASKS_PER_WORKER * max(workers, 1)
            while self.backlog.unsent and len(self._flying) < slots:
                self._submit(self.backlog.take(slots))
            self._collect()
            if self.progress.finished and time.monotonic() >= next_save:
                next_save = time.monotonic() + _SAVE_SECONDS
                self.ledger.save()
        self.progress.show(workers, 0)

    def _submit(self, work: Work) -> None:
        batch = pickle.dumps(self.make_batch(work.runs), protocol=5)
        function = remote.SOLVE_GUARDED if work.deaths else self.solve
        future = self.pool.client.submit(
            self._function, version(), function, batch, key=f"drapsweep-{uuid.uuid4().hex}"
        )
        self._flying[future] = work
        future.add_done_callback(self._landed.put)

    def _collect(self) -> None:
        try:
            futures = [self._landed.get(timeout=0.1)]
        except queue.Empty:
            return
        while not self._landed.empty():
            futures.append(self._landed.get())
        for future in futures:
            work = self._flying.pop(future)
            try:
                # A result that died with its worker is being computed again; it is quicker to ask anew.
                answer = future.result(timeout=2)
            except KilledWorker:
                self._after_death(dataclasses.replace(work, deaths=work.deaths + 1))
            except (TimeoutError, CancelledError):
                self.backlog.put_back(work)
            except Exception as error:
                raise StudyError(
                    f"Dask could not run a batch ({type(error).__name__}: {error}). "
                    "Check that the workers have the same Python, Dask and drapsweep."
                ) from error
            else:
                if isinstance(answer, str):
                    raise InputError(
                        f"{answer}. Install drapsweep {version()} for every worker, or set cluster.python or "
                        "cluster.prologue."
                    )
                outcome = pickle.loads(answer)
                if not work.deaths:
                    self.backlog.timed(outcome.seconds / outcome.count)
                self._accept(dataclasses.replace(work, deaths=min(work.deaths, 1)), outcome)
            future.release()

    def _after_death(self, work: Work) -> None:
        if work.deaths < _DEATHS_TO_FAIL or len(work.runs) > 1:
            half = len(work.runs) // 2 if work.deaths > 2 else 0
            self.backlog.put_back(work.part(slice(half, None)))
            self.backlog.put_back(work.part(slice(half)))
            return
        outcome = Outcome(self.ledger.grid.sweep.layout.blank((1,)))
        outcome.add(failure("the run keeps killing its worker, or outlasts the jobs' walltime"))
        self._accept(work, outcome)

    def _accept(self, work: Work, outcome: Outcome) -> None:
        runs = work.runs[: outcome.count]
        self.backlog.put_back(work.part(slice(outcome.count, None)))
        self.ledger.record(work.block, runs, outcome.records)
        failed = outcome.records["status"] == Status.FAILED
        self.progress.advance(outcome.count, int(failed.sum()), outcome.seconds)
        self.busy_seconds += outcome.seconds
        if self._early_failures is not None and failed.all():
            self._early_failures |= {
                reason: outcome.tracebacks.get(reason, reason) for reason in outcome.records["failure"]
            }
            self._methods_seen.update(runs[:, 0].tolist())
            self._stop_if_broken(self._early_failures)
        else:
            self._early_failures = None

    def _stop_if_broken(self, failures: dict[str, str]) -> None:
        """Once every algorithm has been tried, and has always failed in the same way."""
        methods = self.ledger.grid.sweep.methods
        tried = {methods[index].settings["algorithm"]["name"] for index in self._methods_seen}
        enough = self.progress.finished >= min(_EARLY_RUNS, self.backlog.total)
        if (
            len(failures) == 1
            and enough
            and (
                len(tried) == len(self.ledger.grid.sweep.choices["algorithm"])
                or self.progress.finished > 20 * _EARLY_RUNS
            )
        ):
            (details,) = failures.values()
            raise StudyError(
                f"The first {self.progress.finished} runs all failed in the same way, so the study was "
                f"stopped.\n\n{details.rstrip()}\n"
            )
