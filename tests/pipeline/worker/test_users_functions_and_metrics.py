"""Tests of algorithms and metrics that are passed as functions, of metrics from files, and of `recompute=`.

An algorithm returns either the next iterate y, or the coefficients (e, a, b, c, d) of the step e·P_A(a·B + b·y) + c·B +
d·y, where B = P_B(y). A store keeps a text that identifies each function (`pack_function(...).text`). It refuses a
function whose text has changed, unless `recompute=` names it.
"""

import functools
import logging
import subprocess
import sys
import textwrap
import threading

import numpy as np
import pytest
import xarray as xr
from studies import SMALL, assert_same_results, runs_per_invocation, snapshot, write_algorithm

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
from drapsweep.pipeline.config.compose.functions import pack_function
from drapsweep.pipeline.config.parse.arguments import without_recompute
from drapsweep.pipeline.study.variables import Status
from drapsweep.pipeline.worker.usercode import unpickle_function


@pytest.fixture
def study(client, caplog):
    """Return a function that runs a small study in ./out. As with a notebook, the workers cannot import this module."""
    caplog.set_level(logging.WARNING)

    def study(arguments, **functions):
        return run_study([*SMALL, "output=out", *arguments.split()], client, **functions)

    return study


def _reflect(P, y):
    return 2 * P(y) - y


def mine(y, P_A, P_B, relaxation=0.5):
    """Take a step of the built-in kmdr (Krasnoselski–Mann relaxed Douglas–Rachford), as a user would write it."""
    return y + relaxation * (_reflect(P_A, _reflect(P_B, y)) - y) / 2


def fixed_drap(relaxation):
    """Return a closure that gives the coefficients of drap at this relaxation."""
    return lambda: (1, 1 + relaxation, -relaxation, -relaxation, relaxation)


def peak_error(zernike, true_zernike):
    return np.abs(zernike - true_zernike).max()


def test_functions_lambdas_closures_and_classes_run_on_other_workers(study, tmp_path):
    class Counting:
        calls = 0

        def __call__(self, iteration):
            type(self).calls += 1
            assert type(self).calls == iteration + 1  # no state passes between runs
            return 1, 1, 0, 0, 0  # the coefficients of ap

    algorithms = {
        "mine": mine,
        "partial": functools.partial(mine, relaxation=0.5),
        "closure": fixed_drap(0.45),
        "raar": lambda y, P_A, P_B: P_A(P_B(y)),  # replaces the built-in raar
        "counting": Counting,
    }
    arguments = "algorithm=drap,ap,kmdr,mine,partial,closure,raar,counting trials=3 noise=none"
    results = study(arguments, algorithms=algorithms)
    errors = results.field_error
    for name, built_in in zip(algorithms, ["kmdr", "kmdr", "drap", "ap", "ap"], strict=True):
        np.testing.assert_allclose(errors.sel(algorithm=name), errors.sel(algorithm=built_in), rtol=1e-2)
    np.testing.assert_array_equal(results.transforms, 24)  # 10 iterations and 2 polish steps, at 2 transforms each
    assert [path.name for path in tmp_path.iterdir()] == ["out"]
    assert plan_study([*SMALL, *arguments.split(), "output=out"], algorithms=algorithms).to_do == 0
    assert simulate([*SMALL, *arguments.split()], algorithms=algorithms).images.shape == (5, 64, 64)
    assert inspect_run("out", "algorithm=mine trial=1", algorithms=algorithms).matches
    with pytest.raises(InputError, match=r'inspect_run\(..., algorithms={"mine": mine}\)'):
        inspect_run("out", "algorithm=mine")


def test_functions_are_added_to_the_default_or_a_preset_but_not_to_an_explicit_list(caplog):
    caplog.set_level(logging.WARNING)

    def count_runs(arguments):
        return plan_study(f"{arguments} trials=1", algorithms=[mine]).runs

    assert count_runs("") == 2  # the default algorithm and mine
    assert count_runs("study=paper") == 7  # the paper's six algorithms and mine
    assert count_runs("study=arena") == 20 * 2 * 16  # 19 algorithms and mine, with and without a mask, 16 conditions
    assert plan_study("study=arena trials=1", algorithms={"drap": fixed_drap(0.1)}).runs == 19 * 2 * 16
    assert not caplog.messages
    assert count_runs("algorithm=ap,raar") == 2
    assert "leaves out mine" in caplog.text


# Prints the text that identifies the class Step. Neither its line numbers nor the global `copy`, which only shares its
# name with a method that Step calls, may change that text. Nor may the order of a set, which differs between processes.
SCRIPT = """
    import numpy as np
    from drapsweep.pipeline.config.compose.functions import pack_function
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

    print(pack_function(Step).text)
"""


def test_a_functions_text_is_the_same_in_another_process_and_notebook_cell():
    def describe_in_subprocess(blank_lines, unrelated):
        source = textwrap.dedent(SCRIPT.format(blank_lines=blank_lines, unrelated=unrelated))
        return subprocess.run([sys.executable, "-c", source], capture_output=True, check=True).stdout

    assert describe_in_subprocess("", 1) == describe_in_subprocess("\n\n", 2)


