"""The session, through which one command works on a study.

A session locks the study's folder, opens its store, and starts workers once there is work for them. Start reading at
`open_session`, and then `Session.compute`. A run is one trial of one cell. A cell is one method (an algorithm with its
parameters) under one condition (the optics and the noise). Sets of runs are boolean masks of cells × trials.
"""

import contextlib
import dataclasses
import errno
import functools
import logging
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING

import numpy as np

from drapsweep.pipeline.cluster.detached import cancel_leftover_jobs, check_not_detached
from drapsweep.pipeline.config.checks.undersampling import undersampling_warnings
from drapsweep.pipeline.config.clusters import Queue
from drapsweep.pipeline.config.study import Study
from drapsweep.pipeline.errors import StudyError
from drapsweep.pipeline.execution import remote_function
from drapsweep.pipeline.execution.adaptive_backlog import AdaptiveBacklog, TrialAllocator
from drapsweep.pipeline.execution.backlog import Backlog, build_batch
from drapsweep.pipeline.execution.filling import find_runs_to_fill, finish_filling
from drapsweep.pipeline.execution.progress import RunCounter, open_progress
from drapsweep.pipeline.execution.resume import ResumptionPlan, plan_resumption
from drapsweep.pipeline.execution.signals import defer_interrupts
from drapsweep.pipeline.execution.store_setup import open_store, rebuild_store
from drapsweep.pipeline.execution.stored_code import StoredCode
from drapsweep.pipeline.execution.write_buffer import WriteBuffer
from drapsweep.pipeline.messages import format_list
from drapsweep.pipeline.paths import shell_path
from drapsweep.pipeline.store import heartbeat
from drapsweep.pipeline.store.advice import format_command
from drapsweep.pipeline.store.blocks import runs_among
from drapsweep.pipeline.store.files import is_disk_full
from drapsweep.pipeline.store.lock import LockLostError, lock_folder
from drapsweep.pipeline.store.results import Results
from drapsweep.pipeline.study.settings import StoppingOptions, StopReason
from drapsweep.pipeline.study.sweep import Sweep
from drapsweep.pipeline.study.variables import SOLVED_MARKER, Status
from drapsweep.solver.arrays import Array, Mask

if TYPE_CHECKING:
    from distributed import Client

    from drapsweep.pipeline.cluster.pools import WorkerPool

log = logging.getLogger(__name__)

_HEARTBEAT_SECONDS = 1.0  # the time between updates of the file that `drapsweep status` reads


class DriverNeeded(Exception):
    """The signal that there are runs to solve, but that `cluster.detach` leaves them to a driver in a queued job.

    The store is ready. The caller catches this exception and submits that job.
    """


