"""Tests of `tune` when it searches intervals, and of the races that a search is made of.

A race runs candidates on more and more trials, and drops those that fall behind. A search adds new points of the
intervals as candidates. The winner is then scored on `tune.holdout` fresh trials.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from studies import SMALL, assert_same_results, count_finished_runs, runs_per_invocation, start_command, wait_until

from drapsweep.pipeline import InputError, open_study, summarize, tune_study, write_report
from drapsweep.pipeline.adaptive.race import Race, narrow_ties, round_ends, run_races
from drapsweep.pipeline.config.study import load_study
from drapsweep.pipeline.study.variables import Status

QUICK = [*SMALL, "tune.first_round=4", "tune.holdout=2", "trials=8"]
SEARCH = ["model_error.defocus_scale=interval(0.5,1.2)", "relaxation=interval(0,1)", "tune.runs=85", *QUICK]


def test_a_search_finds_the_true_instrument(client, run, unrendered_figures):
    tuned = tune_study([*SEARCH, "output=whole"], client)
    results = open_study("whole")
    assert tuned.runs == (results.status == Status.DONE).sum() <= 85
    (winner,) = tuned.winners.itertuples()
    assert winner.model_error_defocus_scale == pytest.approx(1, abs=0.05)
    assert winner.rivals + 1 == (results.status[:, 0] == Status.DONE).sum() == results.sizes["point"]
    rerun = run("whole/best.yaml", "trials=10").phase_error
    assert rerun[8:].mean() == pytest.approx(winner.mean)  # trials 8 and 9 are the fresh ones that scored the winner

    page = write_report("whole").page.read_text("utf-8")
    assert "encloses all the points that are not beaten" in page
    leader = pd.read_csv("whole/report/candidates.csv").iloc[0]
    assert leader.relaxation == winner.relaxation
    assert leader.verdict == winner.verdict
    assert leader.relative == 1


@pytest.mark.slow
def test_a_killed_search_resumes_to_the_same_result(client, on_client):
    process = start_command("tune", *SEARCH, "output=killed", *on_client)
    wait_until(lambda: count_finished_runs("killed") > 40)
    process.kill()
    process.communicate()
    assert not Path("killed/best.yaml").exists()
    resumed = tune_study([*SEARCH, "output=killed"], client)
    assert resumed.winners.equals(tune_study([*SEARCH, "output=whole"], client).winners)
    assert_same_results(open_study("killed"), open_study("whole"))
    assert runs_per_invocation(open_study("killed"))[-1] < resumed.runs - 40


def test_each_condition_searches_algorithms_and_whole_numbers_within_its_runs(client, unrendered_figures):
    arguments = ["algorithm=ap,drap", "polish=interval(0,2)", "noise.snr_db=10,30", "tune.runs=300", "output=out"]
    tuned = tune_study([*arguments, *(argument for argument in QUICK if not argument.startswith("polish="))], client)
    # Each noise level has 2 algorithms × 3 values of polish = 6 candidates: the winner and 5 rivals.
    assert tuned.winners[["noise_snr_db", "rivals"]].values.tolist() == [[10, 5], [30, 5]]
    assert sorted(open_study("out").polish) == [0, 1, 2]
    best = load_study(["out/best.yaml"]).sweep
    assert set(best.values("polish")) == set(tuned.winners.polish)
    assert len(pd.read_csv(write_report("out").page.with_name("candidates.csv"))) == 12  # 6 candidates × 2 noise levels


def test_a_search_on_the_bound_designs_a_diversity_set_without_solving(client, run, unrendered_figures):
    # The bound is the Cramér–Rao lower bound on the error, which needs no solve.
    arguments = [
        "tune.metric=bound",
        "diversity=two",
        "diversity.defocus.1=interval(0.01,2)",
        "tune.runs=40",
        "output=out",
    ]
    tuned = tune_study([*arguments, *QUICK], client)
    results = open_study("out")
    assert results.phase_error.isnull().all()
    assert results.seconds.isnull().all()
    by_plane = results.bound[:, :4].mean("trial").swap_dims(point="diversity_defocus_1")
    assert by_plane.sel(diversity_defocus_1=tuned.winners.diversity_defocus_1.item()) < 1.02 * by_plane.min()
    assert "unknown" not in write_report("out").text
    with pytest.raises(InputError, match="has solved nothing"):
        summarize(results)
    with pytest.raises(InputError, match=r"both the list diversity\.defocus and its element"):
        run("bound_only=true", "diversity=two", "diversity.defocus=[0,1],[0,2]")

    # Solve the winning design, first in a new store and then in the search's own.
    solved = run("out/best.yaml", "trials=10", "output=solved")
    assert "noise.budget: stack" in solved.attrs["config"]
    assert solved.phase_error.notnull().all()
    assert solved.bound[8:].mean() == pytest.approx(tuned.winners["mean"].item())
    in_place = run("out/best.yaml", "trials=10")
    assert in_place.phase_error.dropna("point", how="all")[0, :10].values.tolist() == solved.phase_error.values.tolist()


def test_a_search_of_one_algorithm_races_it_against_the_others_at_their_own_values(client):
    # zip pairs the values of its keys, which gives two conditions and not four.
    arguments = ["algorithm=raar,drap", "relaxation.drap=interval(0,1)", "tolerance=0,0.001", "noise.snr_db=10,30"]
    tuned = tune_study([*arguments, "zip=[tolerance,noise.snr_db]", "tune.runs=40", "output=out", *QUICK], client)
    assert tuned.winners[["noise_snr_db", "tolerance"]].values.tolist() == [[10, 0], [30, 0.001]]
    tried = summarize("out").groupby(["algorithm", "noise_snr_db"]).relaxation.nunique()
    assert tried["raar"].tolist() == [1, 1]
    assert (tried["drap"] > 3).all()
    best = load_study(["out/best.yaml"]).sweep
    assert set(best.values("relaxation")) == set(tuned.winners.relaxation)


@pytest.mark.parametrize("max_runs", [48, 61, 100, 150, 400])
def test_a_race_stays_within_its_limit_on_runs(rng, max_runs):
    outcomes = rng.lognormal(0, 0.3, (6, 64))
    race = Race.from_cells(np.arange(6), max_runs)
    spent = np.zeros(outcomes.shape, bool)

    def measure(wanted):
        spent[wanted] = True
        return np.where(spent, outcomes, np.nan)

    run_races([race], outcomes.shape, round_ends(8, 64), 0.05, measure)
    narrow_ties([race], measure(spent), measure)
    assert 0.75 * min(max_runs, outcomes.size) <= spent.sum() == race.trials.sum() <= max_runs


def test_a_new_candidate_needs_as_many_trials_as_an_old_one_to_drop_it():
    # The new candidate leads on its first 8 trials, but is worse over all the 32 that the old one has run.
    outcomes = np.array([[1.0] * 32, [0.9] * 8 + [1.2] * 24]) * np.linspace(1, 1.01, 32)
    race = Race.from_cells(np.array([0]))
    race.trials[0] = 32
    race.add_candidates(np.array([1]))
    run_races([race], outcomes.shape, round_ends(8, 32), 0.05, lambda wanted: outcomes)
    assert race.alive.tolist() == [True, False]


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_winner_without_the_searched_key_adds_no_point_to_the_best_file(client):
    arguments = "optics.size=32 iterations=2 polish=0 noise=paper,none noise.snr_db=interval(0,40) output=o"
    tuned = tune_study(f"{arguments} tune.runs=40 tune.first_round=3 trials=3 tune.holdout=2", client)
    won = tuned.winners["noise_snr_db"].dropna().tolist()
    assert load_study([str(tuned.best_file)]).sweep.choices["noise"]["paper"].parameters["snr_db"] == won[0]
