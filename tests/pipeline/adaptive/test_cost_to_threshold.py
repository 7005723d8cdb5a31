"""Tests of tuning on the cost to reach a threshold, and of the study's key `threshold`."""

from pathlib import Path

import numpy as np
import pytest
from studies import ROOT, runs_per_invocation

from drapsweep.pipeline import InputError, StudyError, open_study, summarize, tune_study, write_report
from drapsweep.pipeline.config.study import load_study
from drapsweep.pipeline.stats.comparison import Comparison

QUICK = "optics.size=32 diversity=three iterations=30 polish=0 trials=4 tune.first_round=4 tune.holdout=8 output=out"
COST = f"{QUICK} tune.metric=cost_to_threshold"
FIELD = f"{COST} report.metric=field_error"


def fresh_costs(threshold, **where):
    """Return the cost of each fresh run, found from the dataset without drapsweep."""
    runs = open_study("out").sel(where).isel(trial=slice(4, None))
    return runs.transforms_history.where(runs.field_error_history < threshold).min("iteration").fillna(np.inf).values


@pytest.mark.slow
def test_the_cost_comes_from_the_histories_and_another_threshold_solves_nothing(client):
    arguments = f"relaxation=0.01,0.7 noise=none {FIELD}"
    (winner,) = tune_study(f"{arguments} threshold=0.05", client).winners.itertuples()
    costs = fresh_costs(0.05, relaxation=0.7)
    assert (winner.relaxation, winner.reached, winner.mean) == (0.7, 1, pytest.approx(costs.mean()))

    # About half of the fresh runs get under this one.
    threshold = float(open_study("out").field_error_history.sel(relaxation=0.7)[4:].min("iteration").median())
    (winner,) = tune_study(f"{arguments} threshold={threshold}", client).winners.itertuples()
    assert runs_per_invocation(open_study("out"))[-1] == 0
    assert (winner.reached, winner.failed, winner.median) == (0.5, 0, np.inf)
    assert np.isnan([winner.mean, winner.mcse]).all()

    with pytest.raises(StudyError, match="No run reached a field error under 1e-12, so no winner is named"):
        tune_study(f"{arguments} threshold=1e-12", client)
    assert not Path("out/best.yaml").exists()


@pytest.mark.slow
@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("relaxation", ["0.3,0.7", "interval(0,1) tune.runs=40"])
@pytest.mark.parametrize("separately", [False, True])
def test_a_condition_that_never_reaches_it_has_no_winner(client, unrendered_figures, relaxation, separately):
    arguments = f"algorithm=drap,ap relaxation={relaxation} noise.snr_db=0,80 tune.separately={separately}"
    tuned = tune_study(f"{arguments} {FIELD} threshold=0.01", client)
    noisy, clean = (rows for _, rows in tuned.winners.groupby("noise_snr_db"))
    assert noisy.relaxation.isna().all()
    assert (noisy.verdict == "").all()
    assert "so no winner is named there" in tuned.text
    assert clean.reached.max() > 0.5
    assert load_study(["out/best.yaml"]).sweep.values("relaxation") == clean.relaxation.dropna().tolist()
    report = write_report("out")
    assert set(report.summary.threshold) == {0.01}
    assert ("also use the tuning trials" if separately else "may differ from those of tune") in report.text
    assert "tune has also scored it" not in report.text


@pytest.mark.slow
def test_a_coarse_history_gets_a_warning(client):
    arguments = f"relaxation=0.3,0.7 noise=none {COST} threshold=0.01"
    assert "With history.stride=10, a cost can be up to 20 transforms too high" in tune_study(arguments, client).text
    assert "history.stride" not in tune_study(f"{arguments} history.stride=1 output=fine", client).text
    assert "at their first record" in tune_study(f"{arguments} threshold=100", client).text


@pytest.mark.slow
def test_an_unknown_cost_cannot_win(client):
    arguments = ["--config-dir", str(ROOT / "docs/example"), "algorithm=misell,ap", *FIELD.split(), "threshold=1e-9"]
    with pytest.raises(InputError, match=r"runs of misell have no value of it\. The cost of those runs is unknown"):
        tune_study(arguments, client)


def test_a_run_that_reaches_the_threshold_late_is_ahead_of_one_that_never_does():
    outcomes = np.array([[10] * 6 + [np.inf] * 4, [10] * 6 + [500] * 4])[:, None]
    comparison = Comparison(outcomes, censored=True)
    assert comparison.leaders.tolist() == [1]
    assert comparison.far_off.sum(axis=2).tolist() == [[4], [0]]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cost_to_threshold", "threshold"])
def test_your_metric_of_the_same_name_stays_yours(client, name):
    metrics = {name: lambda zernike: -3 if np.abs(zernike).max() > 0.01 else -1}
    arguments = f"{QUICK} iterations=0,3 tune.metric={name} report.metric={name} threshold=-2"
    (winner,) = tune_study(arguments, client, metrics=metrics).winners.itertuples()
    assert (winner.iterations, winner.mean) == (3, -3)
    assert summarize("out", name, threshold=-2).success.tolist() == [0, 1]


@pytest.mark.slow
def test_the_threshold_changes_no_folder_and_is_the_reports_default_for_its_metric(run, unrendered_figures):
    assert load_study(["threshold=0.3"]).output == load_study([]).output
    run("trials=2", "threshold=0.3")
    assert load_study(["out/study.yaml"]).options.threshold == 0.3
    assert write_report("out").summary.threshold.item() == 0.3
    assert write_report("out", "threshold=0.2").summary.threshold.item() == 0.2
    assert write_report("out", "metric=strehl").summary.threshold.item() == 0.1
    with pytest.raises(InputError, match="is only for tune"):
        summarize("out", "cost_to_threshold")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "Add one, such as threshold=0.1."),
        ("threshold=0", "threshold=0.0 cannot be used"),
        ("threshold=0.1 report.metric=strehl", "report.metric=strehl is not one"),
        ("threshold=0.1 report.metric=transforms", "report.metric=transforms is not one"),
        ("threshold=0.1 report.metric=wavefront_error", "recorded only under a budget"),
        ("threshold=0.1 history.stride=0", "Give history.stride=1"),
        ("threshold=0.1 iterations=5 polish=1", "with history.stride=10 no phase error is recorded"),
    ],
)
def test_a_setting_that_cannot_give_the_cost_is_refused(refusal, arguments, message):
    assert message in refusal(f"tune relaxation=0.3,0.6 tune.metric=cost_to_threshold {arguments}")
