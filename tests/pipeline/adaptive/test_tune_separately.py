"""Tests of `tune.separately`, which tunes each algorithm alone and compares the winners on fresh trials."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from studies import ROOT, runs_per_invocation

from drapsweep.pipeline import compare, each_at_its_best, open_study, run_study, summarize, tune_study, write_report
from drapsweep.pipeline.adaptive.race import Race, round_ends, run_races
from drapsweep.pipeline.adaptive.tuner import RaceWinner, compare_winners
from drapsweep.pipeline.config.study import load_study
from drapsweep.pipeline.study.variables import Status

QUICK = "optics.size=32 diversity=three iterations=5 tune.first_round=4 trials=6 tune.holdout=8 output=out"
SEPARATELY = f"{QUICK} tune.separately=true"
GRID = f"algorithm=drap,raar,ap relaxation.drap=0.3,0.5,0.7 relaxation.raar=0.5,0.9 polish=1 {SEPARATELY}"


def best_methods():
    """Return the algorithm, the relaxation and the polish of each method in best.yaml."""
    methods = load_study(["out/best.yaml"]).sweep.cells.methods
    return {(each.algorithm.name, each.algorithm.get("relaxation", 0), each.options.polish) for each in methods}


@pytest.mark.slow
def test_each_algorithm_has_the_same_runs_and_the_report_has_the_same_verdicts(client, unrendered_figures):
    tuned = tune_study(f"{GRID} noise.snr_db=10,30 tune.runs=22", client)
    winners = tuned.winners
    assert winners[["noise_snr_db", "algorithm", "rivals"]].values.tolist() == [
        [snr, *each] for snr in (10, 30) for each in (["drap", 2], ["raar", 1], ["ap", 0])
    ]
    assert (winners.runs_allowed == 22).all()
    assert (winners.runs <= 22).all()
    assert "8 of 22" in tuned.text  # ap needs only the fresh trials
    used = summarize("out").groupby(["noise_snr_db", "algorithm"], sort=False).n.sum()
    assert used.tolist() == winners.runs.tolist()

    # An ordinary study of the winners on the fresh trials is the reference.
    plain = summarize(run_study("out/best.yaml first_trial=6 trials=8 output=plain", client))
    keys = ["noise_snr_db", "algorithm", "relaxation"]
    plain = winners[keys].merge(plain)
    np.testing.assert_allclose(plain["mean"], winners["mean"])
    for frame in (each_at_its_best("out"), summarize("out")):
        assert winners[keys].merge(frame).verdict.tolist() == winners.verdict.tolist()
    assert set(compare("out").stacks) == {8}
    report = write_report("out")
    assert (report.summary.verdict != "").sum() == (winners.verdict != "").sum()
    assert "in the fresh trials" in report.text
    assert "even trials" not in report.page.read_text("utf-8")

    assert tune_study(f"{GRID} noise.snr_db=10,30 tune.runs=22", client).text == tuned.text
    assert runs_per_invocation(open_study("out"))[-1] == 0


@pytest.mark.slow
def test_the_verdict_ignores_the_tuning_trials(client, unrendered_figures):
    stacks = run_study(f"{QUICK} trials=24 output=stacks", client).true_zernike.values[:, 4]

    def misleading(zernike, true_zernike):
        """Put the runs that take no step far ahead on the tuning trials, and behind on all others."""
        seen = true_zernike[4]
        is_ahead = np.isclose(seen, stacks).any() == (np.abs(zernike).max() < 0.01)
        return (1 if is_ahead else 2) + abs(seen) / 100

    arguments = (
        f"algorithm=drap,raar relaxation=0.4,0.8 {SEPARATELY} iterations=0,5 zip=[algorithm,iterations] polish=0"
    )
    tuned = tune_study(
        f"{arguments} trials=24 tune.first_round=24 tune.metric=own", client, metrics={"own": misleading}
    )
    assert tuned.winners.verdict.tolist() == ["", "best"]
    assert "raar is the best algorithm: it beats drap." in tuned.text
    assert "- raar (" in write_report("out", "metric=own").text


@pytest.mark.slow
@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(
    "swept",
    [
        "relaxation=interval(0,1) algorithm.rho=interval(0.1,2) polish=1",
        "relaxation=interval(0,1) polish=interval(0,4)",
        "relaxation.drap=interval(0,1) relaxation.raar=0.8 polish=1",
        "relaxation=interval(0,1) polish=interval(0,4) sample=4",
        "relaxation=0.3,0.9 polish=0,4",
    ],
)
def test_the_best_file_has_just_the_winners_and_the_report_agrees(client, unrendered_figures, swept):
    arguments = f"algorithm=drap,raar,admm,ap {swept} {SEPARATELY} tune.runs=44"
    tuned = tune_study(arguments, client)
    winners = tuned.winners.assign(**({} if "polish" in tuned.winners else {"polish": 1}))
    assert winners.algorithm.tolist() == ["drap", "raar", "admm", "ap"]
    assert winners.runs.max() <= 44
    assert winners.rivals[0] > 2
    assert winners.runs.sum() == tuned.runs == summarize("out").n.sum()
    assert best_methods() == set(winners[["algorithm", "relaxation", "polish"]].fillna(0).itertuples(index=False))
    report = write_report("out")
    judged = report.summary[report.summary.verdict != ""]
    assert dict(zip(judged.algorithm, judged.verdict, strict=True)) == {
        each.algorithm: each.verdict for each in winners.itertuples() if each.verdict
    }
    if "interval" in swept:
        leaders = pd.read_csv("out/report/candidates.csv").query("place == 1 and algorithm == 'drap'")
        assert leaders.relaxation.tolist() == [winners.relaxation[0]]
    assert tune_study(arguments, client).winners.equals(tuned.winners)
    assert runs_per_invocation(open_study("out"))[-1] == 0


@pytest.mark.slow
def test_your_algorithm_may_win_with_another_diversity(client, unrendered_figures):
    arguments = f"algorithm=ramp,ap algorithm.end=0.2,0.6 diversity.scale=interval(0.3,1.5) {SEPARATELY} tune.runs=60"
    tuned = tune_study(["--config-dir", str(ROOT / "docs/example"), *arguments.split()], client)
    assert len(load_study(["out/best.yaml"]).sweep.cells) == 2
    (pair,) = compare("out").itertuples()
    assert {pair.diversity_scale_a, pair.diversity_scale_b} == set(tuned.winners.diversity_scale)
    assert pair.stacks == 8
    assert "Pairs of winners" in write_report("out").text


@pytest.mark.slow
def test_a_report_does_not_claim_the_fresh_comparison_for_other_runs(client, unrendered_figures):
    tune_study(GRID, client)
    warning = "verdicts here also use the tuning trials"
    assert warning not in write_report("out").text
    assert warning in write_report("out", "trial=0,1,2,3").text
    other = run_study(f"{QUICK} algorithm=hio,kmdr relaxation=0.5 polish=1 trials=14 output=other", client)
    tuned = open_study("out").sel(relaxation=0.5)
    assert warning in write_report(xr.concat([tuned, other], "algorithm", join="outer")).text
    run_study(f"{QUICK} algorithm=hio polish=1 relaxation=0.5", client)
    assert warning in write_report("out").text
    tune_study(f"{GRID} tune.separately=false", client)
    assert warning not in write_report("out").text


def test_the_key_changes_no_folder_and_is_not_stored_unless_used(client):
    arguments = ["algorithm=ap,drap", "relaxation=0.3,0.6"]
    assert load_study([*arguments, "tune.separately=true"], "tune").output == load_study(arguments, "tune").output
    tune_study(f"relaxation=0.3,0.6 {QUICK} trials=2 tune.holdout=2", client)
    results = open_study("out")
    assert (results.status == Status.DONE).sum() == 6
    assert "separately" not in Path("out/results.zarr/zarr.json").read_text("utf-8") + results.run_settings[0, 0].item()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("relaxation=0.3,0.6", "this study has only drap. List several"),
        ("algorithm=ap,drap", "has nothing to tune"),
        ("algorithm=ap,drap relaxation=0.3,0.6,0.9 tune.runs=55", "Give tune.runs=56 at least."),
        ("algorithm=ap,drap relaxation=interval(0,1) tune.runs=47", "Give tune.runs=48 at least."),
    ],
)
def test_bad_input_is_refused(refusal, arguments, message):
    assert message in refusal(f"tune tune.separately=true {arguments}")


def false_winner_rate(rng, candidates, repeats, *, censored=False):
    """Return how often one of some equal algorithms is called the best, with these numbers of equal candidates."""
    trials, holdout = 16, 32
    cells = np.split(np.arange(sum(candidates)), np.cumsum(candidates)[:-1])
    count = 0
    for _ in range(repeats):
        outcomes = rng.lognormal(0, 0.3, trials + holdout) * rng.lognormal(0, 0.3, (sum(candidates), trials + holdout))
        if censored:  # costs come in steps of 20 transforms, and a sixth of the runs never reach the threshold
            outcomes = np.where(outcomes > 1.5, np.inf, 20 * np.ceil(5 * outcomes))
        raced = outcomes[:, :trials]
        races = [Race.from_cells(each, max(candidates) * trials, censored=censored) for each in cells]
        run_races(races, raced.shape, round_ends(8, trials), 0.05, lambda wanted, raced=raced: raced)
        unused = dict.fromkeys(RaceWinner.__dataclass_fields__)
        winners = [
            RaceWinner(
                **unused | {"cell": race.cells[race.comparison(raced).leaders[0]], "condition": {"algorithm": n}}
            )
            for n, race in enumerate(races)
        ]
        count += any(
            each.verdict == "best" for each in compare_winners(winners, outcomes[:, trials:], censored=censored)
        )
    return count / repeats


@pytest.mark.slow
@pytest.mark.parametrize(("candidates", "censored"), [((12, 1), False), ((12, 4, 1), False), ((12, 1), True)])
def test_equal_algorithms_seldom_get_a_winner(rng, candidates, censored):
    repeats = 300
    assert false_winner_rate(rng, candidates, repeats, censored=censored) < 0.05 + 2.5 * np.sqrt(0.05 * 0.95 / repeats)
