"""Studies that can mislead, and what is said of them."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from studies import SMALL, own_algorithm, with_errors

from drapsweep.pipeline import InputError, best_values, compare, open_study, plan_study, summarize, tune_study
from drapsweep.pipeline.analysis.analysis import Analysis
from drapsweep.pipeline.analysis.runs import Runs
from drapsweep.pipeline.analysis.sample import Sample
from drapsweep.pipeline.report import findings, leaders
from drapsweep.pipeline.report.figures import maps
from drapsweep.pipeline.report.glance import at_a_glance
from drapsweep.pipeline.report.tables import conclusions
from drapsweep.pipeline.stats.comparison import Design

S = "optics.size=64"
FULL = ["iterations=100", "polish=20"]


def analysis(results):
    return Analysis(Sample.of(Runs(results), "phase_error"))


def test_the_unpolished_scores_are_those_of_no_polish(run):
    results = run("polish=0,5", "refine=false,true", "trials=2")
    bare = results.sel(polish=0, refine=False, drop=True)
    for score in ("phase_error", "wavefront_error"):
        assert (results[f"unpolished_{score}"] == bare[score]).all()
        assert (results[score] != bare[score]).sum() == 3 * 2
    np.testing.assert_allclose(results.strehl, np.exp(-(results.wavefront_error**2)), rtol=0.01)


def test_turbulence_is_judged_on_the_whole_wavefront(run):
    results = run("wavefront=kolmogorov", "algorithm=ap,drap", "noise.snr_db=30", "iterations=50", "trials=6")
    text = at_a_glance(results)
    assert "The fit, not the method, sets phase_error in 2 of 2 rows: 37 terms" in text
    assert "Wavefront error (rad)" in text
    assert (results.phase_error >= results.phase_error_floor * (1 - 1e-6)).all()
    assert "The fit" not in at_a_glance(run("trials=6", "output=smooth"))


def test_a_failed_fit_of_a_right_field_is_marked(run, caplog, drapsweep):
    results = run("noise=none", "wavefront.rms=6", *FULL)
    assert "The pupil is undersampled" in caplog.text
    assert results.field_error.max() < 1e-5
    np.testing.assert_array_equal(results.fit_failed, results.phase_error > 0.01)
    assert f"In {int(results.fit_failed.sum())} runs" in at_a_glance(results)
    assert "the fit behind phase_error failed" in drapsweep("inspect", "out").out


def test_the_polish_is_seen_to_spoil_the_field(run):
    text = at_a_glance(run(*FULL, "trials=4"))
    before, after = re.search(r"polish makes the field worse.* from ([\d.]+) to ([\d.]+) rad", text).groups()
    assert float(after) > 1.5 * float(before)
    assert "polish makes" not in at_a_glance(run("polish=0", "trials=4", "output=bare"))


@pytest.mark.parametrize(
    ("words", "warning"),
    [
        (f"{S} diversity.defocus=[-1,0,1],[-3,0,3],[-10,0,10]", r"diversity is .*\[-10,0,10\].*\[-3,0,3\].*about 256"),
        (f"{S} diversity.scale=1,-2", r"diversity is undersampled with \(diversity.scale=-2 optics.size=64\):"),
        (f"{S} diversity=stage diversity.z=[0,300]", "diversity is undersampled"),
        (f"{S} diversity=astigmatism diversity.amounts=[0,30]", "diversity is undersampled"),
        (f"{S} wavefront.rms=1,6", r"pupil is undersampled with \(wavefront.rms=6 optics.size=64\):"),
        (f"{S} wavefront=kolmogorov wavefront.d_over_r0=30", "pupil is undersampled"),
        (f"{S} pupil=obscured", "narrower than a pixel"),
        ("optics.size=16 diversity=three wavefront.rms=0.1", "too few pixels"),
        (f"{S} diversity=two,five,random", None),
        (f"{S} diversity.scale=1,2 exclude=[{{diversity.scale:2}}]", None),
        ("diversity=glob(*) pupil=circular,obscured,gaussian wavefront=zernike,kolmogorov", None),
        ("study=accuracy", None),
    ],
)
def test_undersampling_is_warned_of_before_any_work(caplog, words, warning):
    caplog.set_level("WARNING")
    plan_study(words.split())
    assert len(caplog.records) == bool(warning)
    assert re.search(warning or "", caplog.text)


def test_one_exception_does_not_make_an_idle_step_the_best(tmp_path, run, client):
    words = own_algorithm(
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
    words += ["algorithm=idle,mine", "polish=0", "trials=12"]
    results = run(*words)
    assert summarize(results)[["failed", "far_off", "verdict"]].values.tolist() == [[0, 12, ""], [1, 1, "best"]]
    assert compare(results)[["n", "stacks", "better"]].values.tolist() == [[11, 12, "b"]]
    tuned = tune_study([*words, S, "iterations=10", "tune.holdout=2", "output=out"], client)
    assert tuned.winners.algorithm.item() == "mine"


@pytest.mark.slow
def test_drap_against_raar_on_two_planes_is_a_trade_off(run, client):
    words = ["algorithm=raar,drap", "polish=0", "diversity=two", "noise.snr_db=20", "wavefront.rms=2", "iterations=100"]
    results = run(*words, "trials=150")
    assert summarize(results).verdict.tolist() == ["trade-off", "trade-off"]
    assert compare(results).better.item() == "trade-off"
    (sentence,) = leaders.verdicts(analysis(results).sample)
    assert re.match(r"There is a trade-off.* drap has a median .* better on \d+% of 150 stacks", sentence)
    # A race's tests allow for repeated looks, so it needs more trials to show the same.
    tuned = tune_study([*words, S, "trials=250", "tune.first_round=250", "tune.holdout=2", "output=out"], client)
    assert tuned.winners[["verdict", "rivals_left"]].values.tolist() == [["trade-off", 1]]
    assert "trade-off" in tuned.best_file.read_text("utf-8")


def test_a_few_outliers_do_not_hide_a_difference(run):
    rng = np.random.default_rng(0)
    errors = np.array([[0.052], [0.049]]) + 0.005 * rng.standard_normal((2, 600))
    errors[rng.random(errors.shape) < 0.007] = 0.7
    assert summarize(with_errors(run("algorithm=ap,drap", "trials=1"), errors)).verdict.tolist() == ["", "best"]


def test_rounding_makes_no_best(run):
    errors = np.array([[1e-7], [2e-7]]) * np.linspace(1, 2, 20)
    results = with_errors(run("algorithm=ap,drap", "trials=1"), errors)
    assert summarize(results).verdict.tolist() == ["tied", "tied"]
    assert "are rounding" in at_a_glance(results)


def test_a_best_value_is_named_only_where_it_is_settled(run):
    means = np.array([[1.0, 1.0], [1.0, 0.7], [1.5, 1.0]])[..., None]
    errors = means + 0.05 * np.random.default_rng(1).standard_normal((3, 2, 20))
    results = with_errors(run("relaxation=0.2,0.5,0.8", "noise.snr_db=10,20", "trials=1"), errors)
    table = best_values(results)
    assert table[["tied_low", "tied_high", "verdict"]].values.tolist() == [[0.2, 0.5, "tied"], [0.5, 0.5, "best"]]
    found = analysis(results)
    assert [row[2] for row in conclusions.best_values(found, "relaxation").rows] == ["0.2 to 0.5", "0.5"]
    assert findings.best_values(found, "relaxation") == [
        "For drap, the best relaxation is not settled within 0.2 to 0.5 with noise.snr_db=10; "
        "is 0.5 with noise.snr_db=20."
    ]
    plate = maps.parameter_map(found.sample, found.optima.unbeaten, "relaxation", "noise.snr_db")
    marks = {line.get_marker(): line.get_xydata().tolist() for line in plate.figure.axes[0].lines}
    assert marks == {"*": [[1, 1]], "o": [[0, 0], [1, 0]]}


def test_too_few_trials_are_said_to_be(run):
    assert "that takes 6 for each method" in at_a_glance(run("algorithm=dr,drap", "trials=5"))


def test_diversity_sets_are_paired(run):
    results = run("algorithm=ap,drap", "diversity=two,three,five", "noise.snr_db=10,20", "trials=8")
    table = compare(results, between="diversity")
    assert len(table) == 2 * 2 * 3
    row = table.query("algorithm == 'drap' and noise_snr_db == 20 and diversity_a == 'two' and diversity_b == 'five'")
    errors = results.phase_error.sel(algorithm="drap", noise_snr_db=20)
    assert row.difference.item() == pytest.approx((errors.sel(diversity="two") - errors.sel(diversity="five")).mean())
    assert row.better.item() == "b"
    assert "algorithm_a" in compare(results)
    pd.testing.assert_frame_equal(
        compare(results.sel(algorithm="drap")), table[table.algorithm == "drap"].reset_index(drop=True)
    )
    ranking = conclusions.diversity_sets(analysis(results).sets)
    assert [row[-1] for row in ranking.rows if row[0] == "two"] == ["", ""]
    with pytest.raises(InputError, match="between=diversity needs"):
        compare(run("trials=1", "output=one"), between="diversity")


def test_a_race_of_aliased_sets_says_so(drapsweep, on_client, unrendered):
    words = ["diversity.defocus=[-1,0,1],[-10,0,10]", "tune.diversity=true", "tune.holdout=2", "trials=8", "output=out"]
    result = drapsweep("tune", *words, *SMALL, *on_client)
    assert result.err.index("undersampled") < result.err.index("Trials 0")
    assert "undersampled" in result.out
    assert drapsweep("report", "out").status == 0
    assert pd.read_csv("out/report/pairs.csv").diversity_defocus_b.tolist() == ["[-10,0,10]"]
    page = Path("out/report/report.html").read_text("utf-8")
    assert "undersampled" in page
    assert "repeated looks" in page
    assert Runs(open_study("out")).design is Design.RACED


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


def closing(text):
    return text.partition("\nConclusion, ")[2]


def test_a_study_ends_on_its_verdict(run, drapsweep, unrendered):
    results = run("algorithm=ap,drap", "polish=0", "trials=8")
    best = summarize(results).query("verdict == 'best'").algorithm.item()
    said = closing(at_a_glance(results))
    assert said.startswith(f"on the phase error\n- {best} is best, with a median phase error of ")
    assert "tie" not in said
    assert "equal cost" not in said
    assert closing(drapsweep("report", "out").out) == said
    assert "Conclusion" not in drapsweep("report", "out", "format=latex").out


def test_a_tie_is_told_how_to_settle(run):
    said = closing(at_a_glance(run("algorithm=ap,drap", "trials=3")))
    assert "These trials cannot tell which of" in said
    assert "stop.settled=true" in said


def test_the_conclusion_says_where_the_wavefront_disagrees(run):
    results = run("algorithm=ap,drap", "polish=0", "trials=8")
    reversed_order = results.assign(wavefront_error=1 / results.phase_error)
    assert "the verdict differs:\n- ap is best, with a median wavefront error" in closing(at_a_glance(reversed_order))
    assert "differs" not in closing(at_a_glance(results.assign(wavefront_error=results.phase_error)))


def test_the_conclusion_does_not_go_by_a_score_that_the_fit_sets(run):
    said = closing(at_a_glance(run("wavefront=kolmogorov", "algorithm=ap,drap", "noise.snr_db=30", *FULL, "trials=6")))
    assert said.startswith("on the wavefront error")


def test_the_conclusion_owns_to_unequal_costs_and_missing_runs(run):
    results = run("algorithm=cdr,drap", "trials=8")
    assert "not shown at equal cost" in closing(at_a_glance(results))
    assert "may change" not in closing(at_a_glance(results))
    results.status[{"trial": -1}] = 0
    assert "may change" in closing(at_a_glance(results))


def test_one_method_has_no_conclusion(run):
    assert "Conclusion" not in at_a_glance(run("trials=3"))


def test_a_best_value_at_an_end_of_the_sweep_is_said_to_be_there(run):
    results = run("relaxation=0.2,0.4,0.6", "trials=12")

    def said(best):
        errors = (abs(results.relaxation - best) + 0.1) * xr.ones_like(results.phase_error)
        return findings.best_values(analysis(results.assign(phase_error=errors)), "relaxation")

    assert said(0.4) == ["For drap, the best relaxation is 0.4."]
    assert said(0.9) == ["For drap, the best relaxation is 0.6. Nothing beyond 0.6 was tried."]
