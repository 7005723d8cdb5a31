"""Tests of job scripts and detached studies, with fake queue commands that follow the batch systems' manuals.

The driver is the process that feeds the workers and writes the store. In a detached study it is a job too, and each
driver job first queues a successor, which takes over when it ends. The handoff is the arguments that tell a driver job
which study to load. The tests in real_queues/ use real batch systems.

By default, a job gets 1 GB for each core, and a driver gets 2 GB. Scripts give memory in binary units, rounded up: 8 GB
is 7630 MiB or 8 GiB, 2 GB is 1908 MiB or 2 GiB, and 1 GB is 954 MiB. Exit status 2 means bad input.
"""

import contextlib
import hashlib
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import dask
import pytest
from studies import COMMAND, SMALL

from drapsweep.pipeline import InputError, StudyError, run_study, study_status, tune_study
from drapsweep.pipeline.api.run import run_loaded_study
from drapsweep.pipeline.api.tune import tune_loaded_study
from drapsweep.pipeline.cluster import driver_chain
from drapsweep.pipeline.cluster.batch_systems import SYSTEMS, JobState
from drapsweep.pipeline.cluster.detached import submitted_study_file
from drapsweep.pipeline.cluster.directives import parse_time_limit
from drapsweep.pipeline.cluster.job_registry import JobRecord, JobRegistry, JobRole
from drapsweep.pipeline.cluster.jobs import WorkerJobs
from drapsweep.pipeline.cluster.key_delivery import KeyDelivery

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="batch queues need Unix")

DIRECTIVE_PREFIXES = {"slurm": "#SBATCH", "pbs": "#PBS", "sge": "#$", "lsf": "#BSUB"}


@pytest.fixture
def script(drapsweep):
    """Return a function that gives the job script which `drapsweep plan` shows for a batch system."""

    def plan_script(name, *arguments):
        return drapsweep("plan", f"cluster={name}", *arguments).out.partition("Job script\n")[2]

    return plan_script


@pytest.fixture
def commands(tmp_path, monkeypatch):
    """Return a function that puts fake commands on the PATH, each given as some lines of shell."""
    (tmp_path / "bin").mkdir()
    monkeypatch.setenv("PATH", f"{tmp_path / 'bin'}{os.pathsep}{os.environ['PATH']}")

    def write(**bodies):
        for name, body in bodies.items():
            (tmp_path / "bin" / name).write_text(f"#!/bin/sh\n{body}\n")
            (tmp_path / "bin" / name).chmod(0o755)

    return write


@pytest.fixture
def slurm(commands):
    """Set up a fake SLURM, and return the arguments that select it.

    It numbers the jobs from 1, keeps each job's script as queue/ID, and runs none of them.
    """
    Path("queue").mkdir()
    commands(
        sbatch='echo >> count; id=$(wc -l < count); cp "$1" queue/$id; echo "Submitted batch job $id"',
        squeue="ls queue | sed 's/$/ PD/'",
        scancel='cd queue; rm -f "$@"',
    )
    return ["cluster=slurm", "cluster.host=127.0.0.1"]


@pytest.mark.parametrize("name", DIRECTIVE_PREFIXES)
def test_plan_shows_the_job_script(script, name):
    arguments = ["cluster.queue=short", "cluster.account=optics", "cluster.prologue=module load python"]
    text = script(name, *arguments, "cluster.walltime=02:30:00", "output=a $(b) 'c'")
    directives = "".join(line for line in text.splitlines() if line.startswith(DIRECTIVE_PREFIXES[name]))
    for expected in ("short", "optics", "02:30"):
        assert expected in directives
    assert "\nmodule load python\n" in text
    assert str(Path("a $(b) 'c'/logs/drapsweep-NAME.log").absolute()) in shlex.split(text, comments=True)
    assert subprocess.run(["bash", "-n"], input=text, text=True).returncode == 0
    assert "PRIVATE KEY" not in text
    # only SLURM keeps a script private, so the others get the TLS key from a file
    assert ("cluster.key_folder" in text) == (name != "slurm")


