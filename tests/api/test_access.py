"""Only key holders get in, each to their own jobs; and with no keys, other sites' pages stay out."""

import json
from contextlib import closing
from http.client import HTTPConnection

import httpx
import pytest
from api_keys import ANA, BEN, bearer
from job_requests import SMALL, SMALL_PHI, outcome, refusal, submit

from cacheplace import InvalidInputError
from cacheplace.client import Client, ServiceError
from cacheplace.inputs.reading import parse
from cacheplace_app.api.openapi import describe
from cacheplace_app.api.settings import ServiceSettings
from cacheplace_app.serve import log_address
from tests.conftest import Command

ROUTES = [(method.upper(), path) for path, methods in describe()["paths"].items() for method in methods]
GUARDED = [(method, path) for method, path in ROUTES if path not in ("/healthz", "/readyz")]


@pytest.fixture(scope="module")
def keyless_client(keyed):
    with httpx.Client(base_url=keyed.url, trust_env=False) as http:
        yield http


@pytest.fixture(scope="module")
def anas_job(keyed):
    return outcome(keyed, submit(keyed))["id"]


@pytest.mark.parametrize(("method", "path"), GUARDED)
def test_a_route_needs_a_key(keyless_client, anas_job, method, path):
    for headers in ({}, bearer(ANA[:-1]), bearer(ANA + "0"), bearer(f"{ANA},{BEN}"), {"Authorization": ANA}):
        response = keyless_client.request(method, path.format(id=anas_job), headers=headers)
        assert "API key" in refusal(response, 401)
        assert response.headers["www-authenticate"].startswith("Bearer")
    assert {"ApiKey": []} in describe()["paths"][path][method.lower()]["security"]


def test_a_key_that_is_not_ascii_is_only_wrong(keyless_client):
    assert "not one of" in refusal(
        keyless_client.get("/jobs", headers={"Authorization": b"Bearer \xff\xe9"}), 401
    )


@pytest.mark.parametrize("path", ["/healthz", "/readyz", "/", "/docs", "/openapi.json"])
def test_what_holds_no_data_needs_no_key(keyless_client, path):
    assert keyless_client.get(path).status_code == 200


@pytest.mark.parametrize("path", ["/solve", "/evaluate"])
def test_the_key_is_checked_before_the_body_is_sent(keyed, path):
    connection = HTTPConnection("127.0.0.1", keyed.http.base_url.port, timeout=30)
    connection.request("POST", path, headers={"Content-Length": "1000"})
    assert connection.getresponse().status == 401
    connection.close()


@pytest.mark.parametrize(("method", "path"), [route for route in ROUTES if "{id}" in route[1]])
def test_the_job_of_another_key_looks_like_no_job(keyed, anas_job, method, path):
    def ask(job_id):
        query = {"why": {"object": "a"}, "cache-plan": {"cache": "lima"}}.get(path.split("/")[-1], {})
        response = keyed.http.request(method, path.format(id=job_id), params=query, headers=bearer(BEN))
        return refusal(response, 404).replace(job_id, "ID")

    assert ask(anas_job) == ask("0" * 40)
    assert outcome(keyed, anas_job)["result"]["phi"] == SMALL_PHI


def test_each_key_has_its_own_list_and_its_own_idempotency_keys(keyed):
    repeatable = {"Idempotency-Key": "tonight"}
    anas = submit(keyed, **repeatable)
    bens = submit(keyed, SMALL | {"seed": 1}, **repeatable, **bearer(BEN))
    assert submit(keyed, **repeatable) == anas != bens
    for key, own, other in ((ANA, anas, bens), (BEN, bens, anas)):
        listed = [job["id"] for job in keyed.http.get("/jobs", headers=bearer(key)).json()["jobs"]]
        assert own in listed
        assert other not in listed


