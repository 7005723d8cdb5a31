"""One command's hold on a study: the claim, the store and, once there is work, the workers."""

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

from drapsweep.pipeline.cluster.detached import check_not_detached, clear_leftovers
from drapsweep.pipeline.config.checks.undersampling import undersampled
from drapsweep.pipeline.config.clusters import Queue
from drapsweep.pipeline.config.study import Study
from drapsweep.pipeline.errors import StudyError
from drapsweep.pipeline.execution import remote
from drapsweep.pipeline.execution.backlog import Backlog, batch_of
from drapsweep.pipeline.execution.filling import find_runs_to_fill, finish_filling
from drapsweep.pipeline.execution.opening import open_store, rebuilt
from drapsweep.pipeline.execution.progress import Progress, open_progress
from drapsweep.pipeline.execution.resume import Resumption, resumption
from drapsweep.pipeline.execution.signals import stop_requests
from drapsweep.pipeline.execution.steering import SteeredBacklog, Steering
from drapsweep.pipeline.execution.stored_code import StoredCode
from drapsweep.pipeline.execution.write_buffer import WriteBuffer
from drapsweep.pipeline.messages import listed
from drapsweep.pipeline.paths import shell_path
from drapsweep.pipeline.store import heartbeat
from drapsweep.pipeline.store.advice import format_command
from drapsweep.pipeline.store.blocks import runs_among
from drapsweep.pipeline.store.claim import ClaimLostError, claimed
from drapsweep.pipeline.store.files import is_disk_full
from drapsweep.pipeline.store.results import Results
from drapsweep.pipeline.study.settings import Reason, Stopping
from drapsweep.pipeline.study.sweep import Sweep
from drapsweep.pipeline.study.variables import SOLVED, Status
from drapsweep.solver.arrays import Array, Mask

if TYPE_CHECKING:
    from distributed import Client

    from drapsweep.pipeline.cluster.pools import Pool

log = logging.getLogger(__name__)

_BEAT_SECONDS = 1.0


class DriverNeeded(Exception):
    """With `cluster.detach`, a session ends here: the store is ready, and there is work for a job to do."""


