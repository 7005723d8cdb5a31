"""Tests of comparisons at equal cost: the budget, the measures of cost, and the leaderboard.

Cost is counted in *transforms*: FFTs of the whole stack, forward or inverse. A step of DRAP costs 2, and a step of CDR
(cyclic Douglas–Rachford) costs 4. The *polish* is the closing steps of alternating projection, at 2 each, which the
budget must also pay for. A *history* holds a run's score, or its cost so far, by iteration.
"""

import itertools
import logging

import numpy as np
import pytest
from studies import ROOT, runs_per_invocation

from drapsweep.pipeline import InputError, plan_study, run_study, summarize, write_report
from drapsweep.pipeline.analysis.analysis import MetricAnalysis
from drapsweep.pipeline.analysis.costs import TARGETS
from drapsweep.pipeline.analysis.runs import Runs
from drapsweep.pipeline.analysis.sample import Sample
from drapsweep.pipeline.config.parse.catalogue import catalogue
from drapsweep.pipeline.config.study import load_study
from drapsweep.pipeline.config.study_file import format_study_file
from drapsweep.pipeline.report.figures.convergence import ConvergenceFigures
from drapsweep.pipeline.report.tables.leaderboard import Leaderboard, covering_labels
from drapsweep.pipeline.study.variables import Status
from drapsweep.solver.api import ALL_ALGORITHMS

EXAMPLE = ["--config-dir", str(ROOT / "docs" / "example")]


def one_plane(x, P_chi, P_Omega, iteration):
    """Project on a single plane in each iteration. With five planes, that costs 2/5 of a transform."""
    return P_chi(P_Omega[iteration % len(P_Omega)](x))


@pytest.fixture(scope="module")
def budget_study(client, tmp_path_factory):
    """Return a study in which six methods share a budget of 60 transforms.

    Their steps differ in cost. `misell` and `descent` are the solvers from docs/example. `misell` computes its own
    FFTs, so its cost is unknown.
    """
    arguments = "algorithm=drap,cdr,lbfgs,one_plane,misell,descent noise=none,paper budget=60 polish=2 optics.size=32"
    arguments += " trials=8 report.metric=wavefront_error"
    output = tmp_path_factory.mktemp("arena")
    return run_study([*EXAMPLE, *arguments.split(), f"output={output}"], client, algorithms=[one_plane])


def test_every_built_in_algorithm_has_a_config_file():
    assert catalogue()["algorithm"].keys() == ALL_ALGORITHMS.keys()


def test_every_method_gets_the_same_budget(budget_study):
    noisy = budget_study.sel(noise="paper", trial=0)
    assert (budget_study.status == Status.DONE).all()
    np.testing.assert_array_equal(noisy.transforms, [60, 60, 60, 60, np.nan, 60])  # NaN is misell's unknown cost
    # The polish takes 2 × 2 transforms. The other 56 buy 56 / 2, 56 / 4 and 56 / 0.4 steps.
    assert noisy.iterations_used.sel(algorithm=["drap", "cdr", "one_plane"]).values.tolist() == [28, 14, 140]
    # Each history spans the whole budget, and ends at the run's final score.
    for name in ("drap", "cdr", "lbfgs", "one_plane", "descent"):
        run = noisy.sel(algorithm=name).dropna("iteration", subset=["transforms_history"])
        assert run.transforms_history[[0, -1]].values.tolist() == [0, 60]
        for score in ("wavefront_error", "field_error", "phase_error", "residual"):
            assert float(run[f"{score}_history"][-1]) == pytest.approx(float(run[score]), rel=1e-3)


def test_the_expected_cost_is_defined_as_in_the_coco_benchmark(budget_study):
    """The expected cost is what all runs spend until they reach the threshold or end, per run that reaches it."""
    threshold = 0.01
    frame = summarize(budget_study, "field_error", threshold).set_index(["algorithm", "noise"])
    for name in ("drap", "cdr", "lbfgs"):
        cell = budget_study.sel(algorithm=name, noise="none")
        under = cell.field_error_history < threshold
        first = cell.transforms_history.where(under).min("iteration")
        row = frame.loc[name, "none"]
        assert row.reached == float(first.notnull().mean()) > 0
        assert row.expected_cost == pytest.approx(float(first.fillna(cell.transforms).sum() / first.count()))
    assert frame.expected_cost["drap", "paper"] == np.inf  # with noise, no run reaches the threshold
    assert np.isnan(frame.expected_cost["misell", "none"])
    assert np.isnan(frame.iterations_to_threshold["one_plane", "none"])  # its history keeps only some iterations


def test_a_run_that_misses_or_fails_is_charged(budget_study):
    cell = budget_study.sel(algorithm=["drap"], noise=["none"]).copy(deep=True)
    cell["field_error"][:] = 1
    cell["field_error_history"][:] = 1
    cell["field_error_history"][..., :2, 5] = 0
    cell["status"][..., 7] = Status.FAILED
    (row,) = summarize(cell, "field_error").itertuples()
    # Two runs reach the threshold after 5 iterations, or 10 transforms. The other six are charged the whole budget.
    assert row.expected_cost == (2 * 10 + 6 * 60) / 2
    assert row.reached == 2 / 8


