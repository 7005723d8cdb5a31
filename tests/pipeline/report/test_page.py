"""Tests of the report of a large study, with twelve algorithms: its figures, and its page in a real browser."""

import os
import re
import shutil
from collections import defaultdict

import pytest
from browser import chromium, watched_page
from studies import write_algorithm

from drapsweep.pipeline import open_study, run_study, write_report
from drapsweep.pipeline.analysis.analysis import MetricAnalysis
from drapsweep.pipeline.analysis.runs import Runs
from drapsweep.pipeline.analysis.sample import Sample
from drapsweep.pipeline.report.sections import build_sections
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


def figure_text(figures):
    """Return the y tick labels, panel titles and legend entries of some figures as one string."""
    labels = [
        label for each in figures for panel in each.figure.axes for label in (*panel.get_yticklabels(), panel.title)
    ]
    labels += [text for each in figures for legend in each.figure.legends for text in legend.texts]
    return " ".join(label.get_text().replace("\n", " ") for label in labels)


def test_no_figure_leaves_out_an_algorithm_or_a_condition(study):
    analysis = MetricAnalysis(Sample.from_runs(Runs(open_study(study)), "phase_error"), threshold=0.5)
    sample = analysis.sample
    assert len(sample.methods) == 17  # five of the twelve algorithms run at two relaxations
    figures = defaultdict(list)
    summary = listings.summary_table(analysis.frame, sample)
    for section in build_sections(analysis, summary, analysis.contenders.pair_table(marks_leader=True)):
        for figure in section.figures:
            figures[re.sub(r"_\d+$", "", figure.name)].append(figure)
    assert {"distributions", "convergence", "against_relaxation", "success_noise_snr_db"} <= figures.keys()
    for name, parts in figures.items():
        text = figure_text(parts)
        assert [each for each in analysis.frame.algorithm if each not in text] == [], name
        labels = [label for part in parts for label in part.panel_labels or [part.label]]
        for condition in analysis.runs.conditions:
            assert any(label.items() <= condition.items() for label in labels), name
    assert figures["leaderboard"][0].figure.axes[0].images[0].get_array().shape == (17, 4)
    # A limit on rows gives way, so that none of the user's algorithms is left out.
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
            page.locator("#table-summary summary").click()
            assert_table_sorts(page.locator("#table-summary table"))
            assert_one_condition_can_be_chosen(page)
            assert complaints == []
            assert {each.url for each in requests if not each.url.startswith("data:")} == {address}
        assert sort_in_page(page, ["99%", "100%", ">99%", "1%", "<1%", "0%"]) == [
            "0%",
            "<1%",
            "1%",
            "99%",
            ">99%",
            "100%",
        ]


def sort_in_page(page, texts):
    return page.evaluate("texts => texts.sort(compare)", texts)


def assert_page_fits(page, width):
    """Assert that the page and its answers fit in `width` pixels, and that its pictures are there and legible."""
    assert page.evaluate("document.documentElement.scrollWidth") == width
    assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
    assert page.locator("i").count() == 0  # the name "<i>odd" has not become a tag
    cells = [each.bounding_box() for each in page.locator("#table-answers td").all()]
    assert len(cells) == 4 * 5
    assert max(each["x"] + each["width"] for each in cells) <= width
    if width > 1000:
        assert max(each["y"] + each["height"] for each in cells) <= 900  # all are on the first screen
    else:
        page.locator(".hint:visible").first.wait_for()
        assert page.evaluate(
            "[...document.querySelectorAll('td')].every(td => getComputedStyle(td).position == 'static')"
        )
    for link in page.locator("nav a").all():
        assert page.locator(link.get_attribute("href")).count() == 1
    # No picture is shrunk by more than 30% from the width at which its text is 13 pixels high.
    scales = page.eval_on_selector_all(
        ".pictures img:visible",
        "images => images.map(each => each.width / parseFloat(each.style.getPropertyValue('--width')))",
    )
    assert min(scales) > 0.69


def assert_one_condition_can_be_chosen(page):
    """Assert that choosing a condition leaves only its rows and panels, and that a click on its answer undoes that."""
    rows = page.locator("#table-summary tbody tr:not([hidden])")
    assert rows.count() == 4 * 17
    page.select_option(".chooser select", label="diversity=three, noise.snr_db=10")
    assert {
        tuple(each.split("\t")[:2]) for each in page.locator("#table-methods tbody tr:visible").all_inner_texts()
    } <= {("three", "10")}
    assert rows.count() == 17
    titles = page.eval_on_selector_all(".pictures img:visible", "images => images.map(each => each.alt)")
    assert set(titles) == {"diversity=three, noise.snr_db=10", "diversity=three", "noise.snr_db=10"} & set(titles)
    assert titles.count("diversity=three, noise.snr_db=10") >= 3
    page.locator("#table-answers tbody tr:visible").click()
    assert rows.count() == 4 * 17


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
