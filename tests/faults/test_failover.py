"""The service follows its Redis to a new primary."""

import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing

import pytest
import redis
from job_requests import SMALL_PHI, outcome, read, start_running_job, submit
from replication import MovableAddress, replica_of, tcp_server, until

from cacheplace_worker.errors import CannotRunError
from cacheplace_worker.store import clients
from cacheplace_worker.store.clients import connect
from tests.conftest import RunningService


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def pair(stack):
    """A primary, its replica, and an address that leads to the primary."""
    primary = stack.enter_context(tcp_server())
    replica = stack.enter_context(replica_of(primary))
    return primary, replica, stack.enter_context(closing(MovableAddress(primary.port)))


def test_a_connection_that_got_readonly_is_not_used_again(pair, monkeypatch):
    primary, replica, address = pair
    monkeypatch.setattr(clients, "MAX_CONNECTION_SECONDS", 600)
    with connect(address.url) as client:
        client.set("key", "old")
        replica.replicaof("NO", "ONE")
        primary.replicaof("127.0.0.1", replica.port)
        address.target = replica.port
        with pytest.raises(redis.ReadOnlyError):
            client.set("key", "new")
        client.set("key", "new")
    assert replica.get("key") == b"new"


@pytest.mark.parametrize("frozen", [False, True])
def test_a_former_primary_that_was_never_demoted_is_left(pair, monkeypatch, frozen):
    primary, replica, address = pair
    monkeypatch.setattr(clients, "MAX_CONNECTION_SECONDS", 0.2)
    with connect(address.url, timeout_seconds=0.2) as client:
        until(client.ping)
        if frozen:
            primary.process.send_signal(signal.SIGSTOP)
        replica.replicaof("NO", "ONE")
        address.target = replica.port
        until(lambda: client.info("server")["tcp_port"] == replica.port)


def test_the_service_follows_sentinel_away_from_a_frozen_primary(stack, tmp_path):
    password = "p@ss/word"
    primary = stack.enter_context(tcp_server(password=password))
    replica = stack.enter_context(replica_of(primary, password=password))
    watch = [
        f"sentinel monitor jobs 127.0.0.1 {primary.port} 1",
        f"sentinel auth-pass jobs {password}",
        "sentinel down-after-milliseconds jobs 2000",
    ]
    sentinel = stack.enter_context(tcp_server(*watch, sentinel=True))
    stopped = stack.enter_context(tcp_server(*watch, sentinel=True))
    stopped.process.kill()
    url = f"redis+sentinel://:p%40ss%2Fword@127.0.0.1:{stopped.port},127.0.0.1:{sentinel.port}/jobs/2"
    service = stack.enter_context(closing(RunningService(tmp_path, url, 1, CACHEPLACE_THREADS="1")))
    service.await_ready()
    running = start_running_job(service)
    queued = submit(service)
    until(lambda: replica.info("keyspace")["db2"]["keys"] == primary.info("keyspace")["db2"]["keys"])

    primary.process.send_signal(signal.SIGSTOP)
    until(lambda: replica.info("replication")["role"] == "master")
    service.await_ready()

    with ThreadPoolExecutor() as pool:
        long_poll = pool.submit(outcome, service, queued)
        assert read(service, running)["status"] == "running"
        assert service.http.post(f"/jobs/{running}/cancel").is_success
        assert long_poll.result()["result"]["phi"] == SMALL_PHI
    assert outcome(service, running)["result"]["placement"]
    assert outcome(service, submit(service))["result"]["phi"] == SMALL_PHI
    until(lambda: replica.pubsub_channels("cacheplace:ended"))
    assert "ss/word" not in service.log
    assert "%2Fword" not in service.log


@pytest.mark.parametrize(
    "url",
    [
        "redis+sentinel://:secret@127.0.0.1:1",
        "redis+sentinel://:secret@127.0.0.1:1,/jobs",
        "redis+sentinel://:secret@127.0.0.1:port/jobs",
        "redis+sentinel://:secret@127.0.0.1:1/jobs/first",
        "redis://:secret@127.0.0.1:1?colour=red",
        "redis://user:1/secret@127.0.0.1",
    ],
)
def test_a_malformed_url_is_rejected_without_its_password(url):
    with pytest.raises(CannotRunError, match="the Redis URL must look like") as raised:
        connect(url)
    assert "secret" not in str(raised.value)
