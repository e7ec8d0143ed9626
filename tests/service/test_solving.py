"""A job's life, through a real API, queue and worker."""

import gzip
import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from job_requests import (
    SMALL,
    SMALL_PHI,
    SMALL_PLACEMENT,
    keys_mentioning,
    outcome,
    read,
    refusal,
    start_running_job,
    submit,
)

from cacheplace_app.api.service import LARGE_ARRAY_BYTES, LARGE_JSON_BYTES


def test_a_job_is_accepted_solved_and_found_at_its_location(service):
    response = service.http.post("/solve", json=SMALL)
    accepted = response.json()
    assert response.status_code == 202
    assert accepted["status"] == "queued"
    assert [accepted[name] for name in ("started_at", "progress", "error", "result")] == [None] * 4

    job = service.http.get(response.headers["location"], params={"wait": 60}).json()
    assert (job["id"], job["status"], job["error"]) == (accepted["id"], "succeeded", None)
    assert job["created_at"] <= job["started_at"] <= job["finished_at"]
    assert job["result"]["placement"] == SMALL_PLACEMENT
    assert job["result"]["phi"] == job["progress"]["phi"] == SMALL_PHI
    assert job["result"]["lower_bound"] <= SMALL_PHI


def test_the_placement_can_be_left_out(service):
    job = outcome(service, submit(service))
    del job["result"]["placement"]
    assert read(service, job["id"], placement=False) == job
    assert job in service.http.get("/jobs").json()["jobs"]


def test_the_duals_give_the_certificate(service):
    job = outcome(service, submit(service))
    fees = service.http.get(f"/jobs/{job['id']}/duals").json()["fees"]

    instance = SMALL["instance"]
    demand, fee = (
        np.array([[table[site].get(name, 0) for name in "abc"] for site in ("lima", "quito")])
        for table in (instance["demand"], fees)
    )
    fee = np.minimum(fee, instance["origin_cost"])
    bids = [
        (demand * np.maximum(fee - cost[:, None], 0)).sum(0) for cost in np.array(instance["access_cost"]).T
    ]
    revenue = sum(map(max, bids))
    assert job["result"]["certificate"]["revenue"] == pytest.approx(revenue)
    assert job["result"]["certificate"]["social_welfare"] == pytest.approx((demand * fee).sum() - revenue)


def test_ids_come_back_exactly(service):
    cache, name = 'é "東京"\n', '},"placement":\\\U0001f600'
    instance = {
        "caches": [{"id": cache, "capacity": 1}],
        "access_cost": [[0]],
        "origin_cost": 5,
        "demand": {cache: {name: 1}},
    }
    job = outcome(service, submit(service, {"instance": instance}))
    assert job["result"]["placement"] == {cache: [name]}
    assert list(service.http.get(f"/jobs/{job['id']}/duals").json()["fees"][cache]) == [name]


def test_no_demand_costs_nothing(service):
    job = outcome(service, submit(service, {"instance": SMALL["instance"] | {"demand": {}}}))
    assert (job["status"], job["result"]["phi"]) == ("succeeded", 0)
    assert service.http.get(f"/jobs/{job['id']}/duals").json()["fees"] == {"lima": {}, "quito": {}}


def test_a_job_with_no_feasible_placement_fails_with_its_cause(service):
    # The total capacity is enough, but no cache holds two of the three objects.
    instance = {
        "caches": [{"id": "a", "capacity": 3}, {"id": "b", "capacity": 3}],
        "objects": [{"id": name, "size": 2} for name in "xyz"],
        "access_cost": [[0, 1], [1, 0]],
        "demand": [[1, 1, 1], [1, 1, 1]],
    }
    job = outcome(service, submit(service, {"instance": instance, "time_limit": 0.3}))
    assert (job["status"], job["result"]) == ("failed", None)
    assert job["error"]["code"] in ("infeasible", "no_placement_found")
    assert "failed" in refusal(service.http.get(f"/jobs/{job['id']}/duals"), 409)


