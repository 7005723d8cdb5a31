"""Checks of the `cluster` settings and of this machine, which are made before any worker or job is started.

"The scheduler" in the messages is Dask's. `queue.scheduler` is the name of the batch system, such as "slurm".
"""

import importlib.util
import logging
import os
import shlex
import shutil
import socket
import sys
from pathlib import Path

from drapsweep.pipeline.cluster.batch_systems import SYSTEMS, command_output
from drapsweep.pipeline.cluster.directives import CLUSTERS, kinds_in
from drapsweep.pipeline.cluster.job_scripts import JobRequest, site_setting, time_limit
from drapsweep.pipeline.cluster.key_delivery import key_file
from drapsweep.pipeline.cluster.network import LOOPBACK, check_local_host, format_interfaces, interface_address
from drapsweep.pipeline.config.clusters import Cluster, Existing, Queue, worker_count
from drapsweep.solver.errors import InputError

log = logging.getLogger(__name__)

# The open files that the driver needs.
_FILES_PER_WORKER = 4  # three connections, and one that is being replaced
_OTHER_FILES = 64
_SPARE_FILES = 1024  # requested in addition, as far as the hard limit allows


def _configured_interface(queue: Queue) -> str | None:
    """Return the network interface from `cluster.interface`, or else from the site's dask-jobqueue configuration."""
    return queue.interface or site_setting(queue, "interface")


def listening_host(queue: Queue) -> str:
    """Return the address for Dask's scheduler to listen on. It is loopback, unless a host or an interface is set."""
    if queue.host:
        check_local_host(queue.host)
        return queue.host
    if interface := _configured_interface(queue):
        return interface_address(interface)
    return LOOPBACK


def _check_network(queue: Queue) -> None:
    """Check that jobs will be able to reach Dask's scheduler.

    Without a host or an interface, the scheduler listens on loopback. That is an InputError if SLURM lists nodes other
    than this machine, and gives a warning if the nodes are unknown.
    """
    listening_host(queue)  # called for the errors that it raises
    if queue.host or _configured_interface(queue):
        return
    fix = (
        f"Name the network that the nodes share, as in cluster.interface=ib0 (this machine has {format_interfaces()})."
    )
    nodes = None
    if queue.scheduler == "slurm":
        nodes = command_output(["sinfo", "--all", "--noheader", "--Node", "--format=%n"])
    if nodes is None:
        log.warning(f"The Dask scheduler listens on loopback, which only jobs on this machine can reach. {fix}")
    elif {node.partition(".")[0] for node in nodes.split()} - {socket.gethostname().partition(".")[0], "localhost"}:
        raise InputError(
            "cluster.interface is not set, so the Dask scheduler would listen on loopback, where other nodes cannot "
            f"reach it. {fix}"
        )


def check_job_options(queue: Queue) -> None:
    """Raise InputError if a directive, an environment variable or a key would keep the jobs from being managed."""
    consequence = "would send the jobs to a cluster where drapsweep can neither follow nor cancel them"
    for directive in queue.directives:
        kinds = kinds_in(queue.scheduler, [directive])
        if CLUSTERS in kinds:
            raise InputError(f"cluster.directives={directive} {consequence}: export SLURM_CLUSTERS=NAME instead.")
        if "wait" in kinds:
            raise InputError(f"cluster.directives={directive} would keep sbatch from returning: leave out --wait.")
    clusters = os.environ.get("SBATCH_CLUSTERS")
    if queue.scheduler == "slurm" and clusters and clusters != os.environ.get("SLURM_CLUSTERS"):
        raise InputError(
            f"SBATCH_CLUSTERS={clusters} {consequence}, since only sbatch reads it: "
            f"export SLURM_CLUSTERS={shlex.quote(clusters)} as well."
        )
    # These two are called only for the errors that they raise.
    key_file(queue, Path())  # refuses a folder such as ~name, if no user has that name
    if queue.detach:
        time_limit(JobRequest(queue, is_driver=True))  # refuses a time limit that cannot be parsed


def _check_queue(queue: Queue) -> None:
    """Raise InputError unless jobs can be submitted from this machine, managed, and connected to the scheduler."""
    if site_setting(queue, "worker-extra-args"):
        log.warning(f"Dask's jobqueue.{queue.scheduler}.worker-extra-args has no effect: drapsweep starts the workers.")
    submit = SYSTEMS[queue.scheduler].submit_command
    if not shutil.which(submit):
        raise InputError(
            f"cluster={queue.scheduler} needs {submit}, which is not on the PATH: "
            "run on the cluster's login node, or use cluster=local."
        )
    check_job_options(queue)
    _check_network(queue)


def _allow_open_files(workers: int) -> None:
    """Increase this process's soft limit on open files, if it is too low for so many workers.

    Raise InputError if the hard limit is too low as well.
    """
    if sys.platform == "win32":
        return
    import resource

    needed = _OTHER_FILES + _FILES_PER_WORKER * workers
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = needed + _SPARE_FILES
    if hard != resource.RLIM_INFINITY:
        wanted = min(wanted, hard)
    if wanted < needed:
        max_workers = (hard - _OTHER_FILES) // _FILES_PER_WORKER
        advice = f"Use at most {max_workers:,} workers, or have" if max_workers > 0 else "Have"
        raise InputError(
            f"The driver needs {needed:,} open files for {workers:,} workers, but `ulimit -Hn` is {hard:,}. "
            f"{advice} that limit raised."
        )
    if soft != resource.RLIM_INFINITY and soft < wanted:
        resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))


def check_cluster(cluster: Cluster, max_workers: int) -> None:
    """Raise InputError if the cluster cannot work as it is set up, and allow enough open files for its workers.

    `max_workers` is the largest number of workers that the study has work for.
    """
    _allow_open_files(min(worker_count(cluster) or 0, max_workers))
    if isinstance(cluster, Existing):
        for key in ("scheduler_file", "tls_ca_file", "tls_cert", "tls_key"):
            if (name := getattr(cluster, key)) and not Path(name).is_file():
                raise InputError(f"cluster.{key}={name} does not exist: check the name.")
        return
    if cluster.dashboard and not importlib.util.find_spec("bokeh"):
        raise InputError(
            f"cluster.dashboard={cluster.dashboard} needs bokeh, which is not installed: pip install bokeh."
        )
    if isinstance(cluster, Queue):
        _check_queue(cluster)