class Session:
    """One command's work on a store.

    `wanted` marks the runs of the store's grid that the command asked for. `runs_to_fill` marks the finished runs,
    asked for or not, that are still to be solved again for a variable that all must have.
    """

    def __init__(self, study: Study, client: "Client | None", stack: contextlib.ExitStack) -> None:
        self.study = study
        self._client = client
        self._pool: Pool | None = None
        self._pools = contextlib.ExitStack()
        self._is_checked = False
        self._next_beat = 0.0
        self._progress: Progress | None = None
        self._stack = stack
        # Everything that can be refused is refused before the folder is touched.
        is_new = resumption(study).old is None
        if is_new:
            self._check_cluster()
        check_not_detached(study.output)
        self.undersampled = undersampled(study.sweep, study.attachments)
        for warning in self.undersampled:
            log.warning(warning)
        stack.enter_context(claimed(study.output))
        stack.callback(heartbeat.stop_beating, study.output)
        heartbeat.beat(study.output, heartbeat.PREPARING)
        stack.callback(self._close_pool)
        heartbeat.stop_request(study.output).unlink(missing_ok=True)
        clear_leftovers(study.output)
        if is_new and not self._detaches:
            self._connect()  # the workers come up while the store is made
        found = resumption(study)  # again, now that nothing else can write
        self._take_up(open_store(study, found), found)
        self.runs_to_fill = find_runs_to_fill(study.output, self.results, self.buffer, found, self._code)

    def _take_up(self, results: Results, found: Resumption) -> None:
        self.results = results
        self.requested: Sweep = found.requested
        self.wanted = runs_among(results.sweep, found.requested)
        if self.study.options.fill_only:
            self.wanted &= found.replaced_runs(results.sweep)
        self._code = StoredCode(self.study, results)
        metrics = [name for name in found.everywhere if name in results.sweep.metrics]
        not_found = [name for name in metrics if not self._code.load_metric(name)]
        self.buffer = WriteBuffer(results, [name for name in found.to_fill if name not in not_found])
        if results.sweep.solves and not self.study.sweep.solves:  # then it cannot retry a solve that has failed
            self.wanted &= self.buffer.status != Status.FAILED
        self.results.save_study_file()

    def widen(self, sweep: Sweep) -> None:
        """Ask for this sweep from now on, and make room for it."""
        options = dataclasses.replace(self.study.options, recompute=None)  # which is done
        to_fill = self.results.sweep, self.runs_to_fill
        self.study = dataclasses.replace(self.study, sweep=sweep, options=options)
        found = resumption(self.study)
        results = self.results
        if found.merged != results.sweep:
            results = rebuilt(self.study.output, found, results.provenance)
        self._take_up(results, found)
        self.runs_to_fill = runs_among(results.sweep, *to_fill)
        self._code.load_cells(np.asarray(self.runs_to_fill.any(axis=1)))

    @property
    def _detaches(self) -> bool:
        cluster = self.study.cluster
        return self._client is None and isinstance(cluster, Queue) and cluster.detach

    @property
    def _most_workers(self) -> int:
        sweep = self.study.sweep
        return sweep.size() * sweep.trials

    def _check_cluster(self) -> None:
        from drapsweep.pipeline.cluster.checks import check_cluster  # Dask is not loaded for a finished study

        if self._client is None and not self._is_checked:
            check_cluster(self.study.cluster, self._most_workers)
            self._is_checked = True

    def _connect(self) -> "Pool":
        from drapsweep.pipeline.cluster.pools import open_pool

        if self._pool is None:
            pool = open_pool(self.study.cluster, self._client, self.study.output, self._most_workers)
            with stop_requests():
                self._pool = self._pools.enter_context(pool)
        return self._pool

    def _close_pool(self) -> None:
        with stop_requests():
            self._pools.close()

    def _beat(self, pace: heartbeat.Pace) -> None:
        if time.monotonic() >= self._next_beat:
            self._next_beat = time.monotonic() + _BEAT_SECONDS
            heartbeat.beat(self.study.output, pace)
            if heartbeat.stop_request(self.study.output).exists():
                raise KeyboardInterrupt

    def count(self, status: Status, among: Mask) -> int:
        return int(((self.buffer.status == status) & among).sum())

    def compute(self, wanted: Mask, solve: str = remote.SOLVE, *, later: int | None = None) -> None:
        """Solve the wanted runs that are not done or lack a requested variable, and also the `runs_to_fill`.

        `later` is the most runs that further calls will ask for, if these are all to share one display of progress.
        """
        rule = self.results.provenance.stop
        if rule:
            self.buffer.skip(wanted, np.zeros_like(wanted))
        due = wanted | self.runs_to_fill
        self._work_off(Backlog(self.buffer, due), solve, later)
        if rule:  # a cell that is done in full has its number of trials from the user again
            self._note_reasons(rule, np.asarray(wanted.all(axis=1)), Reason.FIXED)
        self.results.invocation.failed += self.count(Status.FAILED, due)
        self.results.save_provenance()

    def compute_steered(self, steering: Steering) -> None:
        """Do the command's runs as far as the steering asks for them. Those past it become skipped."""
        due = self.wanted | self.runs_to_fill
        backlog = SteeredBacklog(self.buffer, due, steering, self.results.values(steering.metric))
        self._note_stops(steering)
        try:
            self._work_off(backlog, remote.SOLVE)
        finally:
            self.results.invocation.failed += self.count(Status.FAILED, due)
            self._note_stops(steering)

    def _note_reasons(self, rule: Stopping | None, cells: Mask, reasons: Array | Reason) -> None:
        provenance = self.results.provenance
        others = provenance.reasons(self.results.grid.layout)
        if rule != provenance.stop:
            others = np.where(others == Reason.FIXED, Reason.FIXED, Reason.EARLIER_RULE)
        provenance.set_reasons(rule, np.where(cells, reasons, others), self.results.grid.layout)
        self.results.save_provenance()
        self.results.save_study_file()

    def _note_stops(self, steering: Steering) -> None:
        reasons = steering.reasons
        self._note_reasons(self.study.options.stop, reasons != Reason.FIXED, reasons)
        past = np.arange(self.wanted.shape[1]) >= steering.needed[:, None]
        self.buffer.skip(self.wanted, past & (reasons != Reason.OPEN)[:, None])

    def _note_what_new_runs_lack(self) -> None:
        """Record the store's variables that this command cannot give its new runs."""
        stored = self.results.sweep
        absent = [name for name in stored.metrics if name not in self._code.study.sweep.metrics]
        if stored.solves and not self.study.sweep.solves:
            absent = [SOLVED, *stored.metrics]
        elif absent:
            log.warning(f"This command lacks the store's metric {listed(absent)}, which stays blank in new runs.")
        provenance = self.results.provenance
        provenance.incomplete = list(dict.fromkeys([*provenance.incomplete, *absent]))
        if absent:
            self.results.save_provenance()

    def _work_off(self, backlog: Backlog, solve: str, later: int | None = None) -> None:
        if backlog.outstanding:
            if not self.results.invocation.runs and (self.wanted & (self.buffer.status != Status.DONE)).any():
                self._note_what_new_runs_lack()
            self._drive(backlog, solve, later)
        self.runs_to_fill = np.zeros_like(self.runs_to_fill)
        finish_filling(self.results, self.buffer)

    def _progress_of(self, backlog: Backlog, later: int | None) -> AbstractContextManager[Progress]:
        if later is None:
            return open_progress(backlog.is_open_ended)
        if self._progress is None:
            self._progress = self._stack.enter_context(open_progress(is_open_ended=True))
        self._progress.later = later
        return contextlib.nullcontext(self._progress)

    def _drive(self, backlog: Backlog, solve: str, later: int | None) -> None:
        from drapsweep.pipeline.execution.driver import Driver

        self._check_cluster()
        if self._detaches:
            raise DriverNeeded
        pool = self._connect()
        with stop_requests() as stop, self._progress_of(backlog, later) as progress:
            make_batch = functools.partial(batch_of, self._code.study, self.results.grid)
            driver = Driver(pool, self.buffer, backlog, progress, make_batch, self._beat, solve)
            before = progress.finished
            try:
                driver.run(stop)
            finally:
                self.results.invocation.runs += progress.finished - before
                self.results.invocation.worker_seconds += driver.busy_seconds
                self.results.save_provenance()