def _define_function(source):
    """Execute the source, and return the function or class `f` that it defines."""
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
def test_any_edit_changes_a_functions_text(source):
    one, again, other = (pack_function(_define_function(source.format(value))).text for value in (1, 1, 2))
    assert one == again
    assert one != other


def test_an_unpickled_class_is_independent_of_the_original():
    step = _define_function("GAIN = 1\nclass f:\n  def __call__(self): return GAIN")
    loaded = unpickle_function(pack_function(step).content)
    step.__call__.__globals__["GAIN"] = 2
    assert step()() == 2
    assert loaded()() == 1


LOCK = threading.Lock()


@pytest.mark.parametrize(
    ("functions", "message"),
    [
        ({"algorithms": {"mine": 3}}, "which is not a function"),
        ({"algorithms": "mine"}, "give functions by name"),
        ({"algorithms": [lambda: 0]}, "named '<lambda>'"),
        ({"algorithms": {"mine": lambda y, P_A: y}}, r'algorithms\["mine"\]: .* too few arguments for a step function'),
        ({"algorithms": {"mine": lambda x, A, B: x}}, r"needs a value for algorithm.x.*\(y, P_A, P_B\)"),
        ({"algorithms": {"mine": lambda: LOCK}}, "cannot be sent to the workers"),
        ({"metrics": {"peak": lambda zernikes: 0}}, "needs zernikes.*Did you mean zernike"),
        ({"metrics": {"peak": lambda: 0}}, "is not a metric"),
        ({"metrics": {"strehl": peak_error}}, "cannot be named strehl"),
        ({"metrics": {"a-b": peak_error}}, "cannot be named a-b"),
    ],
)
def test_a_faulty_function_is_refused_before_any_work(study, tmp_path, functions, message):
    with pytest.raises(InputError, match=message):
        study("", **functions)
    assert not (tmp_path / "out").exists()


def test_an_edit_is_refused_and_recompute_replaces_only_its_runs(study, tmp_path, client):
    arguments = "algorithm=drap,mine,other noise.snr_db=10,20 trials=2"
    before = study(arguments, algorithms={"mine": mine, "other": fixed_drap(0.1)})

    def edited(y, P_A, P_B, gain=0.3):  # its parameters have changed too
        return mine(y, P_A, P_B, gain)

    algorithms = {"mine": edited, "other": fixed_drap(0.1)}
    files = snapshot(tmp_path / "out")
    with pytest.raises(InputError, match=r"source of algorithm=mine has changed.*recompute=mine "):
        study(arguments, algorithms=algorithms)
    with pytest.raises(InputError, match="recompute=other,mine "):
        study(f"{arguments} recompute=other", algorithms=algorithms)
    with pytest.raises(InputError, match=r"recompute=mien is not one of.*Did you mean mine"):
        study(f"{arguments} recompute=mien", algorithms=algorithms)
    # Only mine is redone, at 2 noise levels × 2 trials.
    assert plan_study([*SMALL, *arguments.split(), "output=out", "recompute=mine"], algorithms=algorithms).to_do == 4
    assert snapshot(tmp_path / "out") == files

    # Recomputing at 10 dB alone also discards the outdated runs at 20 dB.
    narrower = study("algorithm=mine noise.snr_db=10 trials=2 recompute=mine", algorithms={"mine": edited})
    assert narrower.status.sel(algorithm="mine").values.tolist() == [[Status.DONE] * 2, [Status.PENDING] * 2]
    after = study(arguments, algorithms=algorithms)
    # 3 algorithms × 2 noise levels × 2 trials; mine at 10 dB; mine at 20 dB
    assert runs_per_invocation(after) == [12, 2, 2]
    xr.testing.assert_equal(after.drop_sel(algorithm="mine"), before.drop_sel(algorithm="mine"))
    assert_same_results(after, run_study([*SMALL, *arguments.split(), "output=fresh"], client, algorithms=algorithms))


def test_recompute_from_a_file_drops_an_axis_that_is_gone(run, tmp_path):
    # At first mine is ap with a gain. After the edit it is Douglas–Rachford, and has no gain to sweep.
    arguments = [
        *write_algorithm(tmp_path, "def mine(gain=1): return 1, gain, 0, 0, 0"),
        "algorithm=ap,mine",
        "trials=2",
    ]
    before = run(*arguments, "algorithm.gain=1,2")
    write_algorithm(tmp_path, "def mine(): return 1, 2, -1, -1, 1")
    after = run(*arguments, "recompute=mine")
    assert after.status.dims == ("algorithm", "trial")
    assert runs_per_invocation(after) == [6, 2]  # (ap, and mine at 2 gains) × 2 trials; then the new mine × 2 trials
    np.testing.assert_array_equal(after.seconds.sel(algorithm="ap"), before.seconds.sel(algorithm="ap")[0])
    assert without_recompute(after.attrs["command"]) == after.attrs["command"].replace(" recompute=mine", "")


