"""Tests that a batch computes shared steps only once, and that this changes no run's record.

Runs that differ only in how they end (`iterations`, `budget`, `polish`, the refinement) begin with the same steps. The
polish is the closing steps of alternating projection. A budget counts transforms, of which such a step takes 2.
"""

import dataclasses
import itertools
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
from studies import write_algorithm

from drapsweep.pipeline import plan_study
from drapsweep.pipeline.config.study import load_study
from drapsweep.pipeline.study.variables import Status
from drapsweep.pipeline.worker import components
from drapsweep.pipeline.worker.batch import Batch, solve_batch
from drapsweep.solver.kernel import cache, compiler
from drapsweep.solver.projection.loop import SteppedRun
from drapsweep.solver.simulation.noise import PaperNoise
from drapsweep.solver.simulation.stack import Simulator

LENGTHS = ["iterations=7,0,3", "polish=2,0,1"]
BUDGETS = ["budget=21,6,13,12", "polish=0,2"]

# The sources of users' algorithms whose steps are hard to share. Five returned numbers are a step's coefficients.
STATEFUL = """
    import random
    import numpy as np
    calls = 0
    def mine(rng):
        global calls
        calls += 1
        share = (rng.random() + random.random() + np.random.random() + 1 / calls) / 5
        return 1, 1 + share, -share, -share, share
"""
SCHEDULED = """
    def mine(iteration, iterations):
        share = iteration / iterations
        return 1, 1 + share, -share, -share, share
"""
IN_PLACE = """
    class mine:
        def __init__(self):
            self.steps = 0
        def __call__(self, y, P_A, P_B):
            self.steps += 1
            y += 0.1 * self.steps * (P_A(P_B(y)) - y)
            if self.steps % 3 == 0:  # costs more than the other steps, so that a budget can end within it
                y += 0.5 * (P_A(P_B(y)) - y)
            return y
"""
# Indexing y converts it from a StackSum to an array.
ON_PIXELS = IN_PLACE.replace("return y", "y[0] *= 0.9; return y")
FAILING = """
    def mine(iteration):
        assert iteration < 5
        return 1, 1, 0, 0, 0
"""


def make_batch(*arguments):
    """Return a batch with trial 0 of each cell of a small study, in the order that lets the runs share steps."""
    study = load_study(["optics.size=32", "history.stride=2", *arguments])
    sweep = study.sweep
    cells = sweep.cells
    order = np.argsort(cells.rank)
    runs = np.column_stack([cells.method[order], cells.condition[order], np.zeros_like(order)])
    specs = (dict(enumerate(each)) for each in (sweep.cells.methods, sweep.cells.conditions))
    return Batch(runs, *specs, sweep.storage_options, sweep.variables, sweep.variables.built_in, study.attachments)


def solve_to_records(batch):
    return solve_batch(batch, lambda index: None).records


def assert_same_as_alone(batch):
    """Assert that each run has the record that it would have alone, apart from its seconds. Return the statuses."""
    together = solve_to_records(batch)
    for index, run in enumerate(batch.runs):
        alone = solve_to_records(dataclasses.replace(batch, runs=run[None]))
        for name in together.keys() - {"seconds"}:
            np.testing.assert_array_equal(together[name][index], alone[name][0], err_msg=f"{name} of run {index}")
    return together["status"]


def count_calls(monkeypatch, owner, name):
    """Patch a function or method, and return a list that grows by one entry at each call."""
    calls = []
    original = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *arguments: calls.append(1) or original(*arguments))
    return calls


@pytest.mark.parametrize("ending", [LENGTHS, BUDGETS], ids=["iterations", "budget"])
@pytest.mark.parametrize(
    "method",
    [
        "algorithm=drap",
        "algorithm=raar constraint=amplitude",
        "constraint=lifted start=random",
        "algorithm=ap tolerance=0.3",
        "epsilon=0.1",
        "backend=numpy",
        "algorithm=fast_ap start=near",
        "algorithm=difference_map",
        "algorithm=cdr",
        "algorithm=lbfgs",
    ],
)
def test_sharing_changes_no_record_on_any_back_end(method, ending):
    assert (assert_same_as_alone(make_batch(*method.split(), *ending)) == Status.DONE).all()


@pytest.mark.parametrize(
    ("source", "arguments"),
    [
        (STATEFUL, LENGTHS),
        (STATEFUL, ["iterations=3,5", "spectral_gap=true"]),
        (SCHEDULED, LENGTHS),
        (SCHEDULED, BUDGETS),
        (IN_PLACE, LENGTHS),
        (IN_PLACE, BUDGETS),
        (ON_PIXELS, BUDGETS),
    ],
    ids=itertools.count(),
)
def test_sharing_changes_no_record_of_a_users_algorithm(source, arguments):
    batch = make_batch(*write_algorithm(Path("code"), source), "algorithm=mine", *arguments)
    assert (assert_same_as_alone(batch) == Status.DONE).all()
    assert "their_code" not in sys.modules  # the user's module is unloaded after the batch


def test_sharing_changes_no_refinement_or_long_history():
    arguments = ["iterations=30,40", "polish=0,6", "refine=false,true", "refinement.terms=10,15"]
    assert (assert_same_as_alone(make_batch(*arguments)) == Status.DONE).all()


def test_a_failing_step_does_not_fail_the_runs_that_end_before_it():
    # The sixth step fails. The batch is sorted by length: 2, 5, 6 and 9 iterations.
    batch = make_batch(*write_algorithm(Path("code"), FAILING), "algorithm=mine", "iterations=9,2,6,5")
    assert assert_same_as_alone(batch).tolist() == [Status.DONE, Status.DONE, Status.FAILED, Status.FAILED]


