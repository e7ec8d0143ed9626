"""A job's large values. They travel a chunk at a time, so that Redis can answer others in between."""

from collections.abc import Mapping
from typing import cast

from redis import OutOfMemoryError, Redis

from cacheplace_worker.errors import UnknownJobError
from cacheplace_worker.store import keys
from cacheplace_worker.store.transaction import Transaction

CHUNK_BYTES = 2**20
# What a killed writer had staged goes by itself after this long.
STAGED_SECONDS = 120


def read_part(redis: Redis, job_id: str, name: keys.Part) -> bytes:
    key = keys.part(job_id, name)
    chunks = [redis.lindex(key, number) for number in range(redis.llen(key))]
    if not chunks or None in chunks:
        raise UnknownJobError(job_id)
    return b"".join(cast(list[bytes], chunks))


class Upload:
    """Parts that are staged under other names, and then published by one transaction."""

    def __init__(self, redis: Redis, job_id: str, attempt: str | None, parts: Mapping[str, bytes]) -> None:
        self._redis = redis
        self._job_id = job_id
        self._attempt = attempt
        self._chunks = {name: split_into_chunks(data) for name, data in parts.items()}
        self._sent: set[str] = set()

    def stage(self, *, even_if_full: bool = False) -> None:
        """Send each part that is not there whole: one may have expired while Redis was away."""
        try:
            for name, chunks in self._chunks.items():
                key = keys.staged(self._job_id, name)
                if name not in self._sent or self._redis.llen(key) != len(chunks):
                    self._send(key, chunks, even_if_full)
                    self._sent.add(name)
        except OutOfMemoryError:
            self.discard()
            raise

    def publish(self, transaction: Transaction) -> None:
        for name, chunks in self._chunks.items():
            staged, final = keys.staged(self._job_id, name), keys.part(self._job_id, name)
            transaction.require("LLEN", staged, reply=len(chunks))
            transaction.writes.unlink(final)  # frees it in the background, which RENAME would not
            transaction.writes.rename(staged, final)
            transaction.writes.persist(final)

    def discard(self) -> None:
        self._redis.unlink(*(keys.staged(self._job_id, name) for name in self._chunks))

    def _send(self, key: str, chunks: list[memoryview], even_if_full: bool) -> None:
        for number, chunk in enumerate(chunks):
            transaction = Transaction(self._redis)
            if self._attempt:
                entry = keys.running_entry(self._job_id, self._attempt)
                transaction.require("HEXISTS", keys.RUNNING, entry, reply=1)
            if number == 0:
                transaction.writes.unlink(key)
            else:
                transaction.require("LLEN", key, reply=number)
            transaction.writes.rpush(key, chunk)
            transaction.writes.expire(key, STAGED_SECONDS)
            if not transaction.commit(even_if_full=even_if_full):
                return


def split_into_chunks(data: bytes) -> list[memoryview]:
    view = memoryview(data)
    return [view[start : start + CHUNK_BYTES] for start in range(0, len(view) or 1, CHUNK_BYTES)]