@pytest.mark.parametrize(
    ("name", "lines"),
    [
        ("slurm", ["--cpus-per-task=8", "--mem=8G", "-t 24:00:00"]),
        ("pbs", ["-l select=1:ncpus=8:mem=7630MB", "-l walltime=24:00:00", "-S /bin/bash"]),
        ("sge", ["-pe smp 8", "-l mem_free=954M", "-l h_rt=24:00:00", "-S /bin/bash"]),
        ("lsf", ["-n 8", '-R "span[hosts=1]"', "-W 24:00"]),
    ],
)
def test_cores_and_days_are_put_in_each_queues_terms(script, name, lines):
    text = script(name, "cluster.cores=8", "cluster.walltime=1-00:00:00")
    assert {f"{DIRECTIVE_PREFIXES[name]} {line}" for line in lines} <= set(text.splitlines())
    assert "--workers 8" in text


@pytest.fixture
def headers(script):
    """Return a function that gives two sets of directives: the workers' and the detached driver's."""

    def plan_headers(name, *arguments):
        texts = script(name, *arguments, "cluster.detach=true").split("Driver's script\n")
        lines = [[line.partition(" ") for line in text.splitlines()] for text in texts]
        return [{rest for prefix, _, rest in each if prefix == DIRECTIVE_PREFIXES[name]} for each in lines]

    return plan_headers


def directives(*lines):
    return f"cluster.directives={list(lines)}"


@pytest.mark.parametrize(
    ("name", "given", "replaced"),
    [
        ("slurm", "--mem-per-cpu=2G", {"--mem=8G"}),
        ("slurm", "--mem-per-c 2G", {"--mem=8G"}),
        ("slurm", "--time=5 -c4", {"-t 01:00:00", "--cpus-per-task=8"}),
        ("slurm", "--partition long --account=b", {"-p short", "-A a"}),
        ("slurm", "--job-name=x --output=y --requeue", {"-J drapsweep", "-o /dev/null", "--no-requeue"}),
        ("slurm", "--ntasks=2", {"-n 1"}),
        ("slurm", "--time-min=5 --mem-bind=local", set()),
        ("slurm", '--comment="not -p nor --mem"', set()),
        ("slurm", "--qos=low # not -p", set()),
        ("pbs", "-l select=1:ncpus=4:mem=2gb:model=x", {"-l select=1:ncpus=8:mem=7630MB"}),
        ("pbs", "-l ncpus=4,mem=2gb,walltime=5:00", {"-l select=1:ncpus=8:mem=7630MB", "-l walltime=01:00:00"}),
        ("pbs", "-qlong -A b -N x", {"-q short", "-A a", "-N drapsweep"}),
        ("sge", "-pe mpi 8", {"-pe smp 8"}),
        ("sge", "-l h_rt=5,mf=1G -P b", {"-l h_rt=01:00:00", "-l mem_free=954M", "-P a"}),
        ("sge", "-l h_vmem=4G -p -10", set()),
        ("lsf", "-n4 -W 5 -oo x -q long", {"-n 8", "-W 01:00", "-o /dev/null", "-q short"}),
        ("lsf", '-R "span[ptile=8]"', {'-R "span[hosts=1]"'}),
        ("lsf", '-R "rusage[mem=100]"', set()),
    ],
)
def test_a_users_directive_replaces_the_built_in_one_of_its_kind(headers, name, given, replaced):
    arguments = [name, "cluster.cores=8", "cluster.queue=short", "cluster.account=a"]
    usual, _ = headers(*arguments)
    workers, _ = headers(*arguments, directives(given))
    # The first set is the lines that have gone, and the second the lines that are new.
    assert (usual - workers, workers - usual) == (replaced, {given})


@pytest.mark.parametrize(
    ("given", "workers", "driver"),
    [
        ("-l mem=3gb", {"-l select=1:ncpus=8:mem=3gb"}, {"-l select=1:ncpus=1:mem=1908MB"}),
        (
            "-l select=2:ncpus=8:model=x",
            {"-l select=2:ncpus=8:model=x:mem=7630MB"},
            {"-l select=1:ncpus=1:model=x:mem=1908MB"},
        ),
        ("-l nodes=1:ppn=8:ib", {"-l nodes=1:ppn=8:ib", "-l mem=7630MB"}, {"-l nodes=1:ppn=1:ib", "-l mem=1908MB"}),
    ],
)
def test_pbs_never_gets_memory_beside_a_select(headers, given, workers, driver):
    both = headers("pbs", "cluster.cores=8", directives(given))
    resources = [{line for line in each if line.startswith("-l") and "walltime" not in line} for each in both]
    assert resources == [workers, driver]


