"""Every error is a problem document that names the place and the cause."""

import gzip
import json

import pytest
from job_requests import SMALL, refusal

BODY = json.dumps(SMALL).encode()
GZIPPED = {"Content-Encoding": "gzip"}


@pytest.fixture
def http(idle_service):
    return idle_service.http


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"access_cost": [[0, 1]]}, ["access_cost has 1 row", "2 clients"]),
        ({"demand": {"cusco": {"a": 1}}}, ["demand", 'unknown client, "cusco"']),
        ({"caches": [{"id": "lima", "capacity": 1}] * 2}, ["caches[1].id", 'repeats "lima"']),
        ({"demand": {"lima": {"a": -3}}}, ['demand["lima"]["a"] is -3']),
        ({"origin_cost": float("nan")}, ["origin_cost", "finite"]),
        ({"origin_cost": None}, ["capacity of 2", "takes 3"]),
        (
            {
                "origin_cost": None,
                "clients": [{"id": "lima"}, {"id": "quito"}],
                "access_cost": {"lima": {"lima": 0}},
            },
            ['client "quito" reach no cache'],
        ),
        ({"colour": "red"}, ["colour is not a known field"]),
        ({"demand": {"\ud800": {"a": 1}}}, ["demand"]),
    ],
)
def test_a_bad_instance_is_rejected_and_makes_no_job(http, changes, words):
    before = http.get("/jobs").json()
    response = http.post("/solve", content=json.dumps({"instance": SMALL["instance"] | changes}))
    detail = refusal(response, 422)
    assert [word for word in words if word not in detail] == []
    assert detail == "; ".join(f"{fault['place']} {fault['cause']}" for fault in response.json()["errors"])
    assert http.get("/jobs").json() == before


def test_only_the_first_few_faults_are_listed(http):
    response = http.post("/solve", json={"instance": SMALL["instance"] | {"caches": [{"id": 1}] * 1000}})
    assert len(response.json()["errors"]) == 10


@pytest.mark.parametrize(
    ("body", "headers", "status", "words"),
    [
        pytest.param(b"", {}, 422, "is not valid JSON", id="empty"),
        pytest.param(BODY[:-1], {}, 422, "is not valid JSON", id="cut short"),
        pytest.param(b"[]", {}, 422, "must be a mapping", id="a list"),
        pytest.param(BODY, GZIPPED, 422, "is not valid gzip", id="not gzip"),
        pytest.param(gzip.compress(BODY)[:-9], GZIPPED, 422, "is not valid gzip", id="gzip cut short"),
        pytest.param(gzip.compress(BODY), {}, 422, "Content-Encoding: gzip", id="undeclared gzip"),
        pytest.param(BODY, {"Content-Encoding": "br"}, 415, '"br"', id="brotli"),
        pytest.param(BODY.ljust(100_001), {}, 413, "100,000 bytes", id="too large"),
        pytest.param(iter([BODY, b" " * 100_000]), {}, 413, "100,000 bytes", id="too large, in chunks"),
        pytest.param(gzip.compress(BODY.ljust(100_001)), GZIPPED, 413, "gunzipped", id="too large, gzipped"),
        pytest.param(BODY, {"Idempotency-Key": "k" * 256}, 422, '"Idempotency-Key"', id="long key"),
    ],
)
def test_a_bad_body_is_rejected(http, body, headers, status, words):
    assert words in refusal(http.post("/solve", content=body, headers=headers), status)


def test_a_body_at_the_limit_is_taken(http):
    assert http.post("/solve", content=BODY.ljust(100_000)).status_code == 202


@pytest.mark.parametrize(
    ("method", "path", "status", "words"),
    [
        ("GET", "/jobs/none", 404, 'no job "none"'),
        ("GET", "/jobs/none/duals", 404, 'no job "none"'),
        ("POST", "/jobs/none/cancel", 404, 'no job "none"'),
        ("DELETE", "/jobs/none", 404, 'no job "none"'),
        ("GET", "/jobs/%1b%ff", 404, r'no job "\u001b'),
        ("GET", "/nowhere", 404, 'no route GET "/nowhere"'),
        ("GET", "/solve", 405, 'no route GET "/solve"'),
        ("GET", "/jobs/none?wait=-1", 422, '"wait" is "-1"'),
        ("GET", "/jobs/none?wait=nan", 422, '"wait" is "nan"'),
        ("GET", "/jobs/none?placement=perhaps", 422, '"placement" is "perhaps"'),
        ("GET", "/jobs/none?wiat=1", 422, '"wiat" is not known'),
        ("GET", "/jobs?limit=0", 422, '"limit" is "0"'),
        ("GET", "/jobs?cursor=next", 422, '"cursor" is "next"'),
    ],
)
def test_a_bad_address_is_rejected(http, method, path, status, words):
    assert words in refusal(http.request(method, path), status)


def test_a_wrong_method_is_told_every_right_one(http):
    assert http.put("/jobs/none").headers["allow"] == "GET, DELETE"


def test_a_full_redis_rejects_new_jobs(idle_service):
    idle_service.redis.config_set("maxmemory", 1)
    try:
        assert "Redis is full" in refusal(idle_service.http.post("/solve", json=SMALL), 503)
    finally:
        idle_service.redis.config_set("maxmemory", 0)
