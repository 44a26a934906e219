"""A real browser: Playwright, driving the Chromium found on PATH.

Import both fixtures into a test module or a conftest, and ask for `page`:

    from tests.support.browser import browser, page  # noqa: F401
"""

import shutil
from contextlib import contextmanager

import pytest

from tests.support.programs import require

_NAMES = ("chromium", "chromium-browser", "google-chrome")


@contextmanager
def chromium():
    """A headless browser, for scripts as well as tests."""
    from playwright.sync_api import sync_playwright

    program = require(next(filter(shutil.which, _NAMES), _NAMES[0]))
    with sync_playwright() as playwright:
        launched = playwright.chromium.launch(executable_path=program)
        try:
            yield launched
        finally:
            launched.close()


# Playwright keeps an event loop running in this thread, which would break later tests that
# start their own. So the browser lasts for one module, not the session.
@pytest.fixture(scope="module")
def browser():
    with chromium() as launched:
        yield launched


@pytest.fixture
def page(browser):
    """A fresh page. `.urls` gathers what it requests, and `.errors` what it raises or logs."""
    context = browser.new_context(viewport={"width": 1200, "height": 900})
    opened = context.new_page()
    opened.urls, opened.errors = [], []
    opened.on("request", lambda request: opened.urls.append(request.url))
    opened.on("pageerror", lambda error: opened.errors.append(str(error)))
    opened.on("console", lambda line: line.type == "error" and opened.errors.append(line.text))
    yield opened
    context.close()
