"""The schemas of the `cluster` group, and the number of cores that this process may use."""

import contextlib
import math
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path, PurePosixPath
from typing import Annotated

import psutil

from drapsweep.solver.errors import InputError
from drapsweep.solver.keys import Key, check_keys

# Queues state a job's cores in these variables, whether or not they enforce them.
_JOB_VARIABLES = (
    "SLURM_CPUS_PER_TASK",
    "SLURM_CPUS_ON_NODE",
    "NSLOTS",  # Grid Engine
    "NCPUS",  # PBS Pro
    "PBS_NUM_PPN",  # Torque
    "LSB_DJOB_NUMPROC",  # LSF
)
_OWN_CGROUPS = Path("/proc/self/cgroup")
_CGROUP_ROOT = Path("/sys/fs/cgroup")


def _job_limits() -> Iterator[float]:
    for name in _JOB_VARIABLES:
        with contextlib.suppress(KeyError, ValueError):
            yield int(os.environ[name])


def _cgroup_limits() -> Iterator[float]:
    """Yield the CPU quota, in cores, of this process's cgroup and of each above it."""
    try:
        lines = _OWN_CGROUPS.read_text("utf-8", "surrogateescape").splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, group = line.split(":", 2)
        if controllers and "cpu" not in controllers.split(","):
            continue
        # Version 1 has a tree for each set of controllers. Version 2 has one tree, and names no controller.
        names = ["cpu.cfs_quota_us", "cpu.cfs_period_us"] if controllers else ["cpu.max"]
        path = PurePosixPath(group.lstrip("/"))
        for folder in (path, *path.parents):
            with contextlib.suppress(OSError, ValueError):  # a group without a quota has "max", or no such file
                text = " ".join((_CGROUP_ROOT / controllers / folder / name).read_text() for name in names)
                quota, period = map(int, text.split())
                yield quota / period


def available_cores() -> int:
    """Return the least of the CPU affinity, the cgroups' quotas and the cores that a queue has given this job."""
    process = psutil.Process()
    affinity = process.cpu_affinity() if hasattr(process, "cpu_affinity") else None  # macOS has none
    cpus = len(affinity) if affinity else os.cpu_count() or 1
    return min(math.ceil(limit) for limit in (cpus, *_job_limits(), *_cgroup_limits()) if limit > 0)


_WORD = r"[\w.,@:+/=][\w.,@:+/=-]*"
# The default is not in slurm.yaml, because only a walltime that the user gives may override SBATCH_TIMELIMIT.
_DEFAULT_WALLTIME = "01:00:00"

Dashboard = Annotated[str | None, Key("a port or an address for Dask's dashboard; it needs the dashboard extra")]


def _check_form(key: str, value: str | None, pattern: str, example: str) -> None:
    if value is not None and not re.fullmatch(pattern, value, re.ASCII):
        raise InputError(f"cluster.{key}={value!r} cannot be used: give {example}.")


def _check_dashboard(address: str | None) -> None:
    _check_form("dashboard", address, r"([\w.-]*:)?\d{1,5}", "a port or an address, such as 8787 or 127.0.0.1:8787")


def _seconds(key: str, walltime: str, scheduler: str) -> int:
    """Of H:MM:SS or D-H[:MM[:SS]]. A bare number is of minutes, on the queues that take it so themselves."""
    _check_form(key, walltime, r"(\d{1,4}-)?\d{1,6}(:\d\d){0,2}", "hours:minutes:seconds, such as 01:30:00")
    days, _, clock = walltime.rpartition("-")
    parts = list(map(int, clock.split(":")))
    if days or len(parts) == 3:
        hours, minutes, seconds = [*parts, 0, 0][:3]
        return int(timedelta(days=int(days or 0), hours=hours, minutes=minutes, seconds=seconds).total_seconds())
    if len(parts) == 2:
        raise InputError(
            f"cluster.{key}={walltime} is ambiguous, since queues differ on it: write {walltime}:00 for hours and "
            f"minutes, or 00:{walltime} for minutes and seconds."
        )
    if scheduler not in ("slurm", "lsf"):
        raise InputError(
            f"cluster.{key}={walltime} is ambiguous, since queues differ on its unit: give hours:minutes:seconds, "
            "such as 01:30:00."
        )
    return 60 * parts[0]


