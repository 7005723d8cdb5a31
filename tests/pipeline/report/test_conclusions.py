"""Tests of the conclusions and warnings on studies whose results could mislead.

`phase_error` is measured on a Zernike fit, and `wavefront_error` pixel by pixel. The polish is a solve's closing steps
of AP, and refinement is a maximum-likelihood fit after that. A run is far off if it failed, or is over 3 times worse
than the best median. A verdict is "best", "tied", "trade-off" (one method is typically better, and another is far off
less often), or empty for a beaten method. A race (`tune`) drops candidates as they fall behind.
"""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from studies import SMALL, with_errors, write_algorithm

from drapsweep.pipeline import InputError, best_values, compare, open_study, plan_study, summarize, tune_study
from drapsweep.pipeline.analysis.analysis import MetricAnalysis
from drapsweep.pipeline.analysis.runs import Runs
from drapsweep.pipeline.analysis.sample import Sample
from drapsweep.pipeline.report import findings, verdict_sentences
from drapsweep.pipeline.report.figures.leaderboard import plot_leaderboard
from drapsweep.pipeline.report.run_summary import format_run_summary
from drapsweep.pipeline.report.tables import topic_tables
from drapsweep.pipeline.stats.comparison import TrialDesign
from drapsweep.pipeline.study.variables import Status

SIZE = "optics.size=64"
FULL_SOLVE = ["iterations=100", "polish=20"]  # the `run` fixture would otherwise use far fewer steps


def analyse(results):
    return MetricAnalysis(Sample.from_runs(Runs(results), "phase_error"))


def test_the_unpolished_scores_are_those_of_no_polish(run):
    results = run("polish=0,5", "refine=false,true", "trials=2")
    bare = results.sel(polish=0, refine=False, drop=True)
    for score in ("phase_error", "wavefront_error"):
        assert (results[f"unpolished_{score}"] == bare[score]).all()
        assert (results[score] != bare[score]).sum() == 3 * 2  # the 3 other cells × 2 trials
    np.testing.assert_allclose(results.strehl, np.exp(-(results.wavefront_error**2)), rtol=0.01)


def test_turbulence_is_judged_on_the_whole_wavefront(run):
    results = run("wavefront=kolmogorov", "algorithm=ap,drap", "noise.snr_db=30", "iterations=50", "trials=6")
    text = format_run_summary(results)
    assert "The Zernike fit, not the method, sets phase_error in 2 of 2 rows. A fit of 37 terms" in text
    assert "Wavefront error (rad)" in text
    assert (results.phase_error >= results.phase_error_floor * (1 - 1e-6)).all()
    assert "The Zernike fit" not in format_run_summary(run("trials=6", "output=smooth"))


def test_a_failed_fit_of_a_right_field_is_marked(run, caplog, drapsweep):
    results = run("noise=none", "wavefront.rms=6", *FULL_SOLVE)
    assert "The pupil is undersampled" in caplog.text
    assert results.field_error.max() < 1e-5
    np.testing.assert_array_equal(results.fit_failed, results.phase_error > 0.01)
    assert f"In {int(results.fit_failed.sum())} runs" in format_run_summary(results)
    assert "the Zernike fit behind phase_error failed" in drapsweep("inspect", "out").out


def test_a_polish_that_makes_the_field_worse_is_warned_of(run):
    text = format_run_summary(run(*FULL_SOLVE, "trials=4"))
    before, after = re.search(r"polish makes the field worse.* from ([\d.]+) to ([\d.]+) rad", text).groups()
    assert float(after) > 1.5 * float(before)
    assert "polish makes" not in format_run_summary(run("polish=0", "trials=4", "output=bare"))


