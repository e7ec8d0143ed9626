"""Each limit admits what is at it, and rejects what is beyond it by naming its setting."""

import gzip
import json
import random
import tracemalloc
from contextlib import closing
from http.client import HTTPConnection
from pathlib import Path

import pytest
from job_requests import SMALL, refusal, submit

from cacheplace import InvalidInputError
from cacheplace_app.api.limits import Limits
from cacheplace_app.api.offload import tasks
from cacheplace_app.api.settings import ServiceSettings
from cacheplace_worker.environment import variable

GZIPPED = {"Content-Encoding": "gzip"}


def instance(caches=1, clients=1, objects=1, pairs=1):
    return {
        "caches": [{"id": f"cache{at}", "capacity": 1} for at in range(caches)],
        "clients": [{"id": f"c{at}"} for at in range(clients)],
        "objects": [{"id": f"o{at}"} for at in range(objects)],
        "access_cost": {},
        "origin_cost": 1,
        "demand": [[int(row * objects + at < pairs) for at in range(objects)] for row in range(clients)],
    }


@pytest.fixture(params=["/solve", "/evaluate"])
def post(request, strict):
    extra = {"placement": {}} if request.param == "/evaluate" else {}

    def send(instance, padding=0, gzipped=False):
        body = json.dumps({"instance": instance} | extra).encode().ljust(padding)
        content, headers = (gzip.compress(body), GZIPPED) if gzipped else (body, {})
        return strict.http.post(request.param, content=content, headers=headers)

    return send


@pytest.mark.parametrize(
    ("setting", "within", "beyond"),
    [
        ("max_caches", {"caches": 4}, {"caches": 5}),
        ("max_clients", {"clients": 5}, {"clients": 6}),
        ("max_objects", {"objects": 6}, {"objects": 7}),
        (
            "max_demand_pairs",
            {"clients": 3, "objects": 4, "pairs": 7},
            {"clients": 3, "objects": 4, "pairs": 8},
        ),
        ("max_access_cells", {"caches": 4, "clients": 4}, {"caches": 4, "clients": 5}),
        ("max_placement_cells", {"caches": 4, "objects": 5}, {"caches": 4, "objects": 6}),
    ],
)
def test_a_count(post, setting, within, beyond):
    assert post(instance(**within)).is_success
    response = post(instance(**beyond))
    assert variable(setting) in refusal(response, 413)
    assert len(response.json()["errors"]) == 1


def test_objects_that_only_the_demand_names_are_counted(post):
    unlisted = instance() | {"objects": None, "demand": {"c0": dict.fromkeys("abcdefg", 1)}}
    assert refusal(post(unlisted), 413) == (
        "the instance has 7 objects, but the limit is 6 (CACHEPLACE_MAX_OBJECTS)"
    )


@pytest.mark.parametrize(
    "naming",
    [
        lambda name: {"caches": [{"id": name, "capacity": 1}]},
        lambda name: {"clients": [{"id": name}]},
        lambda name: {"objects": [{"id": name}]},
        lambda name: {"objects": None, "demand": {"c0": {name: 1}}},
        lambda name: {"current": {"cache0": [name]}},
    ],
)
def test_the_length_of_an_id(post, naming):
    assert post(instance() | naming("é" * 8)).is_success
    words = "has 9 characters, but the limit is 8 (CACHEPLACE_MAX_ID_LENGTH)"
    assert words in refusal(post(instance() | naming("é" * 9)), 422)


def test_the_size_of_a_body_before_and_after_gunzip(post):
    assert post(instance(), 200_000).is_success
    assert "200,000 bytes (CACHEPLACE_MAX_BODY_BYTES)" in refusal(post(instance(), 200_001), 413)
    assert post(instance(), 300_000, gzipped=True).is_success
    assert "CACHEPLACE_MAX_GUNZIPPED_BYTES" in refusal(post(instance(), 300_001, gzipped=True), 413)


def test_a_body_that_gets_a_process_has_the_same_limits(post):
    assert post(instance(caches=5), 200_000).json() == post(instance(caches=5)).json()


def test_nesting(post):
    assert "4 levels (CACHEPLACE_MAX_NESTING)" in refusal(post(instance() | {"demand": [[[1]]]}), 422)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-32-be"])