def figures_against_cost(results, metric):
    analysis = MetricAnalysis(Sample.from_runs(Runs(results), metric))
    return ConvergenceFigures(analysis.sample, analysis.is_answer(analysis.sample))


def test_the_figures_against_cost_show_the_stored_histories(budget_study):
    figures = figures_against_cost(budget_study, "wavefront_error")
    (errors,), (targets,) = figures.plot_metric(), figures.plot_targets()
    assert "Methods whose cost is unknown cannot be drawn" in targets.caption
    lines = {line.get_label(): line for line in targets.figure.axes[0].lines}
    assert list(lines) == ["drap", "cdr", "lbfgs", "one_plane", "descent"]
    cdr = budget_study.sel(algorithm="cdr")
    # The figure of targets shows which share of all pairs of a run and a target error has been reached at each cost.
    for cost, share in lines["cdr"].get_xydata()[::50]:
        best = cdr.wavefront_error_history.where(cdr.transforms_history <= cost).min("iteration")
        assert share == pytest.approx(100 * np.mean(best.values[..., None] < TARGETS))
    # In the figure of errors, the noisy condition's curve ends at the budget and the median final error.
    noisy = errors.figure.axes[1]
    drawn = noisy.lines[[line.get_label() for line in noisy.lines].index("cdr") + 1]  # after its legend entry
    assert drawn.get_xydata()[-1] == pytest.approx([60, float(cdr.wavefront_error.sel(noise="paper").median())])
    assert (noisy.get_xlabel(), noisy.get_ylabel()) == ("cost (transforms)", "wavefront error (rad)")
    # A method whose cost is unknown is a horizontal line at its final median.
    level = float(budget_study.wavefront_error.sel(algorithm="misell", noise="paper").median())
    assert any(
        list(line.get_ydata()) == pytest.approx([level, level]) for line in noisy.lines if len(line.get_ydata()) == 2
    )


def test_the_report_has_the_leaderboard_and_names_an_unknown_cost(budget_study, unrendered_figures):
    report = write_report(budget_study)
    page = report.page.read_text("utf-8")
    assert "Leaderboard: the wavefront error after 60 transforms" in page
    assert "The cost of misell is unknown" in str(report)
    rows = [line.split("|") for line in (report.page.parent / "leaderboard.md").read_text("utf-8").splitlines()[4:10]]
    board = {row[1].split()[0].replace("\\", ""): row for row in rows}
    # Of a row's cells, 1 is the method, 3 counts the conditions in which it is the best, and 6 is its mean rank.
    assert "cost unknown" in board["misell"][1]
    # Rank the methods on each stack. Errors under 1e-5 are only rounding, so they tie.
    ranks = (
        budget_study.wavefront_error.clip(min=1e-5)
        .to_series()
        .groupby(["noise", "trial"])
        .rank()
        .groupby("algorithm")
        .mean()
    )
    assert list(board) == sorted(board, key=ranks.get)
    for name, row in board.items():
        assert float(row[6].split()[0]) == pytest.approx(ranks[name], abs=0.05)
        assert int(row[3]) == ((report.summary.algorithm == name) & (report.summary.verdict == "best")).sum()


def test_a_cost_that_an_older_study_may_not_have_stored_is_not_called_unknown(budget_study, run):
    """A study that was run before costs were stored has NaN costs too, and lists the variable as incomplete."""

    def algorithms_of_unknown_cost(results):
        frame = summarize(results.assign_attrs(incomplete=["transforms"]))
        return set(frame.algorithm[frame.cost_unknown])

    # In such a study, a NaN cost counts as unknown only if the method has a budget, as it does in the first one here.
    assert algorithms_of_unknown_cost(budget_study) == {"misell"}
    assert algorithms_of_unknown_cost(run(*EXAMPLE, "algorithm=ap,misell", "trials=1")) == set()


def test_methods_that_all_end_at_rounding_are_judged_on_the_cost_of_getting_there(budget_study):
    tied = budget_study.sel(algorithm=["drap", "cdr"]).copy(deep=True)
    for name, first in (("drap", 9), ("cdr", 4)):  # these iterations come after 18 and 16 transforms
        tied["wavefront_error"].loc[{"algorithm": name, "noise": "none"}] = 1e-7
        history = tied["wavefront_error_history"].loc[{"algorithm": name, "noise": "none"}].values
        history[:, :first] = 1
        history[:, first:] = 1e-7
    analysis = MetricAnalysis(Sample.from_runs(Runs(tied), "wavefront_error"))
    board = Leaderboard.from_analysis(analysis)
    assert board.soonest_exact_table().rows == [["none", "cdr", "16", "–"]]
    # The two tie on the final error, so the answer is the cheaper one, although drap comes first in the study.
    assert (analysis.answers[0].method, analysis.answers[0].verdict) == ({"algorithm": "cdr"}, "tied")
    assert "cdr gets down to rounding error at the least cost with noise=none." in board.sentences()