def test_a_large_gzipped_instance_and_its_duals_make_the_round_trip(service):
    # The sites cannot reach each other, so each should hold the objects that it asks for twice.
    sites, names = [f"site {at}" for at in range(20)], [f"object {at}" for at in range(14_000)]
    wanted = {name: 2 if at < 10_000 else 1 for at, name in enumerate(names)}
    instance = {
        "caches": [{"id": site, "capacity": 10_000} for site in sites],
        "access_cost": {},
        "origin_cost": 1,
        "demand": dict.fromkeys(sites, wanted),
    }
    body = json.dumps({"instance": instance, "time_limit": 2}).encode()
    assert len(body) > LARGE_JSON_BYTES
    assert 8 * len(sites) * len(names) > LARGE_ARRAY_BYTES

    packed = gzip.compress(body, compresslevel=1)
    job_id = service.http.post("/solve", content=packed, headers={"Content-Encoding": "gzip"}).json()["id"]
    result = outcome(service, job_id)["result"]
    served = sum(wanted[name] for held in result["placement"].values() for name in held)
    assert result["phi"] == len(sites) * sum(wanted.values()) - served
    fees = service.http.get(f"/jobs/{job_id}/duals").json()["fees"]
    assert {site: list(row) for site, row in fees.items()} == dict.fromkeys(sites, names)
    assert service.http.delete(f"/jobs/{job_id}").status_code == 204


def test_a_large_body_is_rejected_in_the_same_words_as_a_small_one(service):
    body = json.dumps({"instance": SMALL["instance"] | {"origin_cost": -1}})
    small, large = (service.http.post("/solve", content=body + " " * pad) for pad in (0, LARGE_JSON_BYTES))
    assert refusal(large, 422) == "origin_cost is -1, but must be at least 0"
    assert large.json() == small.json()


def test_a_running_job_shows_progress_and_keeps_its_best_result_when_cancelled(service):
    job_id = start_running_job(service)
    running = read(service, job_id, wait=0.2)
    assert (running["status"], running["result"], running["finished_at"]) == ("running", None, None)
    assert running["progress"]["lower_bound"] <= running["progress"]["phi"]

    assert service.http.post(f"/jobs/{job_id}/cancel").json()["id"] == job_id
    job = outcome(service, job_id)
    assert (job["status"], job["result"]["stopped_by"], job["error"]) == ("cancelled", "cancelled", None)
    assert job["result"]["phi"] <= running["progress"]["phi"] * (1 + 1e-9)
    assert any(job["result"]["placement"].values())
    assert service.http.get(f"/jobs/{job_id}/duals").status_code == 200


def test_cancelling_an_ended_job_changes_nothing(service):
    job = outcome(service, submit(service))
    assert service.http.post(f"/jobs/{job['id']}/cancel").json() == job == read(service, job["id"])


def test_deleting_a_running_job_frees_its_worker_and_leaves_no_data(service):
    job_id = start_running_job(service, **{"Idempotency-Key": "soon deleted"})
    assert keys_mentioning(service, job_id)
    with ThreadPoolExecutor() as pool:
        waiting = pool.submit(service.http.get, f"/jobs/{job_id}?wait=60")
        assert service.http.delete(f"/jobs/{job_id}").status_code == 204
        assert job_id in refusal(waiting.result(), 404)
    assert outcome(service, submit(service))["status"] == "succeeded"
    assert keys_mentioning(service, job_id) == []


def test_deleting_an_ended_job_leaves_no_data(service):
    job_id = outcome(service, submit(service))["id"]
    assert service.http.delete(f"/jobs/{job_id}").status_code == 204
    service.until(lambda: not keys_mentioning(service, job_id))
    assert job_id in refusal(service.http.delete(f"/jobs/{job_id}"), 404)


def test_a_repeat_returns_the_first_job_with_its_result(service):
    headers = {"Idempotency-Key": "tonight"}
    job = outcome(service, submit(service, **headers))
    assert service.http.post("/solve", json=SMALL, headers=headers).json() == job


def test_an_unexpected_error_fails_its_job_and_is_logged(service):
    ahead, job_id = start_running_job(service), submit(service)
    service.redis.lset(f"cacheplace:problem:{job_id}", 0, b"damaged")
    service.http.delete(f"/jobs/{ahead}")
    job = outcome(service, job_id)
    assert (job["status"], job["error"]["code"]) == ("failed", "internal")
    service.logged(f"job {job_id} met an unexpected error\nTraceback")
