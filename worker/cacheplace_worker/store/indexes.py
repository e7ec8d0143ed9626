"""What else changes in Redis when a record does: its ticket, the lists that name it, and the totals."""

import time

from redis.client import Pipeline

from cacheplace_worker.store import keys
from cacheplace_worker.store.queue import Tickets
from cacheplace_worker.store.records import Record


def write_new(writes: Pipeline, tickets: Tickets, record: Record) -> None:
    job_id = record.job.id
    writes.set(keys.job(job_id), record.model_dump_json())
    writes.zadd(keys.index(record.owner), {job_id: 0})
    writes.hincrby(keys.TOTALS, "reserved_bytes", record.reserved_bytes)
    if record.idempotency:
        writes.set(keys.claim(record.idempotency.key), job_id)
    writes.sadd(keys.QUEUED, job_id)
    tickets.issue(writes, record, at_front=False)


def write_change(writes: Pipeline, tickets: Tickets, before: Record, after: Record) -> None:
    job_id = after.job.id
    writes.set(keys.job(job_id), after.model_dump_json())
    _write_work(writes, tickets, before, after)
    if lost := after.lost_attempts - before.lost_attempts:
        writes.hincrby(keys.TOTALS, "lost_attempts", lost)
    if after.job.ended and not before.job.ended:
        _write_ending(writes, after)


def write_deletion(writes: Pipeline, tickets: Tickets, record: Record) -> None:
    if not record.job.ended:
        _write_work(writes, tickets, record, record.ended("cancelled"))
        writes.hincrby(keys.TOTALS, "reserved_bytes", -record.reserved_bytes)
    writes.unlink(*keys.owned_by(record))
    writes.zrem(keys.index(record.owner), record.job.id)
    writes.zrem(keys.EXPIRING, keys.expiring_entry(record))
    writes.publish(keys.ENDINGS, record.job.id)


def _write_work(writes: Pipeline, tickets: Tickets, before: Record, after: Record) -> None:
    job_id = after.job.id
    for attempt in before.attempts.keys() - after.attempts.keys():
        writes.hdel(keys.RUNNING, keys.running_entry(job_id, attempt))
        writes.unlink(*keys.all_staged(job_id))
    for attempt in after.attempts.keys() - before.attempts.keys():
        writes.hset(keys.RUNNING, keys.running_entry(job_id, attempt), "0")
    if after.waiting == before.waiting:
        return
    writes.srem(keys.QUEUED, job_id)
    tickets.withdraw(writes, job_id)
    if after.waiting:
        writes.sadd(keys.QUEUED, job_id)
        # Each new round lets the other jobs go first.
        tickets.issue(writes, after, at_front=after.round == before.round)


def _write_ending(writes: Pipeline, record: Record) -> None:
    job = record.job
    writes.unlink(keys.part(job.id, "checkpoint"), keys.shelf(job.id))
    if job.result:
        writes.hincrbyfloat(keys.TOTALS, "solve_seconds", job.result.seconds)
    else:
        writes.unlink(keys.part(job.id, "placement"), keys.part(job.id, "duals"))
    writes.hincrby(keys.TOTALS, job.status, 1)
    writes.hincrby(keys.TOTALS, "reserved_bytes", -record.reserved_bytes)
    for key in keys.owned_by(record):
        writes.pexpire(key, round(1000 * record.retention_seconds))
    writes.zadd(keys.EXPIRING, {keys.expiring_entry(record): time.time() + record.retention_seconds})
    writes.publish(keys.ENDINGS, job.id)
