import numpy as np
import pytest
from studies import ROOT, own_algorithm

from drapsweep.pipeline import InputError

EXAMPLE = ROOT / "docs" / "example"


def test_the_docs_example(run, drapsweep):
    page = (ROOT / "docs" / "reference" / "own-code.md").read_text("utf-8")
    assert all((EXAMPLE / name).read_text("utf-8") in page for name in ("my_algorithms.py", "algorithm/ramp.yaml"))
    words = "--config-dir", str(EXAMPLE), "algorithm=drap,ramp,rrr,misell", "algorithm.end=0.2,0.45", "relaxation=0.45"
    results = run(*words, "noise=none", "iterations=150", "trials=2")
    assert results.phase_error.max(skipna=False) < 0.01
    level = results.residual_history.sel(algorithm_end=0.45)
    np.testing.assert_array_equal(level.sel(algorithm="ramp"), level.sel(algorithm="drap"))
    assert "matches the store" in drapsweep("inspect", "out", "algorithm=rrr").out


def test_no_state_survives_a_run(tmp_path, run):
    source = """
        calls = []
        def mine(iteration):
            calls.append(iteration)
            assert len(calls) == iteration + 1
            return 1, 1, 0, 0, 0
    """
    np.testing.assert_array_equal(run(*own_algorithm(tmp_path, source), "algorithm=mine", "trials=8").status, 1)


def test_changed_source_is_not_mixed_in(tmp_path, run):
    (tmp_path / "helper.py").write_text("STEP = 1, 1, 0, 0, 0")
    words = [*own_algorithm(tmp_path, "from helper import STEP\ndef mine():\n    return STEP"), "algorithm=mine"]
    run(*words, "trials=1")
    (tmp_path / "helper.py").write_text("STEP = 1, 2, -1, -1, 1")
    with pytest.raises(InputError, match="source of algorithm=mine has changed"):
        run(*words, "trials=2")


def test_a_users_algorithm_and_ours_of_the_same_name_never_mix(run):
    theirs = ["--config-dir", str(EXAMPLE), "algorithm=misell"]
    assert run(*theirs, "trials=1").transforms.isnull().all()
    with pytest.raises(InputError, match=r"yours on the other.*recompute=misell"):
        run("algorithm=misell", "trials=2")
    run("algorithm=misell", "trials=1", "recompute=misell")
    assert run("algorithm=misell", "trials=2").transforms.values.tolist() == [24, 24]
    with pytest.raises(InputError, match=r"yours on the other.*recompute=misell"):
        run(*theirs, "trials=2")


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
        run(*own_algorithm(tmp_path, source, more=more), "algorithm=mine")
    assert not (tmp_path / "out").exists()
