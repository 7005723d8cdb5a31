"""Tests that tables and conclusions name the runs and methods that they leave out, and agree with each other.

Most tests put made-up phase errors into a real study with `with_errors`. There, ∞ is a failed run, and NaN is a
finished run without a value. A *verdict* ("best", "tied" or "trade-off") compares the methods under one *condition*,
such as one noise level. A *race* is tuning that drops candidates as they fall behind. An algorithm that calls an FFT
itself has an *unknown cost*, because its transforms cannot be counted.
"""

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
from drapsweep.pipeline.analysis.display_names import format_candidate_ranges
from drapsweep.pipeline.study.variables import Status

pytestmark = pytest.mark.usefixtures("unrendered_figures")

TINY = ["optics.size=32", "iterations=2", "polish=0", "diversity=three"]


@pytest.fixture(scope="module")
def run_template(client, tmp_path_factory):
    """Return a function that runs a real study of one trial, whose errors each test then replaces."""

    def run_template(arguments):
        return run_study(
            [*TINY, "trials=1", *arguments.split(), f"output={tmp_path_factory.mktemp('template')}"], client
        )

    return run_template


@pytest.fixture(scope="module")
def three_methods(run_template):
    return run_template("algorithm=ap,drap,raar")


def errors_around(levels, trials):
    """Return errors that vary by ±10% around each level, along a new last axis of trials. ∞ means failure."""
    return np.array(levels, float)[..., None] * np.linspace(0.9, 1.1, trials)


def report_conclusion(results):
    """Write the report, and return the part of its printed text that follows the heading "Conclusion"."""
    return str(write_report(results)).partition("Conclusion")[2]


@pytest.mark.parametrize("missing", [8, 1])
def test_runs_without_a_value_are_named_and_leave_no_verdict(three_methods, caplog, missing):
    errors = errors_around([3, 2, 1], 8)
    errors[2, :missing] = np.nan
    results = with_errors(three_methods, errors)
    with caplog.at_level(logging.WARNING):
        table = summarize(results)
    assert table[["n", "missing"]].to_numpy().tolist() == [[8, 0], [8, 0], [8 - missing, missing]]
    assert not table["verdict"].any()
    count = "1 run of raar" if missing == 1 else f"{missing} runs of raar"
    assert count in caplog.text
    text = report_conclusion(results)
    assert "no verdict" in text
    assert count in text
    assert "is the best" not in text


def test_the_advised_command_computes_the_missing_values_and_restores_the_verdict(run, drapsweep, on_client, tmp_path):
    (tmp_path / "metric").mkdir()
    (tmp_path / "metric" / "peak.yaml").write_text("_target_: peaks.peak")
    (tmp_path / "peaks.py").write_text("def peak(zernike, true_zernike): return abs(zernike - true_zernike).max()")
    arguments = [*TINY, "--config-dir", str(tmp_path), "trials=8", "output=my study"]
    run(*arguments, "algorithm=ap,drap,raar")
    # The metric is added for only two of the three algorithms, so raar's 8 runs lack it.
    run(*arguments, "algorithm=ap,drap", "metrics=[peak]")
    text = drapsweep("report", "my study", "metric=peak", "algorithm=drap,raar").out
    assert "8 runs of raar" in text
    # The report's last line advises a command. Run it, without its first word, `drapsweep`.
    command = shlex.split(text.splitlines()[-1].partition("no new run: ")[2])
    assert drapsweep(*command[1:], *on_client).status == 0
    table = summarize("my study", "peak")
    assert table["n"].tolist() == [8, 8, 8]
    assert table["verdict"].any()


def test_missing_values_remove_only_the_verdicts_of_their_own_condition(run_template):
    study = run_template("relaxation=0.3,0.6 diversity=two,three noise.snr_db=10,20")
    # The error is relaxation × SNR, halved for diversity=three. So relaxation=0.3 and diversity=three always win.
    levels = (study.relaxation * study.noise_snr_db * (study.diversity == "two").astype(float).clip(0.5)).broadcast_like
    errors = errors_around(levels(study.status.isel(trial=0)).transpose(*study.status.dims[:-1]), 16)
    results = with_errors(study, errors)
    is_missing = (results.relaxation == 0.3) & (results.noise_snr_db == 10) & (results.diversity == "three")
    results["phase_error"] = results.phase_error.where(~is_missing)
    best = best_values(results).set_index(["diversity", "noise_snr_db"])
    assert best["verdict"].to_dict() == {key: "" if key == ("three", 10) else "best" for key in best.index}
    assert math.isnan(best.loc[("three", 10), "tied_low"])
    text = report_conclusion(results)
    assert ", there is no verdict in 1 other condition" in text
    assert "With noise.snr_db=10, there is no verdict" in text
    assert "With noise.snr_db=20, diversity=three beats every other diversity set" in text


