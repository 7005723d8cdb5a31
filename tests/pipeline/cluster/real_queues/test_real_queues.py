"""Tests of studies on a real SLURM and a real Grid Engine.

The driver is the process that feeds the workers and writes the store. In a detached study it is job 1, and first queues
job 2 as its successor, which takes over when it ends. The workers' jobs follow. The key is the study's private TLS key.
The exit status is 1 after a failure, and 2 for bad input.

The longest tests come first, so that parallel test processes all end at about the same time.
"""

import re
import time

import pytest
from hosts import SHARED
from sites import GridEngine, Slurm, wait_until
from studies import count_finished_runs

from drapsweep.pipeline import open_study

pytestmark = pytest.mark.cluster

WHOLE_NODES = ("cluster.jobs=3", "cluster.memory=6GB")  # a node has 9 GB, so each gets one job
PRIVATE = "PRIVATE KEY"


def secret_line(script):
    """Return one line of the private key in a text, to search for elsewhere."""
    return re.search(rf"BEGIN {PRIVATE}-+\n.*\n(.*)", script)[1]


def drivers(study):
    """Return the host and the process of each running driver job."""
    return [(host, each) for host in study.site.nodes for each in host.processes() if is_a_driver(each)]


def is_a_driver(process):
    return "drapsweep.pipeline.cli.in_job" in process.info["cmdline"]


def recorded_jobs(study, *arguments, **environment):
    """Return what SLURM has recorded of a detached driver, of its successor and of a job of workers."""
    login = study.site.login
    login.run(*study.command("cluster.jobs=1", "cluster.detach=true", *arguments), user="owner", **environment)
    study.wait_for_progress()
    lines = [login.run("scontrol", "--oneliner", "show", "job", job).stdout for job in "123"]
    return [dict(re.findall(r"(\w+)=(\S*)", line)) for line in lines]


def values(job, *names):
    return [job.get(name) for name in names]


SITE_VARIABLES = {
    "SBATCH_PARTITION": "hidden",
    "SBATCH_ACCOUNT": "site",
    "SBATCH_TIMELIMIT": "1",
    "SBATCH_MEM_PER_NODE": "1500",
    "SBATCH_JOB_NAME": "site",
    "SBATCH_OUTPUT": "site.out",
    "SBATCH_REQUEUE": "1",
    "SBATCH_WAIT": "1",
    "SBATCH_ARRAY_INX": "1-3",
}
RECORDED = ("JobName", "Partition", "Account", "TimeLimit", "NumCPUs", "MinMemoryNode", "MinMemoryCPU")


def test_jobs_that_reach_their_walltime_are_replaced(study_on):
    study = study_on(Slurm)
    study.start("cluster.jobs=2", "cluster.walltime=00:01:00")
    study.wait_for_workers(2)
    first = study.site.jobs()
    wait_until(lambda: first.keys() <= study.site.jobs("--states=TIMEOUT").keys())
    study.wait_for_workers(2)
    study.wait_for_progress()
    study.finish()


def test_a_study_survives_a_node_that_is_cut_off_and_restored(study_on):
    study = study_on(Slurm)
    node = study.site.nodes[0]
    study.start(*WHOLE_NODES)
    study.wait_for_workers(3)
    study.site.cut_off(node)
    study.wait_for_progress()
    study.wait_for_workers(2)
    study.site.restore(node)
    study.wait_for_workers(3)
    assert len(study.workers_on(node)) == 1
    study.finish()


def test_a_detached_driver_hands_over_before_its_walltime(study_on):
    study = study_on(Slurm)
    submitted = study.run("cluster.jobs=2", "cluster.detach=true", "cluster.driver_walltime=00:01:00")
    assert submitted.returncode == 0, submitted.stderr
    assert "drapsweep stop" in submitted.stdout
    assert not study.site.login.processes()
    (study.site.login.local / "mine" / "their_code.py").write_text("edits reach no driver")
    study.wait_for_progress()
    expected = r"Running: .*\nThe study is detached\. .*job 1 is running, job \d+ is waiting"
    assert re.search(expected, study.ask("status"))
    wait_until(lambda: study.driver_log().count("drives the study") == 2)
    assert "goes on from here" in study.driver_log()
    assert "1" in study.site.jobs("--states=COMPLETED")
    study.wait_for_progress()
    study.hurry()
    study.assert_complete()
    assert "mean ± MCSE" in study.driver_log()
    assert "Finished." in study.ask("status")


