"""The `stop` command, which stops a running study from another process.

The study's driver is the process that feeds the workers and writes the store. A file in the study's folder asks the
driver to stop. A detached study's driver runs as a job in a cluster's queue.
"""

import time
from dataclasses import replace
from pathlib import Path

from drapsweep.pipeline.api.arguments import parse_only_folder
from drapsweep.pipeline.api.status import StudyStatus, study_status
from drapsweep.pipeline.cluster.detached import submitted_study_file
from drapsweep.pipeline.cluster.job_registry import JobRegistry, find_active_jobs
from drapsweep.pipeline.config.parse.python_arguments import Overrides
from drapsweep.pipeline.errors import StudyError
from drapsweep.pipeline.messages import format_count, format_list
from drapsweep.pipeline.store.files import remove, retry_if_denied
from drapsweep.pipeline.store.folder import find_store
from drapsweep.pipeline.store.heartbeat import stop_request_path
from drapsweep.pipeline.store.lock import is_in_use
from drapsweep.solver.errors import InputError

_DRIVER_TIMEOUT_SECONDS = 60  # how long a driver is given to save its results and exit
_CANCEL_ATTEMPTS = 5  # how many times the jobs are cancelled before giving up
_PAUSE_SECONDS = 1  # the wait after each cancellation


def _stop_driver(output: Path) -> bool:
    """Ask the driver to stop and wait for it, up to a time limit. Return whether a driver was running."""
    deadline = time.monotonic() + _DRIVER_TIMEOUT_SECONDS
    was_running = False
    try:
        while is_in_use(output) and time.monotonic() < deadline:  # `is_in_use` itself waits, so this loop does not spin
            was_running = True
            retry_if_denied(stop_request_path(output).touch)
    finally:
        remove(stop_request_path(output))
    return was_running


def _cancel_jobs(registry: JobRegistry) -> None:
    """Cancel the study's jobs, and raise StudyError if the queue does not confirm that they have ended.

    It tries several times, because a driver may submit a new job while it is being cancelled.
    """
    for _ in range(_CANCEL_ATTEMPTS):
        if not registry.list_jobs():
            return
        registry.cancel(registry.list_jobs())
        time.sleep(_PAUSE_SECONDS)
    if remaining := [entry.id for entry in registry.list_jobs()]:
        raise StudyError(
            f"The queue does not confirm that job {format_list(remaining)} has ended. "
            "Run this command again on the cluster's login node."
        )


def stop_study(study: Overrides) -> StudyStatus:
    """Make a study's driver save its results and exit, and cancel the study's jobs, as `drapsweep stop` does.

    It works from any machine that shares the study's folder, whether or not the study is detached.

    Args:
        study: the study's folder.

    Raises:
        StudyError: if the driver or a job may still be running.
    """
    store = find_store(parse_only_folder("stop", study))
    output = store.study
    if output is None:
        raise InputError(
            f"{store.path} is not in a study's folder, so it cannot be running. Give the folder of the running study."
        )
    registry = JobRegistry(output)
    jobs = len(find_active_jobs(registry.list_jobs()))
    remove(submitted_study_file(output))  # without this file, a driver job that starts later has no study to continue
    was_running = _stop_driver(output)
    _cancel_jobs(registry)
    if was_running and is_in_use(output):
        raise StudyError(
            f"The driver of {output} has not stopped in {_DRIVER_TIMEOUT_SECONDS} s. "
            "Run this command again, or kill the driver."
        )
    outcome = "Nothing was running."
    if jobs:
        outcome = f"Stopped the study, and cancelled {format_count(jobs, 'job')}."
    elif was_running:
        outcome = "Stopped."
    status = study_status(output)
    return replace(status, text=f"{outcome}\n{status}")
