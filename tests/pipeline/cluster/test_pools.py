"""Tests of connecting to an existing Dask cluster, and of starting the right number of local workers."""

import json
import subprocess
import sys
from pathlib import Path
from unittest import mock

import pytest
from distributed import Client, LocalCluster, Security
from studies import SMALL, assert_same_results

from drapsweep.pipeline import InputError, run_study
from drapsweep.pipeline.cluster.processes import WorkerProcesses
from drapsweep.pipeline.config import clusters
from drapsweep.pipeline.config.clusters import Local, worker_count


def test_a_study_connects_through_a_scheduler_file_and_leaves_the_cluster_running(client, run):
    # Dask's write_scheduler_file fails while the workers' metrics have tuples for keys, as they do just after a task.
    Path("scheduler.json").write_text(json.dumps({"address": client.scheduler.address}))
    client.scheduler_file = None
    results = run_study([*SMALL, "trials=2", "cluster=existing", "cluster.scheduler_file=scheduler.json"])
    assert_same_results(results, run("trials=2"))
    assert client.submit(abs, -1).result() == 1


def test_a_study_connects_to_an_existing_cluster_over_tls(run):
    certificate = "openssl req -x509 -newkey rsa:2048 -nodes -keyout key.pem -out cert.pem -subj /CN=localhost"
    subprocess.run(certificate.split(), check=True, capture_output=True)
    files = {
        f"tls_{role}_{kind}": f"{kind}.pem" for role in ("client", "scheduler", "worker") for kind in ("cert", "key")
    }
    security = Security(tls_ca_file="cert.pem", require_encryption=True, **files)
    with LocalCluster(
        n_workers=1,
        processes=False,
        protocol="tls://",
        security=security,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
    ) as cluster:
        arguments = [
            f"cluster.address={cluster.scheduler_address}",
            "cluster.tls_ca_file=cert.pem",
            "cluster.tls_cert=cert.pem",
            "cluster.tls_key=key.pem",
        ]
        assert_same_results(run_study([*SMALL, "trials=2", "cluster=existing", *arguments]), run("trials=2"))


def test_a_worker_with_another_version_of_drapsweep_or_none_is_refused():
    def pretend_another_version():
        from drapsweep.pipeline import versions

        versions.version = lambda: "0.0.1"

    def lose_drapsweep():
        sys.modules["drapsweep.pipeline.versions"] = None

    with (
        LocalCluster(n_workers=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        for change, message in (
            (pretend_another_version, "has drapsweep 0.0.1"),
            (lose_drapsweep, "cannot import drapsweep"),
        ):
            client.run(change)
            with pytest.raises(InputError, match=message):
                run_study([*SMALL, "trials=1"], client)


@pytest.mark.skipif(sys.platform != "linux", reason="it sets a CPU affinity")
def test_the_local_default_respects_affinity():
    code = (
        "import os; os.sched_setaffinity(0, [min(os.sched_getaffinity(0))]); "
        "from drapsweep.pipeline.config.clusters import *; print(worker_count(Local(None, None)))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "1\n"


@pytest.fixture
def large_node(monkeypatch):
    """Pretend to be on a node of 64 cores, outside any job, whose cgroups are files in the test's folder."""
    monkeypatch.setattr("psutil.Process.cpu_affinity", lambda process: list(range(64)), raising=False)
    monkeypatch.setattr(clusters, "_OWN_CGROUPS", Path("own"))
    monkeypatch.setattr(clusters, "_CGROUP_ROOT", Path())
    for name in clusters._JOB_VARIABLES:
        monkeypatch.delenv(name, raising=False)


@pytest.mark.parametrize(
    "name", ["SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE", "NSLOTS", "NCPUS", "PBS_NUM_PPN", "LSB_DJOB_NUMPROC"]
)
def test_the_local_default_keeps_to_a_jobs_cores(large_node, monkeypatch, name):
    # A job's count is capped at the node's 64 cores, and is ignored unless it is a positive integer.
    for value, workers in {"4": 4, "128": 64, "0": 64, "": 64, "4(x2)": 64}.items():
        monkeypatch.setenv(name, value)
        assert worker_count(Local(None, None)) == workers
        assert worker_count(Local(9, None)) == 9  # an explicit number of workers always wins


# `own` stands for /proc/self/cgroup. A quota in cores is CPU time / period, rounded up, and the least along the path
# applies: 2.5 → 3; the lesser of 3 and 8; and 150000 / 50000 = 3 in cgroup v1. "max" and -1 mean no quota.
@pytest.mark.parametrize(
    "files",
    [
        {"own": "0::/job/step/task", "job/cpu.max": "250000 100000", "job/step/cpu.max": "max 100000"},
        {"own": "0::/job/step", "job/cpu.max": "300000 100000", "job/step/cpu.max": "800000 100000"},
        {
            "own": "3:cpuset:/other\n2:cpu,cpuacct:/job/step",
            "cpu,cpuacct/job/cpu.cfs_quota_us": "150000",
            "cpu,cpuacct/job/cpu.cfs_period_us": "50000",
            "cpu,cpuacct/job/step/cpu.cfs_quota_us": "-1",
            "cpu,cpuacct/job/step/cpu.cfs_period_us": "100000",
        },
    ],
)
def test_the_local_default_keeps_to_a_parent_cgroups_quota(large_node, files):
    for name, text in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(f"{text}\n")
    assert worker_count(Local(None, None)) == 3


def test_workers_ask_windows_for_a_process_group_of_their_own():
    with mock.patch("subprocess.Popen") as popen, mock.patch("subprocess.CREATE_NEW_PROCESS_GROUP", 512, create=True):
        with mock.patch("sys.platform", "win32"):
            workers = WorkerProcesses("tls://127.0.0.1:1", "key", 1)
        workers.cancel()
    assert popen.call_args.kwargs["creationflags"] == 512