class Session:
    """One command's work on a store. Create it with `open_session`.

    `wanted` marks the runs of the store that the command asked for. `runs_to_fill` marks the finished runs, asked for
    or not, that must be solved again because they are missing a variable that every run must have.
    """

    def __init__(self, study: Study, client: "Client | None", stack: contextlib.ExitStack) -> None:
        """Check the study, lock its folder and open its store. Closing `stack` releases the folder and the workers."""
        self.study = study
        self._client = client
        self._pool: WorkerPool | None = None
        self._pool_stack = contextlib.ExitStack()
        self._is_cluster_checked = False
        self._next_heartbeat = 0.0
        self._progress: RunCounter | None = None
        self._stack = stack
        # Everything that can be refused is refused before the folder is touched.
        is_new = plan_resumption(study).old is None
        if is_new:
            self._check_cluster()
        check_not_detached(study.output)
        self.undersampling_warnings = undersampling_warnings(study.sweep, study.attachments)
        for warning in self.undersampling_warnings:
            log.warning(warning)
        stack.enter_context(lock_folder(study.output))
        stack.callback(heartbeat.remove_heartbeat, study.output)
        heartbeat.write_heartbeat(study.output, heartbeat.PREPARING)
        stack.callback(self._close_pool)
        heartbeat.stop_request_path(study.output).unlink(missing_ok=True)
        cancel_leftover_jobs(study.output)
        if is_new and not self._detaches:
            self._connect()  # the workers start while the store is being created
        plan = plan_resumption(study)  # planned again, now that the lock keeps other commands from writing
        self._use_store(open_store(study, plan), plan)
        self.runs_to_fill = find_runs_to_fill(study.output, self.results, self.buffer, plan, self._code)

    def _use_store(self, results: Results, plan: ResumptionPlan) -> None:
        """Make this store the session's own: find the wanted runs, load the store's metrics and make a write buffer."""
        self.results = results
        self.requested: Sweep = plan.requested
        self.wanted = runs_among(results.sweep, plan.requested)
        if self.study.options.fill_only:
            self.wanted &= plan.replaced_runs(results.sweep)
        self._code = StoredCode(self.study, results)
        metrics = [name for name in plan.needed_everywhere if name in results.sweep.metrics]
        not_found = [name for name in metrics if not self._code.load_metric(name)]
        self.buffer = WriteBuffer(results, [name for name in plan.to_fill if name not in not_found])
        if results.sweep.solves and not self.study.sweep.solves:  # a bound_only command cannot retry a failed solve
            self.wanted &= self.buffer.status != Status.FAILED
        self.results.save_study_file()

    def widen(self, sweep: Sweep) -> None:
        """Make this sweep the command's request from now on, and rebuild the store if it has no room for the sweep."""
        options = dataclasses.replace(self.study.options, recompute=None)  # the old results have already been discarded
        to_fill = self.results.sweep, self.runs_to_fill  # widening renumbers the cells, so the mask is translated below
        self.study = dataclasses.replace(self.study, sweep=sweep, options=options)
        plan = plan_resumption(self.study)
        results = self.results
        if not plan.fits(results):
            results = rebuild_store(self.study.output, plan, results.provenance)
        self._use_store(results, plan)
        self.runs_to_fill = runs_among(results.sweep, *to_fill)
        self._code.load_cells(np.asarray(self.runs_to_fill.any(axis=1)))

    @property
    def _detaches(self) -> bool:
        """Whether the runs are left to a driver job in the batch queue, and not driven by this process."""
        cluster = self.study.cluster
        return self._client is None and isinstance(cluster, Queue) and cluster.detach

    @property
    def _max_workers(self) -> int:
        """The most workers that the study could use, which is one for each run of its grid."""
        sweep = self.study.sweep
        return sweep.size() * sweep.trials

    def _check_cluster(self) -> None:
        from drapsweep.pipeline.cluster.checks import check_cluster  # a finished study need not import Dask

        if self._client is None and not self._is_cluster_checked:
            check_cluster(self.study.cluster, self._max_workers)
            self._is_cluster_checked = True

    def _connect(self) -> "WorkerPool":
        """Return the pool of workers, which is started on the first call."""
        from drapsweep.pipeline.cluster.pools import open_pool

        if self._pool is None:
            pool = open_pool(self.study.cluster, self._client, self.study.output, self._max_workers)
            with defer_interrupts():
                self._pool = self._pool_stack.enter_context(pool)
        return self._pool

    def _close_pool(self) -> None:
        with defer_interrupts():
            self._pool_stack.close()

    def _send_heartbeat(self, pace: heartbeat.Pace) -> None:
        """Publish the progress for `drapsweep status`, and raise KeyboardInterrupt if `drapsweep stop` was called."""
        if time.monotonic() >= self._next_heartbeat:
            self._next_heartbeat = time.monotonic() + _HEARTBEAT_SECONDS
            heartbeat.write_heartbeat(self.study.output, pace)
            if heartbeat.stop_request_path(self.study.output).exists():
                raise KeyboardInterrupt

    def _record_cpu(self, cpu: str) -> None:
        """Record a kind of CPU that has solved runs. It is saved at once, because the driver may be killed."""
        if cpu not in self.results.invocation.cpus:
            self.results.invocation.cpus.append(cpu)
            self.results.save_provenance()

    def count(self, status: Status, among: Mask) -> int:
        return int(((self.buffer.status == status) & among).sum())

    def compute(self, wanted: Mask, solve: str = remote_function.SOLVE, *, later_runs: int | None = None) -> None:
        """Solve the wanted runs that are not done or are missing a requested variable, and also the `runs_to_fill`.

        `solve` is the "module:function" that solves a batch on a worker. To make several calls share one progress
        display, give `later_runs`, which is the most runs that the further calls will ask for.
        """
        rule = self.results.provenance.stop
        if rule:  # runs that an earlier stopping rule has skipped become pending again
            self.buffer.mark_skipped(wanted, np.zeros_like(wanted))
        due = wanted | self.runs_to_fill
        self._solve_backlog(Backlog(self.buffer, due), solve, later_runs)
        if rule:  # once all of a cell's trials have been asked for, no stopping rule decides their number
            self._save_stop_reasons(rule, np.asarray(wanted.all(axis=1)), StopReason.FIXED)
        self.results.invocation.failed += self.count(Status.FAILED, due)
        self.results.save_provenance()

    def compute_adaptively(self, allocator: TrialAllocator) -> None:
        """Solve the wanted runs as far as a stopping rule asks for them, and mark the later ones as skipped."""
        due = self.wanted | self.runs_to_fill
        backlog = AdaptiveBacklog(self.buffer, due, allocator, self.results.values(allocator.metric))
        self._save_stopping_decisions(allocator)
        try:
            self._solve_backlog(backlog, remote_function.SOLVE)
        finally:
            self.results.invocation.failed += self.count(Status.FAILED, due)
            self._save_stopping_decisions(allocator)

    def _save_stop_reasons(self, rule: StoppingOptions | None, cells: Mask, reasons: Array | StopReason) -> None:
        """Save the stopping rule, and the reason why each of these cells has its number of trials.

        The other cells keep their reasons. If the rule has changed, those reasons become EARLIER_RULE, except FIXED.
        """
        provenance = self.results.provenance
        others = provenance.reasons(self.results.grid.layout)
        if rule != provenance.stop:
            others = np.where(others == StopReason.FIXED, StopReason.FIXED, StopReason.EARLIER_RULE)
        provenance.set_reasons(rule, np.where(cells, reasons, others), self.results.grid.layout)
        self.results.save_provenance()
        self.results.save_study_file()

    def _save_stopping_decisions(self, allocator: TrialAllocator) -> None:
        """Save why each cell has stopped, and mark the trials that a stopped cell does not need as skipped."""
        reasons = allocator.reasons
        self._save_stop_reasons(self.study.options.stop, reasons != StopReason.FIXED, reasons)
        past = np.arange(self.wanted.shape[1]) >= allocator.needed[:, None]
        self.buffer.mark_skipped(self.wanted, past & (reasons != StopReason.OPEN)[:, None])

    def _record_missing_variables(self) -> None:
        """Record in the provenance which of the store's variables this command cannot compute for its new runs."""
        stored = self.results.sweep
        absent = [name for name in stored.metrics if name not in self._code.study.sweep.metrics]
        if stored.solves and not self.study.sweep.solves:
            absent = [SOLVED_MARKER, *stored.metrics]
        elif absent:
            log.warning(
                f"This command lacks the store's metric {format_list(absent)}, so the new runs will not have those "
                "values."
            )
        provenance = self.results.provenance
        provenance.incomplete = list(dict.fromkeys([*provenance.incomplete, *absent]))
        if absent:
            self.results.save_provenance()

    def _solve_backlog(self, backlog: Backlog, solve: str, later_runs: int | None = None) -> None:
        """Solve the runs of a backlog, if it has any, and then finish the filling of missing variables."""
        if backlog.outstanding:
            if not self.results.invocation.runs and (self.wanted & (self.buffer.status != Status.DONE)).any():
                self._record_missing_variables()
            self._run_driver(backlog, solve, later_runs)
        self.runs_to_fill = np.zeros_like(self.runs_to_fill)
        finish_filling(self.results, self.buffer)

    def _open_progress(self, backlog: Backlog, later_runs: int | None) -> AbstractContextManager[RunCounter]:
        """Return a context manager for a new progress display, or for the session's shared one if `later` is given."""
        if later_runs is None:
            return open_progress(backlog.is_open_ended)
        if self._progress is None:
            self._progress = self._stack.enter_context(open_progress(is_open_ended=True))
        self._progress.later_runs = later_runs
        return contextlib.nullcontext(self._progress)

    def _run_driver(self, backlog: Backlog, solve: str, later_runs: int | None) -> None:
        """Run the driver's loop on a backlog, and record the number of runs and the workers' time in the provenance."""
        from drapsweep.pipeline.execution.driver import Driver

        self._check_cluster()
        if self._detaches:
            raise DriverNeeded
        pool = self._connect()
        with defer_interrupts() as stop, self._open_progress(backlog, later_runs) as progress:
            make_batch = functools.partial(build_batch, self._code.study, self.results.grid)
            driver = Driver(
                pool, self.buffer, backlog, progress, make_batch, self._send_heartbeat, self._record_cpu, solve
            )
            before = progress.finished
            try:
                driver.run(stop)
            finally:
                self.results.invocation.runs += progress.finished - before
                self.results.invocation.worker_seconds += driver.busy_seconds
                self.results.save_provenance()


