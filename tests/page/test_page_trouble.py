"""Bad input, failed jobs, a service that is busy or gone, and API keys."""

import gzip
import json
import os
from contextlib import closing

import pytest
from browsing import SWAPPED, button, download, form_alert, job_alert, open_job, open_result, upload, verdict
from job_requests import SMALL, SMALL_PLACEMENT, outcome, submit
from playwright.sync_api import expect

from cacheplace.jobs import JobError
from cacheplace_worker.store import keys
from cacheplace_worker.store.job_store import JobStore
from cacheplace_worker.store.serialization import dump_record

KEY = "a-key-for-the-page-tests"


@pytest.fixture
def keyed(service, tmp_path):
    """A second API, with a key, on the shared service's store. That saves starting a worker."""
    with closing(type(service)(tmp_path, service.redis_url, 0, CACHEPLACE_API_KEYS=KEY)) as api:
        yield api


def test_a_bad_file_is_rejected_with_its_place_and_cause(page, idle_service):
    page.goto(idle_service.url)
    upload(page, SMALL["instance"] | {"origin_cost": -1, "demand": {"lima": {"a": "many"}}})
    faults = form_alert(page).get_by_role("listitem")
    expect(faults.locator("code")).to_have_text(["origin_cost", 'demand["lima"]["a"]'])
    expect(faults).to_contain_text(["must be at least 0", 'is "many", but must be a number'])

    for content, cause in [
        (b'{"caches": oops}', "mine.json is not valid JSON: Expecting value (line 1, column 12)"),
        (b'{"caches": "\xe9"}', "mine.json is not valid utf-8 text (byte 12)"),
        (b"", "mine.json is empty"),
        (b"\x1f\x8b and no more", "mine.json is not valid gzip"),
        (gzip.compress("{}".encode("utf-16") + b"\x00\xd8"), "is not valid utf-16le text"),
        (b" " * 200_000, "larger than the limit of 100,000 bytes"),
    ]:
        upload(page, content)
        expect(form_alert(page)).to_contain_text(cause)

    page.get_by_label("Time limit").fill("0")
    upload(page, SMALL["instance"])
    expect(form_alert(page)).to_contain_text("time_limit is 0, but must be above 0")


def test_a_file_that_was_edited_must_be_chosen_again(page, idle_service, tmp_path):
    file = tmp_path / "edited.json"
    file.write_text("{}")
    page.goto(idle_service.url)
    page.get_by_label("Instance", exact=True).select_option("Upload your own…")
    page.get_by_label("Instance file").set_input_files(file)
    button(page, "Find a plan").click()
    expect(form_alert(page)).to_contain_text("caches is required")
    file.write_text(json.dumps(SMALL["instance"]))
    os.utime(file, (0, file.stat().st_mtime + 60))
    button(page, "Find a plan").click()
    expect(form_alert(page)).to_contain_text("choose it again")


def test_a_lost_job_shows_its_cause_its_warnings_and_the_plan_that_it_kept(page, service):
    job_id = outcome(service, submit(service))["id"]
    store = JobStore(service.redis)
    record = store.read(job_id)
    kept = record.set_fallback_result(
        record.job.result.model_copy(update={"warnings": ["<b>HiGHS</b> died"]})
    )
    lost = kept.fail(JobError(code="worker_lost", detail="killed three times"))
    service.redis.set(keys.record(job_id), dump_record(lost), keepttl=True)
    open_job(page, service, job_id)
    expect(job_alert(page)).to_contain_text(["killed three times", "<b>HiGHS</b> died"])
    expect(verdict(page)).to_contain_text("This plan")


def test_a_failed_job_and_an_unknown_one_say_so(page, service):
    # The total capacity is enough for the three objects, but no cache can hold two.
    instance = {
        "caches": [{"id": "east", "capacity": 3}, {"id": "west", "capacity": 3}],
        "objects": [{"id": name, "size": 2} for name in "abc"],
        "access_cost": [[0, 1], [1, 0]],
        "demand": [[1, 1, 1], [1, 1, 1]],
    }
    job = open_result(page, service, instance, method="exact")
    expect(job_alert(page)).to_contain_text("No plan can keep the rules")
    expect(job_alert(page)).to_contain_text(job["error"]["detail"])

    open_job(page, service, "0a1b")
    expect(job_alert(page)).to_contain_text(service.http.get("/jobs/0a1b").json()["detail"])


def test_the_page_recovers_from_a_lost_connection(page, service, start_endless_job):
    job_id = start_endless_job()
    open_job(page, service, job_id)
    expect(page.get_by_text("Improving the plan")).to_be_visible()
    page.context.set_offline(True)
    expect(job_alert(page)).to_contain_text("The connection is lost")
    service.http.post(f"/jobs/{job_id}/cancel")
    page.context.set_offline(False)
    expect(verdict(page)).to_contain_text("This plan costs")
    expect(job_alert(page)).to_have_count(0)


def test_a_full_queue_and_a_full_store_say_when_to_try_again(page, start_service):
    service = start_service(workers=0, CACHEPLACE_MAX_QUEUED_JOBS="1")
    job_id = submit(service)
    page.goto(service.url)

    def refused_with(status, title):
        with page.expect_response("**/solve") as posted:
            upload(page, SMALL["instance"])
        answer = posted.value
        assert answer.status == status
        for words in (title, answer.json()["detail"], f"Try again in {answer.headers['retry-after']} s"):
            expect(form_alert(page)).to_contain_text(words)

    refused_with(429, "The service is busy")
    service.http.delete(f"/jobs/{job_id}")
    service.redis.config_set("maxmemory", 1)
    refused_with(503, "The service cannot answer now")


def test_a_key_is_asked_for_once_and_goes_with_every_request(page, keyed):
    open_job(page, keyed, submit(keyed, {"instance": SWAPPED}, Authorization=f"Bearer {KEY}"))
    prompt = page.get_by_role("dialog", name="This service needs an API key")
    field = prompt.get_by_label("API key")

    field.fill("not the key")
    field.press("Enter")
    assert not field.evaluate("field => field.validity.valid")
    field.fill("not-the-key")
    field.press("Enter")
    expect(prompt).to_contain_text("The service refused that key.", use_inner_text=True)
    page.keyboard.press("Escape")
    button(job_alert(page), "Enter a key").click()
    field.fill(f" {KEY} ")
    field.press("Enter")
    expect(verdict(page)).to_contain_text("76.9% less")
    expect(page.get_by_role("alert")).to_have_count(0)

    page.reload()
    assert json.loads(download(page, "Download the plan"))["result"]["placement"] == SMALL_PLACEMENT
    assert download(page, "Download the changes").startswith("cache,step,")
    upload(page, SMALL["instance"])
    expect(verdict(page)).to_contain_text("costs the same")
    assert KEY not in page.url + page.evaluate("JSON.stringify(localStorage)")

    button(page, "Forget the API key").click()
    expect(prompt).to_be_visible()
