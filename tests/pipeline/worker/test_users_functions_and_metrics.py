"""Algorithms and metrics that are given as functions, as from a notebook; metrics from files; and recompute=."""

import functools
import logging
import subprocess
import sys
import textwrap
import threading

import numpy as np
import pytest
import xarray as xr
from studies import SMALL, assert_same_results, computed, own_algorithm, snapshot

from drapsweep.pipeline import (
    InputError,
    StudyError,
    compare,
    inspect_run,
    open_study,
    plan_study,
    run_study,
    simulate,
    study_status,
    summarize,
    tune_study,
    write_report,
)
from drapsweep.pipeline.config.compose.functions import packed
from drapsweep.pipeline.config.parse.arguments import without_recompute
from drapsweep.pipeline.worker.usercode import unpickled


@pytest.fixture
def study(client, caplog):
    """Its workers cannot import this module."""
    caplog.set_level(logging.WARNING)

    def study(words, **functions):
        return run_study([*SMALL, "output=out", *words.split()], client, **functions)

    return study


def _reflected(P, y):
    return 2 * P(y) - y


def mine(y, P_A, P_B, relaxation=0.5):
    return y + relaxation * (_reflected(P_A, _reflected(P_B, y)) - y) / 2


def fixed_drap(relaxation):
    return lambda: (1, 1 + relaxation, -relaxation, -relaxation, relaxation)


def peak_error(zernike, true_zernike):
    return np.abs(zernike - true_zernike).max()


def test_functions_lambdas_closures_and_classes_run_on_other_workers(study, tmp_path):
    class Counting:
        calls = 0

        def __call__(self, iteration):
            type(self).calls += 1
            assert type(self).calls == iteration + 1  # no state passes between runs
            return 1, 1, 0, 0, 0

    algorithms = {
        "mine": mine,
        "partial": functools.partial(mine, relaxation=0.5),
        "closure": fixed_drap(0.45),
        "raar": lambda y, P_A, P_B: P_A(P_B(y)),  # in the place of ours
        "counting": Counting,
    }
    words = "algorithm=drap,ap,kmdr,mine,partial,closure,raar,counting trials=3 noise=none"
    results = study(words, algorithms=algorithms)
    errors = results.field_error
    for theirs, ours in zip(algorithms, ["kmdr", "kmdr", "drap", "ap", "ap"], strict=True):
        np.testing.assert_allclose(errors.sel(algorithm=theirs), errors.sel(algorithm=ours), rtol=1e-2)
    np.testing.assert_array_equal(results.transforms, 24)
    assert [path.name for path in tmp_path.iterdir()] == ["out"]
    assert plan_study([*SMALL, *words.split(), "output=out"], algorithms=algorithms).to_do == 0
    assert simulate([*SMALL, *words.split()], algorithms=algorithms).images.shape == (5, 64, 64)
    assert inspect_run("out", "algorithm=mine trial=1", algorithms=algorithms).matches
    with pytest.raises(InputError, match=r'inspect_run\(..., algorithms={"mine": mine}\)'):
        inspect_run("out", "algorithm=mine")


def test_functions_join_the_default_or_a_preset_but_not_a_choice_of_ones_own(caplog):
    caplog.set_level(logging.WARNING)

    def runs(words):
        return plan_study(f"{words} trials=1", algorithms=[mine]).runs

    assert runs("") == 2
    assert runs("study=paper") == 7
    assert runs("study=arena") == 16 * 16
    assert plan_study("study=arena trials=1", algorithms={"drap": fixed_drap(0.1)}).runs == 15 * 16
    assert not caplog.messages
    assert runs("algorithm=ap,raar") == 2
    assert "leaves out mine" in caplog.text


SCRIPT = """
    import numpy as np
    from drapsweep.pipeline.config.compose.functions import packed
    {blank_lines}
    WEIGHTS = np.arange(3.0)
    NAMES = {{"a", "b", "c", "d"}}
    rng = np.random.default_rng(0)
    copy = {unrelated}

    def helper(y):
        return y.copy() * WEIGHTS[1] if "a" in NAMES and "a" in {{"a", "b", "c"}} else rng.random()

    class Step:
        def __call__(self, y, P_A, P_B):
            return [helper(each) for each in y]

    print(packed(Step).text)
"""


def test_a_function_is_the_same_in_another_process_and_another_cell():
    def text(blank_lines, unrelated):
        source = textwrap.dedent(SCRIPT.format(blank_lines=blank_lines, unrelated=unrelated))
        return subprocess.run([sys.executable, "-c", source], capture_output=True, check=True).stdout

    assert text("", 1) == text("\n\n", 2)


def _defined(source):
    scope = {"np": np, "functools": functools}
    exec(source, scope)
    return scope["f"]