@pytest.mark.parametrize(
    ("name", "given", "added", "removed"),
    [
        ("sge", ["-pe mpi 8", "-l h_vmem=4G,exclusive=true"], {"-l h_vmem=4G"}, set()),
        ("slurm", ["-c 8 --qos=low", "--ntasks-per-node=8", "--exclusive", "--mem=60G"], {"--qos=low"}, set()),
        ("slurm", ["--mem-per-cpu=100M", "-N2"], {"--mem-per-cpu=2G", "--nodes=1"}, {"--mem=2G"}),
        ("lsf", ["-n 8", "-x", "-M 5"], set(), set()),
    ],
)
def test_the_driver_keeps_one_core_and_its_own_memory(headers, name, given, added, removed):
    _, usual = headers(name)
    _, driver = headers(name, "cluster.cores=8", directives(*given))
    assert (driver - usual, usual - driver) == (added, removed)


def test_a_given_key_wins_over_the_sites_configuration(headers):
    site = {"job-mem": "9G", "job-cpu": 16, "job-extra-directives": ["--account=site --qos=low"]}
    with dask.config.set({f"jobqueue.slurm.{name}": value for name, value in site.items()}):
        usual, driver = headers("slurm")
        given, _ = headers("slurm", "cluster.memory=3GiB", "cluster.account=mine")
    assert {"--mem=9G", "--account=site --qos=low"} <= usual
    assert {"--mem=2G", "--cpus-per-task=1"} <= driver
    assert given - usual == {"--mem=3G", "-A mine", "--qos=low"}


@pytest.mark.parametrize(
    ("answer", "resources"),
    [
        ("echo 'Version: 6.1.2'", "-l nodes=1:ppn=8,mem=7630mb"),
        ("echo 'version: 2.4.16' >&2", "-l nodes=1:ppn=8,mem=7630mb"),
        ("echo 'pbs_version = 18.2.3'", "-l select=1:ncpus=8:mem=7630MB"),
    ],
)
def test_torque_is_distinguished_from_pbs_pro(headers, commands, answer, resources):
    commands(qstat=answer)
    workers, driver = headers("pbs", "cluster.cores=8")
    assert resources in workers
    assert "-N drapsweep-drive" in driver  # the job's name is cut to 15 characters


SITE_VARIABLES = {
    "SBATCH_PARTITION": "site",
    "SBATCH_ACCOUNT": "site",
    "SBATCH_TIMELIMIT": "10",
    "SBATCH_MEM_PER_CPU": "100",
    "SBATCH_QOS": "site",
}


@pytest.fixture
def site_variables(monkeypatch, commands, slurm):
    """Set SBATCH_ variables as a site's module would. Return a function that gives those which the last sbatch saw."""
    always_dropped = dict.fromkeys(["SBATCH_JOB_NAME", "SBATCH_REQUEUE", "SBATCH_WAIT", "SBATCH_ARRAY_INX"], "1")
    for name, value in (SITE_VARIABLES | always_dropped).items():
        monkeypatch.setenv(name, value)
    commands(sbatch="env | grep ^SBATCH_ > seen; " + Path("bin/sbatch").read_text().splitlines()[1])
    return lambda: dict(line.split("=") for line in Path("seen").read_text().splitlines())


def test_sbatchs_variables_replace_defaults_and_plan_shows_them(script, site_variables, monkeypatch):
    monkeypatch.setenv("SBATCH_WCKEY", "two\nlines")
    lines = script("slurm").splitlines()
    assignments = [f"{name}={value}" for name, value in SITE_VARIABLES.items()] + ["SBATCH_WCKEY=two lines"]
    assert {line for line in lines if "SBATCH_" in line} == {f"# From the environment: {each}" for each in assignments}
    assert not [line for line in lines if line.startswith(("#SBATCH -t", "#SBATCH --mem"))]
    assert "SBATCH_" not in script("pbs")


def test_what_the_user_gave_is_not_left_to_sbatchs_variables(script, slurm, site_variables):
    arguments = ["cluster.queue=a", "cluster.account=b", "cluster.walltime=01:00:00", "cluster.memory=1GB"]
    arguments.append(directives("-q high"))
    assert "SBATCH_" not in script("slurm", *arguments)
    run_study([*SMALL, *slurm, *arguments, "cluster.detach=true", "output=out"])
    assert site_variables() == {}


