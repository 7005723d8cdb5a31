"""Runs that begin alike share that beginning, and nobody can tell from their records."""

import dataclasses
import itertools
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
from studies import own_algorithm

from drapsweep.pipeline import plan_study
from drapsweep.pipeline.config.study import load_study
from drapsweep.pipeline.study.variables import Status
from drapsweep.pipeline.worker import components
from drapsweep.pipeline.worker.batch import Batch, solve_batch
from drapsweep.solver.kernel import cache, compiler
from drapsweep.solver.projection.path import Path as StepPath
from drapsweep.solver.simulation.noise import PaperNoise
from drapsweep.solver.simulation.stack import Simulator

LENGTHS = ["iterations=7,0,3", "polish=2,0,1"]
BUDGETS = ["budget=21,6,13,12", "polish=0,2"]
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
            if self.steps % 3 == 0:  # dearer than the others, so that a budget ends within it
                y += 0.5 * (P_A(P_B(y)) - y)
            return y
"""
ON_PIXELS = IN_PLACE.replace("return y", "y[0] *= 0.9; return y")
FAILING = """
    def mine(iteration):
        assert iteration < 5
        return 1, 1, 0, 0, 0
"""


def batch_of(*words):
    study = load_study(["optics.size=32", "history.stride=2", *words])
    sweep = study.sweep
    cells = sweep.cells
    order = np.argsort(cells.rank)
    runs = np.column_stack([cells.method[order], cells.condition[order], np.zeros_like(order)])
    specs = (dict(enumerate(each)) for each in (sweep.cells.methods, sweep.cells.conditions))
    return Batch(runs, *specs, sweep.stored, sweep.variables, sweep.variables.ours, study.attachments)


def records_of(batch):
    return solve_batch(batch, lambda place: None).records


def assert_as_alone(batch):
    together = records_of(batch)
    for place, run in enumerate(batch.runs):
        alone = records_of(dataclasses.replace(batch, runs=run[None]))
        for name in together.keys() - {"seconds"}:
            np.testing.assert_array_equal(together[name][place], alone[name][0], err_msg=f"{name} of run {place}")
    return together["status"]


def counting(monkeypatch, owner, name):
    calls = []
    original = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *given: calls.append(1) or original(*given))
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
def test_each_back_end_gives_the_bits_of_a_run_alone(method, ending):
    assert (assert_as_alone(batch_of(*method.split(), *ending)) == Status.DONE).all()


@pytest.mark.parametrize(
    ("source", "words"),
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
def test_so_does_a_users_algorithm(source, words):
    batch = batch_of(*own_algorithm(Path("code"), source), "algorithm=mine", *words)
    assert (assert_as_alone(batch) == Status.DONE).all()
    assert "their_code" not in sys.modules


def test_so_do_refinements_and_long_histories():
    words = ["iterations=30,40", "polish=0,6", "refine=false,true", "refinement.terms=10,15"]
    assert (assert_as_alone(batch_of(*words)) == Status.DONE).all()


def test_a_failure_spares_the_shorter_runs():
    batch = batch_of(*own_algorithm(Path("code"), FAILING), "algorithm=mine", "iterations=9,2,6,5")
    assert assert_as_alone(batch).tolist() == [Status.DONE, Status.DONE, Status.FAILED, Status.FAILED]


@pytest.mark.parametrize(
    ("words", "steps"),
    [
        ("iterations=30,10,20 polish=2", 30 + 3 * 2),
        ("budget=64,24,44 polish=2", 30 + 3 * 2),
        ("iterations=10 polish=6,0,3", 10 + 6),
        ("iterations=10 polish=2 refine=true,false", 10 + 2),
        ("iterations=10,5 polish=0 relaxation=0.3,0.6 noise.snr_db=10,20", 4 * 10),
    ],
)
def test_no_step_is_taken_twice(words, steps, monkeypatch):
    taken = counting(monkeypatch, StepPath, "take")
    records_of(batch_of(*words.split()))
    assert len(taken) == steps


def test_seconds_are_those_of_all_a_runs_steps_and_no_others(monkeypatch):
    taken = counting(monkeypatch, StepPath, "take")
    monkeypatch.setattr("time.perf_counter", lambda: float(len(taken)))
    records = records_of(batch_of("iterations=9,3", "polish=4,0,2"))
    assert records["seconds"].tolist() == [3, 5, 7, 9, 11, 13]


@pytest.mark.parametrize("method", ["refine=true", "algorithm=cdr", "algorithm=lbfgs"])
def test_no_run_is_charged_for_compiling(method, monkeypatch):
    monkeypatch.setattr(components, "_thread", threading.local())
    monkeypatch.setattr("drapsweep.solver.kernel.transform.compiled", compiler.compiled.__wrapped__)
    loads = counting(monkeypatch, cache, "cached")
    monkeypatch.setattr("time.perf_counter", lambda: float(len(loads)))
    assert records_of(batch_of(method, "iterations=3", "polish=1"))["seconds"].tolist() == [0]
    assert loads


def test_stacks_that_differ_only_in_noise_share_their_clean_images(monkeypatch):
    batch = batch_of("noise.snr_db=5,20", "noise.photons=100,1e4", "wavefront.rms=0.5,1", "iterations=2", "polish=0")
    assert (assert_as_alone(batch) == Status.DONE).all()
    scenes = counting(monkeypatch, Simulator, "scene")
    records_of(batch)
    assert len(scenes) == 2


def test_noise_levels_share_their_draws(monkeypatch):
    draws = counting(monkeypatch, PaperNoise, "draws")
    records_of(batch_of("noise.snr_db=5,10,20", "iterations=2", "polish=0"))
    assert len(draws) == 1


def test_the_plan_prices_shared_steps_once(monkeypatch):
    monkeypatch.setattr("drapsweep.pipeline.execution.cost._seconds_an_operation", lambda: 1e-9)

    def over_the_longest(*words):
        budgets = ("budget=6000,4000,8000", "budget=8000")
        swept, longest = (plan_study([*words, "polish=0", each]).seconds for each in budgets)
        return swept / longest

    assert over_the_longest("algorithm=drap") == pytest.approx(1, abs=0.02)
    assert over_the_longest("algorithm=lbfgs") == pytest.approx(18 / 8, abs=0.02)


def test_a_deadline_waits_for_shared_steps_but_not_for_long(monkeypatch):
    taken = counting(monkeypatch, StepPath, "take")
    monkeypatch.setattr("time.perf_counter", lambda: float(len(taken)))

    def done(*words):
        return len(records_of(dataclasses.replace(batch_of(*words), deadline=1))["status"])

    assert done("relaxation=0.3,0.6", "iterations=5,10,15", "polish=1") == 3
    assert done("iterations=range(1,11)", "polish=20") == 4


@pytest.mark.parametrize("guard", [[], ["timeout=60"]], ids=["plain", "guarded"])
def test_a_study_keeps_shared_steps_together_from_its_first_batch(run, tmp_path, guard, monkeypatch):
    # On a busy machine, the guard's child may take longer to start than a batch is given.
    monkeypatch.setattr("drapsweep.pipeline.execution.driver._DEADLINE", np.inf)
    source = f"""
        def mine():
            with open({str(tmp_path / "steps")!r}, "a") as steps:
                steps.write(".")
            return 1, 1, 0, 0, 0
    """
    words = [*own_algorithm(tmp_path / "code", source), "algorithm=mine", "noise.snr_db=10,20", "trials=3", *guard]
    results = run(*words, "iterations=12,4,8")
    assert (results.transforms == 2 * (results.iterations + 2)).all()
    assert len((tmp_path / "steps").read_text()) == 2 * 3 * 12
