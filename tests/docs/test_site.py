"""Tests of the built manual, which a browser opens from the disk with no network."""

import pytest
from browser import chromium, watched_page
from studies import ROOT

pytestmark = pytest.mark.site

SITE = ROOT / "build" / "docs"


@pytest.fixture(scope="module")
def browser():
    with chromium() as launched:
        yield launched


@pytest.mark.parametrize("width", [1280, 400])
def test_every_page_loads_offline_without_errors_and_fits_the_window(browser, width):
    page, messages, requests = watched_page(browser, width)
    files = [file for file in SITE.rglob("*.html") if "_static" not in file.parts]
    assert len(files) > 30
    for file in files:
        page.goto(file.as_uri())
        assert page.evaluate("document.documentElement.scrollWidth") == width, file
        assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)"), file
    assert [str(each) for each in messages] == []
    assert [each.url for each in requests if not each.url.startswith(("file:", "data:"))] == []


def test_a_fraction_is_typeset_with_its_numerator_above(browser):
    page, _, _ = watched_page(browser, 1280)
    page.goto((SITE / "methods" / "model.html").as_uri())
    above, below = (each.bounding_box() for each in page.locator("mfrac").first.locator("> *").all())
    assert above["y"] + above["height"] <= below["y"]
    assert "$" not in page.locator("article").inner_text()


def test_the_search_finds_a_synonym_in_the_glossary(browser):
    page, _, _ = watched_page(browser, 1280)
    page.goto((SITE / "index.html").as_uri())
    page.get_by_placeholder("Search").fill("CRLB")
    page.keyboard.press("Enter")
    page.locator("#search-results a", has_text="Glossary").click()
    assert "Cramér–Rao lower bound" in page.locator("article").inner_text()


def test_the_tutorial_has_been_run_and_its_output_supports_its_conclusion(browser):
    page, _, _ = watched_page(browser, 1280)
    page.goto((SITE / "tutorial.html").as_uri())
    final = page.locator("table.dataframe").last
    assert "drap" in final.locator("tr", has_text="best").inner_text()
    assert page.locator(".cell_output img").count() == 2
    assert page.locator(".stderr").count() == 0
