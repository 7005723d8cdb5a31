"""A record of a study's queued jobs, kept in its folder, so that any later command can find and cancel them."""

import contextlib
import enum
import os
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

from drapsweep.pipeline.cluster.batch_systems import SYSTEMS, JobState
from drapsweep.pipeline.store.files import write_atomically


class JobRole(enum.StrEnum):
    """What a job runs: the driver of a detached study, or workers."""

    DRIVER = "driver"
    WORKERS = "workers"


class JobRecord(NamedTuple):
    """The identity of one job. Joined by dots, its fields are the name of the job's file in the registry."""

    scheduler: str  # the name of the batch system, such as "slurm"
    role: str  # a `JobRole`
    id: str  # the batch system's number for the job


class JobRegistry:
    """The jobs that are on record in a study's folder.

    Each job has a file of its own, so that no two commands write the same file.
    """

    def __init__(self, output: Path) -> None:
        self._folder = output / ".jobs"
        # Each file holds the study's path, so that a copy of the study's folder cannot cancel the original's jobs.
        self._owner = os.fsencode(output.resolve())

    def _path(self, entry: JobRecord) -> Path:
        return self._folder / ".".join(entry)

    def add(self, entry: JobRecord) -> None:
        write_atomically(self._path(entry), self._owner)

    def remove(self, entry: JobRecord) -> None:
        self._path(entry).unlink(missing_ok=True)

    def list_jobs(self, role: JobRole | None = None) -> list[JobRecord]:
        """Return the jobs on record, sorted by id. With a `role`, return only the jobs that have it."""
        jobs = []
        for path in self._folder.glob(f"*.{role or '*'}.*"):
            with contextlib.suppress(FileNotFoundError, TypeError):  # the file is gone, or is not named as a job
                entry = JobRecord(*path.name.split("."))
                if entry.scheduler in SYSTEMS and entry.id.isdigit() and path.read_bytes() == self._owner:
                    jobs.append(entry)
        return sorted(jobs, key=lambda entry: int(entry.id))

    def cancel(self, entries: Collection[JobRecord]) -> list[JobRecord]:
        """Cancel jobs, and return those that may still be in the queue. Only those stay on record."""
        listed = query_job_states(entries)
        for name, system in SYSTEMS.items():
            system.cancel([entry.id for entry in listed if entry.scheduler == name])
        left = find_active_jobs(list(listed))
        for entry in set(entries) - left.keys():
            self.remove(entry)
        return list(left)


def query_job_states(entries: Collection[JobRecord]) -> dict[JobRecord, JobState | None]:
    """Return the states of the jobs, without those jobs that their batch system no longer lists.

    A job's state is None if its batch system does not answer.
    """
    listings = {name: SYSTEMS[name].list_jobs() for name in {entry.scheduler for entry in entries}}
    states: dict[JobRecord, JobState | None] = {}
    for entry in entries:
        listing = listings[entry.scheduler]
        if listing is None:
            states[entry] = None
        elif entry.id in listing:
            states[entry] = listing[entry.id]
    return states


def find_active_jobs(entries: Collection[JobRecord]) -> dict[JobRecord, JobState | None]:
    """Return the result of `query_job_states` without the jobs that are over."""
    return {entry: state for entry, state in query_job_states(entries).items() if state is not JobState.OVER}
