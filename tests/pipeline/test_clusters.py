import os
import shlex
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from distributed import Client, LocalCluster, Security
from studies import SMALL, assert_same_results, done, slow_algorithm, started, wait_until

from drapsweep.pipeline import InputError, open_study, run_study

slurm = pytest.mark.skipif("DRAPSWEEP_TEST_SLURM" not in os.environ, reason="run it under .ci/slurm")


@pytest.mark.parametrize(("name", "mark"), [("slurm", "#SBATCH"), ("pbs", "#PBS"), ("sge", "#$"), ("lsf", "#BSUB")])
def test_plan_shows_the_job_script(drapsweep, name, mark):
    words = (
        "cluster.queue=short",
        "cluster.account=optics",
        "cluster.walltime=02:30:00",
        "cluster.prologue=module load python",
    )
    script = drapsweep("plan", f"cluster={name}", *words, "output=a $(b) 'c'").out.partition("Job script\n")[2]
    directives = "".join(line for line in script.splitlines() if line.startswith(mark))
    assert all(word in directives for word in ("short", "optics", "02:30"))
    assert "\nmodule load python\n" in script
    assert str(Path("a $(b) 'c'/logs/drapsweep-NAME.log").absolute()) in shlex.split(script, comments=True)


def test_a_scheduler_file_and_a_client_that_stays_open(client, run):
    client.write_scheduler_file("scheduler.json")
    client.scheduler_file = None
    results = run_study([*SMALL, "trials=2", "cluster=existing", "cluster.scheduler_file=scheduler.json"])
    assert_same_results(results, run("trials=2"))
    assert client.submit(abs, -1).result() == 1


def test_tls(run):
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
        words = [
            f"cluster.address={cluster.scheduler_address}",
            "cluster.tls_ca_file=cert.pem",
            "cluster.tls_cert=cert.pem",
            "cluster.tls_key=key.pem",
        ]
        assert_same_results(run_study([*SMALL, "trials=2", "cluster=existing", *words]), run("trials=2"))


def test_a_worker_without_our_version_is_named():
    def pretend_another_version():
        from drapsweep.pipeline import versions

        versions.version = lambda: "0.0.1"

    def lose_drapsweep():
        sys.modules["drapsweep.pipeline.versions"] = None

    with (
        LocalCluster(n_workers=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        for change, words in (
            (pretend_another_version, "has drapsweep 0.0.1"),
            (lose_drapsweep, "cannot import drapsweep"),
        ):
            client.run(change)
            with pytest.raises(InputError, match=words):
                run_study([*SMALL, "trials=1"], client)


@pytest.mark.skipif(sys.platform != "linux", reason="it sets a CPU affinity")
def test_the_local_default_respects_affinity():
    code = (
        "import os; os.sched_setaffinity(0, [min(os.sched_getaffinity(0))]); "
        "from drapsweep.pipeline.config.clusters import *; print(worker_count(Local(None, None)))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "1\n"


def jobs(states="PD,R"):
    return subprocess.check_output(["squeue", "--noheader", "--format=%i", f"--states={states}"], text=True).split()


@slurm
@pytest.mark.slurm
def test_a_study_outlives_its_jobs_and_leaves_none(tmp_path, run):
    words = [*slow_algorithm(tmp_path), *SMALL, "trials=600"]
    on_slurm = ["run", *words, "output=out", "cluster=slurm", "cluster.jobs=3", "cluster.queue=debug"]
    driver = started(*on_slurm)
    wait_until(lambda: done("out"))
    subprocess.run(["scancel", *(cancelled := jobs("R"))], check=True)
    wait_until(lambda: len(set(jobs()) - set(cancelled)) == 3)
    saved = done("out")
    wait_until(lambda: done("out") > saved)
    driver.send_signal(signal.SIGTERM)
    _, err = driver.communicate(timeout=60)
    assert driver.returncode == 130
    assert jobs() == []
    assert "waiting in the queue" in err
    (tmp_path / "hurry").touch()
    _, err = (driver := started(*on_slurm)).communicate(timeout=180)
    assert driver.returncode == 0, err
    assert jobs() == [], err
    assert_same_results(open_study("out"), run(*words, "output=undisturbed"))


@slurm
@pytest.mark.slurm
def test_jobs_that_cannot_start_are_explained(drapsweep):
    refused = drapsweep("run", *SMALL, "cluster=slurm", "cluster.queue=nowhere")
    assert refused.status == 2
    assert "partition" in refused.err
    broken = drapsweep("run", *SMALL, "cluster=slurm", "cluster.jobs=3", "cluster.python=/no/python")
    assert broken.status == 1
    assert "/no/python" in broken.err
    assert jobs() == []
