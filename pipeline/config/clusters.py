"""The dataclasses that declare the keys of the `cluster` group, and the count of cores that this process may use."""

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

# Batch queues state a job's number of cores in these environment variables, whether or not they enforce it.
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
    """Yield each number of cores that a batch queue has stated in the environment."""
    for name in _JOB_VARIABLES:
        with contextlib.suppress(KeyError, ValueError):
            yield int(os.environ[name])


def _cgroup_limits() -> Iterator[float]:
    """Yield the CPU quota, in cores, of this process's cgroup and of each ancestor. A negative quota means no limit."""
    try:
        lines = _OWN_CGROUPS.read_text("utf-8", "surrogateescape").splitlines()
    except OSError:
        return
    for line in lines:
        # A line is "4:cpu,cpuacct:/slurm/job_7" in version 1 of cgroups, and "0::/slurm/job_7" in version 2.
        _, controllers, group = line.split(":", 2)
        if controllers and "cpu" not in controllers.split(","):
            continue
        # Version 1 has a tree for each set of controllers. Version 2 has one tree, and names no controller.
        names = ["cpu.cfs_quota_us", "cpu.cfs_period_us"] if controllers else ["cpu.max"]
        path = PurePosixPath(group.lstrip("/"))
        for folder in (path, *path.parents):
            with contextlib.suppress(OSError, ValueError):  # a cgroup without a quota has "max", or no such file
                text = " ".join((_CGROUP_ROOT / controllers / folder / name).read_text() for name in names)
                quota, period = map(int, text.split())
                yield quota / period


def available_cores() -> int:
    """Return the least of the CPU affinity, the cgroups' quotas and the cores that a queue has given this job."""
    process = psutil.Process()
    affinity = process.cpu_affinity() if hasattr(process, "cpu_affinity") else None  # macOS has no CPU affinity
    cpus = len(affinity) if affinity else os.cpu_count() or 1
    return min(math.ceil(limit) for limit in (cpus, *_job_limits(), *_cgroup_limits()) if limit > 0)


_SAFE_NAME = r"[\w.,@:+/=][\w.,@:+/=-]*"  # such as gpu-long@server; it cannot begin with -, as an option does
# The default is not in slurm.yaml, because only a walltime that the user gives may override SBATCH_TIMELIMIT.
_DEFAULT_WALLTIME = "01:00:00"

Dashboard = Annotated[str | None, Key("The port or address of Dask's dashboard, which needs the dashboard extra.")]


def _check_form(key: str, value: str | None, pattern: str, example: str) -> None:
    """Raise InputError if `cluster.<key>` is set and does not match the pattern. `example` says what to give."""
    if value is not None and not re.fullmatch(pattern, value, re.ASCII):
        raise InputError(f"cluster.{key}={value!r} cannot be used: give {example}.")


def _check_dashboard(address: str | None) -> None:
    _check_form("dashboard", address, r"([\w.-]*:)?\d{1,5}", "a port or an address, such as 8787 or 127.0.0.1:8787")


def _parse_walltime(key: str, walltime: str, scheduler: str) -> int:
    """Parse a walltime of the form H:MM:SS or D-H[:MM[:SS]], and return it in seconds.

    A bare number means minutes on SLURM and LSF, as it does to those schedulers. On the others it is refused.
    """
    _check_form(key, walltime, r"(\d{1,4}-)?\d{1,6}(:\d\d){0,2}", "hours:minutes:seconds, such as 01:30:00")
    days, _, clock = walltime.rpartition("-")
    parts = list(map(int, clock.split(":")))
    if days or len(parts) == 3:
        hours, minutes, seconds = [*parts, 0, 0][:3]
        return int(timedelta(days=int(days or 0), hours=hours, minutes=minutes, seconds=seconds).total_seconds())
    if len(parts) == 2:
        raise InputError(
            f"cluster.{key}={walltime} is ambiguous, since queues read it in different ways: write {walltime}:00 for "
            f"hours and minutes, or 00:{walltime} for minutes and seconds."
        )
    if scheduler not in ("slurm", "lsf"):
        raise InputError(
            f"cluster.{key}={walltime} is ambiguous, since queues differ on its unit: give hours:minutes:seconds, "
            "such as 01:30:00."
        )
    return 60 * parts[0]


