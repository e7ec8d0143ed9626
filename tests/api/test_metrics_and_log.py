"""The metrics and the request log."""

import json
from http.client import HTTPConnection

from job_requests import outcome, submit
from prometheus_client.parser import text_string_to_metric_families


def scrape(service):
    response = service.http.get("/metrics")
    assert response.headers["content-type"].startswith("text/plain; version=0.0.4")
    return {
        (sample.name.removeprefix("cacheplace_"), *sample.labels.values()): sample.value
        for family in text_string_to_metric_families(response.text)
        for sample in family.samples
    }


def test_requests_and_jobs_are_counted(keyed):
    outcome(keyed, submit(keyed))  # The one worker has then ended every earlier job.
    before = scrape(keyed)
    outcome(keyed, submit(keyed))
    after = scrape(keyed)
    for name in [
        ("requests_total", "POST /solve", "202"),
        ("request_seconds_count", "GET /jobs/{id}"),
        ("jobs_ended_total", "succeeded"),
    ]:
        assert after[name] == before[name] + 1
    assert (after["workers",], after["store_up",], after["jobs_queued",]) == (1, 1, 0)


def test_a_caller_cannot_make_new_series(strict):
    def series_after(word, method):
        for path in (f"/{word}", f"/jobs/{word}", f"/static/{word}", f"/jobs?{word}=1"):
            strict.http.get(path)
            strict.http.request(method, path)
        scrape(strict)
        return scrape(strict).keys()

    assert series_after("one", "PUT") == series_after("two", "PATCH")


def test_a_waiting_request_is_counted_until_its_caller_leaves(strict):
    caller = HTTPConnection("127.0.0.1", strict.http.base_url.port)
    caller.request("GET", f"/jobs/{submit(strict)}?wait=20")
    strict.until(lambda: scrape(strict)["waiting_requests",] == 1)
    assert scrape(strict)["jobs_queued",] == 1
    caller.close()
    strict.until(lambda: scrape(strict)["waiting_requests",] == 0, seconds=15)


def test_the_log_of_a_request_has_its_job(keyed):
    job_id = submit(keyed)
    keyed.http.delete(f"/jobs/{job_id}")
    keyed.logged(f"DELETE.*{job_id}")
    lines = [json.loads(line) for line in keyed.log.splitlines() if job_id in line]
    requests = [line for line in lines if line["logger"] == "cacheplace_app.api.middleware"]
    assert [(line["job_id"], line["message"].partition(" in ")[0]) for line in requests] == [
        (job_id, "POST /solve: 202"),
        (job_id, "DELETE /jobs/{id}: 204"),
    ]
