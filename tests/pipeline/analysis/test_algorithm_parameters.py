"""Tests that any numeric parameter of an algorithm is swept, analysed and tuned in the same way as the relaxation.

`best_values` chooses each algorithm's best parameter values. `each_at_its_best` chooses them on the even trials and
scores them on the odd ones. An *invocation* is one command on a study's folder, and computes only the missing runs.
"""

from pathlib import Path

import numpy as np
import pytest
from studies import SMALL, runs_per_invocation

from drapsweep.pipeline import InputError, best_relaxations, best_values, each_at_its_best, tune_study, write_report
from drapsweep.pipeline.config.study import load_study
from drapsweep.pipeline.study.variables import Status

# `drap_copy` returns the five coefficients of DRAP's step, with the relaxation called `gain`. `wide` is the same, but
# its config file gives it a wider range. `ramp` has two numeric parameters.
SOURCE = """
from typing import Annotated
from drapsweep.solver import Interval

def drap_copy(gain: Annotated[float, Interval(0, 1)] = 0.5):
    return 1, 1 + gain, -gain, -gain, gain

def wide(gain=0.2, options=None):
    return drap_copy(gain)

def ramp(iteration, iterations, relaxation=0.9, end=0.2):
    return drap_copy(relaxation + (end - relaxation) * iteration / iterations)
"""


@pytest.fixture
def config_flag(tmp_path):
    """Write the algorithms of SOURCE with their config files, and return the flag that finds them."""
    (tmp_path / "algorithm").mkdir()
    (tmp_path / "user_code.py").write_text(SOURCE)
    for name, extra_yaml in {"drap_copy": "", "wide": "gain_range: [0, 2]", "ramp": ""}.items():
        (tmp_path / "algorithm" / f"{name}.yaml").write_text(f"_target_: user_code.{name}\n{extra_yaml}")
    return f"--config-dir={tmp_path}"


def test_a_copy_of_drap_with_a_renamed_parameter_gets_the_same_best_values(config_flag, run):
    results = run(
        config_flag, "algorithm=drap,drap_copy", "relaxation=0,0.4,0.9", "algorithm.gain=0,0.4,0.9", "trials=6"
    )
    assert runs_per_invocation(results) == [2 * 3 * 6]  # 2 algorithms × 3 values of their own parameter × 6 trials
    drap, drap_copy = best_values(results).itertuples()
    assert drap_copy.parameter == "algorithm.gain"
    assert drap_copy.algorithm_gain == drap.relaxation == results.phase_error[0, :, 0].mean("trial").idxmin()
    for column in ("mean", "tied_low", "tied_high"):
        assert getattr(drap_copy, column) == getattr(drap, column)
    drap, drap_copy = each_at_its_best(results, parameters="all").itertuples()
    assert drap_copy.mean == drap.mean
    # By default only the relaxation is chosen. A parameter that is not chosen keeps a row for each of its 3 values.
    assert each_at_its_best(results).algorithm.tolist() == ["drap", "drap_copy", "drap_copy", "drap_copy"]
    assert each_at_its_best(results, parameters="algorithm.gain").algorithm.tolist() == [
        "drap",
        "drap",
        "drap",
        "drap_copy",
    ]


def test_the_report_has_a_table_a_curve_and_a_map_for_the_parameter(config_flag, run, unrendered_figures):
    results = run(config_flag, "algorithm=ap,drap_copy", "algorithm.gain=0.1,0.5", "noise.snr_db=10,20", "trials=2")
    # AP has no parameter; one row for each SNR
    assert best_relaxations(results).algorithm.tolist() == ["drap_copy", "drap_copy"]
    assert each_at_its_best(results).algorithm.tolist() == ["ap", "drap_copy", "ap", "drap_copy"]
    page = write_report(results).page
    assert (
        "the optimal algorithm.gain for drap_copy is not settled: the unbeaten values range from 0.1 to 0.5"
        in page.read_text("utf-8")
    )
    for name in ("best_algorithm_gain.md", "each_at_its_best.md", "against_algorithm_gain.png", "leaderboard.png"):
        assert page.with_name(name).exists(), name


