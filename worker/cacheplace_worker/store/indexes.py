"""The writes that store a record, and that keep its RQ job, the indexes and the totals in step with it."""

import time

from redis.client import Pipeline

from cacheplace_worker.store import keys
from cacheplace_worker.store.queue import JobQueue
from cacheplace_worker.store.records import Record
from cacheplace_worker.store.serialization import dump_record
from cacheplace_worker.store.stored_names import TOTAL_BY_STATUS, Part, Total


def write_new(writes: Pipeline, queue: JobQueue, record: Record) -> None:
    """Add the writes that store and queue a new job."""
    job_id = record.job.id
    writes.set(keys.record(job_id), dump_record(record))
    writes.zadd(keys.owner_index(record.owner), {job_id: 0})
    writes.hincrby(keys.TOTALS, Total.RESERVED_BYTES, record.reserved_bytes)
    if record.idempotency:
        writes.set(keys.idempotency(record.idempotency.key), job_id)
    writes.sadd(keys.QUEUED, job_id)
    queue.enqueue(writes, record, at_front=False)


def write_change(writes: Pipeline, queue: JobQueue, before: Record, after: Record) -> None:
    """Add the writes that store a transition."""
    writes.set(keys.record(after.job.id), dump_record(after))
    _write_running_and_queued(writes, queue, before, after)
    if lost := after.lost_attempts - before.lost_attempts:
        writes.hincrby(keys.TOTALS, Total.LOST_ATTEMPTS, lost)
    if after.job.ended and not before.job.ended:
        _write_ending(writes, after)


def write_deletion(writes: Pipeline, queue: JobQueue, record: Record) -> None:
    """Add the writes that erase a job, and that wake the requests which wait for it."""
    if not record.job.ended:
        _write_running_and_queued(writes, queue, record, record.end("cancelled"))
        writes.hincrby(keys.TOTALS, Total.RESERVED_BYTES, -record.reserved_bytes)
    writes.unlink(*keys.belonging_to(record))
    writes.zrem(keys.owner_index(record.owner), record.job.id)
    writes.zrem(keys.EXPIRING, keys.expiring_entry(record))
    writes.publish(keys.ENDINGS, record.job.id)


def _write_running_and_queued(writes: Pipeline, queue: JobQueue, before: Record, after: Record) -> None:
    job_id = after.job.id
    for fencing_token in before.attempts.keys() - after.attempts.keys():
        writes.hdel(keys.RUNNING, keys.running_entry(job_id, fencing_token))
        if fencing_token in before.followers:
            writes.unlink(keys.commands(job_id, fencing_token), keys.replies(job_id, fencing_token))
        else:
            writes.unlink(*(keys.staged_part(job_id, name) for name in Part))
    for fencing_token in after.attempts.keys() - before.attempts.keys():
        writes.hset(keys.RUNNING, keys.running_entry(job_id, fencing_token), "0")
    if after.waiting_pieces == before.waiting_pieces:
        return
    writes.srem(keys.QUEUED, job_id)
    queue.remove(writes, job_id)
    if after.waiting_pieces:
        writes.sadd(keys.QUEUED, job_id)
        # A job that hands over lets the other jobs go first.
        queue.enqueue(writes, after, at_front=after.round == before.round)


def _write_ending(writes: Pipeline, record: Record) -> None:
    """Drop what only an unfinished job needs, count the job, start its retention and announce its end."""
    job = record.job
    writes.unlink(keys.part(job.id, Part.CHECKPOINT), keys.blobs(job.id))
    if job.result:
        writes.hincrbyfloat(keys.TOTALS, Total.SOLVE_SECONDS, job.result.seconds)
    else:
        writes.unlink(*(keys.part(job.id, name) for name in (Part.PLACEMENT, Part.DUALS, Part.PROOF)))
    writes.hincrby(keys.TOTALS, TOTAL_BY_STATUS[job.status], 1)
    writes.hincrby(keys.TOTALS, Total.RESERVED_BYTES, -record.reserved_bytes)
    for key in keys.belonging_to(record):
        writes.pexpire(key, round(1000 * record.retention_seconds))
    writes.zadd(keys.EXPIRING, {keys.expiring_entry(record): time.time() + record.retention_seconds})
    writes.publish(keys.ENDINGS, job.id)