@pytest.mark.parametrize(
    ("arguments", "seconds"),
    [
        ([], 600),  # SBATCH_TIMELIMIT is 10 minutes
        (["cluster.walltime=01:00:00"], 3600),
        (["cluster.walltime=01:00:00", directives("--time=1-2")], 93600),  # 1 day and 2 hours
        (["cluster.driver_walltime=00:05:00", directives("--time=1-2")], 300),
    ],
)
def test_a_driver_knows_the_time_limit_that_it_was_submitted_with(
    slurm, site_variables, driver_job, monkeypatch, arguments, seconds
):
    limits = []
    monkeypatch.setattr(
        driver_chain, "_interrupt_before_walltime", lambda limit: contextlib.nullcontext(limits.append(limit))
    )
    run_study([*SMALL, *slurm, *arguments, "cluster.detach=true", "output=out"])
    submitted = site_variables()
    monkeypatch.setenv("SBATCH_TIMELIMIT", "999")  # as a module that the prologue loads might
    monkeypatch.delenv("SBATCH_ACCOUNT")
    driver_job("1", interrupted)
    assert limits == [seconds]
    assert site_variables() == submitted  # the successor was submitted with the same variables
    assert submitted["SBATCH_ACCOUNT"] == "site"


def test_a_successor_waits_for_its_driver_whatever_the_users_dependency(slurm, driver_job):
    run_study([*SMALL, *slurm, directives("-d afterok:99"), "cluster.detach=true", "output=out"])
    assert "afterok:99" in Path("queue/1").read_text()
    driver_job("1", interrupted)
    assert re.findall(r"after\w+:\d+", Path("queue/2").read_text()) == ["afterany:1"]


@pytest.mark.parametrize(
    ("name", "limits"),
    [
        ("slurm", {"90": 5400, "1:30": 90, "1:30:00": 5400, "1-1": 90000, "1-0:1": 86460, "UNLIMITED": 0, "x": None}),
        ("pbs", {"90": 90, "1:30": 90, "1:30:00": 5400}),
        ("sge", {"90": 90, "1::1": 3601, "": None}),
        ("lsf", {"90": 5400, "1:30": 5400}),
    ],
)
def test_time_limits_are_read_as_each_queue_reads_them(name, limits):
    # The limits are in seconds. 0 means no limit, and None means that the text is not a time.
    assert {text: parse_time_limit(name, text) for text in limits} == limits


def test_options_that_would_lose_the_jobs_are_refused_with_advice_that_works(refusal, drapsweep, slurm, monkeypatch):
    assert "leave out --wait" in refusal("run cluster=slurm cluster.directives=-W")
    assert "no such user" in refusal("run cluster=slurm cluster.key_folder=~nobody-at-all/keys")
    arguments = "cluster=slurm cluster.detach=true cluster.directives=--time=soon"
    assert "cluster.driver_walltime=12:00:00" in refusal(f"run {arguments}")
    assert drapsweep("plan", *arguments.split(), "cluster.driver_walltime=12:00:00").status == 0
    monkeypatch.setenv("SBATCH_CLUSTERS", "other")
    assert "export SLURM_CLUSTERS=other" in refusal("run cluster=slurm")
    monkeypatch.setenv("SLURM_CLUSTERS", "other")
    assert drapsweep("plan", "cluster=slurm").status == 0


def test_a_walltime_has_one_meaning_or_is_refused(script, refusal):
    assert "-t 01:30:00" in script("slurm", "cluster.walltime=90")
    assert "-W 01:30" in script("lsf", "cluster.walltime=90")
    assert "-W 00:01" in script("lsf", "cluster.walltime=00:00:30")
    assert "h_rt=60:00:00" in script("sge", "cluster.walltime=2-12")  # 2 days and 12 hours
    for name in DIRECTIVE_PREFIXES:
        assert "12:00:00 for hours" in refusal(f"run cluster={name} cluster.walltime=12:00")
    assert "ambiguous" in refusal("run cluster=pbs cluster.walltime=90")
    assert "driver_walltime=1:30" in refusal("run cluster=slurm cluster.driver_walltime=1:30")


def test_settings_that_cannot_work_are_refused_at_once(refusal, slurm):
    assert "give cluster.jobs" in refusal("run cluster=slurm cluster.workers=64 cluster.cores=8")
    assert "is not an address of this machine" in refusal("run cluster=slurm cluster.host=192.0.2.77")
    assert "Choose from: lo" in refusal("run cluster=slurm cluster.interface=ib7")
    assert "SLURM_CLUSTERS" in refusal("run cluster=slurm cluster.directives=--clusters=other")
    assert "timeout" in refusal("run timeout=0")