@pytest.mark.parametrize(
    "source",
    [
        "f = lambda: {}",
        "f = lambda a={}: a",
        "f = lambda *, a={}: a",
        "A = {}\nf = lambda: A",
        "A = [1, 2, {}]\nf = lambda: A",
        "A = dict(a=[{}])\nf = lambda: A",
        "A = np.r_[np.zeros(9999), {}, np.zeros(9999)]\nf = lambda: A",
        "A = np.random.default_rng({})\nf = lambda: A",
        "g = lambda: {}\nf = lambda: [g() for _ in 'a']",
        "g = functools.partial(max, {})\nf = lambda: g",
        "g = [0, np.sin, np.cos][{}]\nf = lambda: g",
        "g = [lambda: 1, lambda: 2]\ng.append(g[{} - 1])\nf = lambda: g",
        "f = (lambda a: lambda: a)({})",
        "class A:\n  def m(self): return {}\nclass f(A): pass",
        "class A:\n  m = staticmethod(lambda: {})\nf = lambda: A",
        "class A: pass\na = A()\na.b = {}\nf = lambda: a",
        "import numba\n@numba.njit\ndef f(): return {}",
        "import types\nA = types.SimpleNamespace(g=lambda: {})\nf = lambda: A",
        "import typing\nclass A(typing.NamedTuple):\n  b: int\n  def m(self): return {}\na = A(0)\nf = lambda: a",
        "class A:\n  def m(self): return {}\nf = A().m",
        "A = [[0], 1] if {} == 1 else [[0, 1]]\nf = lambda: A",
        "@functools.wraps(max)\ndef f(): return {}",
    ],
)
def test_any_edit_is_noticed(source):
    one, again, other = (packed(_defined(source.format(value))).text for value in (1, 1, 2))
    assert one == again
    assert one != other


def test_loading_a_class_leaves_the_users_own_alone():
    step = _defined("GAIN = 1\nclass f:\n  def __call__(self): return GAIN")
    loaded = unpickled(packed(step).content)
    step.__call__.__globals__["GAIN"] = 2
    assert step()() == 2
    assert loaded()() == 1


LOCK = threading.Lock()


@pytest.mark.parametrize(
    ("functions", "message"),
    [
        ({"algorithms": {"mine": 3}}, "which is no function"),
        ({"algorithms": "mine"}, "give functions by name"),
        ({"algorithms": [lambda: 0]}, "named '<lambda>'"),
        ({"algorithms": {"mine": lambda y, P_A: y}}, r'algorithms\["mine"\]: .* is no step function'),
        ({"algorithms": {"mine": lambda x, A, B: x}}, r"needs a value for algorithm.x.*\(y, P_A, P_B\)"),
        ({"algorithms": {"mine": lambda: LOCK}}, "cannot be sent to the workers"),
        ({"metrics": {"peak": lambda zernikes: 0}}, "needs zernikes.*Did you mean zernike"),
        ({"metrics": {"peak": lambda: 0}}, "is no metric"),
        ({"metrics": {"strehl": peak_error}}, "cannot be named strehl"),
        ({"metrics": {"a-b": peak_error}}, "cannot be named a-b"),
    ],
)
def test_a_faulty_function_is_refused_before_any_work(study, tmp_path, functions, message):
    with pytest.raises(InputError, match=message):
        study("", **functions)
    assert not (tmp_path / "out").exists()


def test_an_edit_is_refused_and_recompute_replaces_only_its_runs(study, tmp_path, client):
    words = "algorithm=drap,mine,other noise.snr_db=10,20 trials=2"
    before = study(words, algorithms={"mine": mine, "other": fixed_drap(0.1)})

    def edited(y, P_A, P_B, gain=0.3):  # its parameters have changed too
        return mine(y, P_A, P_B, gain)

    algorithms = {"mine": edited, "other": fixed_drap(0.1)}
    files = snapshot(tmp_path / "out")
    with pytest.raises(InputError, match=r"source of algorithm=mine has changed.*recompute=mine "):
        study(words, algorithms=algorithms)
    with pytest.raises(InputError, match="recompute=other,mine "):
        study(f"{words} recompute=other", algorithms=algorithms)
    with pytest.raises(InputError, match=r"recompute=mien is none.*Did you mean mine"):
        study(f"{words} recompute=mien", algorithms=algorithms)
    assert plan_study([*SMALL, *words.split(), "output=out", "recompute=mine"], algorithms=algorithms).to_do == 4
    assert snapshot(tmp_path / "out") == files

    narrower = study("algorithm=mine noise.snr_db=10 trials=2 recompute=mine", algorithms={"mine": edited})
    assert narrower.status.sel(algorithm="mine").values.tolist() == [[1, 1], [0, 0]]
    after = study(words, algorithms=algorithms)
    assert computed(after) == [12, 2, 2]
    xr.testing.assert_equal(after.drop_sel(algorithm="mine"), before.drop_sel(algorithm="mine"))
    assert_same_results(after, run_study([*SMALL, *words.split(), "output=fresh"], client, algorithms=algorithms))