@dataclass(frozen=True)
class Local:
    """The settings of `cluster=local`, which starts worker processes on this machine."""

    workers: Annotated[
        int | None,
        Key(
            "The number of worker processes. By default there is one for each core that this process may use.",
            least=1,
            most=1024,
        ),
    ]
    dashboard: Dashboard

    def __post_init__(self) -> None:
        check_keys(self, "cluster.")
        _check_dashboard(self.dashboard)


@dataclass(frozen=True)
class Existing:
    """The settings of `cluster=existing`, which connects to a Dask scheduler that is already running."""

    address: Annotated[str | None, Key("The address of a running scheduler, as tcp://HOST:8786 or tls://HOST:8786.")]
    scheduler_file: Annotated[str | None, Key("The scheduler file of a running scheduler, in place of its address.")]
    tls_ca_file: Annotated[str | None, Key("The file of the certificate authority, for TLS.")]
    tls_cert: Annotated[str | None, Key("The file of the client's TLS certificate.")]
    tls_key: Annotated[str | None, Key("The file of the client's TLS key.")]

    def __post_init__(self) -> None:
        if (self.address is None) == (self.scheduler_file is None):
            raise InputError(
                "cluster=existing needs either cluster.address=tcp://HOST:8786 or cluster.scheduler_file=FILE."
            )


@dataclass(frozen=True)
class Queue:
    """The settings of a cluster whose workers run as jobs in a batch queue: SLURM, PBS, Grid Engine or LSF.

    The values are written into a job script, so their form is checked. Only `prologue` may be shell code.
    """

    scheduler: Annotated[str, Key("The kind of batch queue.", choices=("slurm", "pbs", "sge", "lsf"))]
    jobs: Annotated[int, Key("The number of worker jobs that are kept in the queue.", least=1, most=10_000)]
    queue: Annotated[str | None, Key("The queue or partition that the jobs are submitted to.")]
    account: Annotated[str | None, Key("The account or project that the jobs are charged to.")]
    walltime: Annotated[
        str | None, Key("The time limit of each job, as hours:minutes:seconds. The default is one hour.")
    ]
    memory: Annotated[str | None, Key("The memory of each job. The default is 1GB for each core.")]
    prologue: Annotated[tuple[str, ...], Key("The shell lines that each job runs first, such as module load python.")]
    directives: Annotated[
        tuple[str, ...],
        Key("Options for the scheduler, such as --qos=low. Each replaces drapsweep's own option of the same kind."),
    ]
    python: Annotated[
        str | None, Key("The Python interpreter of the workers. The default is the one that runs this command.")
    ]
    interface: Annotated[
        str | None, Key("The network interface on which the jobs reach this machine. The default is loopback.")
    ]
    host: Annotated[
        str | None, Key("The address at which the jobs reach this machine, as an alternative to cluster.interface.")
    ]
    dashboard: Dashboard
    cores: Annotated[int, Key("The number of workers in each job.", least=1, most=1024)] = 1
    key_folder: Annotated[
        str | None, Key("A shared folder for the study's TLS key. Set it if the nodes do not share your home folder.")
    ] = None
    detach: Annotated[
        bool,
        Key("Whether to submit the driver as a job too. That job hands the study to another before its time limit."),
    ] = False
    driver_walltime: Annotated[
        str | None, Key("The time limit of the driver's job. The default is that of the worker jobs.")
    ] = None
    driver_memory: Annotated[str, Key("The memory of the driver's job.")] = "2GB"

    def __post_init__(self) -> None:
        check_keys(self, "cluster.")
        for key in ("queue", "account", "interface", "host"):
            _check_form(key, getattr(self, key), _SAFE_NAME, "a name without spaces, quotes or shell characters")
        for key in ("walltime", "driver_walltime"):
            if (text := getattr(self, key)) is not None:
                _parse_walltime(key, text, self.scheduler)
        for key in ("memory", "driver_memory"):
            _check_form(key, getattr(self, key), r"\d+(\.\d+)? ?[MGT](i?B)?", "an amount with its unit, such as 2GB")
        for directive in self.directives:
            _check_form("directives", directive, r"-[^\r\n]*", "one option on one line, such as --qos=low")
        _check_dashboard(self.dashboard)

    @property
    def seconds(self) -> int:
        """The walltime of a worker job, in seconds."""
        return _parse_walltime("walltime", self.walltime or _DEFAULT_WALLTIME, self.scheduler)

    @property
    def driver_seconds(self) -> int:
        """The walltime of the driver's job, in seconds."""
        return _parse_walltime(
            "driver_walltime", self.driver_walltime or self.walltime or _DEFAULT_WALLTIME, self.scheduler
        )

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
