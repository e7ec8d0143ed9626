"""Jobs in Redis. Every change is one transaction, so a job is never half written."""

import time
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, suppress
from functools import partial
from pathlib import Path
from typing import cast

from redis import OutOfMemoryError, Redis, RedisError

from cacheplace.jobs import JobPage
from cacheplace.schema import Options
from cacheplace_worker.errors import (
    DiskFullError,
    KeyReusedError,
    QueueFullError,
    StoreFullError,
    UnknownJobError,
)
from cacheplace_worker.store import endings, indexes, keys, workers
from cacheplace_worker.store.blob_store import RedisBlobStore, Retry
from cacheplace_worker.store.connection import retry_on_redis_error
from cacheplace_worker.store.parts import PartUpload, read_part
from cacheplace_worker.store.queue import JobQueue
from cacheplace_worker.store.quota import Statistics, admit, bytes_to_reserve, read_statistics
from cacheplace_worker.store.records import Idempotency, Record
from cacheplace_worker.store.serialization import load_record
from cacheplace_worker.store.stored_names import Part
from cacheplace_worker.store.transaction import Transaction

Transition = Callable[[Record], Record]

# The time between a worker's heartbeats. It is short because a cancel waits for the next one.
HEARTBEAT_SECONDS = 0.25
# A cancel ends the job without its worker once that has missed five heartbeats.
CANCEL_HEARTBEAT_WAIT_SECONDS = 5 * HEARTBEAT_SECONDS
# A cancel waits this long for a free worker to merge a distributed job's result. Tuned.
CANCEL_MERGE_WAIT_SECONDS = 0.5
# The pause between a cancel's reads while it waits, which adds little to the time of its request.
CANCEL_POLL_SECONDS = 0.02


