"""Tests of studies that meet killed processes, interrupts, a full disk, or runs that fail.

The driver is the command's own process, which feeds the workers and writes the store. The slow algorithm stops sleeping
once a file `hurry` exists. The coefficients (1, 1, 0, 0, 0) are those of alternating projection. A run's `status` is 0
(pending), 1 (done) or 2 (failed). The exit status is 1 after a failure, and 130 after an interrupt.
"""

import os
import resource
import shlex
import signal
import sys
from pathlib import Path

import pytest
from advice import TINY, extract_advice, write_metric
from studies import (
    SMALL,
    assert_same_results,
    count_finished_runs,
    living_processes,
    runs_per_invocation,
    start_command,
    wait_until,
    write_algorithm,
    write_slow_algorithm,
)

from drapsweep.pipeline import StudyError, open_study, run_study, summarize

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="it uses Linux's signals and limits")


@pytest.fixture(scope="module")
def undisturbed(client, tmp_path_factory):
    """Return the results that the `running` study has when nothing goes wrong."""
    folder = tmp_path_factory.mktemp("undisturbed")
    return run_study([*write_slow_algorithm(folder, 0), *SMALL, "trials=200", f"output={folder / 'out'}"], client)


@pytest.fixture
def running(tmp_path):
    """Yield a driver process that has saved a few of its runs, with its worker processes and its arguments."""
    arguments = [*write_slow_algorithm(tmp_path), *SMALL, "trials=200"]
    driver = start_command("run", *arguments, "output=out")
    wait_until(lambda: count_finished_runs("out") > 3)
    workers = driver.children(recursive=True)
    yield driver, workers, arguments
    for process in living_processes([driver, *workers]):
        process.kill()


def assert_it_resumes(run, arguments, undisturbed):
    """Assert that the study is partly done, and that resuming it computes only the rest and gives the same results."""
    saved = count_finished_runs("out")
    assert 0 < saved < 200
    Path("hurry").touch()
    resumed = run(*arguments)
    assert runs_per_invocation(resumed)[-1] == 200 - saved
    assert_same_results(resumed, undisturbed)


@pytest.mark.slow
def test_a_killed_driver_leaves_no_workers_and_its_study_resumes(undisturbed, running, run):
    driver, workers, arguments = running
    driver.kill()
    wait_until(lambda: not living_processes(workers), 30)
    assert_it_resumes(run, arguments, undisturbed)


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupt_saves_and_cleans_up(undisturbed, running, run, number):
    driver, workers, arguments = running
    os.killpg(driver.pid, number)  # as a terminal or a batch system does
    _, err = driver.communicate(timeout=60)
    assert driver.returncode == 130
    assert "To resume" in err
    assert "Traceback" not in err
    wait_until(lambda: not living_processes(workers), 5)
    assert_it_resumes(run, arguments, undisturbed)


@pytest.mark.slow
def test_killed_workers_are_replaced_and_the_results_are_the_same(undisturbed, running):
    driver, workers, _ = running
    for worker in workers:
        worker.kill()
    wait_until(lambda: set(driver.children()) - set(workers)).pop().kill()  # also kill a replacement while it starts
    Path("hurry").touch()
    _, err = driver.communicate(timeout=120)
    assert driver.returncode == 0, err
    assert_same_results(open_study("out"), undisturbed)


@pytest.mark.slow
def test_a_full_disk_ends_the_study_cleanly_and_it_resumes(undisturbed, running, run):
    driver, _, arguments = running
    driver.rlimit(resource.RLIMIT_FSIZE, (600, 600))  # small chunks still fit, so a block is left half written
    _, err = driver.communicate(timeout=60)
    assert driver.returncode == 1
    assert "is full" in err
    assert "Traceback" not in err
    assert_it_resumes(run, arguments, undisturbed)