def test_sbatchs_variables_apply_where_no_key_is_given(study_on):
    prologue = "cluster.prologue=export SBATCH_ACCOUNT=other SBATCH_TIMELIMIT=9"
    study = study_on(Slurm)
    *drivers, workers = recorded_jobs(study, prologue, **SITE_VARIABLES)
    for driver in drivers:
        assert values(driver, *RECORDED) == ["drapsweep-driver", "hidden", "site", "00:01:00", "1", "2G", None]
    assert values(workers, *RECORDED) == ["drapsweep", "hidden", "site", "00:01:00", "1", "1500M", None]
    wait_until(lambda: "1" not in study.site.jobs())
    assert "goes on from here" in study.driver_log()  # it handed over before the site's time limit could kill it
    assert "1" in study.site.jobs("--states=COMPLETED")


def test_a_killed_detached_driver_is_followed_by_its_successor(study_on):
    study = study_on(Slurm)
    study.run("cluster.jobs=4", "cluster.memory=6GB", "cluster.detach=true")
    study.wait_for_progress()
    left_behind = study.site.jobs("--name=drapsweep")
    assert "" in left_behind.values()  # one job has no node yet, and would stay in the queue
    ((node, driver),) = drivers(study)
    study.site.login.run("scontrol", "update", f"NodeName={node.name}", "State=DRAIN", "Reason=test")
    driver.kill()
    wait_until(lambda: study.driver_log().count("drives the study") == 2)
    wait_until(lambda: not left_behind.keys() & study.site.jobs().keys())
    study.wait_for_progress()
    ((successors_node, _),) = drivers(study)
    assert successors_node is not node
    study.hurry()
    study.assert_complete()


def test_a_study_survives_a_node_that_loses_power(study_on):
    study = study_on(Slurm)
    study.start("cluster.jobs=2", "cluster.memory=6GB")
    study.wait_for_workers(2)
    node = next(each for each in study.site.nodes if study.workers_on(each))
    study.site.cut_off(node)  # otherwise its kernel would close the connections cleanly
    node.power_off()
    study.wait_for_workers(1)
    study.wait_for_workers(2)
    study.finish()


def test_a_hidden_partition_is_waited_for(study_on):
    study = study_on(Slurm)
    login = study.site.login
    login.run("scontrol", "update", "PartitionName=hidden", "State=DOWN")
    study.start("cluster.jobs=4", "cluster.queue=hidden", before="ulimit -Sn 32", SQUEUE_PARTITION="open")
    wait_until(lambda: len(study.site.jobs()) == 4)
    queued = study.site.jobs()
    assert login.run("squeue", "--noheader", user="owner").stdout == ""
    time.sleep(12)  # long enough for the driver to list the queue twice
    assert study.site.jobs() == queued
    login.run("scontrol", "update", "PartitionName=hidden", "State=UP")
    study.wait_for_workers(4)
    assert "4 jobs waiting in the queue" in study.finish()


def test_without_a_common_disk_the_key_reaches_the_workers_and_nobody_else(study_on):
    study = study_on(Slurm, shares=False)
    login = study.site.login
    study.start("cluster.jobs=2", "cluster.cores=2", "cluster.prologue=set -xv; env")
    study.wait_for_workers(4)
    jobs = study.site.jobs()
    assert len(jobs) == 2
    # The login node listens on one port, for the scheduler, and each other node on one port for each worker.
    ports = {host.address: [address for address, _ in host.listening_addresses()] for host in study.site.all}
    expected = {node.address: [node.address] * len(study.workers_on(node)) for node in study.site.nodes}
    assert ports == expected | {login.address: [login.address]}
    # The job's owner can read the key in its script. Another user finds it nowhere, and it is in no output.
    job = next(iter(jobs))
    script = ["scontrol", "write", "batch_script", job, "-"]
    secret = secret_line(login.run(*script, user="owner").stdout)
    for arguments in (script, ["scontrol", "--details", "show", "job", job], ["squeue", "--format=%all"]):
        assert secret not in login.run(*arguments, user="other", check=False).stdout
    for host in study.site.all:
        search = ["grep", "-rlsF", "--devices=skip", "-e", secret, "/run/spool", "/run/state", "/run/local", "/tmp"]
        assert host.run(*search, user="other", check=False).stdout == ""
        for process in host.processes():
            assert secret not in f"{process.info['cmdline']} {process.environ()}"
    assert secret not in study.finish()
    assert not any(secret.encode() in path.read_bytes() for path in study.output.rglob("*") if path.is_file())
    assert not list(study.output.glob("logs/*"))  # the nodes could not write there