def test_a_method_that_has_not_run_yet_is_named(three_methods):
    results = with_errors(three_methods, errors_around([3, 2, 1], 8))
    results["status"] = results.status.where(results.algorithm != "raar", Status.PENDING)
    assert "No run has finished for raar" in report_conclusion(results)


def test_runs_and_methods_that_a_mask_has_removed_are_named(three_methods, caplog):
    errors = errors_around([np.inf, 2, 1], 12)
    errors[2, ::3] = np.inf  # every run of ap has failed, and now 12 / 3 = 4 runs of raar have too
    results = with_errors(three_methods, errors)
    with caplog.at_level(logging.WARNING):
        summarize(results)
        assert not caplog.text
        summarize(results.where(results.status == Status.DONE))  # this mask hides the failures
    assert "no run left at algorithm=ap" in caplog.text
    assert "lacks 4 runs on stacks that another method has tried: 4 runs of raar" in caplog.text


def test_a_race_says_that_a_cost_is_unknown(client):
    algorithms = {"own": lambda images, start: np.fft.ifft2(np.fft.fft2(start))}
    arguments = ["optics.size=32", "polish=0", "algorithm=own,ap", "budget=4", "trials=3", "tune.holdout=2"]
    assert "The cost of own is unknown" in str(tune_study(arguments, client, algorithms=algorithms))


def test_an_unknown_cost_prevents_a_verdict_on_cost(client):
    algorithms = {"own": lambda images, start: np.fft.ifft2(np.fft.fft2(start))}
    results = run_study([*TINY, "algorithm=own,ap,cdr", "trials=6"], client, algorithms=algorithms)
    assert not summarize(results, "transforms")["verdict"].any()
    assert "6 runs of own. A condition with such runs gets no verdict. The cost of those runs is unknown" in str(
        write_report(results, "metric=transforms")
    )
    with pytest.raises(InputError, match="cost of those runs is unknown"):
        summarize(results.sel(algorithm=["own"]), "transforms")


@pytest.mark.parametrize(
    ("command", "arguments"),
    [(tune_study, "tune.metric=transforms"), (run_study, "stop.settled=true stop.metric=transforms")],
)
def test_a_race_or_a_stopping_rule_on_cost_refuses_an_unknown_cost(client, command, arguments):
    algorithms = {"own": lambda images, start: np.fft.ifft2(np.fft.fft2(start))}
    arguments = [*TINY, *arguments.split(), "trials=8", "output=o"]
    with pytest.raises(
        InputError, match=r"finished runs of own have no value of it\. The cost of those runs is unknown"
    ):
        command([*arguments, "algorithm=own,ap,cdr"], client, algorithms=algorithms)
    command([*arguments, "algorithm=ap,cdr"], client)  # the same folder works without `own`


# Two noise models. Only `Described` has the method `describe`, which the Cramér–Rao bound needs.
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


def test_a_missing_bound_says_what_the_noise_must_provide_and_the_advice_works(run, tmp_path, caplog):
    (tmp_path / "noise").mkdir()
    (tmp_path / "noises.py").write_text(NOISES)
    for name in ("bare", "Described"):
        (tmp_path / "noise" / f"{name.lower()}.yaml").write_text(f"_target_: noises.{name}")
    arguments = [*TINY, "--config-dir", str(tmp_path), "bound=true", "trials=1"]
    bare = run(*arguments, "noise=bare")
    assert "With noise=bare, the bound will be missing (NaN)" in caplog.text
    assert "describe(images)" in str(write_report(bare))
    with pytest.raises(InputError, match="PixelNoise"):
        summarize(bare, "bound")
    bounds = run(*arguments, "noise=described", "noise.sigma=0.01,0.02", "output=described").bound.values.ravel()
    assert bounds[1] == pytest.approx(2 * bounds[0])  # the bound is proportional to σ


def test_the_conclusion_names_a_method_that_always_fails(three_methods):
    results = with_errors(three_methods, errors_around([np.inf, 1, 1.01], 3))
    assert summarize(results)["verdict"].tolist() == ["", "tied", "tied"]
    conclusion = report_conclusion(results)
    assert "cannot tell which of drap and raar is the best. drap leads, with a median" in conclusion
    assert "Every run of ap failed." in conclusion


def test_the_conclusion_names_a_condition_in_which_every_run_failed(run_template):
    study = run_template("algorithm=ap,drap noise.snr_db=10,20")
    assert "With noise.snr_db=10, every run failed." in report_conclusion(
        with_errors(study, errors_around([[np.inf, 2], [np.inf, 1]], 8))
    )


def test_the_conclusion_quotes_the_same_median_as_the_table(three_methods):
    errors = errors_around([3, 2, 1], 41)
    errors[:, :10] = np.inf
    results = with_errors(three_methods, errors)
    median = summarize(results)["median"][2]
    assert f"a median phase error of {median:.2f} (not counting its 10 failed runs)" in report_conclusion(results)