def test_too_few_open_files_are_refused_at_once(slurm):
    command = shlex.join([*COMMAND, "run", *slurm, "cluster.jobs=330", "trials=1000"])
    ended = subprocess.run(f"ulimit -n 1024; exec {command}", shell=True, capture_output=True, text=True)
    assert ended.returncode == 2
    assert "at most 240 workers" in ended.stderr  # (1024 files − 64 for other uses) / 4 for each worker
    assert not Path("outputs").exists()


def test_lsfs_reason_for_refusing_a_job_is_passed_on(drapsweep, commands, tmp_path):
    commands(bsub="cat > script; echo 'nowhere: No such queue. Job not submitted.' >&2; exit 255")
    refused = drapsweep("run", *SMALL, "cluster=lsf", "cluster.host=127.0.0.1", "cluster.key_folder=keys")
    assert refused.status == 2
    assert "(nowhere: No such queue. Job not submitted.)" in refused.err
    assert f"--key-file {tmp_path}/keys/" in Path("script").read_text()
    assert "PRIVATE KEY" not in Path("script").read_text()
    assert list(Path("keys").iterdir()) == []


@pytest.mark.parametrize(
    ("name", "command", "listing"),
    [
        ("slurm", "squeue", "CLUSTER: x\n11 PD\n12 R\n13 CG"),
        (
            "pbs",
            "qstat",
            "Job ID Username Queue Jobname SessID NDS TSK Memory Time S Time\n------\n"
            "11.srv me q drapsweep -- 1 1 1gb 01:00 Q --\n12.srv me q drapsweep 7 1 1 1gb 01:00 R 00:01\n"
            "13.srv me q drapsweep 8 1 1 1gb 01:00 C 00:02",
        ),
        ("sge", "qstat", "job-ID prior name\n---\n 11 0.5 d me hqw now\n 12 0.5 d me r now\n 13 0.5 d me Eqw now"),
        ("lsf", "bjobs", "JOBID USER STAT\n11 me PEND q\n12 me RUN q\n13 me EXIT q"),
    ],
)
def test_each_queues_job_listing_is_parsed(commands, name, command, listing):
    commands(**{command: f"echo {shlex.quote(listing)}"})
    assert SYSTEMS[name].list_jobs() == {"11": JobState.WAITING, "12": JobState.RUNNING, "13": JobState.OVER}
    commands(**{command: "exit 1"})
    assert SYSTEMS[name].list_jobs() is None


def test_lsfs_error_for_no_jobs_is_read_as_an_empty_listing(commands):
    commands(bjobs="echo 'No unfinished job found' >&2; exit 255")
    assert SYSTEMS["lsf"].list_jobs() == {}


def test_a_killed_drivers_jobs_are_cancelled_by_the_next_but_not_by_a_copy(run, slurm):
    run("trials=1")
    for number in "12":
        Path("queue", number).touch()
    # Job 1 is recorded as the study's, as a killed driver would leave it. Job 2 has nothing to do with the study.
    JobRegistry(Path("out")).add(JobRecord("slurm", JobRole.WORKERS, "1"))
    subprocess.run(["cp", "-r", "out", "copy"], check=True)
    run("trials=1", "output=copy")
    assert queued() == ["1", "2"]
    run("trials=1")
    assert queued() == ["2"]


def queued():
    """Return the ids of the jobs in the fake SLURM's queue."""
    return sorted(path.name for path in Path("queue").iterdir())


def interrupted(study):
    """Stand in for a driver's work, and be interrupted before making any progress."""
    raise KeyboardInterrupt


def read_handoff(job):
    """Return the handoff from the last line of a queued driver's script, where it follows `exec python -m MODULE`."""
    return driver_chain.Handoff.from_arguments(shlex.split(Path("queue", job).read_text().splitlines()[-1])[4:])


@pytest.fixture
def driver_job(monkeypatch):
    """Return a function that runs a queued driver job in this process, and then removes it from the queue.

    The job calls `work(study)` instead of running the study.
    """

    def start(job, work):
        monkeypatch.setenv("SLURM_JOB_ID", job)
        try:
            driver = driver_chain.DriverJob.take_over(read_handoff(job))
            return driver and driver.run(work)
        finally:
            Path("queue", job).unlink()
            monkeypatch.delenv("SLURM_JOB_ID")

    return start


