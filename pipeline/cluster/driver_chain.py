"""A detached study, whose driver runs as a chain of jobs in the batch queue.

The driver is the process that feeds the workers and writes the store. With `cluster.detach=true`, `detach` saves the
study to a file and submits the first driver job. Each driver job begins by queuing a successor, which waits until its
predecessor has ended in any way. So the study outlives a job's walltime, and survives a driver that is killed.
"""

import contextlib
import dataclasses
import hashlib
import logging
import os
import pickle
import shutil
import signal
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import numpy as np
import psutil

from drapsweep.pipeline.cluster.batch_systems import SYSTEMS, JobRefusedError, sbatch_variables
from drapsweep.pipeline.cluster.checks import listening_host
from drapsweep.pipeline.cluster.detached import driver_log, submitted_study_file
from drapsweep.pipeline.cluster.job_registry import JobRecord, JobRegistry, JobRole
from drapsweep.pipeline.cluster.job_scripts import (
    JobRequest,
    JobScript,
    build_script,
    refusal_error,
    submit,
    time_limit,
)
from drapsweep.pipeline.cluster.network import local_address_towards
from drapsweep.pipeline.config.clusters import Queue
from drapsweep.pipeline.config.study import Study
from drapsweep.pipeline.errors import StudyError
from drapsweep.pipeline.paths import shell_path
from drapsweep.pipeline.store.files import write_atomically
from drapsweep.pipeline.store.folder import find_store
from drapsweep.pipeline.store.integrity import IntegrityCheck
from drapsweep.pipeline.store.results import Results
from drapsweep.pipeline.study.variables import Status

log = logging.getLogger(__name__)

# A driver stops early, so that it can save and hand over before its walltime. The margin is the smaller of these two.
_LONGEST_MARGIN = 120  # seconds
_MARGIN_FRACTION = 0.25  # a fraction of the walltime
_STALLED_DRIVER_LIMIT = 3  # the chain ends after this many drivers in a row have made no progress

Result = TypeVar("Result")


@dataclass(frozen=True)
class SubmittedStudy:
    """A study as it was when it was submitted, which is pickled for the driver jobs.

    The study holds a copy of the user's code, and not only its name, so later edits do not reach any driver.
    """

    verb: str  # the command, which is "run", "tune" or "find"
    study: Study
    queue: Queue
    login_host: str  # the submitting machine's address on the network of cluster.interface or cluster.host
    batch_command_folder: Path  # the folder of the batch system's commands, such as sbatch
    sbatch_environment: dict[str, str]  # the environment variables that sbatch reads


@dataclass(frozen=True)
class Handoff:
    """The state that is passed to a driver job on its command line."""

    output: Path  # the study's folder
    # The SHA-256 of the submitted study's file. Loading a pickle runs code, and others may have access to the folder.
    digest: str
    progress: int = -1  # the value of `_measure_progress` when the previous driver began, or -1 if there was none
    # The number of drivers in a row that are known to have made no progress. The previous driver is not judged yet.
    stalled_drivers: int = 0

    @classmethod
    def from_arguments(cls, arguments: list[str]) -> "Handoff":
        output, digest, progress, stalled_drivers = arguments
        return cls(Path(output), digest, int(progress), int(stalled_drivers))

    @property
    def arguments(self) -> list[str]:
        return list(map(str, dataclasses.astuple(self)))


def driver_script(queue: Queue, handoff: Handoff, after: str | None = None) -> JobScript:
    """Return the script of a driver job, which waits for the job with the id `after` to end, if that is given."""
    request = JobRequest(queue, is_driver=True, after=after)
    return build_script(request, driver_log(handoff.output), "drapsweep.pipeline.cli.in_job", handoff.arguments)


def _submit_driver(queue: Queue, handoff: Handoff, after: str | None = None) -> JobRecord:
    record = JobRecord(queue.scheduler, JobRole.DRIVER, submit(queue, driver_script(queue, handoff, after)))
    JobRegistry(handoff.output).add(record)
    return record


def detach(verb: str, study: Study) -> str:
    """Submit the first driver job of a study whose store is ready, and return the message for the user."""
    queue = study.cluster
    assert isinstance(queue, Queue)
    output = study.output.absolute()
    # This command has already discarded the results that recompute= names. Drivers must not discard the new ones.
    options = dataclasses.replace(study.options, recompute=None)
    batch_command_folder = Path(shutil.which(SYSTEMS[queue.scheduler].submit_command) or "").parent
    submitted = dataclasses.replace(study, options=options)
    submission = SubmittedStudy(verb, submitted, queue, listening_host(queue), batch_command_folder, sbatch_variables())
    content = pickle.dumps(submission)
    write_atomically(submitted_study_file(output), content)
    driver_log(output).parent.mkdir(exist_ok=True)
    try:
        record = _submit_driver(queue, Handoff(output, hashlib.sha256(content).hexdigest()))
    except JobRefusedError as error:
        submitted_study_file(output).unlink()
        raise refusal_error(JobRequest(queue, is_driver=True), error) from None
    folder = shell_path(study.output)
    return (
        f"The driver is job {record.id}, and writes to {driver_log(study.output)}. You may log out.\n"
        f"To follow it: drapsweep status {folder}\nTo end it: drapsweep stop {folder}"
    )


def _load_submitted_study(handoff: Handoff) -> SubmittedStudy | None:
    """Load the submitted study, or return None if the study has been finished, stopped or submitted anew."""
    try:
        content = submitted_study_file(handoff.output).read_bytes()
    except FileNotFoundError:
        return None
    if hashlib.sha256(content).hexdigest() != handoff.digest:
        return None
    try:
        submission: SubmittedStudy = pickle.loads(content)
    except (ImportError, AttributeError):  # the pickle names classes of the version that wrote it
        raise StudyError(
            f"The study in {handoff.output} was submitted with another version of drapsweep, so this driver cannot "
            "continue it. Its results so far are saved. To resume it, run the command that submitted it again."
        ) from None
    return submission


