"""Workers as jobs of a batch queue, replaced when they end."""

import itertools
import logging
import time
import uuid
from dataclasses import dataclass
from pathlib import Path

from drapsweep.pipeline.cluster.delivery import Delivery, delivery_of, key_file
from drapsweep.pipeline.cluster.detached import is_a_successor
from drapsweep.pipeline.cluster.processes import family_of
from drapsweep.pipeline.cluster.roster import Entry, Role, Roster
from drapsweep.pipeline.cluster.scripts import Request, Script, refusal, script_of, submit
from drapsweep.pipeline.cluster.systems import SYSTEMS, RefusedError, State
from drapsweep.pipeline.config.clusters import Queue
from drapsweep.pipeline.errors import StudyError
from drapsweep.pipeline.messages import counted
from drapsweep.pipeline.paths import shell_path
from drapsweep.pipeline.store.folder import LOGS, ending_of

log = logging.getLogger(__name__)

_POLL_SECONDS = 15  # between listings of the queue, which all of a cluster's users share
_GRACE_SECONDS = 5  # for a new job to appear in a listing
_AFTER_A_LOSS_SECONDS = 1  # until the next listing, when a worker has gone
_DESERTED_SECONDS = 30  # for a job to replace its workers. A queue can take minutes to notice that a node is dead
_RETRY_SECONDS = 60  # after the queue has refused a job
_STILLBORN_LIMIT = 3  # jobs in a row that end before a worker connects
_SUBMITTED_AT_ONCE = 20


def _script(queue: Queue, address: str, name: str, delivery: Delivery, output: Path) -> Script:
    words = [address, "--name", name, "--workers", str(queue.cores), *delivery.words]
    log_file = output / LOGS / f"{name}.log"
    return script_of(Request(queue), log_file, "drapsweep.pipeline.cluster.in_job", words, delivery.ending)


def shown_script(queue: Queue, output: Path) -> str:
    """As `plan` shows it."""
    file = key_file(queue, output)
    delivery = delivery_of("(a key that is made when the study starts)", file)
    script = _script(queue, "tls://SCHEDULER:PORT", "drapsweep-NAME", delivery, output).text
    if file is None:
        return script
    return (
        f"{script}# Other users may see this script, so the key is in a file that only you can read.\n"
        "# The nodes must share its folder. To choose another: cluster.key_folder\n"
    )


@dataclass
class _Job:
    entry: Entry
    submitted: float
    last_seen: float | None = None  # when it last had a worker

    def has_ended(self, listed: dict[str, State] | None) -> bool:
        """Of a job that has no worker connected."""
        now = time.monotonic()
        if self.last_seen is not None and now > self.last_seen + _DESERTED_SECONDS:
            return True
        is_too_new = self.last_seen is None and now <= self.submitted + _GRACE_SECONDS
        if listed is None or is_too_new:
            return False
        return listed.get(self.entry.id, State.OVER) is State.OVER


class Jobs:
    """Keeps `count` jobs queued or running."""

    def __init__(self, queue: Queue, address: str, delivery: Delivery, output: Path, count: int) -> None:
        self._queue = queue
        self._system = SYSTEMS[queue.scheduler]
        self._address = address
        self._delivery = delivery
        self._output = output
        self._roster = Roster(output)
        self._count = count
        tag = uuid.uuid4().hex[:6]
        self._names = (f"drapsweep-{tag}-{number}" for number in itertools.count())
        self._jobs: dict[str, _Job] = {}
        self._working: set[str] = set()  # the jobs that have a worker
        self._next_poll = 0.0
        self._next_submit = 0.0
        self._stillborn = 0
        self._any_accepted = is_a_successor(output)  # from then on, a refusal is no fault of the settings

    def tend(self, connected: set[str]) -> int:
        """Given the names of the workers that are up. Returns the number of jobs that have none."""
        now = time.monotonic()
        working = set(map(family_of, connected))
        if self._working - working:
            self._next_poll = min(self._next_poll, now + _AFTER_A_LOSS_SECONDS)
        self._working = working
        for name in working & self._jobs.keys():
            self._jobs[name].last_seen = now
            self._stillborn = 0
        if self._without_a_worker() and now >= self._next_poll:
            self._next_poll = now + (_POLL_SECONDS if working else _GRACE_SECONDS)
            self._forget_ended()
        if now >= self._next_submit:
            self._submit(min(self._count - len(self._jobs), _SUBMITTED_AT_ONCE))
        return len(self._without_a_worker())

    def _without_a_worker(self) -> set[str]:
        return self._jobs.keys() - self._working

    def _forget_ended(self) -> None:
        listed = self._system.listed()
        ended = {name: self._jobs[name] for name in self._without_a_worker() if self._jobs[name].has_ended(listed)}
        self._roster.cancel([job.entry for job in ended.values()])
        for name, job in ended.items():
            del self._jobs[name]
            if job.last_seen is None:
                self._stillborn += 1
            if self._stillborn >= max(_STILLBORN_LIMIT, self._count) and not self._working:
                raise StudyError(self._why_stillborn(name))

    def _why_stillborn(self, name: str) -> str:
        text = (
            f"{self._stillborn} jobs ended before their workers connected. Check that cluster.python, after "
            "cluster.prologue, has this version of drapsweep, and that the nodes can reach cluster.interface."
        )
        if file := key_file(self._queue, self._output):
            text += f" They must also share {file.parent}, for the study's key; cluster.key_folder names another."
        return f"{text} {ending_of(self._output / LOGS / f'{name}.log')}"

    def _submit(self, count: int) -> None:
        for name in itertools.islice(self._names, count):
            (self._output / LOGS).mkdir(exist_ok=True)
            try:
                number = submit(self._queue, _script(self._queue, self._address, name, self._delivery, self._output))
            except RefusedError as error:
                if not self._any_accepted:
                    raise refusal(Request(self._queue), error) from None
                log.warning(f"The queue refused another job ({error}); trying again in a minute.")
                self._next_submit = time.monotonic() + _RETRY_SECONDS
                return
            self._jobs[name] = _Job(Entry(self._queue.scheduler, Role.WORKERS, number), time.monotonic())
            self._any_accepted = True
            self._roster.add(self._jobs[name].entry)

    def cancel(self) -> None:
        if left := self._roster.cancel([job.entry for job in self._jobs.values()]):
            stop = f"drapsweep stop {shell_path(self._output)}"
            log.warning(f"{counted(len(left), 'job')} may still be in the queue. To cancel again: {stop}")
        self._jobs.clear()
