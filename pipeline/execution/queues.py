"""Batch queues: whether one can be used, and the job that dask-jobqueue writes for it."""

import importlib
import logging
import shlex
import shutil
import socket
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask
import psutil
from distributed.utils import get_ip_interface

from drapsweep.pipeline.config.clusters import Queue
from drapsweep.solver.errors import InputError

log = logging.getLogger(__name__)

_ANSWER_SECONDS = 8  # for a queue's command
_ORPHAN_SECONDS = 60  # that a job waits for a scheduler before it ends


@dataclass(frozen=True)
class _Scheduler:
    job_class: str
    listing: str  # prints the ids of the user's unfinished jobs, and is given their name
    no_log: tuple[str, ...]


SCHEDULERS = {
    "slurm": _Scheduler("SLURMJob", "squeue --noheader --format=%i --states=PD,CF,R,S --user", ("-o /dev/null",)),
    "pbs": _Scheduler("PBSJob", "qstat -u", ("-o /dev/null", "-j oe")),
    "sge": _Scheduler("SGEJob", "qstat -u", ("-o /dev/null",)),
    "lsf": _Scheduler("LSFJob", "bjobs -u", ("-o /dev/null",)),
}


def _job_class(queue: Queue) -> Any:
    try:
        return getattr(
            importlib.import_module(f"dask_jobqueue.{queue.scheduler}"), SCHEDULERS[queue.scheduler].job_class
        )
    except ImportError:
        raise InputError(
            f"cluster={queue.scheduler} needs dask-jobqueue, which is not installed: pip install dask-jobqueue."
        ) from None


def output_of(command: list[str]) -> str | None:
    try:
        return subprocess.run(command, capture_output=True, text=True, timeout=_ANSWER_SECONDS, check=True).stdout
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
            f"cluster={queue.scheduler} needs {submit}, which is not on the PATH: "
            "run on the cluster's login node, or use cluster=local."
        )
    if listening_host(queue) != "127.0.0.1" or queue.host or _interface(queue):
        return
    fix = (
        "Name the network that the nodes share, as in cluster.interface=ib0 (this machine has "
        f"{', '.join(psutil.net_if_addrs())})."
    )
    nodes = output_of(["sinfo", "--noheader", "--Node", "--format=%n"]) if queue.scheduler == "slurm" else None
    if nodes is None:
        log.warning(f"The scheduler listens on loopback, which only jobs on this machine can reach. {fix}")
    elif {node.partition(".")[0] for node in nodes.split()} - {socket.gethostname().partition(".")[0], "localhost"}:
        raise InputError(
            "cluster.interface is not set, so the scheduler would listen on loopback, where other nodes cannot reach "
            f"it. {fix}"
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
    log_file = shlex.quote(str(logs.absolute() / f"{name}.log"))
    return _job_class(queue)(
        address,
        name=name,
        job_name="drapsweep",
        cores=1,
        processes=1,
        memory=queue.memory,
        python=shlex.quote(queue.python or sys.executable),
        interface="",  # a worker listens on the address from which it reaches the scheduler
        death_timeout=_ORPHAN_SECONDS,
        worker_extra_args=[
            "--no-dashboard",
            "--dashboard-address",
            "127.0.0.1:0",
            *(site.get("worker-extra-args") or []),
        ],
        job_extra_directives=[
            *SCHEDULERS[queue.scheduler].no_log,
            *(site.get("job-extra-directives") or []),
            *queue.directives,
        ],
        job_script_prologue=[
            f"if touch {log_file} 2>/dev/null; then exec >>{log_file} 2>&1; fi",  # the folder need not be shared
            "export DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE=False DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED=False",
            *(site.get("job-script-prologue") or []),
            *queue.prologue,
        ],
        **options,
    )


def job_script(queue: Queue, logs: Path) -> str:
    _job_class(queue)
    return str(make_job(queue, "tcp://SCHEDULER:PORT", "drapsweep-NAME", logs).job_script())