@pytest.mark.parametrize(
    ("levels", "opening"),
    [
        ([1, 0.1, 2e-7], "raar is the best method, with"),
        ([1, 3e-7, 2e-7], "cannot tell which of drap and raar is the best, because each has"),
    ],
)
def test_an_error_that_is_only_rounding_is_not_quoted_as_the_threshold(three_methods, levels, opening):
    text = report_conclusion(with_errors(three_methods, errors_around(levels, 8)))
    # Errors under 1e-5 count as rounding, and tie. More trials could not settle that, so stop.settled is not advised.
    assert f"{opening} a median phase error under 1e-5" in text
    assert "stop.settled" not in text


def test_a_trade_off_without_far_off_runs_is_not_called_one_of_reliability(three_methods):
    """A run is far off if it fails, or is over 3 times worse than the best median. Reliability is how
    rare those are.
    """
    errors = errors_around([1, 1, 2], 500)
    # drap is slightly better than ap on three stacks in five, and clearly worse on the others, but never far off.
    errors[1] *= np.where(np.arange(500) % 5 < 3, 0.95, 1.5)
    results = with_errors(three_methods, errors)
    assert compare(results)["better"][0] == "trade-off"
    expected = "drap does better than ap on 60% of 500 stacks. But when ap does better, it does so by a larger margin"
    assert expected in report_conclusion(results)


def test_a_range_of_best_values_names_the_failures_inside_it(run_template):
    study = run_template("relaxation=0.2,0.4,0.6,0.8")
    results = with_errors(study, errors_around([1, np.inf, 1, np.inf], 4))
    # 0.2 and 0.6 tie. Of the two values that fail, only 0.4 lies between them.
    expected = "not settled: the unbeaten values range from 0.2 to 0.6 (but every run failed at 0.4)"
    assert expected in report_conclusion(results)
    # The same holds for the candidates of a search. The second argument lists those that always failed.
    candidates = [{"algorithm": "mine", "relaxation": each} for each in (0.2, 0.6, 0.4, 0.8)]
    assert format_candidate_ranges(candidates[:2], candidates[2:]).endswith(
        "1 candidate with algorithm mine; relaxation 0.4)"
    )


def test_a_search_leaves_out_the_values_at_which_every_run_failed(client):
    def mine(y, P_A, P_B, relaxation=0.5):
        return P_A(P_B(y)) * (1 if relaxation < 0.7 else np.nan)  # AP, failing from 0.7 on

    arguments = [
        *TINY,
        "relaxation=interval(0,1)",
        "algorithm=mine",
        "tune.runs=30",
        "trials=3",
        "tune.holdout=2",
        "output=o",
    ]
    tuned = tune_study(arguments, client, algorithms=[mine])
    assert float(tuned.winners["may_be_best"][0].split()[-1]) < 0.7  # the upper end of the range
    write_report("o")
    candidates = pd.read_csv("o/report/candidates.csv")
    assert (candidates["relaxation"] > 0.7).any()
    assert candidates["verdict"].notna().tolist() == (candidates["relaxation"] < 0.7).tolist()


def test_a_curve_that_never_crosses_a_half_keeps_its_row(run_template):
    study = run_template("algorithm=ap,drap,raar wavefront.rms=0.2,0.4,0.6")
    # A run succeeds with an error under 0.1. So ap never succeeds, raar always does, and drap does up to rms=0.4.
    results = with_errors(study, errors_around([[1, 1, 1], [0.01, 0.01, 1], [0.01, 0.01, 0.01]], 12))
    table = str(write_report(results)).partition("Where success crosses")[2]
    table = table[: table.index("A run is a success if")]
    rows = {line.split()[0]: " ".join(line.split()[1:]) for line in table.splitlines()[3:]}
    # A row gives the direction, the crossing and its interval. The other curves are taken to fall as drap's does.
    assert rows["ap"] == "stays below 50% under 0.2 [-∞, 0.2]"
    assert rows["drap"] == "falls 0.50 [0.4, 0.6]"
    assert rows["raar"] == "stays above 50% over 0.6 [0.6, ∞]"
    frame = success_crossings(results, "wavefront.rms")
    assert frame["algorithm"].tolist() == ["drap"]
    assert [each["algorithm"] for each in frame.attrs["left_out"]] == ["ap", "raar"]


@pytest.mark.parametrize(("levels", "text"), [([1, 1.01], "none between 10 and 20"), ([2, 1], "over 20 [20, ∞]")])
def test_only_a_clear_trend_says_on_which_side_a_curve_would_cross(run_template, levels, text):
    """No run succeeds at either SNR. Only if the error clearly falls with the SNR must the crossing lie above 20."""
    assert text in str(write_report(with_errors(run_template("noise.snr_db=10,20"), errors_around(levels, 12))))
