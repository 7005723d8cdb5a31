import os
import resource
import signal
import sys
from pathlib import Path

import pytest
from advice import TINY, own_metric
from studies import (
    SMALL,
    alive,
    assert_same_results,
    computed,
    done,
    own_algorithm,
    slow_algorithm,
    started,
    wait_until,
)

from drapsweep.pipeline import StudyError, open_study, run_study, summarize

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="it uses Linux's signals and limits")


@pytest.fixture(scope="module")
def undisturbed(client, tmp_path_factory):
    folder = tmp_path_factory.mktemp("undisturbed")
    return run_study([*slow_algorithm(folder, 0), *SMALL, "trials=200", f"output={folder / 'out'}"], client)


@pytest.fixture
def running(tmp_path):
    """A driver with some runs saved and many to do, its workers, and its words."""
    words = [*slow_algorithm(tmp_path), *SMALL, "trials=200"]
    driver = started("run", *words, "output=out")
    wait_until(lambda: done("out") > 3)
    workers = driver.children(recursive=True)
    yield driver, workers, words
    for process in alive([driver, *workers]):
        process.kill()


def assert_it_resumes(run, words, undisturbed):
    saved = done("out")
    assert 0 < saved < 200
    Path("hurry").touch()
    resumed = run(*words)
    assert computed(resumed)[-1] == 200 - saved
    assert_same_results(resumed, undisturbed)


@pytest.mark.slow
def test_kill_9_of_the_driver(undisturbed, running, run):
    driver, workers, words = running
    driver.kill()
    wait_until(lambda: not alive(workers), 30)
    assert_it_resumes(run, words, undisturbed)


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupt_saves_and_cleans_up(undisturbed, running, run, number):
    driver, workers, words = running
    os.killpg(driver.pid, number)  # as a terminal or a batch system does
    _, err = driver.communicate(timeout=60)
    assert driver.returncode == 130
    assert "To resume" in err
    assert "Traceback" not in err
    wait_until(lambda: not alive(workers), 5)
    assert_it_resumes(run, words, undisturbed)


@pytest.mark.slow
def test_kill_9_of_the_workers(undisturbed, running):
    driver, workers, _ = running
    for worker in workers:
        worker.kill()
    wait_until(lambda: set(driver.children()) - set(workers)).pop().kill()  # and a new one, while it starts
    Path("hurry").touch()
    _, err = driver.communicate(timeout=120)
    assert driver.returncode == 0, err
    assert_same_results(open_study("out"), undisturbed)


@pytest.mark.slow
def test_a_full_disk(undisturbed, running, run):
    driver, _, words = running
    driver.rlimit(resource.RLIMIT_FSIZE, (600, 600))  # small chunks still fit, so a block is left half written
    _, err = driver.communicate(timeout=60)
    assert driver.returncode == 1
    assert "is full" in err
    assert "Traceback" not in err
    assert_it_resumes(run, words, undisturbed)


def test_failed_runs_are_marked_counted_and_retried(tmp_path, run, drapsweep, on_client, unrendered):
    source = f"""
        import os
        def mine(fault=0):
            if os.path.exists({str(tmp_path / "mended")!r}) or not fault:
                return 1, 1, 0, 0, 0
            return (1, float("nan"), 0, 0, 0) if fault == 1 else 1 / 0
    """
    words = [*own_algorithm(tmp_path, source), "algorithm=mine", "algorithm.fault=0,1,2", "trials=3"]
    result = drapsweep("run", *words, *SMALL, "output=out", *on_client)
    assert result.status == 1
    assert "6 runs failed" in result.err
    assert summarize("out")[["n", "failed"]].values.tolist() == [[3, 0], [0, 3], [0, 3]]
    status = drapsweep("status", "out").out
    assert "3 failed: ZeroDivisionError" in status
    assert "3 failed: FloatingPointError" in status
    assert drapsweep("report", "out").status == 0
    (tmp_path / "mended").touch()
    mended = run(*words)
    assert computed(mended) == [9, 6]
    assert set(mended.failure.values.ravel()) == {""}


@pytest.mark.slow
def test_a_run_that_kills_its_worker_fails_alone(tmp_path):
    source = """
        import os
        def mine(deadly=0):
            if deadly == 2:
                os.kill(os.getpid(), 9)
            return 1, 1, 0, 0, 0
    """
    driver = started(
        "run",
        *own_algorithm(tmp_path, source),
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
        run(*own_algorithm(tmp_path, "def mine():\n    return {}['typo']"), "algorithm=mine", "trials=5000")
    assert (open_study("out").status == 0).sum() > 4000


@pytest.mark.parametrize("methods", [20, pytest.param(300, marks=pytest.mark.slow)])
def test_failures_on_a_few_stacks_do_not_stop_a_study_of_many_methods(tmp_path, run, methods):
    words = [*TINY, "trials=8"]
    first = run(*words, "output=stacks").true_zernike.squeeze().values[:3, 3]
    body = f"return float('nan') if min(abs(true_zernike[3] - each) for each in {first.tolist()}) < 1e-6 else 1.0"
    results = run(*words, *own_metric(tmp_path, body), "metrics=[peak]", f"relaxation=linspace(0.1,0.9,{methods})")
    assert (results.status.squeeze() == [2] * 3 + [1] * 5).all()
