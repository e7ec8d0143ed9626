"""Jobs that no worker has taken."""

import gzip
import json
from concurrent.futures import ThreadPoolExecutor

import pytest
from job_requests import SMALL, keys_mentioning, outcome, read, refusal, submit


@pytest.fixture
def service(idle_service):
    return idle_service


def listed(service, **query):
    page = service.http.get("/jobs", params=query).json()
    return [job["id"] for job in page["jobs"]], page["next_cursor"]


def test_a_service_with_no_worker_is_alive_but_not_ready(service):
    assert service.http.get("/healthz").json() == {"status": "ok"}
    response = service.http.get("/readyz")
    assert "no worker is ready" in refusal(response, 503)
    assert int(response.headers["retry-after"]) > 0


def test_a_wait_that_runs_out_gives_the_job_as_it_stands(service):
    response = service.http.get(f"/jobs/{submit(service)}?wait=0.2")
    assert response.json()["status"] == "queued"
    assert response.elapsed.total_seconds() >= 0.2


def test_a_queued_job_is_cancelled_at_once(service):
    job_id = submit(service)
    assert "queued" in refusal(service.http.get(f"/jobs/{job_id}/duals"), 409)
    job = service.http.post(f"/jobs/{job_id}/cancel").json()
    assert (job["status"], job["result"], job["started_at"]) == ("cancelled", None, None)
    assert not [key for key in keys_mentioning(service, job_id) if key.startswith(b"rq:")]


def test_waiting_requests_do_not_starve_the_rest(service):
    job_id = submit(service)
    waiters = 60  # more than the API has threads
    with ThreadPoolExecutor(waiters) as pool:
        answers = [pool.submit(outcome, service, job_id) for _ in range(waiters)]
        assert read(service, job_id, wait=0.3)["status"] == "queued"
        service.http.post(f"/jobs/{job_id}/cancel")
        assert {answer.result()["status"] for answer in answers} == {"cancelled"}


def test_deleting_a_queued_job_leaves_no_data_and_frees_its_key(service):
    headers = {"Idempotency-Key": "used twice"}
    job_id = submit(service, **headers)
    response = service.http.delete(f"/jobs/{job_id}")
    assert (response.status_code, response.content) == (204, b"")
    assert keys_mentioning(service, job_id) == []
    assert submit(service, SMALL | {"seed": 1}, **headers) != job_id


def test_pages_hold_every_job_once_newest_first_while_others_come_and_go(service):
    ids = [submit(service) for _ in range(5)][::-1]
    first, cursor = listed(service, limit=2)
    submit(service)
    service.http.delete(f"/jobs/{first[-1]}")
    second, _ = listed(service, limit=3, cursor=cursor)
    assert first + second == ids


def test_the_last_page_has_no_cursor(service):
    submit(service)
    everything, _ = listed(service, limit=200)
    assert listed(service, limit=len(everything)) == (everything, None)


def test_simultaneous_repeats_make_one_job(service):
    before, _ = listed(service, limit=200)
    with ThreadPoolExecutor(12) as pool:
        ids = set(pool.map(lambda _: submit(service, **{"Idempotency-Key": "all at once"}), range(12)))
    assert listed(service, limit=200)[0] == [*ids, *before]
    assert len(ids) == 1


def test_a_repeat_may_be_gzipped_but_not_different(service):
    body, headers = json.dumps(SMALL).encode(), {"Idempotency-Key": "one body"}
    first = service.http.post("/solve", content=body, headers=headers).json()
    again = service.http.post(
        "/solve", content=gzip.compress(body), headers=headers | {"Content-Encoding": "gzip"}
    )
    assert (again.status_code, again.json()) == (202, first)

    other = service.http.post("/solve", json=SMALL | {"seed": 1}, headers=headers)
    assert first["id"] in refusal(other, 422)
