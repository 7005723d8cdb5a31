"""What can be known to be wrong with a cluster before anything starts."""

import importlib.util
import logging
import os
import shlex
import shutil
import socket
import sys
from pathlib import Path

from drapsweep.pipeline.cluster.delivery import key_file
from drapsweep.pipeline.cluster.directives import CLUSTERS, kinds_in
from drapsweep.pipeline.cluster.network import LOOPBACK, address_of, check_own, interfaces
from drapsweep.pipeline.cluster.scripts import Request, site_setting, time_limit
from drapsweep.pipeline.cluster.systems import SYSTEMS, output_of
from drapsweep.pipeline.config.clusters import Cluster, Existing, Queue, worker_count
from drapsweep.solver.errors import InputError

log = logging.getLogger(__name__)

_FILES_A_WORKER = 4  # three connections, and one that is being replaced
_OTHER_FILES = 64
_SPARE_FILES = 1024


def _interface(queue: Queue) -> str | None:
    return queue.interface or site_setting(queue, "interface")


def listening_host(queue: Queue) -> str:
    """Loopback, unless the user names a network."""
    if queue.host:
        check_own(queue.host)
        return queue.host
    if interface := _interface(queue):
        return address_of(interface)
    return LOOPBACK


def _check_network(queue: Queue) -> None:
    listening_host(queue)
    if queue.host or _interface(queue):
        return
    fix = f"Name the network that the nodes share, as in cluster.interface=ib0 (this machine has {interfaces()})."
    nodes = None
    if queue.scheduler == "slurm":
        nodes = output_of(["sinfo", "--all", "--noheader", "--Node", "--format=%n"])
    if nodes is None:
        log.warning(f"The scheduler listens on loopback, which only jobs on this machine can reach. {fix}")
    elif {node.partition(".")[0] for node in nodes.split()} - {socket.gethostname().partition(".")[0], "localhost"}:
        raise InputError(
            "cluster.interface is not set, so the scheduler would listen on loopback, where other nodes cannot reach "
            f"it. {fix}"
        )


def check_options(queue: Queue) -> None:
    """Refuse a directive or an environment variable under which the study's jobs could not be managed."""
    lost = "would put the jobs where they can be neither followed nor cancelled"
    for directive in queue.directives:
        kinds = kinds_in(queue.scheduler, [directive])
        if CLUSTERS in kinds:
            raise InputError(f"cluster.directives={directive} {lost}: export SLURM_CLUSTERS=NAME instead.")
        if "wait" in kinds:
            raise InputError(f"cluster.directives={directive} would keep sbatch from returning: leave out --wait.")
    clusters = os.environ.get("SBATCH_CLUSTERS")
    if queue.scheduler == "slurm" and clusters and clusters != os.environ.get("SLURM_CLUSTERS"):
        raise InputError(
            f"SBATCH_CLUSTERS={clusters} {lost}, since only sbatch reads it: "
            f"export SLURM_CLUSTERS={shlex.quote(clusters)} as well."
        )
    key_file(queue, Path())  # which refuses a folder that begins with ~ and the name of no user
    if queue.detach:
        time_limit(Request(queue, is_driver=True))


def _check_queue(queue: Queue) -> None:
    if site_setting(queue, "worker-extra-args"):
        log.warning(f"Dask's jobqueue.{queue.scheduler}.worker-extra-args has no effect: drapsweep starts the workers.")
    submit = SYSTEMS[queue.scheduler].submit_command
    if not shutil.which(submit):
        raise InputError(
            f"cluster={queue.scheduler} needs {submit}, which is not on the PATH: "
            "run on the cluster's login node, or use cluster=local."
        )
    check_options(queue)
    _check_network(queue)


def _allow_open_files(workers: int) -> None:
    """Raise this process's soft limit, where it must and can."""
    if sys.platform == "win32":
        return
    import resource

    needed = _OTHER_FILES + _FILES_A_WORKER * workers
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = needed + _SPARE_FILES
    if hard != resource.RLIM_INFINITY:
        wanted = min(wanted, hard)
    if wanted < needed:
        most = (hard - _OTHER_FILES) // _FILES_A_WORKER
        fewer = f"Take at most {most:,} workers, or have" if most > 0 else "Have"
        raise InputError(
            f"The driver needs {needed:,} open files for {workers:,} workers, but `ulimit -Hn` is {hard:,}. "
            f"{fewer} that limit raised."
        )
    if soft != resource.RLIM_INFINITY and soft < wanted:
        resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))


def check_cluster(cluster: Cluster, most: int) -> None:
    """For a study that has work for at `most` so many workers."""
    _allow_open_files(min(worker_count(cluster) or 0, most))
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
