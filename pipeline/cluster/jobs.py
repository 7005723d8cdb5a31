"""Dask workers that run as jobs of a batch queue, and are replaced when their jobs end.

Each job runs `in_job`, which starts one worker for each of the job's cores. A worker's name begins with the name of its
job, which is how the driver knows which jobs have connected.
"""

import itertools
import logging
import time
import uuid
from dataclasses import dataclass
from pathlib import Path

from drapsweep.pipeline.cluster.batch_systems import SYSTEMS, JobRefusedError, JobState
from drapsweep.pipeline.cluster.detached import is_successor_driver
from drapsweep.pipeline.cluster.job_registry import JobRecord, JobRegistry, JobRole
from drapsweep.pipeline.cluster.job_scripts import JobRequest, JobScript, build_script, refusal_error, submit
from drapsweep.pipeline.cluster.key_delivery import KeyDelivery, key_file, make_key_delivery
from drapsweep.pipeline.cluster.processes import worker_group
from drapsweep.pipeline.config.clusters import Queue
from drapsweep.pipeline.errors import StudyError
from drapsweep.pipeline.messages import format_count
from drapsweep.pipeline.paths import shell_path
from drapsweep.pipeline.store.folder import LOGS, format_log_tail

log = logging.getLogger(__name__)

_POLL_SECONDS = 15  # the time between listings of the queue, which is long because all of a cluster's users share it
# The time allowed for a new job to appear in a listing. It is also the time between listings while no job has a worker.
_GRACE_SECONDS = 5
_POLL_AFTER_LOSS_SECONDS = 1  # the time until the next listing, once a job has lost its workers
# A job that has lost its workers for this long counts as ended. A queue can take minutes to notice a dead node.
_RECONNECT_SECONDS = 30
_RETRY_SECONDS = 60  # the wait after the queue has refused a job
# The study gives up once this many jobs in a row have ended without ever connecting a worker. If the study keeps more
# jobs than this, their number is the limit. It never gives up while some job has a worker.
_STARTUP_FAILURE_LIMIT = 3
_MAX_SUBMITTED_AT_ONCE = 20  # jobs


def _worker_script(queue: Queue, address: str, name: str, delivery: KeyDelivery, output: Path) -> JobScript:
    """Return the script of one worker job, whose workers connect to the Dask scheduler at `address`."""
    arguments = [address, "--name", name, "--workers", str(queue.cores), *delivery.arguments]
    log_file = output / LOGS / f"{name}.log"
    return build_script(
        JobRequest(queue), log_file, "drapsweep.pipeline.cluster.in_job", arguments, delivery.shell_suffix
    )


def preview_worker_script(queue: Queue, output: Path) -> str:
    """Return a worker job's script for `drapsweep plan`, with placeholders for the address, the name and the key."""
    file = key_file(queue, output)
    delivery = make_key_delivery("(a key that is made when the study starts)", file)
    script = _worker_script(queue, "tls://SCHEDULER:PORT", "drapsweep-NAME", delivery, output).text
    if file is None:
        return script
    return (
        f"{script}# Other users may see this script, so the key is in a file that only you can read.\n"
        "# The nodes must share that file's folder. To choose another folder, set cluster.key_folder.\n"
    )


@dataclass
class _SubmittedJob:
    """A worker job that has been submitted. Its times are those of `time.monotonic`."""

    record: JobRecord
    submitted: float
    last_seen: float | None = None  # when it last had a connected worker, or None if it has never had one

    def has_ended(self, listed: dict[str, JobState] | None) -> bool:
        """Return whether this job, which has no connected worker, should be taken to have ended.

        `listed` holds the state of each of the user's jobs by id, or is None if the queue was not able to answer.
        """
        now = time.monotonic()
        if self.last_seen is not None and now > self.last_seen + _RECONNECT_SECONDS:
            return True
        is_too_new = self.last_seen is None and now <= self.submitted + _GRACE_SECONDS
        if listed is None or is_too_new:
            return False
        return listed.get(self.record.id, JobState.OVER) is JobState.OVER


