"""What a user does on the page, in the page's own words."""

import json
from pathlib import Path

from job_requests import SMALL, outcome, submit
from playwright.sync_api import expect

# Today each site holds the other's favourite, so 40 a from Lima and 20 b from Quito travel at 40, and 2 c
# come from the origin at 100. That is 2,600, against the best plan's 600: a saving of 76.92%.
SWAPPED = SMALL["instance"] | {"current": {"lima": ["b"], "quito": ["a"]}}


def button(page, name):
    return page.get_by_role("button", name=name, exact=True)


def verdict(page):
    """Return the sentence that sums up the result."""
    return page.get_by_role("region", name="The result").get_by_role("status")


def form_alert(page):
    return page.get_by_role("form", name="New plan").get_by_role("alert")


def job_alert(page):
    return page.get_by_role("main").get_by_role("alert")


def open_job(page, service, job_id):
    page.goto(f"{service.url}/#job={job_id}")


def open_result(page, service, instance, **options):
    """Solve through the API, and open the job's address as somebody who was sent it would."""
    job = outcome(service, submit(service, {"instance": instance, **options}))
    open_job(page, service, job["id"])
    return job


def upload(page, content, name="mine.json"):
    """Submit an instance, or the bytes of a file."""
    data = content if isinstance(content, bytes) else json.dumps(content).encode()
    page.get_by_label("Instance", exact=True).select_option("Upload your own…")
    page.get_by_label("Instance file").set_input_files({"name": name, "mimeType": "", "buffer": data})
    button(page, "Find a plan").click()


def look_up(page, name):
    page.get_by_label("The object’s id").fill(name)
    button(page, "Look up").click()


def rows(page, name):
    """Return the text of a table's cells, without its headings."""
    table = page.get_by_role("table", name=name)
    expect(table).to_be_visible()
    return table.evaluate("t => [...t.tBodies[0].rows].map(row => [...row.cells].map(c => c.textContent))")


def download(page, name):
    """Click this button, and return the text of the file that it downloads."""
    with page.expect_download() as started:
        button(page, name).click()
    return Path(started.value.path()).read_text(encoding="utf-8")
