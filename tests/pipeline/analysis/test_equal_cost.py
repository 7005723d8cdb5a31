"""Equal cost in a study: the budget, the measures of cost, and the leaderboard."""

import itertools
import logging

import numpy as np
import pytest
from studies import ROOT, computed

from drapsweep.pipeline import InputError, plan_study, run_study, summarize, write_report
from drapsweep.pipeline.analysis.analysis import Analysis
from drapsweep.pipeline.analysis.costs import TARGETS
from drapsweep.pipeline.analysis.runs import Runs
from drapsweep.pipeline.analysis.sample import Sample
from drapsweep.pipeline.config.parse.catalogue import catalogue
from drapsweep.pipeline.config.study import load_study
from drapsweep.pipeline.config.study_file import study_file
from drapsweep.pipeline.report.figures.costs import against_cost
from drapsweep.pipeline.report.figures.trials import convergence
from drapsweep.pipeline.report.tables.leaderboard import Leaderboard, regions
from drapsweep.solver.projection.builtin import ALGORITHMS

EXAMPLE = ["--config-dir", str(ROOT / "docs" / "example")]


def one_plane(x, P_chi, P_Omega, iteration):
    return P_chi(P_Omega[iteration % len(P_Omega)](x))


@pytest.fixture(scope="module")
def arena(client, tmp_path_factory):
    """With a cheap step, a dear one, a descent, and the example's solvers: its `misell` has FFTs of its own."""
    words = "algorithm=drap,cdr,lbfgs,one_plane,misell,descent noise=none,paper budget=60 polish=2 optics.size=32"
    words += " trials=8 report.metric=wavefront_error"
    output = tmp_path_factory.mktemp("arena")
    return run_study([*EXAMPLE, *words.split(), f"output={output}"], client, algorithms=[one_plane])


def test_every_algorithm_has_a_file():
    assert catalogue()["algorithm"].keys() == ALGORITHMS.keys()


def test_every_method_gets_the_same_budget(arena):
    noisy = arena.sel(noise="paper", trial=0)
    assert (arena.status == 1).all()
    np.testing.assert_array_equal(noisy.transforms, [60, 60, 60, 60, np.nan, 60])
    assert noisy.iterations_used.sel(algorithm=["drap", "cdr", "one_plane"]).values.tolist() == [28, 14, 140]
    for name in ("drap", "cdr", "lbfgs", "one_plane", "descent"):
        run = noisy.sel(algorithm=name).dropna("iteration", subset=["transforms_history"])
        assert run.transforms_history[[0, -1]].values.tolist() == [0, 60]
        for score in ("wavefront_error", "field_error", "phase_error", "residual"):
            assert float(run[f"{score}_history"][-1]) == pytest.approx(float(run[score]), rel=1e-3)


def test_the_expected_cost_is_cocos(arena):
    threshold = 0.01
    frame = summarize(arena, "field_error", threshold).set_index(["algorithm", "noise"])
    for name in ("drap", "cdr", "lbfgs"):
        cell = arena.sel(algorithm=name, noise="none")
        under = cell.field_error_history < threshold
        first = cell.transforms_history.where(under).min("iteration")
        row = frame.loc[name, "none"]
        assert row.reached == float(first.notnull().mean()) > 0
        assert row.expected_cost == pytest.approx(float(first.fillna(cell.transforms).sum() / first.count()))
    assert frame.expected_cost["drap", "paper"] == np.inf
    assert np.isnan(frame.expected_cost["misell", "none"])
    assert np.isnan(frame.iterations_to_threshold["one_plane", "none"])  # its history is thinned


def test_a_run_that_misses_or_fails_is_charged(arena):
    cell = arena.sel(algorithm=["drap"], noise=["none"]).copy(deep=True)
    cell["field_error"][:] = 1
    cell["field_error_history"][:] = 1
    cell["field_error_history"][..., :2, 5] = 0
    cell["status"][..., 7] = 2
    (row,) = summarize(cell, "field_error").itertuples()
    assert row.expected_cost == (2 * 10 + 6 * 60) / 2
    assert row.reached == 2 / 8


def test_the_figures_against_cost(arena):
    errors, targets = against_cost(Sample.of(Runs(arena), "wavefront_error"))
    assert "for want of a known cost: misell" in targets.caption
    lines = {line.get_label(): line for line in targets.figure.axes[0].lines}
    assert list(lines) == ["drap", "cdr", "lbfgs", "one_plane", "descent"]
    cdr = arena.sel(algorithm="cdr")
    for cost, share in lines["cdr"].get_xydata()[::50]:
        best = cdr.wavefront_error_history.where(cdr.transforms_history <= cost).min("iteration")
        assert share == pytest.approx(100 * np.mean(best.values[..., None] < TARGETS))
    drawn = next(line for line in errors.figure.axes[1].lines if line.get_label() == "cdr")
    assert drawn.get_xydata()[-1] == pytest.approx([60, float(cdr.wavefront_error.sel(noise="paper").median())])