def test_nesting_is_measured_whatever_the_strings_hold(encoding):
    rng = random.Random(0)

    def text():
        return "".join(rng.choices('[]{}"\\≛孛', k=rng.randrange(5)))

    def nested(depth):
        if not depth:
            return text()
        children = [nested(rng.randrange(depth)), nested(depth - 1), text()]
        return rng.choice([children, {f"{text()}{at}": child for at, child in enumerate(children)}])

    for _ in range(100):
        body = json.dumps(nested(6), ensure_ascii=False).encode(encoding)
        Limits(max_nesting=6).check_nesting(body)
        with pytest.raises(InvalidInputError, match="nested deeper"):
            Limits(max_nesting=5).check_nesting(body)


def test_brackets_that_never_close_are_nesting_too():
    with pytest.raises(InvalidInputError, match="CACHEPLACE_MAX_NESTING"):
        Limits().check_nesting(b"[" * 100_000)


def test_the_time_limit_and_the_wait(strict):
    job_id = submit(strict, SMALL | {"time_limit": 10})
    assert refusal(strict.http.post("/solve", json=SMALL | {"time_limit": 10.5}), 422) == (
        "time_limit is 10.5, but the limit is 10 (CACHEPLACE_MAX_TIME_LIMIT)"
    )
    strict.http.post(f"/jobs/{job_id}/cancel")
    assert strict.http.get(f"/jobs/{job_id}?wait=20").is_success
    assert "the limit is 20 (CACHEPLACE_MAX_WAIT)" in refusal(strict.http.get(f"/jobs/{job_id}?wait=21"), 422)


def test_a_time_limit_that_is_left_out_is_lowered_to_the_limit():
    options, _ = tasks.read_request(json.dumps(SMALL).encode(), b'{"max_time_limit": 10}')
    assert json.loads(options)["time_limit"] == 10


def test_a_full_queue_rejects_new_jobs_but_not_a_repeat(strict):
    first, _ = submit(strict, **{"Idempotency-Key": "first"}), submit(strict)
    response = strict.http.post("/solve", json=SMALL)
    assert "CACHEPLACE_MAX_QUEUED_JOBS" in refusal(response, 429)
    assert int(response.headers["retry-after"]) > 0
    assert submit(strict, **{"Idempotency-Key": "first"}) == first
    strict.http.post(f"/jobs/{first}/cancel")
    assert strict.http.post("/solve", json=SMALL).status_code == 202


def test_bodies_in_flight_are_limited_together(strict):
    def evaluation():
        body = json.dumps(SMALL | {"placement": {}}).ljust(60_000)
        return strict.http.post("/evaluate", content=body)

    def refused_beside_a_slow_upload():
        with closing(HTTPConnection("127.0.0.1", strict.http.base_url.port)) as slow:
            slow.request("POST", "/solve", b" " * 60_000, {"Content-Length": "70000"})
            strict.http.get("/jobs")  # Whichever body is read second is the one that is refused.
            response = evaluation()
        return response.is_error and response

    assert "CACHEPLACE_MAX_BYTES_IN_FLIGHT" in refusal(strict.until(refused_beside_a_slow_upload), 429)
    strict.until(lambda: evaluation().is_success)


def test_a_small_body_that_implies_a_huge_table_allocates_nothing_for_it():
    # 400 kB, whose access costs would take 320 MB.
    body = json.dumps({"instance": instance(caches=2000, clients=20_000) | {"demand": {}}}).encode()
    tracemalloc.start()
    try:
        with pytest.raises(InvalidInputError, match="20,000 clients × 2,000 caches, or 40,000,000 cells"):
            tasks.read_request(body, b"{}")
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


def test_the_defaults_admit_a_million_objects_in_300_caches():
    Limits().check_counts(caches=300, clients=300, objects=1_000_000, pairs=50_000_000)
    assert ServiceSettings.model_fields["max_body_bytes"].default > 300e6


def test_every_limit_is_documented_with_its_default():
    manual = (Path(__file__).parents[2] / "docs/reference/configuration.md").read_text(encoding="utf-8")
    for name, field in ServiceSettings.model_fields.items():
        if name.startswith("max_") and field.default is not None:
            [row] = [line for line in manual.splitlines() if line.startswith(f"| `{variable(name)}` |")]
            assert f"| {field.default:,}" in row
