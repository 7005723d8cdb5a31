"""Tables and conclusions name what they leave out, and agree with each other."""

import logging
import math
import shlex

import numpy as np
import pandas as pd
import pytest
from studies import with_errors

from drapsweep.pipeline import (
    InputError,
    best_values,
    compare,
    run_study,
    success_crossings,
    summarize,
    tune_study,
    write_report,
)
from drapsweep.pipeline.analysis.names import candidate_ranges

pytestmark = pytest.mark.usefixtures("unrendered")

TINY = ["optics.size=32", "iterations=2", "polish=0", "diversity=three"]


@pytest.fixture(scope="module")
def template(client, tmp_path_factory):
    """A real study of one trial, whose errors each test replaces."""

    def template(words):
        return run_study([*TINY, "trials=1", *words.split(), f"output={tmp_path_factory.mktemp('template')}"], client)

    return template


@pytest.fixture(scope="module")
def three_methods(template):
    return template("algorithm=ap,drap,raar")


def spread(levels, trials):
    """Errors of those levels, which differ a little from trial to trial."""
    return np.array(levels, float)[..., None] * np.linspace(0.9, 1.1, trials)


def conclusion(results):
    return str(write_report(results)).partition("Conclusion")[2]


@pytest.mark.parametrize("lacking", [8, 1])
def test_runs_without_a_value_are_named_and_leave_no_verdict(three_methods, caplog, lacking):
    errors = spread([3, 2, 1], 8)
    errors[2, :lacking] = np.nan
    results = with_errors(three_methods, errors)
    with caplog.at_level(logging.WARNING):
        table = summarize(results)
    assert table[["n", "missing"]].to_numpy().tolist() == [[8, 0], [8, 0], [8 - lacking, lacking]]
    assert not table["verdict"].any()
    assert f"{lacking} of raar" in caplog.text
    text = conclusion(results)
    assert "no verdict" in text
    assert f"{lacking} of raar" in text
    assert "is best" not in text


def test_the_advised_command_fills_the_gap_and_the_verdict_returns(run, drapsweep, on_client, tmp_path):
    (tmp_path / "metric").mkdir()
    (tmp_path / "metric" / "peak.yaml").write_text("_target_: peaks.peak")
    (tmp_path / "peaks.py").write_text("def peak(zernike, true_zernike): return abs(zernike - true_zernike).max()")
    words = [*TINY, "--config-dir", str(tmp_path), "trials=8", "output=my study"]
    run(*words, "algorithm=ap,drap,raar")
    run(*words, "algorithm=ap,drap", "metrics=[peak]")
    text = drapsweep("report", "my study", "metric=peak", "algorithm=drap,raar").out
    assert "8 of raar" in text
    command = shlex.split(text.splitlines()[-1].partition("no new run: ")[2])
    assert drapsweep(*command[1:], *on_client).status == 0
    table = summarize("my study", "peak")
    assert table["n"].tolist() == [8, 8, 8]
    assert table["verdict"].any()


def test_a_gap_takes_away_only_its_own_conditions_verdicts(template):
    study = template("relaxation=0.3,0.6 diversity=two,three noise.snr_db=10,20")
    levels = (study.relaxation * study.noise_snr_db * (study.diversity == "two").astype(float).clip(0.5)).broadcast_like
    errors = spread(levels(study.status.isel(trial=0)).transpose(*study.status.dims[:-1]), 16)
    results = with_errors(study, errors)
    gap = (results.relaxation == 0.3) & (results.noise_snr_db == 10) & (results.diversity == "three")
    results["phase_error"] = results.phase_error.where(~gap)
    best = best_values(results).set_index(["diversity", "noise_snr_db"])
    assert best["verdict"].to_dict() == {key: "" if key == ("three", 10) else "best" for key in best.index}
    assert math.isnan(best.loc[("three", 10), "tied_low"])
    text = conclusion(results)
    assert "It has no verdict in 1 other condition" in text
    assert "With noise.snr_db=10, there is no verdict" in text
    assert "With noise.snr_db=20, diversity=three is best" in text


def test_a_method_that_has_not_run_yet_is_named(three_methods):
    results = with_errors(three_methods, spread([3, 2, 1], 8))
    results["status"] = results.status.where(results.algorithm != "raar", 0)
    assert "No run has finished for raar" in conclusion(results)


