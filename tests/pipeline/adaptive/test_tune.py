"""Tests of `tune` when it races a list of candidates: it adds trials in rounds, and drops those that fall behind."""

import pytest
from studies import SMALL, runs_per_invocation

from drapsweep.pipeline import open_study
from drapsweep.pipeline.config.study import load_study


@pytest.mark.slow
def test_a_race_finds_the_best_for_a_fraction_of_the_runs(drapsweep, on_client, run):
    arguments = [
        "relaxation=range(0.2,1,0.05)",
        "trials=64",
        "optics.size=64",
        "iterations=30",
        "polish=5",
        "output=out",
    ]
    first = drapsweep("tune", *arguments, *on_client)
    assert drapsweep("tune", *arguments).out == first.out  # without a cluster, since nothing is left to do
    used, again = runs_per_invocation(open_study("out"))
    assert used <= 0.4 * 16 * 64  # the full grid has 16 relaxations and 64 trials
    assert again == 0
    (winner,) = load_study(["out/best.yaml"]).sweep.values("relaxation")
    errors = run(*arguments).phase_error
    means = errors[:, :64].mean("trial", skipna=False)
    assert means.sel(relaxation=winner) <= 1.03 * means.min()
    # Only the winner was run on the 32 fresh trials that follow the race's 64.
    assert errors[:, 64:].notnull().sum() == errors.sel(relaxation=winner)[64:].notnull().sum() == 32


def test_each_condition_has_its_winner(drapsweep, on_client, run):
    arguments = [
        "algorithm=ap,drap",
        "relaxation=0.05,0.45",
        "diversity=two,five",
        "noise.snr_db=20,30",
        "tune.diversity=true",
        "tune.holdout=4",
    ]
    result = drapsweep("tune", *arguments, *SMALL, "output=out", *on_client)
    assert result.out.count("drap       0.45        five") == 2  # the same winner at both noise levels
    assert run("out/best.yaml", "trials=1", "output=best").status.dims == ("noise_snr_db", "trial")


def test_conditions_may_be_lists_and_a_finished_race_says_so(drapsweep, on_client):
    arguments = ["relaxation=0.3,0.6", "diversity.defocus=[-1,0,1],[0,1]", "trials=2", "tune.holdout=2", "output=out"]
    # The column's heading has one ±, and so has the winner of each of the two conditions.
    assert drapsweep("tune", *arguments, *SMALL, *on_client).out.count(" ± ") == 1 + 2
    assert "The race is finished" in drapsweep("status", "out").out


def test_a_race_of_one_candidate_is_refused(drapsweep):
    result = drapsweep("tune", "noise.snr_db=10,20")
    assert result.status == 2
    assert "only one candidate" in result.err