def test_a_queued_detached_study_keeps_other_commands_out_and_can_be_stopped(drapsweep, slurm):
    arguments = [*SMALL, *slurm, "cluster.detach=true", "output=out"]
    assert (run_study(arguments).status == 0).all()  # every run is Status.PENDING
    assert study_status("out").running
    assert "job 1 is waiting" in drapsweep("status", "out").out
    assert "as job 1" in drapsweep("run", *SMALL, "output=out").err
    handoff = read_handoff("1")
    assert "cancelled 1 job." in drapsweep("stop", "out").out
    assert queued() == []
    assert driver_chain.DriverJob.take_over(handoff) is None
    assert not study_status("out").running


def test_a_finished_study_is_not_submitted(run, drapsweep, slurm):
    run("trials=1")
    assert "median" in drapsweep("run", *SMALL, "trials=1", *slurm, "cluster.detach=true", "output=out").out
    assert queued() == []


def test_detached_tuning_gives_the_same_winner(slurm, driver_job, client):
    arguments = [*SMALL, "relaxation=0.2,0.6", "trials=4", "tune.holdout=2"]
    assert tune_study([*arguments, *slurm, "cluster.detach=true", "output=out"]).is_detached
    tuned = driver_job("1", lambda study: tune_loaded_study(study, client))
    assert tuned.winners.equals(tune_study([*arguments, "output=here"], client).winners)
    assert queued() == []


def test_a_submitted_study_whose_file_was_changed_is_not_loaded(slurm):
    run_study([*SMALL, *slurm, "cluster.detach=true", "output=out"])
    assert driver_chain.DriverJob.take_over(read_handoff("1"))
    # this file holds the submitted study, whose digest is in the handoff
    with Path("out/.order").open("ab") as submitted_study:
        submitted_study.write(b" ")
    assert driver_chain.DriverJob.take_over(read_handoff("1")) is None


def test_a_study_submitted_by_another_version_is_refused_with_advice_that_works(slurm, driver_job, client):
    arguments = [*SMALL, *slurm, "trials=2", "cluster.detach=true", "output=out"]
    run_study(arguments)
    # This pickle names a class in a module that only earlier versions have. The job is given its digest.
    old_pickle = b"cdrapsweep.pipeline.cluster.relay\nOrder\n."
    submitted_study_file(Path("out")).write_bytes(old_pickle)
    job_script = Path("queue/1")
    job_script.write_text(
        job_script.read_text().replace(read_handoff("1").digest, hashlib.sha256(old_pickle).hexdigest())
    )
    with pytest.raises(StudyError, match=r"another version of drapsweep.*run the command that submitted it again"):
        driver_job("1", interrupted)
    assert queued() == []

    # Follow the advice, and submit the study again.
    run_study(arguments)
    driver_job("2", lambda study: run_loaded_study(study, client))
    assert "2 done, 0 failed, 0 pending\nFinished." in study_status("out").text
    assert queued() == []


def test_a_successor_waits_out_a_refusal_that_would_end_the_first_driver(slurm, driver_job, commands, caplog):
    def submit_workers_at_the_job_limit(study):
        commands(sbatch="echo QOSMaxSubmitJobPerUserLimit >&2; exit 1")
        return WorkerJobs(study.cluster, "tls://127.0.0.1:1", KeyDelivery(), study.output, 1).maintain(set())

    caplog.set_level("WARNING")
    arguments = [*SMALL, *slurm, "cluster.detach=true"]
    run_study([*arguments, "output=one"])
    run_study([*arguments, "output=other"])
    driver_job("1", interrupted)  # this queues job 3 as its successor; job 2 is the other study's first driver
    assert driver_job("3", submit_workers_at_the_job_limit) == 0  # no job was submitted, and nothing was raised
    assert "QOSMaxSubmitJobPerUserLimit); trying again" in caplog.text
    with pytest.raises(InputError, match="QOSMaxSubmitJobPerUserLimit"):
        driver_job("2", submit_workers_at_the_job_limit)


def test_a_driver_chain_that_makes_no_progress_ends(slurm, driver_job, drapsweep):
    run_study([*SMALL, *slurm, "cluster.detach=true", "output=out"])
    for job in "123":
        driver_job(job, interrupted)
        assert f"--dependency=afterany:{job}" in Path("queue", str(int(job) + 1)).read_text()
    with pytest.raises(StudyError, match="3 drivers in a row"):
        driver_job("4", interrupted)
    assert queued() == []
    assert "has ended early" in drapsweep("status", "out").out