def _write_error(study: Study, error: OSError, command: str) -> StudyError:
    """Return the error to show when the study's files cannot be written, with the command that resumes the study."""
    path = error.filename or study.output
    what = f"{path} cannot be written"
    fix = "correct that"
    if is_disk_full(error) or error.errno == errno.EFBIG:
        what = f"The disk under {path} is full"
        fix = "free some space"
    return StudyError(
        f"{what} ({error.strerror or error}). What was saved is intact: {fix}, then run "
        f"{_describe_same_command(study, command)}"
    )


def _describe_same_command(study: Study, command: str) -> str:
    """Return the end of a sentence that gives the command to run again, and says if `recompute=` has been removed."""
    change = "" if command == study.command else " without recompute="
    return f"the same command{change}: {format_command(command, study.sweep)}"


@contextlib.contextmanager
def open_session(study: Study, client: "Client | None" = None) -> Iterator[Session]:
    """Yield a session on a study, and release its folder and its workers afterwards.

    If the session is interrupted, the message of the KeyboardInterrupt says how to resume. A lost lock or a file error
    becomes a StudyError.
    """
    command = study.command  # recompute= stays in the advice until the old results are gone from the store
    try:
        with contextlib.ExitStack() as stack:
            session = Session(study, client, stack)
            command = study.resume_command
            yield session
    except LockLostError:
        raise StudyError(
            f"{study.output} is no longer this driver's folder, so the driver has stopped writing. Either the folder "
            "was moved, or another drapsweep command took it over while this one was suspended or cut off. To see "
            f"which: drapsweep status {shell_path(study.output)}"
        ) from None
    except OSError as error:
        raise _write_error(study, error, command) from error
    except KeyboardInterrupt:
        raise KeyboardInterrupt(
            f"What was finished is saved in {study.output}. To resume, run {_describe_same_command(study, command)}"
        ) from None
