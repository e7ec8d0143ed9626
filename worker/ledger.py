"""What else changes in Redis when a record does: its ticket, the lists that name it, and the totals."""

import time

from redis.client import Pipeline

from worker import keys
from worker.records import Record
from worker.tickets import Tickets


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
    if after.job.status == before.job.status:
        return
    _leave_status(writes, tickets, before)
    writes.hincrby(keys.TOTALS, "lost_attempts", after.lost_attempts - before.lost_attempts)
    if after.attempt:
        writes.hset(keys.RUNNING, keys.running_entry(job_id, after.attempt), "0")
    elif after.job.ended:
        _write_ending(writes, after)
    else:
        writes.sadd(keys.QUEUED, job_id)
        tickets.issue(writes, after, at_front=True)


def write_deletion(writes: Pipeline, tickets: Tickets, record: Record) -> None:
    if not record.job.ended:
        _leave_status(writes, tickets, record)
        writes.hincrby(keys.TOTALS, "reserved_bytes", -record.reserved_bytes)
    writes.unlink(*keys.owned_by(record))
    writes.zrem(keys.index(record.owner), record.job.id)
    writes.zrem(keys.EXPIRING, keys.expiring_entry(record))
    writes.publish(keys.ENDINGS, record.job.id)


def _leave_status(writes: Pipeline, tickets: Tickets, record: Record) -> None:
    job_id = record.job.id
    if record.attempt:
        writes.hdel(keys.RUNNING, keys.running_entry(job_id, record.attempt))
        writes.unlink(*keys.all_staged(job_id))
    else:
        writes.srem(keys.QUEUED, job_id)
        tickets.withdraw(writes, job_id)


def _write_ending(writes: Pipeline, record: Record) -> None:
    job = record.job
    writes.unlink(keys.part(job.id, "checkpoint"))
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
