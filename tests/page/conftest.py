"""Headless Chromium. Every test also fails on a script error, a policy violation or a foreign request."""

import shutil
from urllib.parse import urlsplit

import pytest
from job_requests import endless, under_way
from playwright.sync_api import expect, sync_playwright

PATIENCE_MS = 30_000
expect.set_options(timeout=PATIENCE_MS)


# Playwright keeps an event loop running, which must be gone before the tests of other folders start theirs.
@pytest.fixture(scope="module")
def browser():
    chromium = shutil.which("chromium")
    if chromium is None:
        pytest.skip("the page's tests need `chromium` on the PATH")
    with sync_playwright() as playwright, playwright.chromium.launch(executable_path=chromium) as browser:
        yield browser


@pytest.fixture
def mishaps():
    """What went wrong in the browser. A test that provokes something empties the list."""
    seen = []
    yield seen
    assert seen == []


@pytest.fixture
def page(browser, mishaps):
    def check_host(request):
        address = urlsplit(request.url)
        if address.scheme not in ("data", "blob") and address.netloc != urlsplit(page.url).netloc:
            mishaps.append(f"a request to {request.url}")

    with browser.new_context(viewport={"width": 1280, "height": 860}, reduced_motion="reduce") as context:
        context.set_default_timeout(PATIENCE_MS)
        context.expose_function("violated", lambda directive: mishaps.append(f"a violation of {directive}"))
        context.add_init_script(
            "addEventListener('securitypolicyviolation', event => violated(event.effectiveDirective))"
        )
        page = context.new_page()
        page.on("pageerror", lambda error: mishaps.append(str(error)))
        page.on("request", lambda request: request.is_navigation_request() or check_host(request))
        yield page


@pytest.fixture
def running_job(service):
    """The id of a job that has a plan and goes on. It leaves the shared worker free afterwards."""
    job_id = under_way(service, endless())
    yield job_id
    service.http.delete(f"/jobs/{job_id}")