class WorkerJobs:
    """A manager that keeps `count` worker jobs queued or running."""

    def __init__(self, queue: Queue, address: str, delivery: KeyDelivery, output: Path, count: int) -> None:
        self._queue = queue
        self._system = SYSTEMS[queue.scheduler]
        self._address = address
        self._delivery = delivery
        self._output = output
        self._registry = JobRegistry(output)
        self._count = count
        tag = uuid.uuid4().hex[:6]
        self._names = (f"drapsweep-{tag}-{number}" for number in itertools.count())
        self._jobs: dict[str, _SubmittedJob] = {}
        self._working: set[str] = set()  # the names of the jobs that have a connected worker
        self._next_poll = 0.0
        self._next_submit = 0.0
        self._startup_failures = 0
        # Once the queue has accepted a job of this study, a refusal is not the fault of the settings, and is retried.
        self._any_accepted = is_successor_driver(output)

    def maintain(self, connected: set[str]) -> int:
        """Replace the jobs that have ended, and return the number of jobs that have no connected worker.

        `connected` holds the names of the workers that are connected to the scheduler.
        """
        now = time.monotonic()
        working = set(map(worker_group, connected))
        if self._working - working:
            self._next_poll = min(self._next_poll, now + _POLL_AFTER_LOSS_SECONDS)
        self._working = working
        for name in working & self._jobs.keys():
            self._jobs[name].last_seen = now
            self._startup_failures = 0
        if self._jobs_without_workers() and now >= self._next_poll:
            self._next_poll = now + (_POLL_SECONDS if working else _GRACE_SECONDS)
            self._forget_ended()
        if now >= self._next_submit:
            self._submit(min(self._count - len(self._jobs), _MAX_SUBMITTED_AT_ONCE))
        return len(self._jobs_without_workers())

    def _jobs_without_workers(self) -> set[str]:
        return self._jobs.keys() - self._working

    def _forget_ended(self) -> None:
        """Cancel and forget the jobs that have ended. Raise StudyError if jobs keep ending before a worker connects."""
        listed = self._system.list_jobs()
        ended = {name: self._jobs[name] for name in self._jobs_without_workers() if self._jobs[name].has_ended(listed)}
        self._registry.cancel([job.record for job in ended.values()])
        for name, job in ended.items():
            del self._jobs[name]
            if job.last_seen is None:
                self._startup_failures += 1
            if self._startup_failures >= max(_STARTUP_FAILURE_LIMIT, self._count) and not self._working:
                raise StudyError(self._explain_startup_failures(name))

    def _explain_startup_failures(self, name: str) -> str:
        """Return the message for jobs that end before their workers connect, with the end of the named job's log."""
        text = (
            f"{self._startup_failures} jobs ended before their workers connected. Check that cluster.python has this "
            "version of drapsweep once cluster.prologue has run, and that the nodes can reach cluster.interface."
        )
        if file := key_file(self._queue, self._output):
            text += (
                f" The nodes must also share {file.parent}, which holds the study's key. To use another folder, set "
                "cluster.key_folder."
            )
        return f"{text} {format_log_tail(self._output / LOGS / f'{name}.log')}"

    def _submit(self, count: int) -> None:
        """Submit up to `count` jobs. Raise InputError if the queue refuses the study's first job."""
        for name in itertools.islice(self._names, count):
            (self._output / LOGS).mkdir(exist_ok=True)
            try:
                job_id = submit(
                    self._queue, _worker_script(self._queue, self._address, name, self._delivery, self._output)
                )
            except JobRefusedError as error:
                if not self._any_accepted:
                    raise refusal_error(JobRequest(self._queue), error) from None
                log.warning(f"The queue refused another job ({error}); trying again in a minute.")
                self._next_submit = time.monotonic() + _RETRY_SECONDS
                return
            self._jobs[name] = _SubmittedJob(
                JobRecord(self._queue.scheduler, JobRole.WORKERS, job_id), time.monotonic()
            )
            self._any_accepted = True
            self._registry.add(self._jobs[name].record)

    def cancel(self) -> None:
        """Cancel all the worker jobs, and warn if some may still be in the queue."""
        if left := self._registry.cancel([job.record for job in self._jobs.values()]):
            stop = f"drapsweep stop {shell_path(self._output)}"
            log.warning(f"{format_count(len(left), 'job')} may still be in the queue. To cancel again: {stop}")
        self._jobs.clear()