def test_two_parameters_are_chosen_together(config_flag, run):
    results = run(config_flag, "algorithm=ramp", "relaxation=0.1,0.9", "algorithm.end=0,0.5,1", "trials=4")
    means = results.phase_error.mean("trial")
    lowest = means[means.argmin(...)]
    table = best_values(results)
    assert table.parameter.tolist() == ["relaxation", "algorithm.end"]
    assert table[["relaxation", "algorithm_end"]].values.tolist() == [[lowest.relaxation, lowest.algorithm_end]] * 2
    # one for each `end`
    assert best_relaxations(results).relaxation.tolist() == means.idxmin("relaxation").values.tolist()


def test_each_algorithm_has_its_own_values_and_more_can_be_added(config_flag, run):
    Path("s.yaml").write_text(
        "sweep:\n  algorithm: [drap_copy, wide]\n  algorithm.gain:\n    drap_copy: linspace(0.4, 0.6, 2)\n"
    )
    results = run(config_flag, "s.yaml", "trials=1")
    assert results.algorithm_gain.values.tolist() == [0.2, 0.4, 0.6]  # `wide` has no list, so it keeps its default, 0.2
    done, skipped = Status.DONE, Status.SKIPPED
    # The rows are drap_copy and wide, and the columns are the gains.
    assert results.status.squeeze().values.tolist() == [[skipped, done, done], [done, skipped, skipped]]
    wider = run(config_flag, "algorithm=drap_copy,wide", "algorithm.gain={drap_copy:[0.4],wide:[0.6,1.5]}", "trials=1")
    # The gains are now 0.2, 0.4, 0.6 and 1.5. The earlier runs stay, and `wide` gains two.
    assert wider.status.squeeze().values.tolist() == [[skipped, done, done, skipped], [done, skipped, done, done]]
    assert runs_per_invocation(run(config_flag, "out/study.yaml")) == [
        3,
        2,
        0,
    ]  # the saved study has nothing left to do


@pytest.mark.parametrize(("values", "skipped"), [("0.5,1.5", [[False, True], [False, False]]), ("1.5", [True, False])])
def test_a_value_outside_one_algorithms_range_is_skipped_for_it(config_flag, run, values, skipped):
    results = run(config_flag, "algorithm=drap_copy,wide", f"algorithm.gain={values}", "trials=1")
    # The rows are drap_copy, whose range is [0, 1], and wide, whose range is [0, 2].
    assert (results.status == Status.SKIPPED).squeeze().values.tolist() == skipped
    assert runs_per_invocation(run(config_flag, "out/study.yaml"))[-1] == 0


@pytest.mark.parametrize(
    ("argument", "message"),
    [
        ("algorithm.gain=3", r"algorithm.gain=3 is out of range.*drap_copy \[0, 1\], wide \[0, 2\]"),
        ("algorithm.gain={drap_copy:[1.5]}", r"algorithm.gain=1.5 is out of range.*drap_copy \[0, 1\]\."),
        ("algorithm.gain={drap:[1]}", "list for drap, which takes no gain"),
        ("algorithm.gain={ramp:[1]}", "list for ramp, which is not among"),
    ],
)
def test_a_value_that_no_algorithm_can_use_is_refused(config_flag, argument, message):
    with pytest.raises(InputError, match=message):
        load_study([config_flag, "algorithm=drap,drap_copy,wide", argument])


def test_a_mapping_may_still_be_a_parameters_value(config_flag):
    """`{wide:1}` looks like values for the algorithm `wide`, but here it is the value of `options` itself."""
    (method,) = load_study([config_flag, "algorithm=wide", "algorithm.options={wide:1}"]).sweep.cells.methods
    assert method.algorithm.parameters["options"] == {"wide": 1}


def test_the_parameter_is_tuned_as_the_relaxation_is(config_flag, client):
    arguments = [config_flag, "algorithm=drap_copy", "trials=8", "tune.holdout=2", *SMALL]
    tuned = tune_study([*arguments, "algorithm.gain=linspace(0,1,5)"], client)
    # without the first two arguments, the algorithm is the default, DRAP
    drap = tune_study([*arguments[2:], "relaxation=linspace(0,1,5)"], client)
    np.testing.assert_array_equal(tuned.winners[["algorithm_gain", "mean"]], drap.winners[["relaxation", "mean"]])
    assert load_study([config_flag, str(tuned.best_file)]).sweep.values("algorithm.gain") == [
        drap.winners.relaxation.item()
    ]
