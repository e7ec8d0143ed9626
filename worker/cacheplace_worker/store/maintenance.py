"""The reads and repairs that a worker's recovery scan needs."""

import time
from typing import cast

from cacheplace_worker.store import keys
from cacheplace_worker.store.job_store import JobStore
from cacheplace_worker.store.quota import read_queued_ids
from cacheplace_worker.store.stored_names import Total
from cacheplace_worker.store.transaction import Transaction

# A scan must stay short, because the worker sends no heartbeat meanwhile. The next scan takes the rest.
MAX_EXPIRED_PER_SCAN = 200


def check_accepts_heartbeats(store: JobStore) -> None:
    """Raise `RedisError` if the server rejects heartbeats, as a replica or one with a full disk does."""
    transaction = Transaction(store.redis)
    transaction.writes.hincrby(keys.TOTALS, Total.LOST_ATTEMPTS, 0)
    transaction.commit()


def read_heartbeats(store: JobStore) -> dict[tuple[str, str], int]:
    """Return the count of heartbeats of each current attempt, by its job's id and its fencing token."""
    running = cast(dict[bytes, bytes], store.redis.hgetall(keys.RUNNING))
    return {keys.parse_running_entry(entry): int(count) for entry, count in running.items()}


def find_missing_from_queue(store: JobStore) -> set[str]:
    """Return the ids of the jobs that wait for a worker, but are not in RQ's queue."""
    return read_queued_ids(store.redis).difference(store.queue.rq_queue.job_ids)


def replace_rq_job(store: JobStore, job_id: str) -> bool:
    """Put a new RQ job at the front of the queue if the job still waits. Return whether it did."""
    record, transaction = store.read_for_update(job_id)
    store.queue.remove(transaction.writes, job_id)
    store.queue.enqueue(transaction.writes, record, at_front=True)
    return bool(record.waiting_pieces) and transaction.commit()


def remove_expired_entries(store: JobStore) -> None:
    """Remove expired jobs from the indexes. Redis expires only a job's own keys."""
    redis = store.redis
    due = redis.zrangebyscore(keys.EXPIRING, 0, time.time(), 0, MAX_EXPIRED_PER_SCAN)
    for entry in cast(list[bytes], due):
        job_id, owner_index = keys.parse_expiring_entry(entry)
        if not redis.exists(keys.record(job_id)):
            redis.zrem(owner_index, job_id)
            redis.zrem(keys.EXPIRING, entry)