def test_the_report_opens_with_the_leaderboard_and_names_an_unknown_cost(arena, unrendered):
    report = write_report(arena)
    page = report.page.read_text("utf-8")
    assert page.index("Leaderboard: the wavefront error after 60 transforms") < page.index("Which method is best?")
    assert "The cost of misell is unknown" in str(report)
    rows = [line.split("|") for line in (report.page.parent / "leaderboard.md").read_text("utf-8").splitlines()[4:10]]
    board = {row[1].split()[0].replace("\\", ""): row for row in rows}
    assert "cost unknown" in board["misell"][1]
    ranks = (
        arena.wavefront_error.clip(min=1e-5).to_series().groupby(["noise", "trial"]).rank().groupby("algorithm").mean()
    )
    assert list(board) == sorted(board, key=ranks.get)
    for name, row in board.items():
        assert float(row[6].split()[0]) == pytest.approx(ranks[name], abs=0.05)
        assert int(row[3]) == ((report.summary.algorithm == name) & (report.summary.verdict == "best")).sum()


def test_a_blank_that_may_only_be_old_is_not_called_unknown(arena, run):
    def unknown(results):
        frame = summarize(results.assign_attrs(incomplete=["transforms"]))
        return set(frame.algorithm[frame.cost_unknown])

    assert unknown(arena) == {"misell"}
    assert unknown(run(*EXAMPLE, "algorithm=ap,misell", "trials=1")) == set()


def test_methods_that_all_end_at_rounding_are_judged_on_the_cost_of_getting_there(arena):
    tied = arena.sel(algorithm=["drap", "cdr"]).copy(deep=True)
    for name, first in (("drap", 9), ("cdr", 4)):  # at 18 and at 16 transforms
        tied["wavefront_error"].loc[{"algorithm": name, "noise": "none"}] = 1e-7
        history = tied["wavefront_error_history"].loc[{"algorithm": name, "noise": "none"}].values
        history[:, :first] = 1
        history[:, first:] = 1e-7
    board = Leaderboard.of(Analysis(Sample.of(Runs(tied), "wavefront_error")))
    clean, noisy = board.conditions_table().rows
    assert clean[-2:] == ["cdr, 16", "tied"]
    assert noisy[-2] == "–"
    assert "cdr gets the error down to rounding at the least cost with noise=none." in board.sentences()


def test_a_run_that_has_ended_stays_in_the_convergence_figure(arena):
    cell = arena.sel(algorithm=["lbfgs"], noise=["none"]).copy(deep=True)
    histories = cell["field_error_history"].values[0, 0]
    histories[:] = 0.5
    histories[:5, 3] = 1e-3
    histories[:5, 4:] = np.nan
    line = convergence(Sample.of(Runs(cell), "field_error")).figure.axes[1].lines[-1]
    np.testing.assert_allclose(line.get_ydata(), [0.5] * 3 + [1e-3] * 28)


def test_one_algorithm_can_have_a_value_of_its_own(tmp_path):
    def relaxations(*words):
        choices = load_study(words).sweep.choices["algorithm"]
        return [choices[name].parameters["relaxation"] for name in ("drap", "cdr")]

    assert relaxations("algorithm=drap,cdr", "λ.DRAP=0.7") == [0.7, 0.5]
    assert relaxations("study=arena", "algorithm=drap,cdr") == [0.6, 0.5]
    assert relaxations("study=arena", "relaxation=0.3") == [0.3, 0.3]
    sweep = load_study(["study=arena", "algorithm.memory.lbfgs=4"]).sweep
    (tmp_path / "again.yaml").write_text(study_file(sweep))
    assert load_study(["again.yaml"]).sweep == sweep
    for words, message in {
        "relaxation.raar=0.5": "raar is not among the study's algorithms",
        "algorithm=ap relaxation.ap=0.5": "ap takes no relaxation",
        "algorithm=drap,raar relaxation.raar=0": "out of range",
        "relaxation=0.1 relaxation.drap=0.5": "keep one kind",
    }.items():
        with pytest.raises(InputError, match=message):
            plan_study(words)


def test_regions_match_just_their_members():
    labels = [dict(zip("abc", values, strict=True)) for values in itertools.product([0, 1], [0, 1], [0, 1, 2])]
    assert list(regions(labels, np.array([each["b"] == 1 for each in labels]))) == [{"b": 1}]
    for members in np.random.default_rng(0).random((50, len(labels))) < 0.6:
        found = list(regions(labels, members))
        assert [any(region.items() <= label.items() for region in found) for label in labels] == members.tolist()


def test_a_budget_widens_a_study_and_unequal_costs_are_remarked(drapsweep, on_client, run):
    words = ["optics.size=32", "algorithm=drap,cdr", "trials=2", "polish=2", "iterations=10"]
    assert "unequal numbers of transforms" in drapsweep("run", *words, *on_client, "output=out").out
    results = run(*words, "budget=null,44")
    assert computed(results) == [4, 4]
    assert results.transforms.isel(trial=0).values.tolist() == [[24, 44], [44, 44]]
    np.testing.assert_array_equal(*results.field_error.sel(algorithm="cdr"))


def test_a_budget_is_checked_before_any_work(caplog):
    caplog.set_level(logging.WARNING)
    with pytest.raises(InputError, match="budget=20 does not pay for polish=20"):
        plan_study("algorithm=lbfgs,drap budget=20,100")
    assert plan_study("algorithm=lbfgs budget=20 iterations=5,9 trials=1").runs == 1
    assert "iterations=5,9 has no effect: budget=20 takes its place" in caplog.text