def test_the_only_method_that_is_never_beaten_is_named_although_it_always_ties(budget_study):
    study = budget_study.sel(algorithm=["drap", "cdr", "lbfgs"]).copy(deep=True)
    study["wavefront_error"][:] = 0.1
    study["wavefront_error"].loc[{"algorithm": "cdr", "noise": "none"}] = 1
    study["wavefront_error"].loc[{"algorithm": "lbfgs", "noise": "paper"}] = 1
    board = Leaderboard.from_analysis(MetricAnalysis(Sample.from_runs(Runs(study), "wavefront_error")))
    assert board.sentences() == ["drap is the only method that is never beaten."]


def test_a_run_that_has_ended_stays_in_the_convergence_figure(budget_study):
    cell = budget_study.sel(algorithm=["lbfgs"], noise=["none"]).copy(deep=True)
    histories, spent = (cell[name].values[0, 0] for name in ("field_error_history", "transforms_history"))
    # Five of the eight runs reach 1e-3 at iteration 3 and end there. They must still set the median afterwards.
    histories[:], spent[:] = 0.5, 2 * np.arange(31)
    histories[:5, 3] = 1e-3
    histories[:5, 4:] = spent[:5, 4:] = np.nan
    cell["field_error"].values[0, 0] = [1e-3] * 5 + [0.5] * 3
    cell["transforms"].values[0, 0] = [6] * 5 + [60] * 3
    (figure,) = figures_against_cost(cell, "field_error").plot_metric()
    cost, median = figure.figure.axes[0].lines[1].get_data()
    np.testing.assert_allclose(median[cost <= 4], 0.5, rtol=1e-6)
    np.testing.assert_allclose(median[cost >= 6], 1e-3, rtol=1e-6)
    assert cost[-1] == 60


def test_one_algorithm_can_have_a_value_of_its_own(tmp_path):
    def relaxations(*arguments):
        choices = load_study(arguments).sweep.choices["algorithm"]
        return [choices[name].parameters["relaxation"] for name in ("drap", "cdr")]

    # `key.algorithm=value` sets one algorithm's value, and λ is the relaxation. CDR's default is 0.5. The preset
    # study=arena gives DRAP 0.6, which a relaxation for all algorithms overrides.
    assert relaxations("algorithm=drap,cdr", "λ.DRAP=0.7") == [0.7, 0.5]
    assert relaxations("study=arena", "algorithm=drap,cdr") == [0.6, 0.5]
    assert relaxations("study=arena", "relaxation=0.3") == [0.3, 0.3]
    # Such a value survives being written to a study file.
    sweep = load_study(["study=arena", "algorithm.memory.lbfgs=4"]).sweep
    (tmp_path / "again.yaml").write_text(format_study_file(sweep))
    assert load_study(["again.yaml"]).sweep == sweep
    for arguments, message in {
        "relaxation.raar=0.5": "raar is not among the study's algorithms",
        "algorithm=ap relaxation.ap=0.5": "ap takes no relaxation",
        "algorithm=drap,raar relaxation.raar=0": "out of range",
        "relaxation=0.1 relaxation.drap=0.5": "is for only one: keep only one of the two",
    }.items():
        with pytest.raises(InputError, match=message):
            plan_study(arguments)


def test_covering_labels_match_exactly_the_given_conditions():
    """A covering label describes a set of conditions briefly: {"b": 1} stands for all those with b=1."""
    labels = [dict(zip("abc", values, strict=True)) for values in itertools.product([0, 1], [0, 1], [0, 1, 2])]
    assert list(covering_labels(labels, np.array([each["b"] == 1 for each in labels]))) == [{"b": 1}]
    for members in np.random.default_rng(0).random((50, len(labels))) < 0.6:
        regions = list(covering_labels(labels, members))
        assert [any(region.items() <= label.items() for region in regions) for label in labels] == members.tolist()


def test_unequal_costs_are_warned_of_and_a_budget_can_be_added_to_the_study(drapsweep, on_client, run):
    arguments = ["optics.size=32", "algorithm=drap,cdr", "trials=2", "polish=2", "iterations=10"]
    assert "unequal numbers of transforms" in drapsweep("run", *arguments, *on_client, "output=out").out
    results = run(*arguments, "budget=null,44")
    assert runs_per_invocation(results) == [4, 4]  # the second command runs only budget=44: 2 algorithms × 2 trials
    # Without a budget, DRAP spends 10 × 2 + 4 and CDR spends 10 × 4 + 4. So budget=44 gives CDR the same ten steps.
    assert results.transforms.isel(trial=0).values.tolist() == [[24, 44], [44, 44]]
    np.testing.assert_array_equal(*results.field_error.sel(algorithm="cdr"))


def test_a_budget_is_checked_before_any_work(caplog):
    caplog.set_level(logging.WARNING)
    # DRAP's default polish costs 20 × 2 transforms. L-BFGS gets no polish, so the same budget is enough for it.
    with pytest.raises(InputError, match="budget=20 does not cover polish=20"):
        plan_study("algorithm=lbfgs,drap budget=20,100")
    assert plan_study("algorithm=lbfgs budget=20 iterations=5,9 trials=1").runs == 1
    assert "iterations=5,9 has no effect: budget=20 takes its place" in caplog.text
