"""The Python client, against a real service and against a server with scripted responses."""

import json
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from http.server import BaseHTTPRequestHandler, HTTPServer
from types import MappingProxyType

import numpy as np
import pytest
from job_requests import SMALL, SMALL_PHI, SMALL_PLACEMENT, endless

from cacheplace import Instance, InvalidInputError, Options, SolveError
from cacheplace.client import Client, ServiceError, ServiceUnavailableError
from cacheplace.errors import TooLargeError

INSTANCE = SMALL["instance"]
JOB = {"id": "1", "status": "failed", "created_at": "2025-01-01T00:00:00Z"}


@pytest.fixture
def closed_port():
    """A port that is ours, and on which nothing listens."""
    with socket.socket() as holder:
        holder.bind(("127.0.0.1", 0))
        yield holder.getsockname()[1]


@pytest.fixture
def answering():
    """A function that starts a server with these (status, body) responses, and returns a client of it.

    It is for responses that are hard to get from a real service.
    """
    with ExitStack() as stack:

        def start(*answers):
            remaining = iter(answers)

            class Handler(BaseHTTPRequestHandler):
                def do_GET(self):
                    status, body = next(remaining)
                    self.send_response(status)
                    self.end_headers()
                    self.wfile.write((body if isinstance(body, str) else json.dumps(body)).encode())

            server = stack.enter_context(HTTPServer(("127.0.0.1", 0), Handler))
            threading.Thread(target=server.serve_forever, args=[0.01]).start()
            stack.callback(server.shutdown)
            return stack.enter_context(Client(f"http://127.0.0.1:{server.server_port}"))

        yield start


@pytest.mark.parametrize(
    "instance",
    [
        INSTANCE,
        Instance.model_validate(INSTANCE),
        MappingProxyType(INSTANCE | {"access_cost": np.array(INSTANCE["access_cost"])}),
    ],
    ids=["dict", "Instance", "arrays"],
)
def test_solve_returns_a_typed_result(client, instance):
    result = client.solve(instance)
    assert (result.phi, result.placement) == (SMALL_PHI, SMALL_PLACEMENT)
    assert result.certificate.social_welfare <= SMALL_PHI


def test_a_job_can_be_read_until_it_is_deleted(client):
    job = client.submit(INSTANCE)
    assert client.job(job.id, wait=60, placement=False).result.placement is None
    assert client.duals(job.id).fees["quito"].keys() == {"b", "c"}
    client.delete(job.id)
    with pytest.raises(ServiceError, match=job.id) as raised:
        client.wait(job.id)
    assert raised.value.status == 404


def test_an_id_cannot_reach_another_route(client):
    job = client.submit(INSTANCE)
    with pytest.raises(ServiceError):
        client.delete(f"{job.id}?")
    assert client.wait(job.id).phi == SMALL_PHI


def test_cancelling_returns_the_best_result_so_far(client):
    seen = []
    options = Options(target_gap=0, time_limit=300)
    result = client.solve(
        endless()["instance"], options, on_progress=seen.append, cancelled=lambda: bool(seen)
    )
    assert result.stopped_by == "cancelled"
    assert result.phi <= seen[0].phi * (1 + 1e-9)


def test_jobs_come_newest_first_across_pages(idle_service):
    with Client(idle_service.url) as client:
        ids = [client.submit(INSTANCE).id for _ in range(55)]
        assert [job.id for job in client.jobs()][:55] == ids[::-1]
        for job_id in ids:
            client.delete(job_id)


def test_a_refusal_keeps_its_place_and_cause(client):
    with pytest.raises(InvalidInputError) as raised:
        client.submit(INSTANCE | {"access_cost": [[0, 40]]})
    assert raised.value.faults == [("access_cost", "has 1 row, but there are 2 clients")]


def test_a_large_body_goes_gzipped_and_may_be_too_large(idle_service):
    with (
        Client(idle_service.url) as client,
        pytest.raises(TooLargeError, match="gunzipped body is larger"),
    ):
        client.submit(INSTANCE | {"demand": {"lima": {"a" * 200_000: 1}}})


def test_an_instance_that_is_not_json_is_refused(client):
    with pytest.raises(InvalidInputError, match="instance cannot be written as JSON: it holds a set"):
        client.submit(INSTANCE | {"demand": {1, 2}})


def test_ready_needs_an_answer_and_a_worker(client, idle_service, closed_port):
    with Client(idle_service.url) as idle, Client(f"http://127.0.0.1:{closed_port}") as absent:
        assert (client.ready(), idle.ready(), absent.ready()) == (True, False, False)


def test_loopback_is_not_sent_through_a_proxy(service, closed_port, monkeypatch):
    monkeypatch.setenv("http_proxy", f"http://127.0.0.1:{closed_port}")
    monkeypatch.setenv("no_proxy", "")
    with Client(service.url) as client:
        assert client.ready()


def test_a_long_outage_is_reported_without_the_password(closed_port):
    client = Client(f"http://me:secret@127.0.0.1:{closed_port}", timeout=0.1)
    with (
        client,
        pytest.raises(ServiceUnavailableError, match=f"^no answer from http://127.0.0.1:{closed_port}"),
    ):
        client.wait("1")


def test_a_key_that_no_header_can_hold_is_refused_and_not_quoted():
    with pytest.raises(InvalidInputError, match=r"^the API key must be ASCII text with no spaces$"):
        Client(api_key="first line\nsecond line")


def test_a_wait_outlasts_a_restart_of_the_service(start_service, start_command):
    first = start_service(workers=0)
    with Client(first.url, timeout=60) as client, ThreadPoolExecutor() as pool:
        waiting = pool.submit(client.wait, client.submit(INSTANCE).id)
        first.close()
        start_command("serve", "--port", first.http.base_url.port, "--data-dir", first.data_dir)
        assert waiting.result().phi == SMALL_PHI


@pytest.mark.parametrize(
    ("answers", "kind", "message"),
    [
        ([(200, JOB | {"error": {"code": "infeasible", "detail": "no room"}})], SolveError, "no room"),
        (
            [(200, JOB | {"error": {"code": "worker_lost", "detail": "killed"}})],
            ServiceError,
            "failed: killed",
        ),
        ([(200, "<html>")], ServiceError, "did not answer as a cacheplace service does"),
        ([(502, "<html>"), (403, "<html>")], ServiceError, "answered 403 Forbidden"),
    ],
)
def test_every_failure_has_its_type(answering, answers, kind, message):
    with pytest.raises(kind, match=message):
        answering(*answers).wait("1")
