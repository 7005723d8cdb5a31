"""Any numeric parameter of any algorithm gets what the relaxation gets."""

from pathlib import Path

import numpy as np
import pytest
from studies import SMALL, computed

from drapsweep.pipeline import InputError, best_relaxations, best_values, each_at_its_best, tune_study, write_report
from drapsweep.pipeline.config.study import load_study

SOURCE = """
from typing import Annotated
from drapsweep.solver import Interval

def twin(gain: Annotated[float, Interval(0, 1)] = 0.5):
    return 1, 1 + gain, -gain, -gain, gain

def loose(gain=0.2, options=None):
    return twin(gain)

def ramp(iteration, iterations, relaxation=0.9, end=0.2):
    return twin(relaxation + (end - relaxation) * iteration / iterations)
"""


@pytest.fixture
def mine(tmp_path):
    (tmp_path / "algorithm").mkdir()
    (tmp_path / "their_code.py").write_text(SOURCE)
    for name, more in {"twin": "", "loose": "gain_range: [0, 2]", "ramp": ""}.items():
        (tmp_path / "algorithm" / f"{name}.yaml").write_text(f"_target_: their_code.{name}\n{more}")
    return f"--config-dir={tmp_path}"


def test_drap_under_another_name_gets_all_that_drap_gets(mine, run):
    results = run(mine, "algorithm=drap,twin", "relaxation=0,0.4,0.9", "algorithm.gain=0,0.4,0.9", "trials=6")
    assert computed(results) == [2 * 3 * 6]
    drap, twin = best_values(results).itertuples()
    assert twin.parameter == "algorithm.gain"
    assert twin.algorithm_gain == drap.relaxation == results.phase_error[0, :, 0].mean("trial").idxmin()
    for column in ("mean", "tied_low", "tied_high"):
        assert getattr(twin, column) == getattr(drap, column)
    drap, twin = each_at_its_best(results, parameters="all").itertuples()
    assert twin.mean == drap.mean
    assert each_at_its_best(results).algorithm.tolist() == ["drap", "twin", "twin", "twin"]
    assert each_at_its_best(results, parameters="algorithm.gain").algorithm.tolist() == ["drap", "drap", "drap", "twin"]


def test_its_table_curve_and_map(mine, run, unrendered):
    results = run(mine, "algorithm=ap,twin", "algorithm.gain=0.1,0.5", "noise.snr_db=10,20", "trials=2")
    assert best_relaxations(results).algorithm.tolist() == ["twin", "twin"]
    assert each_at_its_best(results).algorithm.tolist() == ["ap", "twin", "ap", "twin"]
    page = write_report(results).page
    assert "For twin, the best algorithm.gain is not settled within 0.1 to 0.5" in page.read_text("utf-8")
    for name in ("best_algorithm_gain.md", "each_at_its_best.md", "against_algorithm_gain.png", "map_noise_snr_db.png"):
        assert page.with_name(name).exists(), name


def test_two_parameters_are_chosen_together(mine, run):
    results = run(mine, "algorithm=ramp", "relaxation=0.1,0.9", "algorithm.end=0,0.5,1", "trials=4")
    means = results.phase_error.mean("trial")
    lowest = means[means.argmin(...)]
    table = best_values(results)
    assert table.parameter.tolist() == ["relaxation", "algorithm.end"]
    assert table[["relaxation", "algorithm_end"]].values.tolist() == [[lowest.relaxation, lowest.algorithm_end]] * 2
    assert best_relaxations(results).relaxation.tolist() == means.idxmin("relaxation").values.tolist()


def test_each_algorithm_has_its_own_values_and_they_widen(mine, run):
    Path("s.yaml").write_text(
        "sweep:\n  algorithm: [twin, loose]\n  algorithm.gain:\n    twin: linspace(0.4, 0.6, 2)\n"
    )
    results = run(mine, "s.yaml", "trials=1")
    assert results.algorithm_gain.values.tolist() == [0.2, 0.4, 0.6]
    assert results.status.squeeze().values.tolist() == [[3, 1, 1], [1, 3, 3]]
    wider = run(mine, "algorithm=twin,loose", "algorithm.gain={twin:[0.4],loose:[0.6,1.5]}", "trials=1")
    assert wider.status.squeeze().values.tolist() == [[3, 1, 1, 3], [1, 3, 1, 1]]
    assert computed(run(mine, "out/study.yaml")) == [3, 2, 0]


@pytest.mark.parametrize(("values", "skipped"), [("0.5,1.5", [[False, True], [False, False]]), ("1.5", [True, False])])
def test_a_value_outside_one_algorithms_range_is_skipped_for_it(mine, run, values, skipped):
    results = run(mine, "algorithm=twin,loose", f"algorithm.gain={values}", "trials=1")
    assert (results.status == 3).squeeze().values.tolist() == skipped
    assert computed(run(mine, "out/study.yaml"))[-1] == 0


@pytest.mark.parametrize(
    ("word", "message"),
    [
        ("algorithm.gain=3", r"algorithm.gain=3 is out of range.*twin \[0, 1\], loose \[0, 2\]"),
        ("algorithm.gain={twin:[1.5]}", r"algorithm.gain=1.5 is out of range.*twin \[0, 1\]\."),
        ("algorithm.gain={drap:[1]}", "list for drap, which takes no gain"),
        ("algorithm.gain={ramp:[1]}", "list for ramp, which is not among"),
    ],
)
def test_bad_values(mine, word, message):
    with pytest.raises(InputError, match=message):
        load_study([mine, "algorithm=drap,twin,loose", word])


def test_a_mapping_may_still_be_a_parameters_value(mine):
    (method,) = load_study([mine, "algorithm=loose", "algorithm.options={loose:1}"]).sweep.cells.methods
    assert method.algorithm.parameters["options"] == {"loose": 1}


def test_it_is_tuned(mine, client):
    words = [mine, "algorithm=twin", "trials=8", "tune.holdout=2", *SMALL]
    tuned = tune_study([*words, "algorithm.gain=linspace(0,1,5)"], client)
    drap = tune_study([*words[2:], "relaxation=linspace(0,1,5)"], client)
    np.testing.assert_array_equal(tuned.winners[["algorithm_gain", "mean"]], drap.winners[["relaxation", "mean"]])
    assert load_study([mine, str(tuned.best_file)]).sweep.values("algorithm.gain") == [drap.winners.relaxation.item()]