def _measure_progress(output: Path) -> int:
    """Return a number that grows as the study makes progress. Retrying failed runs in vain does not change it."""
    results = Results(find_store(output))
    status = IntegrityCheck(results).status
    # A run counts once when it is no longer pending, and again when it is done and no variable of it is missing.
    missing = results.runs_missing(results.provenance.incomplete, status == Status.DONE)
    return int(np.count_nonzero(status) + np.count_nonzero((status == Status.DONE) & ~missing))


def _next_handoff(handoff: Handoff) -> Handoff:
    """Return the handoff for the next driver. Raise StudyError if too many drivers in a row have made no progress."""
    progress = _measure_progress(handoff.output)
    stalled_drivers = handoff.stalled_drivers + 1 if progress == handoff.progress else 0
    if stalled_drivers >= _STALLED_DRIVER_LIMIT:
        raise StudyError(
            f"{stalled_drivers} drivers in a row ended without a new result, so no further driver is submitted. If the "
            "workers' jobs were still waiting in the queue, raise cluster.driver_walltime. If the drivers were killed, "
            "raise cluster.driver_memory. Then submit the study again."
        )
    return dataclasses.replace(handoff, progress=progress, stalled_drivers=stalled_drivers)


@contextlib.contextmanager
def _interrupt_before_walltime(walltime: int) -> Iterator[None]:
    """Send this process SIGTERM shortly before the job has run for `walltime` seconds, unless the block has ended."""
    began = psutil.Process().create_time()  # the job's start, since its shell became this process through exec
    margin = min(_LONGEST_MARGIN, _MARGIN_FRACTION * walltime)
    timer = threading.Timer(began + walltime - margin - time.time(), os.kill, [os.getpid(), signal.SIGTERM])
    timer.daemon = True
    if walltime:  # 0 means that the job has no time limit
        timer.start()
    try:
        yield
    finally:
        timer.cancel()


def _set_up_on_this_node(submission: SubmittedStudy, output: Path) -> Study:
    """Restore the environment for submitting jobs, and return the study with its cluster set up for this node."""
    os.environ["PATH"] = os.pathsep.join([os.environ.get("PATH", os.defpath), str(submission.batch_command_folder)])
    for name in sbatch_variables():  # a prologue or --export may have changed them since the study was submitted
        del os.environ[name]
    os.environ.update(submission.sbatch_environment)
    queue = dataclasses.replace(submission.queue, detach=False, host=local_address_towards(submission.login_host))
    return dataclasses.replace(submission.study, cluster=queue, output=output)


class DriverJob:
    """One driver in the chain, as seen from inside its job."""

    def __init__(self, submission: SubmittedStudy, handoff: Handoff) -> None:
        self.verb = submission.verb
        self._submission = submission
        self._handoff = handoff
        self._registry = JobRegistry(handoff.output)
        scheduler = submission.queue.scheduler
        job_id = SYSTEMS[scheduler].current_job_id() or "0"  # there is no id if the script is run outside the queue
        self._record = JobRecord(scheduler, JobRole.DRIVER, job_id)
        self._successor: JobRecord | None = None

    @classmethod
    def take_over(cls, handoff: Handoff) -> "DriverJob | None":
        """Return this process's driver job, or None if the study has been finished, stopped or submitted anew."""
        submission = _load_submitted_study(handoff)
        return cls(submission, handoff) if submission else None

    def run(self, work: Callable[[Study], Result]) -> Result | None:
        """Queue a successor, and return the result of `work(study)`, or None if the work was interrupted.

        After an interruption the successor takes over. If the work finishes or raises an error, the chain ends.
        """
        log.info(f"{time.strftime('%Y-%m-%d %H:%M:%S')}: job {self._record.id} drives the study.")
        self._registry.add(self._record)  # the process that submitted this job may have died before recording it
        try:
            study = _set_up_on_this_node(self._submission, self._handoff.output)
            self._handoff = _next_handoff(self._handoff)  # from here on, this is the successor's handoff
            self._queue_successor()
            with _interrupt_before_walltime(time_limit(JobRequest(self._submission.queue, is_driver=True))):
                result = work(study)
        except KeyboardInterrupt:  # the command's signal handler raises this for SIGTERM too
            self._hand_over()
            return None
        except Exception:
            self._end_chain()
            raise
        submitted_study_file(self._handoff.output).unlink(missing_ok=True)
        self._end_chain()
        return result

    def _queue_successor(self) -> None:
        """Submit the next driver job, unless that has been done. A refusal gives only a warning."""
        try:
            self._successor = self._successor or _submit_driver(self._submission.queue, self._handoff, self._record.id)
        except JobRefusedError as error:
            log.warning(f"The queue refused this driver's successor ({error}).")

    def _hand_over(self) -> None:
        """Make sure that a successor is queued after an interruption, unless the study has been stopped."""
        if _load_submitted_study(self._handoff) is None:
            log.info("Stopped. What was finished is saved.")
            return
        # If the queue limits a user's jobs, it may have refused the successor. The workers' jobs have ended by now.
        self._queue_successor()
        if self._successor is None:
            raise StudyError(
                "What was finished is saved, but the queue has refused the next driver job: submit the study again."
            )
        log.info(f"What was finished is saved. Job {self._successor.id} goes on from here.")

    def _end_chain(self) -> None:
        """Cancel the study's other driver jobs, so that none follows this one."""
        self._registry.remove(self._record)
        self._registry.cancel(self._registry.list_jobs(JobRole.DRIVER))
