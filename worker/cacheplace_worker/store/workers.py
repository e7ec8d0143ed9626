"""Which workers are alive, by their heartbeats. RQ's own count keeps a dead one for over a minute."""

from contextlib import suppress
from typing import cast

from redis import Redis
from redis.exceptions import NoPermissionError
from rq.command import PUBSUB_CHANNEL_TEMPLATE

from cacheplace_worker.store import keys
from cacheplace_worker.store.transaction import Transaction

# An idle worker sends a heartbeat about once a second, so this allows for a few that are late.
MAX_HEARTBEAT_AGE_SECONDS = 4


def name_prefix(redis: Redis) -> str:
    """Return how a worker's name starts. It has the database, because all databases share the channels."""
    return f"cacheplace-{redis.get_connection_kwargs().get('db', 0)}-"


def send_worker_heartbeat(redis: Redis, name: str) -> None:
    """Record that this worker is alive, and forget those that are not."""
    run_id, now = _read_run_id_and_time(redis)
    transaction = Transaction(redis)
    transaction.writes.zadd(keys.WORKERS, {keys.worker_entry(run_id, name): now})
    transaction.writes.zremrangebyscore(keys.WORKERS, 0, now - MAX_HEARTBEAT_AGE_SECONDS)
    transaction.commit()


def remove_worker(redis: Redis, name: str) -> None:
    """Stop counting a worker that is about to exit."""
    run_id, _ = _read_run_id_and_time(redis)
    redis.zrem(keys.WORKERS, keys.worker_entry(run_id, name))


def count_workers(redis: Redis) -> int:
    """Return how many workers have sent a heartbeat lately, and since the server started or took over."""
    run_id, now = _read_run_id_and_time(redis)
    recent = cast(list[bytes], redis.zrangebyscore(keys.WORKERS, now - MAX_HEARTBEAT_AGE_SECONDS, "+inf"))
    if not recent and not redis.exists(keys.WORKERS):
        # The first release's workers send no such heartbeats, but each subscribes to a channel of RQ's.
        with suppress(NoPermissionError):
            return len(redis.pubsub_channels(PUBSUB_CHANNEL_TEMPLATE % f"{name_prefix(redis)}*"))
    return sum(entry.decode().startswith(keys.worker_entry(run_id, "")) for entry in recent)


def _read_run_id_and_time(redis: Redis) -> tuple[str, float]:
    """Return the id of the server's process, and the time on its clock in seconds."""
    server = redis.info("server")
    return str(server["run_id"]), server["server_time_usec"] / 1e6
