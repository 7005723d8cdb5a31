"""How many cores this process may use."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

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
    """Yield the CPU quota, in cores, of this process's cgroup and of each above it. Dask reads only one of them."""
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
    from dask.system import CPU_COUNT  # slow to import

    return min(math.ceil(limit) for limit in (int(CPU_COUNT), *_job_limits(), *_cgroup_limits()) if limit > 0)
