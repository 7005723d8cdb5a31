"""Workers as jobs of a batch queue, written and submitted by dask-jobqueue and replaced here when they end."""

import getpass
import importlib
import itertools
import re
import shlex
import shutil
import socket
import subprocess
import sys
import time
import uuid
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask
import psutil
from distributed import Client
from distributed.utils import get_ip_interface

from drapsweep.pipeline.config.clusters import Queue
from drapsweep.pipeline.execution.errors import StudyError
from drapsweep.pipeline.messages import say
from drapsweep.solver.errors import InputError

_POLL_SECONDS = 15  # between listings of the queue, which all of a cluster's users share
_GRACE_SECONDS = 5  # for a new job to appear in a listing
_STILLBORN_LIMIT = 3
_SUBMITTED_AT_ONCE = 20


@dataclass(frozen=True)
class _Scheduler:
    job_class: str
    listing: str  # prints the ids of the user's unfinished jobs, and is given their name
    no_log: tuple[str, ...]


_SCHEDULERS = {
    "slurm": _Scheduler("SLURMJob", "squeue --noheader --format=%i --states=PD,CF,R,S --user", ("-o /dev/null",)),
    "pbs": _Scheduler("PBSJob", "qstat -u", ("-o /dev/null", "-j oe")),
    "sge": _Scheduler("SGEJob", "qstat -u", ("-o /dev/null",)),
    "lsf": _Scheduler("LSFJob", "bjobs -u", ("-o /dev/null",)),
}


def _job_class(queue: Queue) -> Any:
    try:
        return getattr(
            importlib.import_module(f"dask_jobqueue.{queue.scheduler}"), _SCHEDULERS[queue.scheduler].job_class
        )
    except ImportError:
        raise InputError(
            f"cluster={queue.scheduler} needs dask-jobqueue, which is not installed: pip install dask-jobqueue."
        ) from None


def _output_of(command: list[str]) -> str | None:
    try:
        return subprocess.run(command, capture_output=True, text=True, timeout=8, check=True).stdout
    except (OSError, subprocess.SubprocessError):
        return None


def _interface(queue: Queue) -> str | None:
    _job_class(queue)  # loads dask-jobqueue's own configuration
    return queue.interface or dask.config.get(f"jobqueue.{queue.scheduler}.interface", None)


def listening_host(queue: Queue) -> str:
    """Loopback, unless the user names a network: whoever can reach a Dask scheduler can run code through it."""
    if queue.host:
        return queue.host
    if not (interface := _interface(queue)):
        return "127.0.0.1"
    try:
        return str(get_ip_interface(interface))
    except ValueError:
        raise InputError(
            f"cluster.interface={interface} has no address here. Choose from: {', '.join(psutil.net_if_addrs())}."
        ) from None


def check_queue(queue: Queue) -> None:
    submit = _job_class(queue).submit_command
    if not shutil.which(submit):
        raise InputError(
            f"cluster={queue.scheduler} needs {submit}, which is not on the PATH: run on the cluster's login node, or use cluster=local."
        )
    if listening_host(queue) != "127.0.0.1" or queue.host or _interface(queue):
        return
    fix = f"Name the network that the nodes share, as in cluster.interface=ib0 (this machine has {', '.join(psutil.net_if_addrs())})."
    nodes = _output_of(["sinfo", "--noheader", "--Node", "--format=%n"]) if queue.scheduler == "slurm" else None
    if nodes is None:
        say(f"The scheduler listens on loopback, which only jobs on this machine can reach. {fix}")
    elif {node.partition(".")[0] for node in nodes.split()} - {socket.gethostname().partition(".")[0], "localhost"}:
        raise InputError(
            f"cluster.interface is not set, so the scheduler would listen on loopback, where other nodes cannot reach it. {fix}"
        )


def make_job(queue: Queue, address: str, name: str, logs: Path) -> Any:
    """One single-threaded worker to a job: small jobs start soonest, and one that ends takes little with it."""
    options: dict[str, Any] = {"queue": queue.queue, "walltime": queue.walltime}
    options["account" if queue.scheduler in ("slurm", "pbs") else "project"] = queue.account
    if queue.scheduler == "lsf" and queue.walltime.count(":") == 2:
        options["walltime"] = queue.walltime.rpartition(":")[0]  # LSF counts hours and minutes
    if queue.scheduler == "sge":
        options["resource_spec"] = (
            dask.config.get("jobqueue.sge.resource-spec", None)
            or f"m_mem_free={dask.utils.parse_bytes(queue.memory) >> 20}M"
        )
    site = dask.config.get(f"jobqueue.{queue.scheduler}", {})
    log = shlex.quote(str(logs.absolute() / f"{name}.log"))
    return _job_class(queue)(
        address,
        name=name,
        job_name="drapsweep",
        cores=1,
        processes=1,
        memory=queue.memory,
        python=shlex.quote(queue.python or sys.executable),
        interface="",  # a worker listens on the address from which it reaches the scheduler
        death_timeout=60,
        worker_extra_args=[
            "--no-dashboard",
            "--dashboard-address",
            "127.0.0.1:0",
            *(site.get("worker-extra-args") or []),
        ],
        job_extra_directives=[
            *_SCHEDULERS[queue.scheduler].no_log,
            *(site.get("job-extra-directives") or []),
            *queue.directives,
        ],
        job_script_prologue=[
            f"if touch {log} 2>/dev/null; then exec >>{log} 2>&1; fi",  # the folder need not be shared
            "export DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE=False DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED=False",
            *(site.get("job-script-prologue") or []),
            *queue.prologue,
        ],
        **options,
    )


def job_script(queue: Queue, logs: Path) -> str:
    _job_class(queue)
    return str(make_job(queue, "tcp://SCHEDULER:PORT", "drapsweep-NAME", logs).job_script())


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
        listing = _output_of([*_SCHEDULERS[self._queue.scheduler].listing.split(), getpass.getuser()])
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
        advice = "Check that cluster.python, after cluster.prologue, has drapsweep, and that the nodes can reach cluster.interface."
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
                        f"The queue refused the job ({answer}). Check cluster.queue, account, walltime and memory; drapsweep plan shows the script."
                    ) from None
                say(f"The queue refused another job ({answer}); trying again in a minute.")
                self._next_submit = time.monotonic() + 60
                return
            self._jobs[name], self._any_accepted = _Job(handle, time.monotonic()), True

    def cancel(self) -> None:
        if self._jobs:
            handles = [job.handle for job in self._jobs.values()]
            _output_of([*shlex.split(handles[0].cancel_command), *(handle.job_id for handle in handles)])
            self._jobs.clear()
