"""What callers get while Redis is full or hangs, and how the client retries against a busy service."""

import json
import os
import re
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import pytest
from job_requests import SMALL, refusal, submit

from cacheplace.client import Client, ServiceUnavailableError


@contextmanager
def frozen_redis(service):
    pid = service.redis.info("server")["process_id"]
    os.kill(pid, signal.SIGSTOP)
    try:
        yield
    finally:
        os.kill(pid, signal.SIGCONT)


def test_a_redis_that_hangs_gets_503_however_many_ask(strict):
    job = f"/jobs/{submit(strict)}"
    requests = [("GET", f"{job}?wait=20")] * 50 + [("GET", f"{job}/summary"), ("GET", "/jobs")]
    requests += [("GET", "/readyz"), ("POST", f"{job}/cancel"), ("DELETE", job), ("POST", "/solve")]

    def ask(request):
        # The connection to Redis would by itself give up after 30 s.
        return strict.http.request(*request, json=SMALL, headers={"Idempotency-Key": "once"}, timeout=15)

    with ThreadPoolExecutor(len(requests) + 1) as pool, frozen_redis(strict):
        metrics = pool.submit(strict.http.get, "/metrics")
        for response in pool.map(ask, requests):
            assert refusal(response, 503) == "Redis does not answer"
            assert int(response.headers["retry-after"]) > 0
        assert "cacheplace_store_up 0.0" in metrics.result().text
        assert strict.http.get("/healthz").is_success
    assert strict.http.get(job).json()["status"] == "queued"


def test_a_full_store_rejects_new_jobs_and_keeps_the_old(strict):
    job_id = submit(strict)
    strict.redis.config_set("maxmemory", strict.redis.info("memory")["used_memory"])
    try:
        response = strict.http.post("/solve", json=SMALL)
        assert "Redis is full" in refusal(response, 503)
        assert int(response.headers["retry-after"]) > 0
        assert [job["id"] for job in strict.http.get("/jobs").json()["jobs"]] == [job_id]
    finally:
        strict.redis.config_set("maxmemory", 0)


def test_the_client_waits_as_told_and_a_lost_answer_doubles_no_job(strict):
    arrivals = []

    class Proxy(BaseHTTPRequestHandler):
        """Is busy, then passes a request on but loses the answer, then blames the service, then works."""

        def do_POST(self):
            arrivals.append(time.monotonic())
            body = self.rfile.read(int(self.headers["Content-Length"]))
            if len(arrivals) == 1:
                return self.answer(429, b"", **{"Retry-After": "1"})
            key = {"Idempotency-Key": self.headers["Idempotency-Key"]}
            response = strict.http.post(self.path, content=body, headers=key)
            if len(arrivals) == 2:
                return None
            return self.answer(503, b"") if len(arrivals) == 3 else self.answer(202, response.content)

        def answer(self, status, body, **headers):
            self.send_response(status)
            for header in headers.items():
                self.send_header(*header)
            self.end_headers()
            self.wfile.write(body)

    with HTTPServer(("127.0.0.1", 0), Proxy) as proxy:
        threading.Thread(target=proxy.serve_forever, args=[0.01], daemon=True).start()
        with Client(f"http://127.0.0.1:{proxy.server_port}") as client:
            job = client.submit(SMALL["instance"])
        proxy.shutdown()
    assert len(arrivals) == 4
    assert arrivals[1] - arrivals[0] >= 1
    assert [listed["id"] for listed in strict.http.get("/jobs").json()["jobs"]] == [job.id]


@pytest.mark.parametrize(("timeout", "cancelled"), [(1, None), (600, lambda: True)])
def test_the_client_gives_up_on_a_full_queue_at_its_timeout_or_when_cancelled(strict, timeout, cancelled):
    with Client(strict.url, timeout=timeout) as client:
        client.submit(SMALL["instance"]), client.submit(SMALL["instance"])
        with pytest.raises(ServiceUnavailableError, match="the queue is full") as raised:
            client.solve(SMALL["instance"], cancelled=cancelled)
    assert raised.value.status == 429


def test_a_process_for_offloaded_tasks_is_kept_and_is_replaced_once_it_has_died(strict):
    def evaluate():
        body = json.dumps(SMALL | {"placement": {}}).ljust(200_000)
        assert strict.http.post("/evaluate", content=body).is_success
        [child] = [
            pid
            for pid in children(strict.process.pid)
            if b"cacheplace_app.api.offload" in read(pid, "cmdline")
        ]
        return child

    def children(pid):
        return [
            int(child)
            for task in Path(f"/proc/{pid}/task").glob("*/children")
            for child in task.read_text().split()
        ]

    def read(pid, name):
        return Path(f"/proc/{pid}/{name}").read_bytes()

    first = evaluate()
    assert evaluate() == first
    os.kill(first, signal.SIGKILL)
    strict.until(lambda: re.search(rb"\(zombie\).*Threads:\s1\n", read(first, "status"), re.DOTALL))
    assert evaluate() != first