@pytest.mark.parametrize(
    ("arguments", "warning"),
    [
        (
            f"{SIZE} diversity.defocus=[-1,0,1],[-3,0,3],[-10,0,10]",
            r"diversity is .*\[-10,0,10\].*\[-3,0,3\].*about 256",
        ),
        (
            f"{SIZE} diversity.scale=1,-2",
            r"diversity is undersampled in these conditions: \(diversity.scale=-2 optics.size=64\)\.",
        ),
        (f"{SIZE} diversity=stage diversity.z=[0,300]", "diversity is undersampled"),
        (f"{SIZE} diversity=astigmatism diversity.amounts=[0,30]", "diversity is undersampled"),
        (
            f"{SIZE} wavefront.rms=1,6",
            r"pupil is undersampled in these conditions: \(wavefront.rms=6 optics.size=64\)\.",
        ),
        (f"{SIZE} wavefront=kolmogorov wavefront.d_over_r0=30", "pupil is undersampled"),
        (f"{SIZE} pupil=obscured", "narrower than a pixel"),
        ("optics.size=16 diversity=three wavefront.rms=0.1", "too few pixels"),
        (f"{SIZE} diversity=two,five,random", None),
        (f"{SIZE} diversity.scale=1,2 exclude=[{{diversity.scale:2}}]", None),
        ("diversity=glob(*) pupil=circular,obscured,gaussian wavefront=zernike,kolmogorov", None),
        ("study=accuracy", None),
    ],
)
def test_undersampling_is_warned_of_before_any_work(caplog, arguments, warning):
    caplog.set_level("WARNING")
    plan_study(arguments.split())
    assert len(caplog.records) == bool(warning)
    assert re.search(warning or "", caplog.text)


def test_one_exception_does_not_lose_to_a_step_that_does_nothing(tmp_path, run, client):
    """`mine` is DRAP, except that it raises on trial 3. `idle` never raises, but leaves the start as it is."""
    arguments = write_algorithm(
        tmp_path,
        """
        import numpy as np
        def mine(iteration, rng):
            if iteration == 0 and rng.bit_generator.seed_seq.spawn_key[0] == 3:
                raise ValueError("this stack")
            return 1, 1.45, -0.45, -0.45, 0.45
        def idle(y, P_A, P_B):
            return y
        """,
    )
    (tmp_path / "algorithm" / "idle.yaml").write_text("_target_: their_code.idle")
    arguments += ["algorithm=idle,mine", "polish=0", "trials=12"]
    results = run(*arguments)
    # idle is far off on all 12 stacks, and mine only where it failed. Both have a result on the other 11.
    assert summarize(results)[["failed", "far_off", "verdict"]].values.tolist() == [[0, 12, ""], [1, 1, "best"]]
    assert compare(results)[["n", "stacks", "better"]].values.tolist() == [[11, 12, "b"]]
    tuned = tune_study([*arguments, SIZE, "iterations=10", "tune.holdout=2", "output=out"], client)
    assert tuned.winners.algorithm.item() == "mine"


@pytest.mark.slow
def test_drap_against_raar_on_two_planes_is_a_trade_off(run, client):
    arguments = [
        "algorithm=raar,drap",
        "polish=0",
        "diversity=two",
        "noise.snr_db=20",
        "wavefront.rms=2",
        "iterations=100",
    ]
    results = run(*arguments, "trials=150")
    assert summarize(results).verdict.tolist() == ["trade-off", "trade-off"]
    assert compare(results).better.item() == "trade-off"
    (sentence,) = verdict_sentences.describe_verdicts(analyse(results).contenders)
    assert re.match(r"There is a trade-off.* drap has a median .* better than raar on \d+% of 150 stacks", sentence)
    # A race's tests allow for its interim analyses, so it needs more trials to show the same trade-off.
    tuned = tune_study([*arguments, SIZE, "trials=250", "tune.first_round=250", "tune.holdout=2", "output=out"], client)
    assert tuned.winners[["verdict", "rivals_left"]].values.tolist() == [["trade-off", 1]]
    assert "trade-off" in tuned.best_file.read_text("utf-8")


def test_a_few_outliers_do_not_hide_a_difference(run):
    rng = np.random.default_rng(0)
    errors = np.array([[0.052], [0.049]]) + 0.005 * rng.standard_normal((2, 600))
    errors[rng.random(errors.shape) < 0.007] = 0.7
    assert summarize(with_errors(run("algorithm=ap,drap", "trials=1"), errors)).verdict.tolist() == ["", "best"]