def test_no_key_reaches_the_log_or_the_store(keyed, keyless_client):
    keyless_client.get(f"/jobs/{ANA}?key={ANA}", headers=bearer(BEN + "typo"))
    job_id = outcome(keyed, submit(keyed, **{"Idempotency-Key": ANA}))["id"]
    keyed.logged(f"GET /jobs/.*{job_id}")
    written = b"".join(path.read_bytes() for path in keyed.data_dir.rglob("*.aof"))
    assert job_id.encode() in written
    for key in (ANA, BEN):
        assert key not in keyed.log
        assert key.encode() not in written


def test_the_client_and_the_command_send_their_key(keyed, anas_job):
    with Client(keyed.url, api_key=BEN) as client:
        assert client.solve(SMALL["instance"]).phi == SMALL_PHI
    with Client(keyed.url) as client, pytest.raises(ServiceError, match="needs an API key") as raised:
        client.job(anas_job)
    assert raised.value.status == 401
    command = Command("summary", "--json", "--url", keyed.url, "--job", anas_job, CACHEPLACE_API_KEY=ANA)
    with closing(command):
        assert command.exit_status() == 0
    assert json.loads(command.log)["phi"] == SMALL_PHI


@pytest.mark.parametrize("keys", ["hunter2", f"{ANA},", " , ", f"{ANA},hunter2 and a long tail"])
def test_an_unusable_key_stops_the_service_and_is_not_quoted(monkeypatch, keys):
    monkeypatch.setenv("CACHEPLACE_API_KEYS", keys)
    with pytest.raises(InvalidInputError, match="must be at least 16") as raised:
        parse(ServiceSettings, {})
    assert "hunter2" not in str(raised.value)
    assert ANA not in str(raised.value)


@pytest.mark.parametrize(
    ("host", "keys", "warns"), [("0.0.0.0", (), True), ("0.0.0.0", ANA, False), ("127.0.0.1", (), False)]
)
def test_a_service_that_is_exposed_without_keys_warns(caplog, host, keys, warns):
    log_address(host, 8000, ServiceSettings(api_keys=keys))
    assert ("set CACHEPLACE_API_KEYS" in caplog.text) == warns


@pytest.mark.parametrize(
    ("headers", "words"),
    [
        ({"Origin": "https://blog.example", "Sec-Fetch-Site": "cross-site"}, "another site"),
        ({"Origin": "http://127.0.0.1:3000", "Sec-Fetch-Site": "same-site"}, "another site"),
        ({"Origin": "http://blog.example"}, "another site"),
        ({"Origin": "null"}, "another site"),
        ({"Origin": "http://blog.example", "Host": "blog.example"}, "CACHEPLACE_ALLOWED_HOSTS"),
        ({"Host": "[oops"}, "CACHEPLACE_ALLOWED_HOSTS"),
    ],
)
def test_without_keys_a_page_of_another_site_makes_no_job(strict, headers, words):
    response = strict.http.post("/solve", content=json.dumps(SMALL), headers=headers)
    assert words in refusal(response, 403)
    assert strict.http.get("/jobs").json()["jobs"] == []


def test_without_keys_a_site_that_points_its_name_at_us_reads_nothing(strict):
    assert '"blog.example"' in refusal(strict.http.get("/jobs", headers={"Host": "blog.example:8000"}), 403)


@pytest.mark.parametrize(
    "headers",
    [
        pytest.param({"Content-Type": "application/x-www-form-urlencoded"}, id="curl -d"),
        pytest.param({"Host": "localhost:80", "Origin": "http://localhost:80"}, id="our page"),
        pytest.param({"Host": "[::1]:8000"}, id="an address"),
        pytest.param({"Host": "other.example"}, id="an allowed name"),
        pytest.param({"Origin": "https://plans.example", "Sec-Fetch-Site": "same-origin"}, id="by a proxy"),
    ],
)
def test_without_keys_programs_and_our_own_page_get_in(strict, headers):
    assert strict.http.post("/solve", content=json.dumps(SMALL), headers=headers).status_code == 202
