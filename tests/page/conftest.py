"""Headless Chromium. Every test also fails on a script error, a policy violation or a foreign request."""

import shutil
from urllib.parse import urlsplit

import pytest
from job_requests import endless, submit
from playwright.sync_api import expect, sync_playwright

TIMEOUT_MS = 30_000
expect.set_options(timeout=TIMEOUT_MS)


@pytest.fixture(scope="module")
def browser_errors():
    """What has gone wrong in the browser. A test that provokes something empties the list."""
    return []


# Playwright keeps an event loop running, which must be gone before the tests of other folders start theirs.
@pytest.fixture(scope="module")
def tab(browser_errors):
    chromium = shutil.which("chromium")
    if chromium is None:
        pytest.skip("the page's tests need `chromium` on the PATH")

    def check_host(request):
        address = urlsplit(request.url)
        if address.scheme not in ("data", "blob") and address.netloc != urlsplit(tab.url).netloc:
            browser_errors.append(f"a request to {request.url}")

    with sync_playwright() as playwright, playwright.chromium.launch(executable_path=chromium) as browser:
        tab = browser.new_page(reduced_motion="reduce")
        tab.set_default_timeout(TIMEOUT_MS)
        tab.expose_function(
            "violated", lambda directive: browser_errors.append(f"a violation of {directive}")
        )
        tab.add_init_script(
            "addEventListener('securitypolicyviolation', e => violated(e.effectiveDirective))"
        )
        tab.on("pageerror", lambda error: browser_errors.append(str(error)))
        tab.on("request", lambda request: request.is_navigation_request() or check_host(request))
        yield tab


@pytest.fixture
def page(tab, browser_errors):
    """The module's tab, as good as new: opening another would take longer than most tests."""
    browser_errors.clear()
    tab.context.set_offline(False)
    tab.emulate_media(color_scheme="light")
    tab.set_viewport_size({"width": 1280, "height": 860})
    yield tab
    tab.goto("about:blank")
    assert browser_errors == []


@pytest.fixture
def start_endless_job(service):
    """A function that starts a long job and returns its id. The shared worker is freed afterwards."""
    jobs = []

    def start():
        jobs.append(submit(service, endless()))
        return jobs[-1]

    yield start
    for job_id in jobs:
        service.http.delete(f"/jobs/{job_id}")
