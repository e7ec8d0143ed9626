"""Jobs in Redis. No other module knows the keys.

cacheplace:job:ID           the `Record`, as JSON
cacheplace:problem:ID       the packed `Problem`        ⎫
cacheplace:placement:ID     deflated JSON               ⎬ each a list of chunks
cacheplace:duals:ID         the packed `DualValues`     ⎭
cacheplace:key:DIGEST       the id of the job that has this Idempotency-Key
cacheplace:jobs             every id, sorted
cacheplace:ended            a channel: the id of each job that ends or is deleted
rq:…                        RQ's own: one ticket, which holds only the id, for each unfinished job
"""

import time
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Literal, TypeVar, cast, get_args

from redis import Redis
from redis.client import Pipeline
from rq import Queue, Retry
from rq.command import PUBSUB_CHANNEL_TEMPLATE
from rq.job import Job as Ticket
from rq.serializers import JSONSerializer

from cacheplace.jobs import JobPage
from worker.errors import KeyReusedError, UnknownJobError
from worker.records import Idempotency, Record

Part = Literal["problem", "placement", "duals"]
Step = Callable[[Record], Record]
T = TypeVar("T")

CHUNK_BYTES = 2**20
_INDEX = "cacheplace:jobs"
_ENDINGS = "cacheplace:ended"
# RQ brings a ticket back as often as it takes; the record decides when to give up.
_RETRY = Retry(max=10**6, enqueue_at_front=True)
# The solver keeps its own time. RQ's timeout only frees a worker from one that hangs.
_HUNG_AFTER_SECONDS = 600
_LONGEST_ALARM = 10**8