@pytest.mark.parametrize(
    ("arguments", "steps"),
    [
        ("iterations=30,10,20 polish=2", 30 + 3 * 2),  # the longest run, and a polish for each of the three
        ("budget=64,24,44 polish=2", 30 + 3 * 2),  # the longest run has (64 − 4) / 2 = 30 steps
        ("iterations=10 polish=6,0,3", 10 + 6),  # the longer polish continues the shorter
        ("iterations=10 polish=2 refine=true,false", 10 + 2),
        ("iterations=10,5 polish=0 relaxation=0.3,0.6 noise.snr_db=10,20", 4 * 10),  # 2 relaxations × 2 noise levels
    ],
)
def test_no_step_is_taken_twice(arguments, steps, monkeypatch):
    taken = count_calls(monkeypatch, SteppedRun, "_take_step")
    solve_to_records(make_batch(*arguments.split()))
    assert len(taken) == steps


def test_a_runs_seconds_include_its_shared_steps_and_no_steps_of_other_runs(monkeypatch):
    taken = count_calls(monkeypatch, SteppedRun, "_take_step")
    monkeypatch.setattr("time.perf_counter", lambda: float(len(taken)))  # each step takes one second
    records = solve_to_records(make_batch("iterations=9,3", "polish=4,0,2"))
    assert records["seconds"].tolist() == [3, 5, 7, 9, 11, 13]  # 3 or 9 iterations, plus 0, 2 or 4 polish steps


@pytest.mark.parametrize("method", ["refine=true", "algorithm=cdr", "algorithm=lbfgs"])
def test_a_runs_seconds_exclude_compiling(method, monkeypatch):
    # Bypass the caches in memory, so that the kernel is loaded again. Only such a load advances the clock.
    monkeypatch.setattr(components, "_thread", threading.local())
    monkeypatch.setattr("drapsweep.solver.kernel.transform.compile_function", compiler.compile_function.__wrapped__)
    loads = count_calls(monkeypatch, cache, "load_or_compile")
    monkeypatch.setattr("time.perf_counter", lambda: float(len(loads)))
    assert solve_to_records(make_batch(method, "iterations=3", "polish=1"))["seconds"].tolist() == [0]
    assert loads


def test_stacks_that_differ_only_in_noise_share_their_clean_images(monkeypatch):
    batch = make_batch("noise.snr_db=5,20", "noise.photons=100,1e4", "wavefront.rms=0.5,1", "iterations=2", "polish=0")
    assert (assert_same_as_alone(batch) == Status.DONE).all()
    scenes = count_calls(monkeypatch, Simulator, "scene")
    solve_to_records(batch)
    assert len(scenes) == 2  # one for each wavefront.rms


def test_noise_levels_share_their_draws(monkeypatch):
    draws = count_calls(monkeypatch, PaperNoise, "draws")
    solve_to_records(make_batch("noise.snr_db=5,10,20", "iterations=2", "polish=0"))
    assert len(draws) == 1


def test_the_time_estimate_counts_shared_steps_once(monkeypatch):
    monkeypatch.setattr("drapsweep.pipeline.execution.cost._measure_seconds_per_operation", lambda: 1e-9)

    def time_over_longest(*arguments):
        """Return the estimated time of three budgets, divided by that of the largest budget alone."""
        budgets = ("budget=6000,4000,8000", "budget=8000")
        swept, longest = (plan_study([*arguments, "polish=0", each]).seconds for each in budgets)
        return swept / longest

    assert time_over_longest("algorithm=drap") == pytest.approx(1, abs=0.02)
    # lbfgs has its own loop, so it shares no steps: (6000 + 4000 + 8000) / 8000.
    assert time_over_longest("algorithm=lbfgs") == pytest.approx(18 / 8, abs=0.02)


def test_a_deadline_waits_for_shared_steps_but_not_for_long(monkeypatch):
    taken = count_calls(monkeypatch, SteppedRun, "_take_step")
    monkeypatch.setattr("time.perf_counter", lambda: float(len(taken)))  # each step takes one second

    def count_finished_runs(*arguments):
        return len(solve_to_records(dataclasses.replace(make_batch(*arguments), deadline=1))["status"])

    # The first run passes the deadline. The two runs that share its steps still follow, but the other three do not.
    assert count_finished_runs("relaxation=0.3,0.6", "iterations=5,10,15", "polish=1") == 3
    # All ten runs share steps, but the batch stops once it is later than three times the duration of a run.
    # Each run adds 1 + 20 seconds, so the batch is 62 s late after the third run, and 83 s late after the fourth.
    assert count_finished_runs("iterations=range(1,11)", "polish=20") == 4


@pytest.mark.parametrize("guard", [[], ["timeout=60"]], ids=["plain", "guarded"])
def test_a_study_keeps_shared_steps_together_from_its_first_batch(run, tmp_path, guard, monkeypatch):
    # On a busy machine, the guard's child process may take longer to start than the batch's deadline allows.
    monkeypatch.setattr("drapsweep.pipeline.execution.driver._DEADLINE_FACTOR", np.inf)
    source = f"""
        def mine():
            with open({str(tmp_path / "steps")!r}, "a") as steps:
                steps.write(".")
            return 1, 1, 0, 0, 0
    """
    arguments = [
        *write_algorithm(tmp_path / "code", source),
        "algorithm=mine",
        "noise.snr_db=10,20",
        "trials=3",
        *guard,
    ]
    results = run(*arguments, "iterations=12,4,8")
    assert (results.transforms == 2 * (results.iterations + 2)).all()  # the study has 2 polish steps
    assert len((tmp_path / "steps").read_text()) == 2 * 3 * 12  # noise levels × trials × steps of the longest run