def test_runs_and_methods_that_a_mask_has_removed_are_named(three_methods, caplog):
    errors = spread([np.inf, 2, 1], 12)
    errors[2, ::3] = np.inf
    results = with_errors(three_methods, errors)
    with caplog.at_level(logging.WARNING):
        summarize(results)
        assert not caplog.text
        summarize(results.where(results.status == 1))
    assert "no run left at algorithm=ap" in caplog.text
    assert "lacks 4 runs on stacks that another method has tried: 4 of raar" in caplog.text


def test_a_race_says_that_a_cost_is_unknown(client):
    algorithms = {"own": lambda images, start: np.fft.ifft2(np.fft.fft2(start))}
    words = ["optics.size=32", "polish=0", "algorithm=own,ap", "budget=4", "trials=3", "tune.holdout=2"]
    assert "The cost of own is unknown" in str(tune_study(words, client, algorithms=algorithms))


def test_an_unknown_cost_is_not_passed_over_in_a_comparison_of_costs(client):
    algorithms = {"own": lambda images, start: np.fft.ifft2(np.fft.fft2(start))}
    results = run_study([*TINY, "algorithm=own,ap,cdr", "trials=6"], client, algorithms=algorithms)
    assert not summarize(results, "transforms")["verdict"].any()
    assert "6 of own. A condition with such runs gets no verdict. Their cost" in str(
        write_report(results, "metric=transforms")
    )
    with pytest.raises(InputError, match="cost is unknown"):
        summarize(results.sel(algorithm=["own"]), "transforms")


@pytest.mark.parametrize(
    ("command", "words"),
    [(tune_study, "tune.metric=transforms"), (run_study, "stop.settled=true stop.metric=transforms")],
)
def test_nor_is_it_dropped_as_a_loser_by_a_race_or_a_stopping_rule(client, command, words):
    algorithms = {"own": lambda images, start: np.fft.ifft2(np.fft.fft2(start))}
    words = [*TINY, *words.split(), "trials=8", "output=o"]
    with pytest.raises(InputError, match=r"finished runs of own have no value of it\. Their cost is unknown"):
        command([*words, "algorithm=own,ap,cdr"], client, algorithms=algorithms)
    command([*words, "algorithm=ap,cdr"], client)


NOISES = """
import numpy as np
from drapsweep.solver import PixelNoise

def bare(images, rng):
    return images + 0.01 * rng.standard_normal(images.shape)

class Described:
    def __init__(self, sigma=0.01):
        self.sigma = sigma

    def __call__(self, images, rng):
        return images + self.sigma * rng.standard_normal(images.shape)

    def describe(self, images):
        return PixelNoise(np.zeros(len(images)), np.full(len(images), self.sigma**2))
"""


def test_a_blank_bound_says_what_the_noise_must_provide_and_that_works(run, tmp_path, caplog):
    (tmp_path / "noise").mkdir()
    (tmp_path / "noises.py").write_text(NOISES)
    for name in ("bare", "Described"):
        (tmp_path / "noise" / f"{name.lower()}.yaml").write_text(f"_target_: noises.{name}")
    words = [*TINY, "--config-dir", str(tmp_path), "bound=true", "trials=1"]
    bare = run(*words, "noise=bare")
    assert "With noise=bare, the bound will be blank" in caplog.text
    assert "describe(images)" in str(write_report(bare))
    with pytest.raises(InputError, match="PixelNoise"):
        summarize(bare, "bound")
    bounds = run(*words, "noise=described", "noise.sigma=0.01,0.02", "output=described").bound.values.ravel()
    assert bounds[1] == pytest.approx(2 * bounds[0])


def test_a_method_that_always_fails_is_said_to(three_methods):
    results = with_errors(three_methods, spread([np.inf, 1, 1.01], 3))
    assert summarize(results)["verdict"].tolist() == ["", "tied", "tied"]
    assert "cannot tell which of drap and raar is best. Every run of ap failed." in conclusion(results)


