"""A real Chromium browser without network access, for tests of HTML pages."""

import contextlib
import shutil

from playwright.sync_api import sync_playwright

_FLAGS = ["--host-resolver-rules=MAP * ~NOTFOUND", "--disable-component-update", "--disable-quic"]


@contextlib.contextmanager
def chromium():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"), args=_FLAGS)


def watched_page(browser, width):
    """Open an offline page of this width in pixels, and return it with two lists that fill as it is used.

    The first list collects console messages and script errors, and the second collects requests.
    """
    page = browser.new_page(viewport={"width": width, "height": 900}, offline=True)
    messages = []
    requests = []
    page.on("console", messages.append)
    page.on("pageerror", messages.append)
    page.on("request", requests.append)
    return page, messages, requests