class JobStore:
    """The operations on jobs that the API and the workers share. Most raise `UnknownJobError` for no job."""

    def __init__(self, redis: Redis, data_dir: Path | None = None) -> None:
        """`data_dir` is the server's folder, if it is on this machine. New jobs need room on its disk."""
        self.redis = redis
        self._data_dir = data_dir
        self.queue = JobQueue(redis)

    def create(self, record: Record, problem: bytes, *, max_queued: int | None = None) -> Record:
        """Store and queue a job. If its Idempotency-Key is taken, return the job that has it.

        Raises `QueueFullError` if `max_queued` jobs are waiting, `StoreFullError` and `DiskFullError`.
        """
        record = record.model_copy(update={"reserved_bytes": bytes_to_reserve(problem, record.options)})
        upload = PartUpload(self.redis, record.job.id, None, {Part.PROBLEM: problem})
        try:
            return self._create(record, upload, len(problem), max_queued)
        except (QueueFullError, StoreFullError, DiskFullError, OutOfMemoryError) as error:
            if record.idempotency and (first := self.find_by_idempotency(record.idempotency)):
                return first
            raise StoreFullError() if isinstance(error, OutOfMemoryError) else error from None
        finally:
            # What is left expires anyway, and an error here would hide the cause of a rejection.
            with suppress(RedisError):
                upload.discard()

    def check_can_create(self, max_queued: int) -> None:
        """Raise what `create` would raise for the smallest of jobs, but write nothing."""
        record = Record.new(Options(), 0, None, None)
        transaction = admit(self.redis, bytes_to_reserve(b"", record.options), max_queued, self._data_dir)
        PartUpload(self.redis, record.job.id, None, {Part.PROBLEM: b""}).publish(transaction)
        indexes.write_new(transaction.writes, self.queue, record)
        transaction.check()

    def find_by_idempotency(self, idempotency: Idempotency) -> Record | None:
        """Return the job that has this key, if any. Raises `KeyReusedError` if it had another body."""
        job_id = cast(bytes | None, self.redis.get(keys.idempotency(idempotency.key)))
        text = cast(bytes | None, job_id and self.redis.get(keys.record(job_id.decode())))
        first = load_record(text) if text else None
        if first and first.idempotency != idempotency:
            raise KeyReusedError(first.job.id)
        return first

    def read(self, job_id: str) -> Record:
        return self.read_for_update(job_id)[0]

    def read_for_update(self, job_id: str) -> tuple[Record, Transaction]:
        """Return a record, and a transaction that commits only if the record is still the same."""
        text = cast(bytes | None, self.redis.get(keys.record(job_id)))
        if text is None:
            raise UnknownJobError(job_id)
        transaction = Transaction(self.redis)
        transaction.require("GET", keys.record(job_id), reply=text)
        return load_record(text), transaction

    def read_part(self, job_id: str, part: Part) -> bytes:
        return read_part(self.redis, job_id, part)

    def blobs(self, job_id: str, fencing_token: str, retry: Retry = retry_on_redis_error) -> RedisBlobStore:
        """Return a distributed job's blobs, for this attempt to read and write."""
        return RedisBlobStore(self.redis, job_id, fencing_token, retry)

    def page(self, limit: int, cursor: str | None, owner: str | None = None) -> JobPage:
        """Return this owner's newest jobs that are older than the cursor."""
        index = keys.owner_index(owner)
        records: list[Record] = []
        # The index may still list jobs that have expired, so one read may not fill the page.
        while len(records) <= limit:
            newest = f"({cursor}" if cursor else "+"
            ids = cast(list[bytes], self.redis.zrevrangebylex(index, newest, "-", 0, limit + 1))
            if not ids:
                break
            texts = cast(
                list[bytes | None], self.redis.mget([keys.record(job_id.decode()) for job_id in ids])
            )
            records += [load_record(text) for text in texts if text]
            cursor = ids[-1].decode()
        jobs = [record.job for record in records[:limit]]
        return JobPage(jobs=jobs, next_cursor=jobs[-1].id if len(records) > limit else None)

    def start(self, job_id: str, fencing_token: str) -> Record:
        """Start an attempt with this token. The returned record has no such attempt if no piece waited."""
        return self._apply(job_id, lambda record: record.start(fencing_token))

    def update(
        self,
        job_id: str,
        fencing_token: str,
        transition: Transition,
        parts: Mapping[Part, bytes] | None = None,
    ) -> Record:
        """Apply an attempt's transition to the record and store its parts, atomically.

        If the attempt is no longer current, write nothing and return the stored record.
        """
        return self._apply(job_id, transition, parts, fencing_token)

    def send_heartbeat(self, job_id: str, fencing_token: str) -> bool:
        """Show that the attempt's worker is alive, and return whether the attempt is current."""
        transaction = Transaction(self.redis)
        transaction.require_current_attempt(job_id, fencing_token)
        transaction.writes.hincrby(keys.RUNNING, keys.running_entry(job_id, fencing_token), 1)
        return transaction.commit()

    def cancel(self, job_id: str) -> Record:
        """End the job, or leave that to its worker if it has one that is alive."""
        record = self._apply(job_id, Record.request_cancel)
        for token in self._find_silent_attempts(job_id, set(record.attempts)):
            record = self.update(job_id, token, partial(Record.lose_attempt, fencing_token=token))
        deadline = time.monotonic() + CANCEL_MERGE_WAIT_SECONDS
        while record.waiting_pieces and time.monotonic() < deadline:
            time.sleep(CANCEL_POLL_SECONDS)
            record = self.read(job_id)
        if record.waiting_pieces:
            return self._apply(
                job_id, lambda latest: latest.cancel_without_worker() if latest.waiting_pieces else latest
            )
        return record

    def delete(self, job_id: str) -> None:
        """Erase the job. An attempt that is running finds that out at its next report, and stops."""
        while True:
            record, transaction = self.read_for_update(job_id)
            indexes.write_deletion(transaction.writes, self.queue, record)
            if transaction.commit():
                return

    def listening(self, on_ending: Callable[[str], object]) -> AbstractContextManager[None]:
        """Report jobs that end within the block, from a thread. Some may be missed."""
        return endings.listening(self.redis, on_ending)

    def server_time(self) -> float:
        """Return the time on the Redis server's clock, in seconds."""
        seconds, microseconds = self.redis.time()
        return seconds + microseconds / 1e6

    def count_workers(self) -> int:
        return workers.count_workers(self.redis)

    def count_spare_workers(self) -> int:
        """Return the number of free workers less that of the queued jobs. It is negative if jobs wait."""
        free_workers = max(self.count_workers() - self.redis.hlen(keys.RUNNING), 0)
        return free_workers - self.redis.scard(keys.QUEUED)

    def statistics(self) -> Statistics:
        return read_statistics(self.redis, self.count_workers())

    def _create(
        self, record: Record, upload: PartUpload, problem_bytes: int, max_queued: int | None
    ) -> Record:
        # The first check saves uploading a problem that will be rejected. The second one decides.
        admit(self.redis, problem_bytes + record.reserved_bytes, max_queued, self._data_dir)
        while True:
            upload.stage()
            transaction = admit(self.redis, record.reserved_bytes, max_queued, self._data_dir)
            if idempotency := record.idempotency:
                key = keys.idempotency(idempotency.key)
                transaction.require("GET", key, reply=cast(bytes | None, self.redis.get(key)))
                if first := self.find_by_idempotency(idempotency):
                    return first
            upload.publish(transaction)
            indexes.write_new(transaction.writes, self.queue, record)
            if transaction.commit():
                return record

    def _apply(
        self,
        job_id: str,
        transition: Transition,
        parts: Mapping[Part, bytes] | None = None,
        fencing_token: str | None = None,
    ) -> Record:
        """Apply a transition by compare-and-set, starting again whenever another writer comes first."""
        upload = PartUpload(self.redis, job_id, fencing_token, parts or {})
        while True:
            before, transaction = self.read_for_update(job_id)
            if fencing_token and not before.has_attempt(fencing_token):
                return before
            after = transition(before)
            if after is before and not parts:
                return before
            # A cancel cannot wait for free memory, and must not cost the job its result.
            upload.stage(even_if_full=before.cancel_requested)
            upload.publish(transaction)
            indexes.write_change(transaction.writes, self.queue, before, after)
            if transaction.commit():
                return after

    def _find_silent_attempts(self, job_id: str, fencing_tokens: set[str]) -> set[str]:
        """Return the tokens of those attempts that neither end nor send a heartbeat in time."""

        def heartbeats(token: str) -> object:
            return self.redis.hget(keys.RUNNING, keys.running_entry(job_id, token))

        first = {token: heartbeats(token) for token in fencing_tokens}
        silent = fencing_tokens
        deadline = time.monotonic() + CANCEL_HEARTBEAT_WAIT_SECONDS
        while silent and time.monotonic() < deadline:
            time.sleep(CANCEL_POLL_SECONDS)
            silent = {
                token for token in silent if first[token] is not None and heartbeats(token) == first[token]
            }
        return silent
