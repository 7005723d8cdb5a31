"""Fixtures that run a study on a real batch system, whose hosts are Linux namespaces on this machine."""

import os
import shutil
import subprocess

import psutil
import pytest
from hosts import LOCAL, SHARED, USERS, unavailable_reason
from sites import wait_until
from studies import COMMAND, SMALL, assert_same_results, count_finished_runs, write_algorithm

from drapsweep.pipeline import open_study, run_study

TRIALS = 400
ARGUMENTS = ["algorithm=mine", *SMALL, f"trials={TRIALS}"]
# This algorithm takes two seconds for each run, until `QueuedStudy.hurry` deletes a file on the host.
SLOW_UNTIL_HURRIED = f"""
    import os, time
    def mine(iteration):
        if iteration == 1 and os.path.exists("{LOCAL}/dawdle"):
            time.sleep(2)
        return 1, 1.45, -0.45, -0.45, 0.45
"""


@pytest.fixture(scope="session")
def undisturbed(tmp_path_factory):
    """Return the results that the study has when it runs locally, and nothing goes wrong."""
    if reason := unavailable_reason():
        pytest.skip(reason)
    folder = tmp_path_factory.mktemp("undisturbed")
    arguments = [
        *write_algorithm(folder, SLOW_UNTIL_HURRIED),
        *ARGUMENTS,
        f"output={folder / 'out'}",
        "cluster.workers=1",
    ]
    return run_study(arguments)


class QueuedStudy:
    """A study that an ordinary user runs on a batch system."""

    def __init__(self, site, undisturbed):
        self.site = site
        self.output = site.shared / "out"
        self._undisturbed = undisturbed
        write_algorithm(site.login.local / "mine", SLOW_UNTIL_HURRIED)
        for host in site.all:
            (host.local / "dawdle").touch()
            for path in host.local.rglob("*"):
                os.chown(path, USERS["owner"], USERS["owner"])

    def command(self, *more):
        return [*COMMAND, "run", "--config-dir=mine", *ARGUMENTS, f"output={SHARED}/out", *self.site.arguments, *more]

    def start(self, *more, before="", **environment):
        """Start the study in the background on the login node, after running the shell code in `before`."""
        arguments = ["bash", "-c", f'{before}\nexec "$@"', "-", *self.command(*more)]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        self.driver = psutil.Popen(self.site.login.command(arguments, "owner", **environment), text=True, **pipes)

    def run(self, *more):
        """Run the study's command on the login node, and return the completed process."""
        return self.site.login.run(*self.command(*more), user="owner", check=False)

    def ask(self, command):
        """Return what a command such as `status` or `stop` prints for the study."""
        return self.site.login.run(*COMMAND, command, f"{SHARED}/out", user="owner").stdout

    def workers_on(self, host):
        return [each for each in host.processes() if "drapsweep.pipeline.cluster.servers:serve" in each.info["cmdline"]]

    def wait_for_workers(self, count):
        """Wait until the driver's heartbeat file reports exactly this number of workers."""
        heartbeat = self.output / ".progress.json"

        def has_them():
            try:
                return f'"workers": {count},' in heartbeat.read_text()
            except FileNotFoundError:
                return False

        wait_until(has_them)

    def wait_for_progress(self):
        before = count_finished_runs(self.output)
        wait_until(lambda: count_finished_runs(self.output) > before)

    def driver_log(self):
        return (self.output / "logs" / "driver.log").read_text()

    def hurry(self):
        """Let the remaining runs go at full speed."""
        assert count_finished_runs(self.output) < TRIALS, "it ended before it was disturbed"
        for host in self.site.all:
            (host.local / "dawdle").unlink()

    def assert_complete(self):
        """Wait until the queue is empty, and assert that the results are those of the undisturbed study."""
        wait_until(lambda: not self.site.jobs())
        assert_same_results(open_study(self.output), self._undisturbed)

    def finish(self):
        """Let the driver finish, check its exit status and results, and return what it printed."""
        self.hurry()
        out, err = self.driver.communicate(timeout=180)
        assert self.driver.returncode == 0, err
        assert "Traceback" not in err
        self.assert_complete()
        return out + err


@pytest.fixture
def study_on(tmp_path, undisturbed):
    """Yield a function that starts a batch system of the given class, and returns a `QueuedStudy` on it."""
    sites = []

    def make(kind, **options):
        if missing := [name for name in kind.needs if not shutil.which(name)]:
            pytest.skip(f"{missing[0]} is not installed")
        sites.append(site := kind(tmp_path, **options))
        site.start()
        return QueuedStudy(site, undisturbed)

    yield make
    for site in sites:
        site.close()
    for log in sorted(tmp_path.glob("shared/out/logs/*.log")):
        print(log.name, log.read_text(), sep="\n")  # shown if the test has failed
