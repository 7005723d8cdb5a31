import os
import shutil
import subprocess

import psutil
import pytest
from hosts import LOCAL, SHARED, USERS, why_not
from sites import wait_until
from studies import COMMAND, SMALL, assert_same_results, done, own_algorithm

from drapsweep.pipeline import open_study, run_study

TRIALS = 400
WORDS = ["algorithm=mine", *SMALL, f"trials={TRIALS}"]
SLOW_UNTIL_HURRIED = f"""
    import os, time
    def mine(iteration):
        if iteration == 1 and os.path.exists("{LOCAL}/dawdle"):
            time.sleep(2)
        return 1, 1.45, -0.45, -0.45, 0.45
"""


@pytest.fixture(scope="session")
def undisturbed(tmp_path_factory):
    if reason := why_not():
        pytest.skip(reason)
    folder = tmp_path_factory.mktemp("undisturbed")
    words = [*own_algorithm(folder, SLOW_UNTIL_HURRIED), *WORDS, f"output={folder / 'out'}", "cluster.workers=1"]
    return run_study(words)


class Study:
    """One study of an ordinary user's, on a batch system."""

    def __init__(self, site, undisturbed):
        self.site = site
        self.output = site.shared / "out"
        self._undisturbed = undisturbed
        own_algorithm(site.login.local / "mine", SLOW_UNTIL_HURRIED)
        for host in site.all:
            (host.local / "dawdle").touch()
            for path in host.local.rglob("*"):
                os.chown(path, USERS["owner"], USERS["owner"])

    def words(self, *more):
        return [*COMMAND, "run", "--config-dir=mine", *WORDS, f"output={SHARED}/out", *self.site.words, *more]

    def start(self, *more, before="", **environment):
        """`before` is shell code."""
        words = ["bash", "-c", f'{before}\nexec "$@"', "-", *self.words(*more)]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        self.driver = psutil.Popen(self.site.login.command(words, "owner", **environment), text=True, **pipes)

    def run(self, *more):
        return self.site.login.run(*self.words(*more), user="owner", check=False)

    def ask(self, command):
        return self.site.login.run(*COMMAND, command, f"{SHARED}/out", user="owner").stdout

    def workers_on(self, host):
        return [each for each in host.processes() if "drapsweep.pipeline.cluster.servers:serve" in each.info["cmdline"]]

    def wait_for_workers(self, count):
        """Until the driver has just said that it has so many."""
        beat = self.output / ".progress.json"

        def has_them():
            try:
                return f'"workers": {count},' in beat.read_text()
            except FileNotFoundError:
                return False

        wait_until(has_them)

    def wait_for_progress(self):
        before = done(self.output)
        wait_until(lambda: done(self.output) > before)

    def driver_log(self):
        return (self.output / "logs" / "driver.log").read_text()

    def hurry(self):
        assert done(self.output) < TRIALS, "it ended before it was disturbed"
        for host in self.site.all:
            (host.local / "dawdle").unlink()

    def assert_whole(self):
        wait_until(lambda: not self.site.jobs())
        assert_same_results(open_study(self.output), self._undisturbed)

    def finish(self):
        """Returns what the driver wrote."""
        self.hurry()
        out, err = self.driver.communicate(timeout=180)
        assert self.driver.returncode == 0, err
        assert "Traceback" not in err
        self.assert_whole()
        return out + err


@pytest.fixture
def study_on(tmp_path, undisturbed):
    sites = []

    def make(kind, **options):
        if missing := [name for name in kind.needs if not shutil.which(name)]:
            pytest.skip(f"{missing[0]} is not installed")
        sites.append(site := kind(tmp_path, **options))
        site.start()
        return Study(site, undisturbed)

    yield make
    for site in sites:
        site.close()
    for log in sorted(tmp_path.glob("shared/out/logs/*.log")):
        print(log.name, log.read_text(), sep="\n")  # shown if the test has failed
