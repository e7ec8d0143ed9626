"""The reports on a plan, over HTTP. The figures are worked by hand from `NIGHT`."""

import csv
import gzip
import io
import json

import pytest
from job_requests import NIGHT, SMALL, SMALL_PHI, SMALL_PLACEMENT, outcome, refusal, submit

from cacheplace.errors import InvalidInputError
from cacheplace_app.api.offload import tasks
from cacheplace_app.api.service import LARGE_JSON_BYTES, LARGE_PLAN_BYTES

ROUTES = ["changes", "routing", "summary", "failures", "why?object=b", "disk"]


@pytest.fixture(scope="module")
def job(service):
    return outcome(service, submit(service, {"instance": NIGHT}))


@pytest.fixture
def ask(service, job):
    return lambda route: service.http.get(f"/jobs/{job['id']}/{route}")


def columns(response, *names):
    assert response.status_code == 200, response.text
    return [tuple(row[name] for name in names) for row in response.json()["rows"]]


def csv_rows(response):
    assert response.headers["content-type"] == "text/csv; charset=utf-8"
    return list(csv.DictReader(io.StringIO(response.text)))


def test_changes_lead_from_current_to_the_plan(ask):
    steps = [("lima", "evict", "gone"), ("lima", "fetch", "=1+1/é")]
    assert columns(ask("changes"), "cache", "action", "object") == steps
    assert columns(ask("changes?cache=quito"), "object") == []


def test_routing_is_filtered_and_paged(ask):
    routes = [("lima", "local", 0), ("lima", "cache", 40), ("quito", "local", 0), ("quito", "origin", 100)]
    for query, expected in [
        ("", routes),
        ("offset=1&limit=2", routes[1:3]),
        ("offset=9", []),
        ("client=quito", routes[2:]),
        ("object=b&offset=1", routes[2:3]),
    ]:
        assert columns(ask(f"routing?{query}"), "client", "source", "cost") == expected
    assert ask("routing?limit=1").json()["total"] == 4


def test_routes_that_exceed_a_page_are_rejected_and_not_cut_short(monkeypatch):
    monkeypatch.setattr(tasks, "MAX_ROUTES", 3)
    _, problem = tasks.read_request(json.dumps(SMALL).encode(), b"{}")

    def routes(offset):
        request = {"report": "routing", "arguments": {"offset": offset, "limit": None}, "format": "json"}
        [answer] = tasks.write_report(json.dumps(request).encode(), problem, b"{}", b"{}")
        return json.loads(answer)["rows"]

    assert len(routes(offset=1)) == 3
    with pytest.raises(InvalidInputError, match='"limit" is required: there are 4 routes'):
        routes(offset=0)


def test_the_summary_compares_the_plan_with_current(ask):
    summary = ask("summary").json()
    assert (summary["phi"], summary["current"]["phi"]) == (SMALL_PHI, SMALL_PHI + 40 * 100)


def test_failures_come_worst_first(ask):
    assert columns(ask("failures"), "cache", "phi_rise") == [
        ("lima", 40 * 100),
        ("quito", 20 * 100 + 10 * 60),
    ]


def test_why_takes_an_id_with_a_slash(ask):
    assert ask("why?object=%3D1%2B1/%C3%A9").json()["held_by"] == ["lima"]


def test_the_disk_has_the_prices_of_the_result(ask, job):
    assert dict(columns(ask("disk"), "cache", "price")) == job["result"]["prices"]


@pytest.mark.parametrize("route", ROUTES)
def test_csv_has_the_rows_and_columns_of_the_json(ask, route):
    rows = csv_rows(ask(f"{route}{'&' if '?' in route else '?'}format=csv"))
    assert rows
    assert [list(row) for row in rows] == [list(row) for row in ask(route).json()["rows"]]


def test_an_id_that_looks_like_a_formula_stays_text(ask):
    assert [row["object"] for row in csv_rows(ask("changes?format=csv"))] == ["gone", "'=1+1/é"]


@pytest.mark.parametrize(
    ("route", "words"),
    [
        ("changes?cache=cusco", 'cache is "cusco"'),
        ("routing?client=", 'client is ""'),
        ("routing?offset=-1", '"offset" is "-1"'),
        ("routing?limit=200001", '"limit" is "200001"'),
        ("why", '"object" is required'),
        ("why?object=z", 'object is "z"'),
        ("summary?format=xml", '"format" is "xml"'),
        ("disk?cache=lima", '"cache" is not known'),
    ],
)
def test_a_bad_report_request_is_rejected(ask, route, words):
    assert words in refusal(ask(route), 422)


@pytest.mark.parametrize("route", ROUTES)
def test_a_report_needs_a_job_with_a_result(idle_service, route):
    assert "no job" in refusal(idle_service.http.get(f"/jobs/none/{route}"), 404)
    queued = submit(idle_service)
    assert "its status is queued" in refusal(idle_service.http.get(f"/jobs/{queued}/{route}"), 409)


def test_a_large_plan_is_reported_on_like_a_small_one(service, ask):
    padding = [str(at).zfill(1024) for at in range(LARGE_PLAN_BYTES // 1024)]
    unwanted = {"objects": [{"id": name} for name in ("=1+1/é", "b", "c", *padding)]}
    large = f"/jobs/{outcome(service, submit(service, {'instance': NIGHT | unwanted}))['id']}"
    assert service.http.get(f"{large}/routing?format=csv").text == ask("routing?format=csv").text
    assert 'object is "z"' in refusal(service.http.get(f"{large}/why?object=z"), 422)


@pytest.mark.parametrize("padding", [0, LARGE_JSON_BYTES], ids=["small", "large"])
def test_a_gzipped_placement_is_evaluated(service, padding):
    body = gzip.compress(json.dumps(SMALL | {"placement": SMALL_PLACEMENT}).encode().ljust(padding))
    answer = service.http.post("/evaluate", content=body, headers={"Content-Encoding": "gzip"}).json()
    assert (answer["phi"], answer["feasible"], answer["violations"]) == (SMALL_PHI, True, [])


def test_an_infeasible_placement_is_measured_with_no_worker(idle_service):
    request = SMALL | {"placement": {"lima": ["a", "b"]}}
    answer = idle_service.http.post("/evaluate", json=request).json()
    assert (answer["phi"], answer["feasible"]) == (20 * 40 + 2 * 100, False)
    assert [(broken["rule"], broken["cache"]) for broken in answer["violations"]] == [("capacity", "lima")]
    rows = csv_rows(idle_service.http.post("/evaluate?format=csv", json=request))
    assert [row["stored"] for row in rows] == ["2", "0"]


@pytest.mark.parametrize(
    ("fields", "status", "words"),
    [
        ({}, 422, "placement is required"),
        ({"placement": {"cusco": []}}, 422, 'unknown cache, "cusco"'),
        ({"placement": {"lima": [1]}}, 422, 'placement["lima"][0] is 1'),
        ({"placement": {}, "method": "auto"}, 422, "method is not a known field"),
        ({"placement": {"lima": ["a" * 100_000]}}, 413, "100,000 bytes"),
    ],
)
def test_a_bad_evaluation_is_rejected(idle_service, fields, status, words):
    assert words in refusal(idle_service.http.post("/evaluate", json=SMALL | fields), status)