@dataclass(frozen=True)
class Local:
    workers: Annotated[int | None, Key("by default one for each core that this process may use", least=1, most=1024)]
    dashboard: Dashboard

    def __post_init__(self) -> None:
        check_keys(self, "cluster.")
        _check_dashboard(self.dashboard)


@dataclass(frozen=True)
class Existing:
    address: Annotated[str | None, Key("of a running scheduler: tcp://HOST:8786 or tls://HOST:8786")]
    scheduler_file: Annotated[str | None, Key("or its file")]
    tls_ca_file: Annotated[str | None, Key("the certificate authority's file")]
    tls_cert: Annotated[str | None, Key("the client's certificate")]
    tls_key: Annotated[str | None, Key("the client's key")]

    def __post_init__(self) -> None:
        if (self.address is None) == (self.scheduler_file is None):
            raise InputError(
                "cluster=existing needs either cluster.address=tcp://HOST:8786 or cluster.scheduler_file=FILE."
            )


@dataclass(frozen=True)
class Queue:
    """Values go into a job script, so each must be what it claims to be. Only `prologue` is shell code."""

    scheduler: Annotated[str, Key("the kind of batch queue", choices=("slurm", "pbs", "sge", "lsf"))]
    jobs: Annotated[int, Key("that are kept in the queue", least=1, most=10_000)]
    queue: Annotated[str | None, Key("the queue or partition")]
    account: Annotated[str | None, Key("the account or project")]
    walltime: Annotated[str | None, Key("of each job, as hours:minutes:seconds; by default one hour")]
    memory: Annotated[str | None, Key("of each job; by default 1GB for each core")]
    prologue: Annotated[tuple[str, ...], Key("shell lines to run first, such as module load python")]
    directives: Annotated[
        tuple[str, ...], Key("options for the scheduler, such as --qos=low; each replaces ours of its kind")
    ]
    python: Annotated[str | None, Key("the workers' interpreter; by default this one")]
    interface: Annotated[str | None, Key("the network that jobs reach this machine on; by default loopback")]
    host: Annotated[str | None, Key("or this machine's address on that network")]
    dashboard: Dashboard
    cores: Annotated[int, Key("workers in each job", least=1, most=1024)] = 1
    key_folder: Annotated[str | None, Key("for the study's key, if the nodes do not share your home folder")] = None
    detach: Annotated[bool, Key("submit the driver as a job too, which hands on before its walltime")] = False
    driver_walltime: Annotated[str | None, Key("of that job; by default that of the others")] = None
    driver_memory: Annotated[str, Key("of that job")] = "2GB"

    def __post_init__(self) -> None:
        check_keys(self, "cluster.")
        for key in ("queue", "account", "interface", "host"):
            _check_form(key, getattr(self, key), _WORD, "a name without spaces, quotes or shell characters")
        for key in ("walltime", "driver_walltime"):
            if (text := getattr(self, key)) is not None:
                _seconds(key, text, self.scheduler)
        for key in ("memory", "driver_memory"):
            _check_form(key, getattr(self, key), r"\d+(\.\d+)? ?[MGT](i?B)?", "an amount with its unit, such as 2GB")
        for directive in self.directives:
            _check_form("directives", directive, r"-[^\r\n]*", "one option on one line, such as --qos=low")
        _check_dashboard(self.dashboard)

    @property
    def seconds(self) -> int:
        return _seconds("walltime", self.walltime or _DEFAULT_WALLTIME, self.scheduler)

    @property
    def driver_seconds(self) -> int:
        return _seconds("driver_walltime", self.driver_walltime or self.walltime or _DEFAULT_WALLTIME, self.scheduler)

    @property
    def job_memory(self) -> str:
        return self.memory or f"{self.cores}GB"


Cluster = Local | Existing | Queue


def worker_count(cluster: Cluster) -> int | None:
    """Return the number of workers that a study asks for, or None where only the scheduler knows it."""
    if isinstance(cluster, Local):
        return cluster.workers or available_cores()
    if isinstance(cluster, Queue):
        return cluster.jobs * cluster.cores
    return None