class JobStore:
    """Every change is one transaction, so a job is never half written."""

    def __init__(self, redis: Redis) -> None:
        self.redis = redis
        self.queue = Queue("cacheplace", connection=redis, serializer=JSONSerializer)
        # Channels are common to all the databases of a server.
        self._worker_prefix = f"cacheplace-{redis.get_connection_kwargs().get('db', 0)}-"

    def create(self, record: Record, problem: bytes) -> Record:
        """Store and queue a job. If its Idempotency-Key is taken, return the job that has it."""
        job_id, claim = record.job.id, record.idempotency

        def write(pipe: Pipeline) -> Record:
            if claim and (first := self.repeated(claim)):
                return first
            pipe.multi()
            pipe.set(_key("job", job_id), record.model_dump_json())
            _write_part(pipe, job_id, "problem", problem)
            pipe.zadd(_INDEX, {job_id: 0})
            if claim:
                pipe.set(_key("key", claim.key), job_id)
            self.queue.enqueue_call(
                "worker.tasks.solve_job",
                args=(job_id,),
                job_id=job_id,
                timeout=int(min(1.1 * record.options.time_limit + _HUNG_AFTER_SECONDS, _LONGEST_ALARM)),
                result_ttl=0,
                retry=_RETRY,
                pipeline=pipe,
            )
            return record

        return self._atomically(write, *([_key("key", claim.key)] if claim else []))

    def repeated(self, claim: Idempotency) -> Record | None:
        """The job that this request made before, if any. Raises `KeyReusedError`."""
        job_id = cast(bytes | None, self.redis.get(_key("key", claim.key)))
        first = _find(self.redis, job_id.decode()) if job_id else None
        if first and first.idempotency != claim:
            raise KeyReusedError(first.job.id)
        return first

    def read(self, job_id: str) -> Record:
        return _read(self.redis, job_id)

    def read_part(self, job_id: str, part: Part) -> bytes:
        chunks = cast(list[bytes], self.redis.lrange(_key(part, job_id), 0, -1))
        if not chunks:
            raise UnknownJobError(job_id)
        return b"".join(chunks)

    def page(self, limit: int, cursor: str | None) -> JobPage:
        """The newest jobs that are older than the cursor."""
        records: list[Record] = []
        while len(records) <= limit:
            newest = f"({cursor}" if cursor else "+"
            ids = cast(list[bytes], self.redis.zrevrangebylex(_INDEX, newest, "-", 0, limit + 1))
            if not ids:
                break
            records += map(Record.load, self._unexpired(ids))
            cursor = ids[-1].decode()
        jobs = [record.job for record in records[:limit]]
        return JobPage(jobs=jobs, next_cursor=jobs[-1].id if len(records) > limit else None)

    def forget_expired(self) -> None:
        """Drop the oldest ids from the index, where Redis has expired their jobs."""
        while ids := cast(list[bytes], self.redis.zrange(_INDEX, 0, 99)):
            if len(self._unexpired(ids)) == len(ids):
                break

    def start(self, job_id: str, attempt: str) -> Record:
        return self._change(job_id, lambda record: record.started(attempt), {})

    def advance(self, job_id: str, attempt: str, step: Step, **parts: bytes) -> Record:
        """Take a step and store its parts, unless the job has passed out of this attempt's hands."""
        return self._change(
            job_id, lambda record: step(record) if record.attempt == attempt else record, parts
        )

    def cancel(self, job_id: str) -> Record:
        record = self._change(job_id, Record.asked_to_cancel, {})
        if record.job.status == "cancelled":
            self._withdraw_ticket(job_id)
        return record

    def delete(self, job_id: str) -> None:
        def erase(pipe: Pipeline) -> None:
            record = _read(pipe, job_id)
            pipe.multi()
            pipe.unlink(*_keys_of(record))
            pipe.zrem(_INDEX, job_id)
            pipe.publish(_ENDINGS, job_id)

        self._atomically(erase, _key("job", job_id))
        self._withdraw_ticket(job_id)

    @contextmanager
    def listening(self, on_ending: Callable[[str], object]) -> Iterator[None]:
        """Report, from a thread, each job that ends. Those that end while Redis is away are missed."""

        def on_message(message: dict[str, Any]) -> None:
            on_ending(message["data"].decode())

        subscription = self.redis.pubsub()
        subscription.subscribe(**{_ENDINGS: on_message})
        thread = subscription.run_in_thread(0.2, daemon=True, exception_handler=lambda *_: time.sleep(0.2))
        try:
            yield
        finally:
            thread.stop()

    def new_worker_name(self) -> str:
        return self._worker_prefix + uuid.uuid4().hex

    def count_workers(self) -> int:
        """Workers that are connected now. RQ's own count keeps a killed one for over a minute."""
        return len(self.redis.pubsub_channels(PUBSUB_CHANNEL_TEMPLATE % f"{self._worker_prefix}*"))

    def _change(self, job_id: str, step: Step, parts: Mapping[str, bytes]) -> Record:
        def write(pipe: Pipeline) -> Record:
            before = _read(pipe, job_id)
            after = step(before)
            if after is before:
                return before
            pipe.multi()
            pipe.set(_key("job", job_id), after.model_dump_json())
            for part, data in parts.items():
                _write_part(pipe, job_id, part, data)
            if after.job.ended:
                for key in _keys_of(after):
                    pipe.pexpire(key, round(1000 * after.retention_seconds))
                pipe.publish(_ENDINGS, job_id)
            return after

        return self._atomically(write, _key("job", job_id))

    def _atomically(self, write: Callable[[Pipeline], T], *watched: str) -> T:
        return cast(T, self.redis.transaction(cast(Any, write), *watched, value_from_callable=True))

    def _unexpired(self, ids: list[bytes]) -> list[bytes]:
        """The stored records of these ids. Ids that have none leave the index."""
        texts = cast(list[bytes | None], self.redis.mget([_key("job", job_id.decode()) for job_id in ids]))
        if expired := [job_id for job_id, text in zip(ids, texts, strict=True) if text is None]:
            self.redis.zrem(_INDEX, *expired)
        return [text for text in texts if text]

    def _withdraw_ticket(self, job_id: str) -> None:
        # A worker that has already taken the ticket finds nothing to do, and discards it.
        if self.queue.remove(job_id):
            self.redis.unlink(Ticket.key_for(job_id))


def _key(kind: str, name: str) -> str:
    return f"cacheplace:{kind}:{name}"


def _keys_of(record: Record) -> list[str]:
    keys = [_key(kind, record.job.id) for kind in ("job", *get_args(Part))]
    return [*keys, _key("key", record.idempotency.key)] if record.idempotency else keys


def _find(redis: Redis, job_id: str) -> Record | None:
    text = cast(bytes | None, redis.get(_key("job", job_id)))
    return Record.load(text) if text else None


def _read(redis: Redis, job_id: str) -> Record:
    if record := _find(redis, job_id):
        return record
    raise UnknownJobError(job_id)


def _write_part(pipe: Pipeline, job_id: str, part: str, data: bytes) -> None:
    view = memoryview(data)
    pipe.unlink(_key(part, job_id))
    for start in range(0, len(view), CHUNK_BYTES):
        pipe.rpush(_key(part, job_id), view[start : start + CHUNK_BYTES])