def test_failed_runs_are_marked_counted_and_retried(tmp_path, run, drapsweep, on_client, unrendered_figures):
    # Until the file `repaired` exists, fault=1 gives NaN, and fault=2 divides by zero.
    source = f"""
        import os
        def mine(fault=0):
            if os.path.exists({str(tmp_path / "repaired")!r}) or not fault:
                return 1, 1, 0, 0, 0
            return (1, float("nan"), 0, 0, 0) if fault == 1 else 1 / 0
    """
    arguments = [*write_algorithm(tmp_path, source), "algorithm=mine", "algorithm.fault=0,1,2", "trials=3"]
    result = drapsweep("run", *arguments, *SMALL, "output=out", *on_client)
    assert result.status == 1
    assert "6 runs failed" in result.err
    assert summarize("out")[["n", "failed"]].values.tolist() == [[3, 0], [0, 3], [0, 3]]
    status = drapsweep("status", "out").out
    assert "3 failed: ZeroDivisionError" in status
    assert "3 failed: FloatingPointError" in status
    assert drapsweep("report", "out").status == 0
    (tmp_path / "repaired").touch()
    repaired = run(*arguments)
    assert runs_per_invocation(repaired) == [9, 6]  # 3 faults × 3 trials, and then the 6 runs that failed
    assert set(repaired.failure.values.ravel()) == {""}


def test_status_says_that_a_finished_study_has_failed_runs_and_how_to_retry_them(tmp_path, run, drapsweep, on_client):
    # Until the file `repaired` exists, both trials of fault=1 divide by zero.
    source = f"""
        import os
        def mine(fault=0):
            return 1, 1, 0, 0, 0 / (not fault or os.path.exists({str(tmp_path / "repaired")!r}))
    """
    run(*write_algorithm(tmp_path / "code", source), "algorithm=mine", "algorithm.fault=0,1", "trials=2")
    status = drapsweep("status", "out").out
    assert "2 done, 2 failed, 0 pending\nFinished, but 2 runs failed.\n" in status
    command = extract_advice(status, r"^To try the failed runs again: drapsweep (.+)$")
    (tmp_path / "repaired").touch()
    assert drapsweep(*shlex.split(command), *on_client).status == 0
    assert runs_per_invocation(open_study("out")) == [4, 2]
    assert "4 done, 0 failed, 0 pending\nFinished.\n" in drapsweep("status", "out").out


@pytest.mark.slow
def test_a_run_that_kills_its_worker_fails_alone(tmp_path):
    source = """
        import os
        def mine(deadly=0):
            if deadly == 2:
                os.kill(os.getpid(), 9)
            return 1, 1, 0, 0, 0
    """
    driver = start_command(
        "run",
        *write_algorithm(tmp_path, source),
        "algorithm=mine",
        "algorithm.deadly=range(0,6)",
        *SMALL,
        "trials=1",
        "output=out",
    )
    _, err = driver.communicate(timeout=180)
    assert driver.returncode == 1, err
    results = open_study("out").squeeze()
    assert results.status.values.tolist() == [1, 1, 2, 1, 1, 1]
    assert "killing its worker" in results.failure.values[2]


def test_a_study_whose_first_runs_all_fail_alike_stops(tmp_path, run):
    with pytest.raises(StudyError, match=r"(?s)their_code.py.*KeyError: 'typo'"):
        run(*write_algorithm(tmp_path, "def mine():\n    return {}['typo']"), "algorithm=mine", "trials=5000")
    assert (open_study("out").status == 0).sum() > 4000


@pytest.mark.parametrize("methods", [20, pytest.param(300, marks=pytest.mark.slow)])
def test_failures_on_a_few_stacks_do_not_stop_a_study_of_many_methods(tmp_path, run, methods):
    arguments = [*TINY, "trials=8"]
    first = run(*arguments, "output=stacks").true_zernike.squeeze().values[:3, 3]
    # The metric fails on the first three stacks, which it recognises by one of their Zernike coefficients.
    body = f"return float('nan') if min(abs(true_zernike[3] - each) for each in {first.tolist()}) < 1e-6 else 1.0"
    results = run(
        *arguments, *write_metric(tmp_path, body), "metrics=[peak]", f"relaxation=linspace(0.1,0.9,{methods})"
    )
    assert (results.status.squeeze() == [2] * 3 + [1] * 5).all()