def test_errors_that_are_only_rounding_are_tied(run):
    errors = np.array([[1e-7], [2e-7]]) * np.linspace(1, 2, 20)
    results = with_errors(run("algorithm=ap,drap", "trials=1"), errors)
    assert summarize(results).verdict.tolist() == ["tied", "tied"]
    assert "are only rounding error" in format_run_summary(results)


def test_a_best_value_is_named_only_where_it_is_settled(run):
    # The rows are the relaxations 0.2, 0.5 and 0.8, and the columns are 10 and 20 dB.
    means = np.array([[1.0, 1.0], [1.0, 0.7], [1.5, 1.0]])[..., None]
    errors = means + 0.05 * np.random.default_rng(1).standard_normal((3, 2, 20))
    results = with_errors(run("relaxation=0.2,0.5,0.8", "noise.snr_db=10,20", "trials=1"), errors)
    table = best_values(results)
    assert table[["tied_low", "tied_high", "verdict"]].values.tolist() == [[0.2, 0.5, "tied"], [0.5, 0.5, "best"]]
    analysis = analyse(results)
    assert [row[2] for row in topic_tables.parameter_table(analysis, "relaxation").rows] == ["0.2 to 0.5", "0.5"]
    assert findings.describe_best_values(analysis, "relaxation") == [
        "With noise.snr_db=10, the optimal relaxation for drap is not settled: the unbeaten values range "
        "from 0.2 to 0.5. With noise.snr_db=20, the optimal relaxation for drap is 0.5."
    ]
    (figure,) = plot_leaderboard(analysis)
    marks = {line.get_marker(): line.get_xydata().tolist() for line in figure.figure.axes[0].lines}
    # A mark is at (index of the SNR, index of the relaxation): a star for the method to use, and a circle for a tie.
    assert sorted(marks["*"] + marks["o"]) == [[0, 0], [0, 1], [1, 1]]
    assert [1, 1] in marks["*"]


def test_a_study_with_too_few_trials_says_how_many_it_needs(run):
    # Losing on all n stacks has the p-value 2⁻ⁿ, which is first under the level of 0.025 at n = 6.
    assert "Ruling a method out takes 6 trials for each method" in format_run_summary(
        run("algorithm=dr,drap", "trials=5")
    )


def test_diversity_sets_are_paired(run):
    results = run("algorithm=ap,drap", "diversity=two,three,five", "noise.snr_db=10,20", "trials=8")
    table = compare(results, between="diversity")
    assert len(table) == 2 * 2 * 3  # algorithms × SNRs × pairs of diversity sets
    row = table.query("algorithm == 'drap' and noise_snr_db == 20 and diversity_a == 'two' and diversity_b == 'five'")
    errors = results.phase_error.sel(algorithm="drap", noise_snr_db=20)
    assert row.difference.item() == pytest.approx((errors.sel(diversity="two") - errors.sel(diversity="five")).mean())
    assert row.better.item() == "b"
    assert "algorithm_a" in compare(results)
    pd.testing.assert_frame_equal(
        compare(results.sel(algorithm="drap")), table[table.algorithm == "drap"].reset_index(drop=True)
    )
    ranking = topic_tables.diversity_sets_table(analyse(results).diversity_sets)
    assert [row[-1] for row in ranking.rows if row[0] == "two"] == ["", ""]
    with pytest.raises(InputError, match="between=diversity needs"):
        compare(run("trials=1", "output=one"), between="diversity")


def test_a_race_of_undersampled_diversity_sets_warns_of_it(drapsweep, on_client, unrendered_figures):
    arguments = [
        "diversity.defocus=[-1,0,1],[-10,0,10]",
        "tune.diversity=true",
        "tune.holdout=2",
        "trials=8",
        "output=out",
    ]
    result = drapsweep("tune", *arguments, *SMALL, *on_client)
    assert result.err.index("undersampled") < result.err.index("Trials 0")  # the warning comes before the first round
    assert "undersampled" in result.out
    assert drapsweep("report", "out").status == 0
    assert pd.read_csv("out/report/pairs.csv").diversity_defocus_b.tolist() == ["[-10,0,10]"]
    page = Path("out/report/report.html").read_text("utf-8")
    assert "undersampled" in page
    assert "repeated interim analyses" in page
    assert Runs(open_study("out")).design is TrialDesign.RACED


