"""Workers as jobs of a batch queue, replaced when they end."""

import getpass
import itertools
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
from drapsweep.pipeline.messages import say
from drapsweep.solver.errors import InputError

_POLL_SECONDS = 15  # between listings of the queue, which all of a cluster's users share
_GRACE_SECONDS = 5  # for a new job to appear in a listing
_STILLBORN_LIMIT = 3
_SUBMITTED_AT_ONCE = 20


@dataclass
class _Job:
    handle: Any
    submitted: float
    worked: bool = False


class Jobs:
    """Keeps `count` jobs queued or running."""

    def __init__(self, queue: Queue, client: Client, address: str, logs: Path, count: int) -> None:
        self._queue, self._client, self._address, self._logs, self._count = queue, client, address, logs, count
        self._names = (f"drapsweep-{tag}-{number}" for tag in [uuid.uuid4().hex[:6]] for number in itertools.count())
        self._jobs: dict[str, _Job] = {}
        self._next_poll = self._next_submit = 0.0
        self._connected: set[str] = set()
        self._stillborn, self._any_accepted = 0, False

    def tend(self) -> int:
        """Returns the number of jobs whose worker has not appeared yet."""
        workers = self._client.scheduler_info(n_workers=-1)["workers"]
        before, self._connected = self._connected, {worker["name"] for worker in workers.values()}
        for name in self._connected & self._jobs.keys():
            self._jobs[name].worked, self._stillborn = True, 0
        if before - self._connected:
            self._next_poll = min(self._next_poll, time.monotonic() + 1)
        if self._jobs.keys() - self._connected and time.monotonic() >= self._next_poll:
            self._next_poll = time.monotonic() + (_POLL_SECONDS if self._connected else _GRACE_SECONDS)
            self._forget_ended()
        if time.monotonic() >= self._next_submit:
            self._submit(min(self._count - len(self._jobs), _SUBMITTED_AT_ONCE))
        return len(self._jobs.keys() - self._connected)

    def _forget_ended(self) -> None:
        listing = output_of([*SCHEDULERS[self._queue.scheduler].listing.split(), getpass.getuser()])
        listed = set(re.findall(r"(?m)^\s*(\d+)", listing or ""))
        for name in self._jobs.keys() - self._connected:
            job = self._jobs[name]
            known = job.worked or time.monotonic() > job.submitted + _GRACE_SECONDS
            # Without a listing, only a worker that has gone shows that its job has.
            if job.worked if listing is None else known and job.handle.job_id not in listed:
                self._client.sync(self._jobs.pop(name).handle.close)
                self._stillborn += not job.worked
                if self._stillborn >= max(_STILLBORN_LIMIT, self._count) and not self._connected:
                    raise StudyError(self._why_stillborn(name))

    def _why_stillborn(self, name: str) -> str:
        log = self._logs / f"{name}.log"
        ending = (
            log.read_text(errors="replace").splitlines()[-8:] if log.exists() else ["(no log reached this machine)"]
        )
        advice = (
            "Check that cluster.python, after cluster.prologue, has drapsweep, and that the nodes can reach "
            "cluster.interface."
        )
        return "\n".join(
            [f"{self._stillborn} jobs ended before their workers connected. {advice} {log} ends:", *ending]
        )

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
                say(f"The queue refused another job ({answer}); trying again in a minute.")
                self._next_submit = time.monotonic() + 60
                return
            self._jobs[name], self._any_accepted = _Job(handle, time.monotonic()), True

    def cancel(self) -> None:
        if self._jobs:
            handles = [job.handle for job in self._jobs.values()]
            output_of([*shlex.split(handles[0].cancel_command), *(handle.job_id for handle in handles)])
            self._jobs.clear()
