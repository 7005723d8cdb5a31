"""Tests of the report of a large study, with twelve algorithms: its figures, and its page in a real browser."""

import os
import shutil

import pytest
from browser import chromium, watched_page
from studies import write_algorithm

from drapsweep.pipeline import open_study, run_study, write_report
from drapsweep.pipeline.analysis.analysis import MetricAnalysis
from drapsweep.pipeline.analysis.runs import Runs
from drapsweep.pipeline.analysis.sample import Sample
from drapsweep.pipeline.report.figures import maps, swept_keys, trials
from drapsweep.pipeline.report.figures.lines import choose_lines, choose_panels
from drapsweep.pipeline.report.figures.polish import plot_polish
from drapsweep.pipeline.report.tables import listings

# A user's algorithms: `mine` takes a small step towards AP's, `idle` keeps its iterate (both return the five
# coefficients of a step), `whole` has its own loop and returns the start, and `broken` always fails.
SOURCE = """
def mine(relaxation=0.5):
    return relaxation / 100, 1, 0, 0, 1 - relaxation / 100
def idle():
    return 0, 0, 0, 0, 1
def whole(images, start):
    return start
def broken():
    raise ValueError("always")
"""
USER_ALGORITHMS = ["mine", "idle", "whole", "broken", "<i>odd"]  # the last name must be escaped in HTML


@pytest.fixture(scope="module")
def study(client, tmp_path_factory):
    """Run seven built-in algorithms and the user's five over three more keys, and return the study's folder."""
    folder = tmp_path_factory.mktemp("page")
    arguments = write_algorithm(folder, SOURCE)
    for name in USER_ALGORITHMS[1:]:
        (folder / "algorithm" / f"{name}.yaml").write_text(f"_target_: their_code.{name.replace('<i>odd', 'idle')}")
    algorithms = ["ap", "dr", "kmdr", "hio", "raar", "drap", "cyclic", *USER_ALGORITHMS]
    sweep = {"algorithm": algorithms, "relaxation": [0.4, 0.8], "noise.snr_db": [10, 30], "diversity": ["two", "three"]}
    small = {"optics.size": 64, "iterations": 6, "polish": 1, "trials": 3, "config_dir": arguments[1]}
    run_study({"sweep": sweep, "output": str(folder / "out"), **small}, client)
    return folder / "out"


def figure_text(report_figure):
    """Return a figure's y tick labels, panel titles and legend entries as one string."""
    figure = report_figure.figure
    labels = [label for panel in figure.axes for label in (*panel.get_yticklabels(), panel.title)]
    return " ".join(label.get_text() for label in [*labels, *(text for each in figure.legends for text in each.texts)])


def test_no_figure_drops_what_the_user_added(study):
    analysis = MetricAnalysis(Sample.from_runs(Runs(open_study(study)), "phase_error"))
    sample = analysis.sample
    assert len(sample.methods) == 17  # five of the twelve algorithms run at two relaxations
    figures = [
        trials.plot_convergence(sample),
        trials.plot_distributions(sample),
        trials.plot_profile(sample),
        plot_polish(sample),
    ]
    for report_figure in [
        *figures,
        swept_keys.plot_metric_against(sample, "noise.snr_db"),
        swept_keys.plot_success_against(sample, "relaxation", 0.5),
    ]:
        assert [name for name in USER_ALGORITHMS if name not in figure_text(report_figure)] == [], report_figure.name
    assert "mine" in figure_text(
        maps.plot_parameter_map(sample, analysis.optima.unbeaten, "relaxation", "noise.snr_db")
    )
    # A limit on lines, panels or rows gives way, so that none of the user's algorithms is left out.
    assert len({line.algorithm for line in choose_lines(sample, max_lines=3)}) == 12
    # The 2 panels are the first and the last. `idle` is the user's, so it gets one more.
    assert choose_panels(sample.runs, [{"algorithm": name} for name in ("ap", "idle", "dr", "hio")], 2) == [0, 1, 3]
    shortened = listings.comparison_table(analysis.frame, sample, max_rows=30)
    assert set(USER_ALGORITHMS) <= {row[2] for row in shortened.rows}


@pytest.mark.skipif(not shutil.which("chromium") and not os.environ.get("CI"), reason="it needs chromium on the PATH")
@pytest.mark.slow
def test_the_page_fits_and_sorts_in_a_browser_and_loads_nothing_else(study, draft_figures):
    address = write_report(study, "threshold=0.5").page.absolute().as_uri()
    with chromium() as browser:
        for width in (1280, 400):
            page, complaints, requests = watched_page(browser, width)
            page.goto(address)
            assert_page_fits(page, width)
            assert_table_sorts(page.locator("h3:text-is('Phase error') ~ div table").first)
            assert complaints == []
            assert {each.url for each in requests if not each.url.startswith("data:")} == {address}


def assert_page_fits(page, width):
    """Assert that the page and its verdicts fit in `width` pixels, and that its images and findings are there."""
    assert page.evaluate("document.documentElement.scrollWidth") == width
    assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
    assert page.locator("i").count() == 0  # the name "<i>odd" has not become a tag
    verdicts = page.locator("th:has(button:text-is('verdict'))").all()
    assert len(verdicts) >= 3
    assert max(each.bounding_box()["x"] + each.bounding_box()["width"] for each in verdicts) <= width
    if width < 1000:
        page.locator(".hint").first.wait_for()
    with_findings = page.locator("section:has(.findings)")
    assert with_findings.count() == page.locator("section:has(.findings):has(table, figure)").count() > 3


def assert_table_sorts(table):
    """Assert that a column sorts upwards, then downwards, then back, with missing values last while it is sorted."""
    heading = table.locator("th", has_text="mean ± MCSE")
    column = table.locator(f"td:nth-child({heading.evaluate('cell => cell.cellIndex') + 1})")
    original = column.all_inner_texts()
    means = sorted(float(text.split()[0]) for text in original if text != "–")
    for expected in (means, means[::-1]):
        heading.click()
        cells = column.all_inner_texts()
        assert [float(text.split()[0]) for text in cells[: len(means)]] == expected
        assert set(cells[len(means) :]) == {"–"}
    heading.locator("button").press("Enter")
    assert column.all_inner_texts() == original
