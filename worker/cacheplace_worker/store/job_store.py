"""Jobs in Redis. Every change is one transaction, so a job is never half written."""

import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any, cast

from redis import OutOfMemoryError, Redis

from cacheplace.jobs import JobPage
from cacheplace_worker.errors import KeyReusedError, QueueFullError, StoreFullError, UnknownJobError
from cacheplace_worker.store import indexes as ledger
from cacheplace_worker.store import keys
from cacheplace_worker.store.blobs import Upload, read_part
from cacheplace_worker.store.queue import Tickets
from cacheplace_worker.store.quota import Statistics, admit, read_statistics, room_for_result
from cacheplace_worker.store.records import Idempotency, Record
from cacheplace_worker.store.transaction import Transaction

Step = Callable[[Record], Record]

PULSE_SECONDS = 0.25
# How long a cancel waits for a pulse before it ends the job without its worker.
CANCEL_PATIENCE_SECONDS = 1.25
# And how long for a free worker to put a spread job's result together.
HANDOVER_SECONDS = 0.5


class JobStore:
    def __init__(self, redis: Redis) -> None:
        self.redis = redis
        self.tickets = Tickets(redis)

    def create(self, record: Record, problem: bytes, *, most_queued: int | None = None) -> Record:
        """Store and queue a job. If its Idempotency-Key is taken, return the job that has it.

        Raises `QueueFullError` if `most_queued` jobs are waiting already, and `StoreFullError`.
        """
        record = record.model_copy(update={"reserved_bytes": room_for_result(problem, record.options)})
        upload = Upload(self.redis, record.job.id, None, {"problem": problem})
        try:
            return self._create(record, upload, len(problem), most_queued)
        except (QueueFullError, StoreFullError, OutOfMemoryError) as error:
            if record.idempotency and (first := self.repeated(record.idempotency)):
                return first
            raise StoreFullError() if isinstance(error, OutOfMemoryError) else error from None
        finally:
            upload.discard()

    def repeated(self, claim: Idempotency) -> Record | None:
        """The job that this request made before, if any. Raises `KeyReusedError`."""
        job_id = cast(bytes | None, self.redis.get(keys.claim(claim.key)))
        text = cast(bytes | None, job_id and self.redis.get(keys.job(job_id.decode())))
        first = Record.load(text) if text else None
        if first and first.idempotency != claim:
            raise KeyReusedError(first.job.id)
        return first

    def read(self, job_id: str) -> Record:
        return self.open(job_id)[0]

    def open(self, job_id: str) -> tuple[Record, Transaction]:
        """A record, and a transaction that commits only if the record is still the same."""
        text = cast(bytes | None, self.redis.get(keys.job(job_id)))
        if text is None:
            raise UnknownJobError(job_id)
        transaction = Transaction(self.redis)
        transaction.require("GET", keys.job(job_id), reply=text)
        return Record.load(text), transaction

    def read_part(self, job_id: str, part: keys.Part) -> bytes:
        return read_part(self.redis, job_id, part)

    def page(self, limit: int, cursor: str | None, owner: str | None = None) -> JobPage:
        """This owner's newest jobs that are older than the cursor."""
        records: list[Record] = []
        while len(records) <= limit:
            newest = f"({cursor}" if cursor else "+"
            ids = cast(list[bytes], self.redis.zrevrangebylex(keys.index(owner), newest, "-", 0, limit + 1))
            if not ids:
                break
            texts = cast(list[bytes | None], self.redis.mget([keys.job(job_id.decode()) for job_id in ids]))
            records += [Record.load(text) for text in texts if text]
            cursor = ids[-1].decode()
        jobs = [record.job for record in records[:limit]]
        return JobPage(jobs=jobs, next_cursor=jobs[-1].id if len(records) > limit else None)

    def start(self, job_id: str, attempt: str) -> Record:
        return self._change(job_id, lambda record: record.started(attempt), {})

    def advance(self, job_id: str, attempt: str, step: Step, **parts: bytes) -> Record:
        """Take a step and store its parts, unless the job has passed out of this attempt's hands."""
        return self._change(job_id, step, parts, attempt)

    def pulse(self, job_id: str, attempt: str) -> None:
        """Show that the attempt's worker is alive."""
        entry, transaction = keys.running_entry(job_id, attempt), Transaction(self.redis)
        transaction.require("HEXISTS", keys.RUNNING, entry, reply=1)
        transaction.writes.hincrby(keys.RUNNING, entry, 1)
        transaction.commit()

    def cancel(self, job_id: str) -> Record:
        """End the job, or leave that to its worker if it has one that is alive."""
        record = self._change(job_id, Record.asked_to_cancel, {})
        for attempt in self._silent(job_id, set(record.attempts)):
            record = self.advance(job_id, attempt, partial(Record.lost, attempt=attempt))
        deadline = time.monotonic() + HANDOVER_SECONDS
        while record.waiting and time.monotonic() < deadline:
            time.sleep(0.02)
            record = self.read(job_id)
        if record.waiting:
            return self._change(job_id, lambda now: now.abandoned() if now.waiting else now, {})
        return record

    def delete(self, job_id: str) -> None:
        while True:
            record, transaction = self.open(job_id)
            ledger.write_deletion(transaction.writes, self.tickets, record)
            if transaction.commit():
                return

    @contextmanager
    def listening(self, on_ending: Callable[[str], object]) -> Iterator[None]:
        """Report, from a thread, each job that ends. Those that end while Redis is away are missed."""

        def on_message(message: dict[str, Any]) -> None:
            on_ending(message["data"].decode())

        subscription = self.redis.pubsub()
        subscription.subscribe(**{keys.ENDINGS: on_message})
        thread = subscription.run_in_thread(0.2, daemon=True, exception_handler=lambda *_: time.sleep(0.2))
        try:
            yield
        finally:
            thread.stop()

    def count_workers(self) -> int:
        return self.tickets.count_workers()

    def count_free_workers(self) -> int:
        return max(self.count_workers() - self.redis.hlen(keys.RUNNING), 0)

    def others_are_waiting(self) -> bool:
        """Whether a job that joined the queue now would find no free worker."""
        return self.redis.scard(keys.QUEUED) > self.count_free_workers()

    def statistics(self) -> Statistics:
        return read_statistics(self.redis, self.count_workers())

    def _create(self, record: Record, upload: Upload, problem_bytes: int, most_queued: int | None) -> Record:
        admit(self.redis, problem_bytes + record.reserved_bytes, most_queued)
        while True:
            upload.stage()
            transaction = admit(self.redis, record.reserved_bytes, most_queued)
            if claim := record.idempotency:
                key = keys.claim(claim.key)
                transaction.require("GET", key, reply=cast(bytes | None, self.redis.get(key)))
                if first := self.repeated(claim):
                    return first
            upload.publish(transaction)
            ledger.write_new(transaction.writes, self.tickets, record)
            if transaction.commit():
                return record

    def _change(
        self, job_id: str, step: Step, parts: Mapping[str, bytes], attempt: str | None = None
    ) -> Record:
        upload = Upload(self.redis, job_id, attempt, parts)
        while True:
            before, transaction = self.open(job_id)
            if attempt and attempt not in before.attempts:
                return before
            after = step(before)
            if after is before and not parts:
                return before
            # A cancel cannot wait for room, and must not cost the job its result.
            upload.stage(even_if_full=before.cancel_requested)
            upload.publish(transaction)
            ledger.write_change(transaction.writes, self.tickets, before, after)
            if transaction.commit():
                return after

    def _silent(self, job_id: str, attempts: set[str]) -> set[str]:
        """Those of the attempts that neither end nor send a pulse in time."""

        def pulses(attempt: str) -> object:
            return self.redis.hget(keys.RUNNING, keys.running_entry(job_id, attempt))

        first = {attempt: pulses(attempt) for attempt in attempts}
        deadline = time.monotonic() + CANCEL_PATIENCE_SECONDS
        while attempts and time.monotonic() < deadline:
            time.sleep(0.02)
            attempts = {each for each in attempts if first[each] is not None and pulses(each) == first[each]}
        return attempts
