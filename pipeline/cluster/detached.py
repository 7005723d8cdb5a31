"""What other commands need to know about a detached study: its files, and its driver jobs in the queue.

With `cluster.detach=true`, the driver (the process that feeds the workers and writes the store) runs as a series of
queued jobs. `driver_chain` submits and runs them. `output` is always the study's folder.
"""

from pathlib import Path

from drapsweep.pipeline.cluster.batch_systems import SYSTEMS
from drapsweep.pipeline.cluster.job_registry import JobRecord, JobRegistry, JobRole, find_active_jobs
from drapsweep.pipeline.paths import shell_path
from drapsweep.pipeline.store.folder import LOGS
from drapsweep.solver.errors import InputError


def submitted_study_file(output: Path) -> Path:
    """Return the path of the file that holds the submitted study. A driver job does nothing if that file is gone."""
    return output / ".order"


def driver_log(output: Path) -> Path:
    return output / LOGS / "driver.log"


def _is_running_in(jobs: list[JobRecord]) -> bool:
    """Return whether this process runs inside one of these jobs."""
    return any(SYSTEMS[job.scheduler].current_job_id() == job.id for job in jobs)


def is_successor_driver(output: Path) -> bool:
    """Return whether this process is one of the study's driver jobs, other than the first on record."""
    return _is_running_in(JobRegistry(output).list_jobs(JobRole.DRIVER)[1:])


def check_not_detached(output: Path) -> None:
    """Raise InputError if the study has a driver job in the queue, unless this process is one of its driver jobs.

    The folder's lock is not enough, because nobody holds it between one driver job and the next.
    """
    drivers = JobRegistry(output).list_jobs(JobRole.DRIVER)
    if not submitted_study_file(output).exists() or _is_running_in(drivers):
        return
    # A job does not count if its batch system does not answer, which gives the state None.
    if known := [entry for entry, state in find_active_jobs(drivers).items() if state]:
        folder = shell_path(output)
        raise InputError(
            f"output={output} is locked: another drapsweep command has that study in the queue, as job {known[0].id}. "
            f"Watch it with `drapsweep status {folder}`, end it with `drapsweep stop {folder}`, or choose another "
            "output=."
        )


def cancel_leftover_jobs(output: Path) -> None:
    """Cancel the jobs that an earlier driver has left behind. Call this after locking the folder.

    Worker jobs are always cancelled, since their scheduler died with their driver. Unless this process is itself a
    driver job, the driver jobs are cancelled too, and the submitted study is deleted.
    """
    registry = JobRegistry(output)
    if _is_running_in(registry.list_jobs(JobRole.DRIVER)):
        registry.cancel(registry.list_jobs(JobRole.WORKERS))
    else:
        submitted_study_file(output).unlink(missing_ok=True)
        registry.cancel(registry.list_jobs())
