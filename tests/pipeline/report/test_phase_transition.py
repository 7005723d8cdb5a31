"""Tests of `study=phase_transition`, and of the table, sentences and figure of success rates."""

import pytest

from benchmarks import coded
from drapsweep.pipeline import plan_study, run_study, write_report
from drapsweep.pipeline.analysis.analysis import MetricAnalysis
from drapsweep.pipeline.analysis.runs import Runs
from drapsweep.pipeline.analysis.sample import Sample
from drapsweep.pipeline.config.parse.catalogue import catalogue
from drapsweep.pipeline.config.study import load_study
from drapsweep.pipeline.report.answer_caveats import describe_caveats
from drapsweep.pipeline.report.conclusion import format_conclusion
from drapsweep.pipeline.report.figures.swept_keys import plot_success_against
from drapsweep.pipeline.report.run_summary import format_run_summary
from drapsweep.pipeline.report.tables.leaderboard import Leaderboard
from drapsweep.pipeline.report.tables.success_rates import SuccessRates
from drapsweep.pipeline.study.variables import Status

PRESET = "study=phase_transition"
THRESHOLD = 1e-3


@pytest.fixture(scope="module")
def transition(client, tmp_path_factory):
    """Return the preset's results for all its algorithms, with too few masks and with plenty."""
    output = tmp_path_factory.mktemp("transition")
    return run_study([PRESET, "diversity.planes=2,6,7", "budget=500", "trials=2", f"output={output}"], client)


def analyse(results, metric="field_error"):
    runs = Runs(results)
    return MetricAnalysis(Sample.from_runs(runs, metric), threshold=runs.provenance.threshold_for(metric))


def test_the_preset_has_every_algorithm_that_can_express_the_object_and_a_users_too():
    algorithms = set(load_study([PRESET]).sweep.axes["algorithm"])
    assert algorithms == set(catalogue()["algorithm"]) - {"auto", "likelihood"}
    plan = plan_study([PRESET, "trials=1", "budget=40"], algorithms={"mine": lambda y, P_A, P_B: P_A(P_B(y))})
    assert plan.runs == (len(algorithms) + 1) * 6


def test_every_algorithm_fails_with_two_masks_and_succeeds_with_six(transition):
    assert (transition.field_error.sel(diversity_planes=2) > 0.5).all()
    assert (transition.field_error.sel(diversity_planes=[6, 7]) < THRESHOLD).all()


def test_the_table_counts_a_miss_and_a_failed_run_against_their_own_method(transition):
    results = transition.copy(deep=True)
    results["field_error"].loc[{"algorithm": "ap", "diversity_planes": 6, "trial": 0}] = 2 * THRESHOLD
    results["status"].loc[{"algorithm": "dr", "diversity_planes": [6, 7], "trial": 1}] = Status.FAILED
    rates = SuccessRates.from_analysis(analyse(results))
    table = rates.table()
    assert table.header == ["method", "2", "6", "7"]
    assert table.rows[0] == ["admm", "0%", "100%", "100%"]
    assert table.rows[-2:] == [["ap", "0%", "50%", "100%"], ["dr", "0%", "50%", "50%"]]
    assert "field error is under 0.001" in table.note
    assert [each.partition(" succeed with ")[2] for each in rates.sentences()[1:]] == [
        "diversity.planes = 6 to 7.",
        "diversity.planes = 7.",
        "no value of diversity.planes that was tried.",
    ]


def test_a_verdict_among_failures_is_marked_as_one(transition):
    caveat = "No run succeeds with diversity.planes = 2."
    analysis = analyse(transition)
    assert caveat in format_conclusion(analysis)
    board = Leaderboard.from_analysis(analysis)
    for lines in (board.sentences(), board.methods_table().remarks, describe_caveats(analysis)):
        assert caveat in " ".join(lines)
    assert "No run succeeds" not in format_conclusion(analyse(transition.sel(diversity_planes=[6, 7])))


def test_rates_need_a_threshold_for_their_metric_and_a_swept_number(transition):
    assert SuccessRates.from_analysis(analyse(transition, "wavefront_error")) is None
    assert SuccessRates.from_analysis(analyse(transition.sel(diversity_planes=[6]))) is None


def test_each_of_many_algorithms_has_its_own_success_curve(transition):
    results = transition.copy(deep=True)
    results["field_error"].loc[{"algorithm": "hio", "diversity_planes": 6, "trial": 0}] = 1
    (figure,) = plot_success_against(analyse(results).sample, "diversity.planes", THRESHOLD)
    curves = {
        panel.get_title().replace("\n", ""): line.get_xydata().tolist()
        for panel in figure.figure.axes
        for line in panel.lines
        if line.get_marker() == "o"
    }
    assert curves.pop("hio") == [[2, 0], [6, 50], [7, 100]]
    assert curves == {name: [[2, 0], [6, 100], [7, 100]] for name in results.algorithm.values if name != "hio"}
    few = analyse(results.sel(algorithm=["ap", "hio"])).sample
    assert len(plot_success_against(few, "diversity.planes", THRESHOLD)[0].figure.axes) == 1


def test_the_published_flow_fails_with_two_masks_and_succeeds_with_eight(client):
    few, many = (coded.numpy_error(coded.octanary_masks, (128,), count, trial=0) for count in (2, 8))
    assert not few < 0.5  # a run that diverges has the error NaN
    assert many < 1e-10
    arguments = "algorithm=published_flow start=flat ~budget iterations=1000 diversity.planes=2,8 trials=1 output=out"
    results = run_study(f"{PRESET} {arguments}", client, algorithms=[coded.published_flow])
    assert (results.field_error < 1e-5).values.ravel().tolist() == [False, True]


def test_the_run_prints_the_success_rates_at_the_studys_threshold(transition, monkeypatch):
    results = transition.copy(deep=True)
    results["field_error"].loc[{"algorithm": "ap", "diversity_planes": 6}] = 0.01  # under the default threshold
    text = format_run_summary(results)
    assert text.startswith("Field error")
    assert ["ap", "0%", "0%", "100%"] in [line.split() for line in text.splitlines()]
    monkeypatch.setattr("drapsweep.pipeline.report.tables.listings.MAX_PRINTED_ROWS", 20)
    text = format_run_summary(results)
    assert text.startswith("Success rate by diversity.planes")
    assert "Leaderboard" not in text


@pytest.mark.slow
def test_the_report_has_the_success_rates_and_their_curves(transition):
    folder = write_report(transition, "output=report").page.parent
    assert "field error is under 0.001" in (folder / "success_rates_diversity_planes.md").read_text("utf-8")
    assert (folder / "success_diversity_planes.png").exists()
    assert "Zernike" not in (folder / "report.html").read_text("utf-8")  # they mean nothing for a random object
