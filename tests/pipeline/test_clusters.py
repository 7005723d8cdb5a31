import subprocess
import sys

import pytest
from distributed import Client, LocalCluster, Security
from studies import SMALL, assert_same_results

from drapsweep.pipeline import InputError, run_study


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
