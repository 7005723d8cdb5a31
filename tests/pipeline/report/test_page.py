"""The report of twelve methods over four keys: its figures, and its page in a real browser."""

import os
import shutil

import pytest
from browser import chromium, watched_page
from studies import own_algorithm

from drapsweep.pipeline import open_study, run_study, write_report
from drapsweep.pipeline.analysis.analysis import Analysis
from drapsweep.pipeline.analysis.runs import Runs
from drapsweep.pipeline.analysis.sample import Sample
from drapsweep.pipeline.report.figures import axes, maps, trials
from drapsweep.pipeline.report.figures.lines import lines_of, shown_panels
from drapsweep.pipeline.report.figures.polish import polish
from drapsweep.pipeline.report.tables import listings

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
THEIRS = ["mine", "idle", "whole", "broken", "<i>odd"]


@pytest.fixture(scope="module")
def study(client, tmp_path_factory):
    folder = tmp_path_factory.mktemp("page")
    words = own_algorithm(folder, SOURCE)
    for name in THEIRS[1:]:
        (folder / "algorithm" / f"{name}.yaml").write_text(f"_target_: their_code.{name.replace('<i>odd', 'idle')}")
    algorithms = ["ap", "dr", "kmdr", "hio", "raar", "drap", "cyclic", *THEIRS]
    sweep = {"algorithm": algorithms, "relaxation": [0.4, 0.8], "noise.snr_db": [10, 30], "diversity": ["two", "three"]}
    small = {"optics.size": 64, "iterations": 6, "polish": 1, "trials": 3, "config_dir": words[1]}
    run_study({"sweep": sweep, "output": str(folder / "out"), **small}, client)
    return folder / "out"


def texts(plate):
    figure = plate.figure
    labels = [label for panel in figure.axes for label in (*panel.get_yticklabels(), panel.title)]
    return " ".join(label.get_text() for label in [*labels, *(text for each in figure.legends for text in each.texts)])


def test_no_figure_drops_what_the_user_added(study):
    analysis = Analysis(Sample.of(Runs(open_study(study)), "phase_error"))
    sample = analysis.sample
    assert len(sample.methods) == 17
    plates = [trials.convergence(sample), trials.distributions(sample), trials.profile(sample), polish(sample)]
    for plate in [*plates, axes.against(sample, "noise.snr_db"), axes.success_against(sample, "relaxation", 0.5)]:
        assert [name for name in THEIRS if name not in texts(plate)] == [], plate.name
    assert "mine" in texts(maps.parameter_map(sample, analysis.optima.unbeaten, "relaxation", "noise.snr_db"))
    assert len({line.algorithm for line in lines_of(sample, most=3)}) == 12
    assert shown_panels(sample.runs, [{"algorithm": name} for name in ("ap", "idle", "dr", "hio")], 2) == [0, 1, 3]
    digest = listings.comparison(analysis.frame, sample, most=30)
    assert set(THEIRS) <= {row[2] for row in digest.rows}


@pytest.mark.skipif(not shutil.which("chromium") and not os.environ.get("CI"), reason="it needs chromium on the PATH")
@pytest.mark.slow
def test_the_page_in_a_browser(study, drafted):
    address = write_report(study, "threshold=0.5").page.absolute().as_uri()
    with chromium() as browser:
        for width in (1280, 400):
            page, complaints, requests = watched_page(browser, width)
            page.goto(address)
            assert_it_fits(page, width)
            assert_it_sorts(page.locator("h3:text-is('Phase error') ~ div table").first)
            assert complaints == []
            assert {each.url for each in requests if not each.url.startswith("data:")} == {address}


def assert_it_fits(page, width):
    assert page.evaluate("document.documentElement.scrollWidth") == width
    assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
    assert page.locator("i").count() == 0
    verdicts = page.locator("th:has(button:text-is('verdict'))").all()
    assert len(verdicts) >= 3
    assert max(each.bounding_box()["x"] + each.bounding_box()["width"] for each in verdicts) <= width
    if width < 1000:
        page.locator(".hint").first.wait_for()
    with_findings = page.locator("section:has(.findings)")
    assert with_findings.count() == page.locator("section:has(.findings):has(table, figure)").count() > 3


def assert_it_sorts(table):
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