def test_a_metric_is_stored_summarised_compared_and_reported_like_a_built_in_one(study, unrendered_figures):
    def gain(field, truth, aperture, images, optics):
        """Return a score that is negative where the estimate is poor."""
        assert images.shape == (5, optics.size, optics.size)
        images *= 0  # must do no harm, because a metric gets its own copy
        return abs(np.vdot(field[aperture], truth[aperture])) / np.vdot(truth, truth).real - 0.9

    gain.better = "higher"
    algorithms = {"idle": lambda y, P_A, P_B: y}
    arguments = "algorithm=drap,idle relaxation=0.3,0.5 noise.snr_db=20,30 trials=12 report.metric=gain"
    results = study(arguments, algorithms=algorithms, metrics={"peak_error": peak_error, "gain": gain})
    np.testing.assert_array_equal(results.peak_error, np.abs(results.zernike - results.true_zernike).max("term"))
    assert results.gain.min() < 0 < results.gain.max()
    for metric in ("peak_error", "gain"):
        frame = summarize("out", metric)
        assert set(frame.algorithm[frame.verdict != ""]) == {"drap"}
    pairs = compare(results, "gain")
    assert pairs[pairs.algorithm_b == "idle"].win_rate.min(skipna=False) > 0.9
    assert set(write_report("out", "threshold=-0.1").summary.metric) == {"gain"}


def test_a_metric_from_a_file_is_added_edited_and_raced_on(run, tmp_path, client, caplog):
    (tmp_path / "metric").mkdir()
    (tmp_path / "metric" / "term.yaml").write_text("_target_: scores.term\n")
    (tmp_path / "metric" / "closeness.yaml").write_text("_target_: scores.term\nindex: 5\nbetter: Higher\n")
    (tmp_path / "scores.py").write_text("def term(zernike, true_zernike, index=3):\n  return zernike[index]")
    arguments = ["--config-dir", str(tmp_path), "relaxation=0,0.5"]
    before = run(*arguments, "trials=2")
    # Add a metric to a finished study. It cannot be named term, which is a dimension of the dataset.
    with pytest.raises(InputError, match="cannot be named term"):
        run(*arguments, "metrics=term")
    added = run(*arguments, "trials=2", "metrics=[closeness]")
    metric_variables = ["closeness", "run_settings"]  # run_settings holds the metric's source
    xr.testing.assert_equal(added.drop_vars(metric_variables), before.drop_vars("run_settings"))
    np.testing.assert_array_equal(added.closeness, added.zernike[..., 5])

    # Add a third trial without the metric, which leaves that trial's value missing.
    without = run(*arguments, "trials=3")
    assert "lacks the store's metric closeness" in caplog.text
    assert without.closeness.isnull().any("relaxation").values.tolist() == [False, False, True]
    assert "may have no value of closeness" in str(study_status("out"))

    # Edit the metric, first so that it raises, and then so that it works.
    (tmp_path / "scores.py").write_text("def term(zernike, true_zernike, index=3):\n  return 1 / 0")
    with pytest.raises(InputError, match=r"source of metric=closeness has changed.*recompute=closeness"):
        run(*arguments, "trials=3", "metrics=closeness")
    with pytest.raises(StudyError, match="the metric closeness raised ZeroDivisionError"):
        run(*arguments, "trials=3", "metrics=closeness", "recompute=closeness")
    assert open_study("out").closeness.isnull().all()
    source = "def term(zernike, true_zernike, index=3):\n  return -sum((zernike - true_zernike)**2)"
    (tmp_path / "scores.py").write_text(source)
    edited = run(*arguments, "trials=3", "metrics=closeness", "recompute=closeness")
    np.testing.assert_allclose(edited.closeness, -((edited.zernike - edited.true_zernike) ** 2).sum("term"))
    xr.testing.assert_equal(edited.drop_vars(metric_variables), without.drop_vars(metric_variables))

    # Race on it, that is, tune by dropping candidates as they fall behind. Higher is better, so 0.5 beats 0.
    race = [
        *arguments,
        *SMALL,
        "noise=none",
        "metrics=closeness",
        "tune.metric=closeness",
        "tune.holdout=2",
        "output=race",
    ]
    assert tune_study(race, client).winners.relaxation.tolist() == [0.5]
    assert "metrics: [closeness]" in (tmp_path / "race" / "best.yaml").read_text()


def test_a_wrong_result_fails_its_run_and_says_what_was_expected(study):
    def sometimes(zernike):
        return zernike if zernike[3] > 0 else 0.5

    results = study("algorithm=drap,none trials=6", algorithms={"none": lambda y, P_A, P_B: None}, metrics=[sometimes])
    assert set(results.failure.values.ravel()) == {
        "",
        "ValueError: the metric sometimes returned an array of float64 with shape (37,), not one real number",
        "ValueError: the step returned None, not the next y, which must be a complex array of shape (5, 64, 64)",
    }
