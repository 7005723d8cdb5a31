"""Workers as jobs of a batch queue, replaced when they end."""

import getpass
import itertools
import logging
import re
import shlex
import time
import uuid
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from distributed import Client

from drapsweep.pipeline.config.clusters import Queue
from drapsweep.pipeline.execution.errors import StudyError
from drapsweep.pipeline.execution.queues import SCHEDULERS, make_job, output_of
from drapsweep.solver.errors import InputError

log = logging.getLogger(__name__)

_POLL_SECONDS = 15  # between listings of the queue, which all of a cluster's users share
_GRACE_SECONDS = 5  # for a new job to appear in a listing
_AFTER_A_LOSS_SECONDS = 1  # until the next listing, when a worker has gone
_RETRY_SECONDS = 60  # after the queue has refused a job
_LOG_LINES_SHOWN = 8
_STILLBORN_LIMIT = 3  # jobs in a row that end before their worker connects
_SUBMITTED_AT_ONCE = 20


@dataclass
class _Job:
    handle: Any
    submitted: float
    worked: bool = False

    def has_ended(self, listed: set[str] | None) -> bool:
        """Of a job whose worker is not connected."""
        if listed is None:
            return self.worked  # without a listing, only a worker that has gone shows that its job has
        too_new_to_be_listed = not self.worked and time.monotonic() <= self.submitted + _GRACE_SECONDS
        return not too_new_to_be_listed and self.handle.job_id not in listed


class Jobs:
    """Keeps `count` jobs queued or running."""

    def __init__(self, queue: Queue, client: Client, address: str, logs: Path, count: int) -> None:
        self._queue = queue
        self._client = client
        self._address = address
        self._logs = logs
        self._count = count
        tag = uuid.uuid4().hex[:6]
        self._names = (f"drapsweep-{tag}-{number}" for number in itertools.count())
        self._jobs: dict[str, _Job] = {}
        self._connected: set[str] = set()
        self._next_poll = 0.0
        self._next_submit = 0.0
        self._stillborn = 0
        self._any_accepted = False

    def tend(self, connected: set[str]) -> int:
        """Given the names of the workers that are up. Returns the number of jobs whose worker is not."""
        now = time.monotonic()
        if self._connected - connected:
            self._next_poll = min(self._next_poll, now + _AFTER_A_LOSS_SECONDS)
        self._connected = connected
        for name in connected & self._jobs.keys():
            self._jobs[name].worked = True
            self._stillborn = 0
        if self._without_a_worker() and now >= self._next_poll:
            self._next_poll = now + (_POLL_SECONDS if connected else _GRACE_SECONDS)
            self._forget_ended()
        if now >= self._next_submit:
            self._submit(min(self._count - len(self._jobs), _SUBMITTED_AT_ONCE))
        return len(self._without_a_worker())

    def _without_a_worker(self) -> set[str]:
        return self._jobs.keys() - self._connected

    def _listed(self) -> set[str] | None:
        """The ids of the user's unfinished jobs; None if the queue does not answer."""
        listing = output_of([*SCHEDULERS[self._queue.scheduler].listing.split(), getpass.getuser()])
        if listing is None:
            return None
        return set(re.findall(r"(?m)^\s*(\d+)", listing))

    def _forget_ended(self) -> None:
        listed = self._listed()
        for name in self._without_a_worker():
            job = self._jobs[name]
            if not job.has_ended(listed):
                continue
            del self._jobs[name]
            self._client.sync(job.handle.close)
            if not job.worked:
                self._stillborn += 1
            if self._stillborn >= max(_STILLBORN_LIMIT, self._count) and not self._connected:
                raise StudyError(self._why_stillborn(name))

    def _why_stillborn(self, name: str) -> str:
        path = self._logs / f"{name}.log"
        ending = ["(no log reached this machine)"]
        if path.exists():
            ending = path.read_text(errors="replace").splitlines()[-_LOG_LINES_SHOWN:]
        opening = (
            f"{self._stillborn} jobs ended before their workers connected. Check that cluster.python, after "
            f"cluster.prologue, has drapsweep, and that the nodes can reach cluster.interface. {path} ends:"
        )
        return "\n".join([opening, *ending])

    def _submit(self, count: int) -> None:
        self._logs.mkdir(exist_ok=True)
        for name in itertools.islice(self._names, count):
            handle = make_job(self._queue, self._address, name, self._logs)
            try:
                self._client.sync(handle.start)
            except (RuntimeError, ValueError, OSError) as error:
                answer = " ".join(str(error).rpartition("stderr:")[2].split())
                if not self._any_accepted:
                    raise InputError(
                        f"The queue refused the job ({answer}). Check cluster.queue, account, walltime and memory; "
                        "drapsweep plan shows the script."
                    ) from None
                log.warning(f"The queue refused another job ({answer}); trying again in a minute.")
                self._next_submit = time.monotonic() + _RETRY_SECONDS
                return
            self._jobs[name] = _Job(handle, time.monotonic())
            self._any_accepted = True

    def cancel(self) -> None:
        if self._jobs:
            handles = [job.handle for job in self._jobs.values()]
            output_of([*shlex.split(handles[0].cancel_command), *(handle.job_id for handle in handles)])
            self._jobs.clear()