def test_recompute_from_a_file_drops_an_axis_that_is_gone(run, tmp_path):
    words = [*own_algorithm(tmp_path, "def mine(gain=1): return 1, gain, 0, 0, 0"), "algorithm=ap,mine", "trials=2"]
    before = run(*words, "algorithm.gain=1,2")
    own_algorithm(tmp_path, "def mine(): return 1, 2, -1, -1, 1")
    after = run(*words, "recompute=mine")
    assert after.status.dims == ("algorithm", "trial")
    assert computed(after) == [6, 2]
    np.testing.assert_array_equal(after.seconds.sel(algorithm="ap"), before.seconds.sel(algorithm="ap")[0])
    assert without_recompute(after.attrs["command"]) == after.attrs["command"].replace(" recompute=mine", "")


def test_a_metric_is_stored_summarised_compared_and_drawn_like_ours(study, unrendered):
    def gain(field, truth, aperture, images, optics):
        """Negative where the estimate is poor."""
        assert images.shape == (5, optics.size, optics.size)
        images *= 0  # its own copy
        return abs(np.vdot(field[aperture], truth[aperture])) / np.vdot(truth, truth).real - 0.9

    gain.better = "higher"
    algorithms = {"idle": lambda y, P_A, P_B: y}
    words = "algorithm=drap,idle relaxation=0.3,0.5 noise.snr_db=20,30 trials=12 report.metric=gain"
    results = study(words, algorithms=algorithms, metrics={"peak_error": peak_error, "gain": gain})
    np.testing.assert_array_equal(results.peak_error, np.abs(results.zernike - results.true_zernike).max("term"))
    assert results.gain.min() < 0 < results.gain.max()
    for metric in ("peak_error", "gain"):
        frame = summarize("out", metric)
        assert set(frame.algorithm[frame.verdict != ""]) == {"drap"}
    pairs = compare(results, "gain")
    assert (pairs[pairs.algorithm_b == "idle"].win_rate > 0.9).all()
    assert set(write_report("out", "threshold=-0.1").summary.metric) == {"gain"}


def test_a_metric_from_a_file_is_added_edited_and_raced_on(run, tmp_path, client, caplog):
    (tmp_path / "metric").mkdir()
    (tmp_path / "metric" / "term.yaml").write_text("_target_: scores.term\n")
    (tmp_path / "metric" / "closeness.yaml").write_text("_target_: scores.term\nindex: 5\nbetter: Higher\n")
    (tmp_path / "scores.py").write_text("def term(zernike, true_zernike, index=3):\n  return zernike[index]")
    words = ["--config-dir", str(tmp_path), "relaxation=0,0.5"]
    before = run(*words, "trials=2")
    with pytest.raises(InputError, match="cannot be named term"):
        run(*words, "metrics=term")
    added = run(*words, "trials=2", "metrics=[closeness]")
    metric = ["closeness", "run_settings"]  # which has its source
    xr.testing.assert_equal(added.drop_vars(metric), before.drop_vars("run_settings"))
    np.testing.assert_array_equal(added.closeness, added.zernike[..., 5])

    without = run(*words, "trials=3")
    assert "lacks the store's metric closeness" in caplog.text
    assert without.closeness.isnull().any("relaxation").values.tolist() == [False, False, True]
    assert "may lack closeness" in str(study_status("out"))

    (tmp_path / "scores.py").write_text("def term(zernike, true_zernike, index=3):\n  return 1 / 0")
    with pytest.raises(InputError, match=r"source of metric=closeness has changed.*recompute=closeness"):
        run(*words, "trials=3", "metrics=closeness")
    with pytest.raises(StudyError, match="the metric closeness raised ZeroDivisionError"):
        run(*words, "trials=3", "metrics=closeness", "recompute=closeness")
    assert open_study("out").closeness.isnull().all()
    source = "def term(zernike, true_zernike, index=3):\n  return -sum((zernike - true_zernike)**2)"
    (tmp_path / "scores.py").write_text(source)
    edited = run(*words, "trials=3", "metrics=closeness", "recompute=closeness")
    np.testing.assert_allclose(edited.closeness, -((edited.zernike - edited.true_zernike) ** 2).sum("term"))
    xr.testing.assert_equal(edited.drop_vars(metric), without.drop_vars(metric))

    race = [*words, *SMALL, "noise=none", "metrics=closeness", "tune.metric=closeness", "tune.holdout=2", "output=race"]
    assert tune_study(race, client).winners.relaxation.tolist() == [0.5]
    assert "metrics: [closeness]" in (tmp_path / "race" / "best.yaml").read_text()


def test_a_wrong_result_fails_its_run_and_says_what_was_expected(study):
    def sometimes(zernike):
        return zernike if zernike[3] > 0 else 0.5

    results = study("algorithm=drap,none trials=6", algorithms={"none": lambda y, P_A, P_B: None}, metrics=[sometimes])
    assert set(results.failure.values.ravel()) == {
        "",
        "ValueError: the metric sometimes returned an array of float64 with shape (37,), not one real number",
        "ValueError: the step returned None, not the next y: a complex array of shape (5, 64, 64)",
    }