@pytest.mark.parametrize("function", [summarize, compare, best_values])
def test_runs_that_repeat_are_refused(run, function):
    results = run("relaxation=0.3,0.6", "trials=2")
    with pytest.raises(InputError, match="trials repeat"):
        function(xr.concat([results, results], "trial"))
    with pytest.raises(InputError, match="values of relaxation repeat"):
        function(results.isel(relaxation=[0, 1, 1]))
    with pytest.raises(InputError, match="dimension copy"):
        function(xr.concat([results, results], "copy"))
    pd.testing.assert_frame_equal(
        function(xr.concat([results.isel(trial=[0]), results.isel(trial=[1])], "trial")), function(results)
    )


def extract_conclusion(text):
    """Return the printed conclusion, from "based on the ..." onwards, or "" if there is none."""
    return text.partition("\nConclusion, ")[2]


def test_a_study_ends_on_its_verdict(run, drapsweep, unrendered_figures):
    results = run("algorithm=ap,drap", "polish=0", "trials=8")
    best = summarize(results).query("verdict == 'best'").algorithm.item()
    conclusion = extract_conclusion(format_run_summary(results))
    assert conclusion.startswith(
        f"based on the phase error\n- {best} is the best method, with a median phase error of "
    )
    assert "tie" not in conclusion
    assert "equal cost" not in conclusion
    assert extract_conclusion(drapsweep("report", "out").out) == conclusion
    assert "Conclusion" not in drapsweep("report", "out", "format=latex").out


def test_the_conclusion_says_how_to_settle_a_tie(run):
    conclusion = extract_conclusion(format_run_summary(run("algorithm=ap,drap", "trials=3")))
    assert "These trials cannot tell which of" in conclusion
    assert "stop.settled=true" in conclusion


def test_the_conclusion_says_when_the_wavefront_error_gives_another_verdict(run):
    results = run("algorithm=ap,drap", "polish=0", "trials=8")
    reversed_order = results.assign(wavefront_error=1 / results.phase_error)
    assert (
        "The verdict is different on the wavefront error, which measures the whole wavefront pixel by pixel:\n"
        "- ap beats every other method, with a median wavefront error"
    ) in extract_conclusion(format_run_summary(reversed_order))
    assert "verdict is different" not in extract_conclusion(
        format_run_summary(results.assign(wavefront_error=results.phase_error))
    )


def test_the_conclusion_is_not_based_on_a_score_that_the_zernike_fit_sets(run):
    conclusion = extract_conclusion(
        format_run_summary(run("wavefront=kolmogorov", "algorithm=ap,drap", "noise.snr_db=30", *FULL_SOLVE, "trials=6"))
    )
    assert conclusion.startswith("based on the wavefront error")


def test_the_conclusion_mentions_unequal_costs_and_unfinished_runs(run):
    results = run("algorithm=cdr,drap", "trials=8")  # a step of cdr costs more than one of drap
    assert "not shown to hold at equal cost" in extract_conclusion(format_run_summary(results))
    assert "may change" not in extract_conclusion(format_run_summary(results))
    results.status[{"trial": -1}] = Status.PENDING
    assert "may change" in extract_conclusion(format_run_summary(results))


def test_one_method_has_no_conclusion(run):
    assert "Conclusion" not in format_run_summary(run("trials=3"))


def test_a_best_value_at_an_end_of_the_sweep_is_pointed_out(run):
    results = run("relaxation=0.2,0.4,0.6", "trials=12")

    def describe_with_optimum(best):
        errors = (abs(results.relaxation - best) + 0.1) * xr.ones_like(results.phase_error)
        return findings.describe_best_values(analyse(results.assign(phase_error=errors)), "relaxation")

    assert describe_with_optimum(0.4) == ["The optimal relaxation for drap is 0.4."]
    assert describe_with_optimum(0.9) == ["The optimal relaxation for drap is 0.6. No value beyond 0.6 was tried."]