def _unwritable(study: Study, error: OSError, command: str) -> StudyError:
    path = error.filename or study.output
    what = f"{path} cannot be written"
    fix = "mend that"
    if is_disk_full(error) or error.errno == errno.EFBIG:
        what = f"The disk under {path} is full"
        fix = "free some space"
    return StudyError(
        f"{what} ({error.strerror or error}). What was saved is intact: {fix}, then run {_same_command(study, command)}"
    )


def _same_command(study: Study, command: str) -> str:
    change = "" if command == study.command else " without recompute="
    return f"the same command{change}: {format_command(command, study.sweep)}"


@contextlib.contextmanager
def open_session(study: Study, client: "Client | None" = None) -> Iterator[Session]:
    """If it is interrupted, the KeyboardInterrupt says how to go on."""
    command = study.command  # recompute= stays in the advice until the old results are gone from the store
    try:
        with contextlib.ExitStack() as stack:
            session = Session(study, client, stack)
            command = study.resume_command
            yield session
    except ClaimLostError:
        raise StudyError(
            f"{study.output} is no longer this driver's, so it has stopped writing. Either the folder was moved, or "
            "another drapsweep took it over while this one was suspended or cut off. To see which: "
            f"drapsweep status {shell_path(study.output)}"
        ) from None
    except OSError as error:
        raise _unwritable(study, error, command) from error
    except KeyboardInterrupt:
        raise KeyboardInterrupt(
            f"What was finished is saved in {study.output}. To resume, run {_same_command(study, command)}"
        ) from None
