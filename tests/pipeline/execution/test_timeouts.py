"""Tests of runs that hang: the `timeout` key, and the warning about a run that is overdue.

A run's `status` is 0 (pending), 1 (done) or 2 (failed). The coefficients (1, 1.45, -0.45, -0.45, 0.45) are DRAP's.
"""

import logging
import signal
import sys
import threading

import pytest
from studies import SMALL, assert_same_results, living_processes, start_command, wait_until, write_algorithm

from drapsweep.pipeline import StudyError, open_study, run_study, stop_study, study_status
from drapsweep.pipeline.execution import driver

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="it calls Linux's C library")

# With way=3, this algorithm hangs in C. PyDLL keeps the GIL, as most compiled code does, so no thread and no signal
# handler can run. With way=5, it hangs in Python until a file appears. With any other value, it does not hang.
# Every run lasts at least `pause` seconds.
HANGING = """
    import ctypes, os, time
    def mine(iteration, way=0, pause=0):
        if iteration == 1:
            time.sleep(pause)
        if way == 3:
            ctypes.PyDLL(None).sleep(600)
        while way == 5 and not os.path.exists({released!r}):
            time.sleep(0.1)
        return 1, 1.45, -0.45, -0.45, 0.45
"""


@pytest.fixture
def hanging(tmp_path):
    """Yield the arguments that select the algorithm above, and release any run that still waits when the test ends."""
    yield [*write_algorithm(tmp_path, HANGING.format(released=str(tmp_path / "released"))), "algorithm=mine"]
    (tmp_path / "released").touch()


@pytest.mark.slow
def test_a_timeout_fails_the_runs_that_hang_and_no_others(run, hanging):
    results = run(*hanging, "algorithm.way=range(0,8)", "trials=1", "timeout=3")
    assert results.status.values.ravel().tolist() == [1, 1, 1, 2, 1, 2, 1, 1]  # ways 3 and 5 hang
    assert set(results.failure.values.ravel()) == {"", "TimeoutError: the run took more than timeout=3 s"}
    others = run(*hanging, "algorithm.way=0,1,2,4,6,7", "trials=1", "output=others")
    assert_same_results(results.sel(algorithm_way=others.algorithm_way), others)


@pytest.mark.slow
def test_compiling_and_importing_do_not_count_towards_the_timeout(tmp_path, monkeypatch):
    # The imports take 4 × 1 s, which exceeds the timeout of 3 s. Numba's cache is empty, so it must compile too.
    for number in range(4):
        (tmp_path / f"slow{number}.py").write_text("import time; time.sleep(1)")
    source = """
        import importlib
        def mine(iteration):
            for number in range(4):
                importlib.import_module(f"slow{number}")
            return 1, 1.45, -0.45, -0.45, 0.45
    """
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "empty"))
    arguments = [*write_algorithm(tmp_path / "code", source), "algorithm=mine", *SMALL, "trials=1", "timeout=3"]
    ended = start_command("run", *arguments, "cluster.workers=1")
    _, err = ended.communicate(timeout=180)
    assert ended.returncode == 0, err


@pytest.mark.slow
def test_an_overdue_run_is_named(hanging, client, monkeypatch, caplog, tmp_path):
    monkeypatch.setattr(driver, "_OVERDUE_SECONDS", 1)
    monkeypatch.setattr(driver, "_OVERDUE_FACTOR", 0)
    caplog.set_level(logging.WARNING)
    seen = threading.Event()

    def watch():
        try:
            wait_until(lambda: (tmp_path / "out" / "study.yaml").exists())
            # On a worker that has only just started, another run may be overdue first.
            wait_until(
                lambda: "overdue: algorithm=mine algorithm.way=5 trial=7 (" in study_status("out").text, pause=0.5
            )
            seen.set()
        finally:
            (tmp_path / "released").touch()

    watcher = threading.Thread(target=watch)
    watcher.start()
    arguments = [*hanging, *SMALL, "algorithm.way=0,1,2,4,5,6", "trials=1", "first_trial=7", "output=out"]
    assert (run_study(arguments, client).status == 1).all()
    watcher.join()
    assert seen.is_set()
    assert "timeout=" in caplog.text


@pytest.mark.slow
def test_a_run_that_freezes_its_worker_is_named_too_and_the_study_can_be_stopped(hanging):
    # The pause makes each run a batch of its own. A quicker run could share a batch with the frozen one, and wait too.
    runs = ["algorithm.way=0,1,2,3,4", "algorithm.pause=0.2", "trials=1"]
    running = start_command("run", *hanging, *SMALL, *runs, "output=out")
    try:
        warning = next(line for line in running.stderr if "overdue" in line)
        assert "algorithm=mine algorithm.way=3 trial=0" in warning
        processes = running.children(recursive=True)
        stopped = stop_study("out")
        assert not stopped.running
        assert running.wait(60) == 130  # the exit status after an interrupt
        wait_until(lambda: not living_processes(processes), 10)
    finally:
        if running.poll() is None:
            running.send_signal(signal.SIGKILL)
    # the frozen run, way=3, is still pending
    assert open_study("out").status.values.ravel().tolist() == [1, 1, 1, 0, 1]


def test_a_timeout_that_no_run_meets_stops_the_study(run, hanging):
    with pytest.raises(StudyError, match=r"timeout=0\.2"):
        run(*hanging, "algorithm.way=5", "trials=2", "timeout=0.2")
