"""Tests of studies with a user's algorithm that is loaded from a config folder (`--config-dir`).

Five returned numbers are a step's coefficients: (1, 1, 0, 0, 0) is ap, and (1, 2, -1, -1, 1) is Douglas–Rachford.
"""

import numpy as np
import pytest
from studies import ROOT, write_algorithm

from drapsweep.pipeline import InputError
from drapsweep.pipeline.study.variables import Status

EXAMPLE = ROOT / "docs" / "example"


def test_the_example_in_the_docs_runs_as_shown(run, drapsweep):
    page = (ROOT / "docs" / "reference" / "own-code.md").read_text("utf-8")
    assert all((EXAMPLE / name).read_text("utf-8") in page for name in ("my_algorithms.py", "algorithm/ramp.yaml"))
    arguments = (
        "--config-dir",
        str(EXAMPLE),
        "algorithm=drap,ramp,rrr,misell",
        "algorithm.end=0.2,0.45",
        "relaxation=0.45",
    )
    results = run(*arguments, "noise=none", "iterations=150", "trials=2")
    assert results.phase_error.max(skipna=False) < 0.01
    # At end=0.45 the ramp keeps a constant relaxation, and so is drap.
    constant = results.residual_history.sel(algorithm_end=0.45)
    np.testing.assert_array_equal(constant.sel(algorithm="ramp"), constant.sel(algorithm="drap"))
    assert "matches the store" in drapsweep("inspect", "out", "algorithm=rrr").out


def test_module_state_does_not_pass_from_one_run_to_the_next(tmp_path, run):
    source = """
        calls = []
        def mine(iteration):
            calls.append(iteration)
            assert len(calls) == iteration + 1
            return 1, 1, 0, 0, 0
    """
    results = run(*write_algorithm(tmp_path, source), "algorithm=mine", "trials=8")
    np.testing.assert_array_equal(results.status, Status.DONE)


def test_a_study_is_refused_after_an_imported_module_changes(tmp_path, run):
    (tmp_path / "helper.py").write_text("STEP = 1, 1, 0, 0, 0")
    arguments = [*write_algorithm(tmp_path, "from helper import STEP\ndef mine():\n    return STEP"), "algorithm=mine"]
    run(*arguments, "trials=1")
    (tmp_path / "helper.py").write_text("STEP = 1, 2, -1, -1, 1")
    with pytest.raises(InputError, match="source of algorithm=mine has changed"):
        run(*arguments, "trials=2")


def test_a_users_algorithm_and_a_built_in_one_of_the_same_name_never_mix(run):
    users_misell = ["--config-dir", str(EXAMPLE), "algorithm=misell"]
    assert run(*users_misell, "trials=1").transforms.isnull().all()  # its own FFTs cannot be counted
    with pytest.raises(InputError, match=r"drapsweep's own, and the other is yours.*recompute=misell"):
        run("algorithm=misell", "trials=2")
    run("algorithm=misell", "trials=1", "recompute=misell")
    # The built-in one takes 10 iterations and 2 polish steps, at 2 transforms each.
    assert run("algorithm=misell", "trials=2").transforms.values.tolist() == [24, 24]
    with pytest.raises(InputError, match=r"drapsweep's own, and the other is yours.*recompute=misell"):
        run(*users_misell, "trials=2")


@pytest.mark.parametrize(
    ("source", "more", "message"),
    [
        ("def other(): pass", "", "cannot be imported"),
        ("def mine(:", "", "SyntaxError"),
        ("import not_installed", "", "not_installed"),
        ("def mine(gain=1): pass", "gian: 2", "Did you mean gain"),
        ("def mine(gain): pass", "", "needs a value for algorithm.gain"),
    ],
)
def test_a_faulty_algorithm_is_refused_before_any_work(tmp_path, run, source, more, message):
    with pytest.raises(InputError, match=message):
        run(*write_algorithm(tmp_path, source, more=more), "algorithm=mine")
    assert not (tmp_path / "out").exists()