def test_a_condition_in_which_every_run_failed_is_said_to(template):
    study = template("algorithm=ap,drap noise.snr_db=10,20")
    assert "With noise.snr_db=10, every run failed." in conclusion(
        with_errors(study, spread([[np.inf, 2], [np.inf, 1]], 8))
    )


def test_a_sentence_has_the_median_of_its_table(three_methods):
    errors = spread([3, 2, 1], 41)
    errors[:, :10] = np.inf
    results = with_errors(three_methods, errors)
    median = summarize(results)["median"][2]
    assert f"a median phase error of {median:.2f} (without its 10 failed runs)" in conclusion(results)


@pytest.mark.parametrize(
    ("levels", "said"), [([1, 0.1, 2e-7], "raar is best, with"), ([1, 3e-7, 2e-7], "since each has")]
)
def test_an_error_that_is_only_rounding_is_not_quoted_as_the_threshold(three_methods, levels, said):
    text = conclusion(with_errors(three_methods, spread(levels, 8)))
    assert f"{said} a median phase error under 1e-5" in text
    assert "stop.settled" not in text


def test_a_trade_off_without_disasters_is_not_called_one_of_reliability(three_methods):
    errors = spread([1, 1, 2], 500)
    errors[1] *= np.where(np.arange(500) % 5 < 3, 0.95, 1.5)
    results = with_errors(three_methods, errors)
    assert compare(results)["better"][0] == "trade-off"
    assert "drap does better on 60% of 500 stacks, but where ap does better, it does so by more" in conclusion(results)


def test_a_range_of_best_values_names_the_failures_inside_it(template):
    study = template("relaxation=0.2,0.4,0.6,0.8")
    results = with_errors(study, spread([1, np.inf, 1, np.inf], 4))
    assert "not settled within 0.2 to 0.6 (but every run failed at 0.4)" in conclusion(results)
    candidates = [{"algorithm": "mine", "relaxation": each} for each in (0.2, 0.6, 0.4, 0.8)]
    assert candidate_ranges(candidates[:2], candidates[2:]).endswith("1 candidate with algorithm mine; relaxation 0.4)")


def test_a_search_leaves_out_the_values_at_which_every_run_failed(client):
    def mine(y, P_A, P_B, relaxation=0.5):
        return P_A(P_B(y)) * (1 if relaxation < 0.7 else np.nan)

    words = [
        *TINY,
        "relaxation=interval(0,1)",
        "algorithm=mine",
        "tune.runs=30",
        "trials=3",
        "tune.holdout=2",
        "output=o",
    ]
    tuned = tune_study(words, client, algorithms=[mine])
    assert float(tuned.winners["may_be_best"][0].split()[-1]) < 0.7
    write_report("o")
    candidates = pd.read_csv("o/report/candidates.csv")
    assert (candidates["relaxation"] > 0.7).any()
    assert candidates["verdict"].notna().tolist() == (candidates["relaxation"] < 0.7).tolist()


def test_a_curve_that_never_crosses_a_half_keeps_its_row(template):
    study = template("algorithm=ap,drap,raar wavefront.rms=0.2,0.4,0.6")
    results = with_errors(study, spread([[1, 1, 1], [0.01, 0.01, 1], [0.01, 0.01, 0.01]], 12))
    table = str(write_report(results)).partition("Where success crosses")[2].partition("Success:")[0]
    rows = {line.split()[0]: " ".join(line.split()[1:]) for line in table.splitlines()[3:]}
    assert rows["ap"] == "stays below 50% under 0.2 [-∞, 0.2]"
    assert rows["drap"] == "falls 0.50 [0.4, 0.6]"
    assert rows["raar"] == "stays above 50% over 0.6 [0.6, ∞]"
    frame = success_crossings(results, "wavefront.rms")
    assert frame["algorithm"].tolist() == ["drap"]
    assert [each["algorithm"] for each in frame.attrs["left_out"]] == ["ap", "raar"]


@pytest.mark.parametrize(("levels", "text"), [([1, 1.01], "none between 10 and 20"), ([2, 1], "over 20 [20, ∞]")])
def test_only_a_clear_trend_says_on_which_side_a_curve_would_cross(template, levels, text):
    assert text in str(write_report(with_errors(template("noise.snr_db=10,20"), spread(levels, 12))))