def test_stop_ends_a_detached_study_and_the_same_command_resumes_it(study_on):
    study = study_on(Slurm)
    arguments = ("cluster.jobs=1", "cluster.detach=true", "cluster.prologue=set -xv; env")
    study.run(*arguments)
    study.wait_for_progress()
    second = study.run(*arguments)
    assert second.returncode == 2
    assert "another drapsweep" in second.stderr
    assert "cancelled 3 jobs." in study.ask("stop")  # the driver, its successor and the job of workers
    wait_until(lambda: not study.site.jobs(), seconds=20)
    assert PRIVATE not in "".join(log.read_text() for log in study.output.glob("logs/*"))
    saved = count_finished_runs(study.output)
    study.hurry()
    study.run(*arguments)
    study.assert_complete()
    results = open_study(study.output)
    assert results.attrs["invocations"][-1]["runs"] == results.sizes["trial"] - saved


def test_a_detached_study_on_grid_engine_keeps_its_key_private_and_replaces_a_deleted_job(study_on):
    study = study_on(GridEngine)
    login = study.site.login
    slots = ("cluster.cores=2", "cluster.directives=-pe smp 2")
    study.run("cluster.jobs=1", *slots, "cluster.detach=true", f"cluster.key_folder={SHARED}/keys")
    study.wait_for_workers(2)
    # The last column is the slots: of the driver, of the workers' job, and of the waiting successor.
    assert [line.split()[-1] for line in login.run("qstat", "-u", "*").stdout.splitlines()[2:]] == ["1", "2", "1"]
    (key,) = (study.site.shared / "keys").iterdir()
    assert key.stat().st_mode & 0o777 == 0o600
    secret = secret_line(key.read_text())
    assert secret not in login.run("qstat", "-j", "*", user="other").stdout
    assert secret not in "".join(path.read_text() for path in study.site.site.glob("sge/qmaster/job_scripts/*"))
    assert re.search(r"job 1 is running, job 2 is waiting", study.ask("status"))
    login.run("qdel", "3")  # delete the workers' job, which job 4 then replaces
    wait_until(lambda: "4" in study.site.jobs())
    study.wait_for_workers(2)
    study.wait_for_progress()
    study.hurry()
    study.assert_complete()
    assert not key.exists()


def test_grid_engine_without_a_common_home_names_the_fix(study_on):
    study = study_on(GridEngine)
    ended = study.run("cluster.jobs=3")
    assert ended.returncode == 1
    assert "cannot be read here" in ended.stderr
    assert "cluster.key_folder" in ended.stderr
    assert study.site.jobs() == []


def test_jobs_that_cannot_start_are_explained(study_on):
    study = study_on(Slurm)
    refused = study.run("cluster.queue=nowhere")
    assert refused.returncode == 2
    assert "invalid partition" in refused.stderr
    broken = study.run("cluster.jobs=3", "cluster.python=/no/python")
    assert broken.returncode == 1
    assert "/no/python" in broken.stderr
    assert study.site.jobs() == {}


def test_keys_and_directives_win_over_sbatchs_variables(study_on):
    keys = ["cluster.queue=open", "cluster.account=mine", "cluster.driver_walltime=00:30:00", "cluster.cores=2"]
    given = "cluster.directives=[--mem-per-cpu=1G,--time=20,-c2]"
    *drivers, workers = jobs = recorded_jobs(study_on(Slurm), *keys, given, **SITE_VARIABLES)
    for driver in drivers:
        assert values(driver, *RECORDED) == ["drapsweep-driver", "open", "mine", "00:30:00", "1", None, "2G"]
    assert values(workers, *RECORDED) == ["drapsweep", "open", "mine", "00:20:00", "2", None, "1G"]
    for job in jobs:
        assert values(job, "StdOut", "Requeue", "ArrayJobId") == ["/dev/null", "0", None]
