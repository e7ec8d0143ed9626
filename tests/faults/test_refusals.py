"""Each way in which Redis can refuse has its own message, and `/readyz` agrees with a submission."""

import signal
from contextlib import ExitStack, closing, contextmanager

import pytest
import redis
from job_requests import SMALL, SMALL_PHI, outcome, refusal, submit
from replication import free_port, tcp_server, until

from cacheplace_worker.errors import CannotRunError
from cacheplace_worker.store import connection
from cacheplace_worker.store.connection import await_server, connect, retry_on_redis_error
from cacheplace_worker.store.failures import classify
from tests.conftest import Command, RunningService

PASSWORD = "not-for-any-log"


@pytest.fixture(scope="module")
def server():
    with tcp_server(f"user planner on >{PASSWORD} ~cacheplace:* ~rq:* resetchannels +@all") as server:
        yield server


@pytest.fixture(scope="module")
def api(server, tmp_path_factory):
    """An API and its `worker`, whose Redis user has no channels."""
    url = f"redis://planner:{PASSWORD}@127.0.0.1:{server.port}"
    with ExitStack() as stack:
        worker = stack.enter_context(closing(Command("worker", "--threads", 1, CACHEPLACE_REDIS_URL=url)))
        api = RunningService(tmp_path_factory.mktemp("api"), url, 0, CACHEPLACE_MAX_QUEUED_JOBS="1")
        stack.enter_context(closing(api))
        api.worker = worker
        api.await_ready()
        yield api


@contextmanager
def changed(server, commands, undo):
    try:
        for command in commands:
            server.execute_command(*command.split())
        yield
    finally:
        for command in undo:
            server.execute_command(*command.split())


def assert_refused(api, words):
    assert words in refusal(api.http.get("/readyz"), 503)
    assert words in refusal(api.http.post("/solve", json=SMALL), 503)


def test_a_user_without_channels_can_do_everything(api):
    job_id = submit(api)
    assert outcome(api, job_id)["result"]["phi"] == SMALL_PHI
    assert api.http.delete(f"/jobs/{job_id}").is_success
    assert api.http.get("/readyz").json() == {"status": "ready", "workers": 1}


@pytest.mark.parametrize(
    ("words", "commands", "undo"),
    [
        ("read-only replica", ["REPLICAOF 127.0.0.1 {unused}"], ["REPLICAOF NO ONE"]),
        (
            "has lost its primary",
            ["CONFIG SET replica-serve-stale-data no", "REPLICAOF 127.0.0.1 {unused}"],
            ["REPLICAOF NO ONE", "CONFIG SET replica-serve-stale-data yes"],
        ),
        ("fewer replicas", ["CONFIG SET min-replicas-to-write 1"], ["CONFIG SET min-replicas-to-write 0"]),
        ("lacks the permission", ["ACL SETUSER planner -eval"], ["ACL SETUSER planner +eval"]),
        ("lacks the permission", ["ACL SETUSER planner -sadd"], ["ACL SETUSER planner +sadd"]),
        ("wrong type", ["SET cacheplace:jobs text"], ["DEL cacheplace:jobs"]),
        (
            "rejects the user name or the password",
            ["ACL SETUSER planner off", "CLIENT KILL USER planner"],
            ["ACL SETUSER planner on"],
        ),
    ],
)
def test_a_refusal_is_named_and_leaves_no_half_written_job(api, server, words, commands, undo):
    with changed(server, [command.format(unused=free_port()) for command in commands], undo):
        assert_refused(api, words)
        api.logged(words)
    assert server.keys("cacheplace:job:*") == []
    api.await_ready()
    assert PASSWORD not in api.log + api.worker.log


def test_a_failed_snapshot_is_named(api, server):
    (server.folder / "dump.rdb").mkdir()  # No snapshot can take this name.
    server.config_set("save", "3600 1")
    server.bgsave()
    until(lambda: server.info("persistence")["rdb_last_bgsave_status"] == "err")
    assert_refused(api, "cannot save to its disk")
    api.worker.logged("cannot save to its disk")
    server.config_set("save", "")


def test_a_full_store_is_not_ready(api, server):
    with changed(server, ["CONFIG SET maxmemory 1"], ["CONFIG SET maxmemory 0"]):
        assert_refused(api, "Redis is full")


def test_a_frozen_worker_and_a_full_queue_are_not_ready(api):
    api.await_ready()
    api.worker.process.send_signal(signal.SIGSTOP)
    try:
        api.until(lambda: "no worker is ready" in api.http.get("/readyz").text)
        job_id = submit(api)
        assert "the queue is full" in refusal(api.http.get("/readyz"), 503)
    finally:
        api.worker.process.send_signal(signal.SIGCONT)
    assert outcome(api, job_id)["result"]["phi"] == SMALL_PHI
    api.await_ready()


def test_a_permanent_failure_is_given_up(server, monkeypatch):
    monkeypatch.setattr(connection, "MAX_REFUSED_SECONDS", 0)
    monkeypatch.setattr(connection, "RETRY_SECONDS", 0)
    server.set("text", "text")
    with pytest.raises(CannotRunError, match="job 7 cannot go on: a key in Redis has the wrong type"):
        retry_on_redis_error(lambda: server.llen("text"), "7")


@pytest.mark.parametrize(
    ("options", "lines", "credentials", "words"),
    [
        ({}, ["cluster-enabled yes", "cluster-port {unused}"], "", "Redis is a cluster"),
        ({"sentinel": True}, [], "", "names a sentinel"),
        ({"password": "other"}, [], "", "requires a password"),
        ({"password": "other"}, [], f":{PASSWORD}@", "rejects the user name or the password"),
    ],
)
def test_a_server_that_can_never_work_is_rejected_at_the_start(options, lines, credentials, words):
    lines = [line.format(unused=free_port()) for line in lines]
    with tcp_server(*lines, **options) as server, pytest.raises(CannotRunError, match=words) as raised:
        await_server(f"redis://{credentials}127.0.0.1:{server.port}")
    assert PASSWORD not in str(raised.value)


def test_a_server_that_is_loading_says_so():
    slow = ["enable-debug-command yes", "key-load-delay 10000", "loading-process-events-interval-bytes 1024"]
    with (
        tcp_server(*slow, "rdbcompression no") as server,
        connect(f"redis://127.0.0.1:{server.port}") as client,
    ):
        server.mset({f"key {number}": bytes(1024) for number in range(1000)})
        server.connection_pool.get_connection().send_command("DEBUG", "RELOAD")
        until(lambda: client.info("persistence")["loading"])
        with pytest.raises(redis.RedisError) as raised:
            client.get("key 0")
    assert classify(raised.value) == ("Redis is still loading its data", False)
