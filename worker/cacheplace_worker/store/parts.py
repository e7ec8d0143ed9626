"""A job's large values. They travel a chunk at a time, so that Redis can answer others in between."""

from collections.abc import Mapping
from typing import cast

from redis import OutOfMemoryError, Redis

from cacheplace_worker.errors import UnknownJobError
from cacheplace_worker.store import keys
from cacheplace_worker.store.stored_names import Part
from cacheplace_worker.store.transaction import Transaction

# Small enough that one command does not hold up the server, which has a single thread.
CHUNK_BYTES = 2**20
# So many chunks are sent before the first answer is awaited, so that a distant server costs few round trips.
CHUNKS_PER_ROUND_TRIP = 16
# A staged part expires this long after its last chunk, so that a killed writer leaves nothing behind.
STAGED_SECONDS = 120


def read_part(redis: Redis, job_id: str, name: Part) -> bytes:
    """Return a published part. Raises `UnknownJobError` if it is not there, or goes while it is read."""
    key = keys.part(job_id, name)
    chunks = []
    for numbers in round_trips(redis.llen(key)):
        pipeline = redis.pipeline(transaction=False)
        for number in numbers:
            pipeline.lindex(key, number)
        chunks += pipeline.execute()
    if not chunks or None in chunks:
        raise UnknownJobError(job_id)
    return b"".join(cast(list[bytes], chunks))


class PartUpload:
    """Parts that are staged under other keys, and then published by one transaction.

    With a fencing token, chunks are written only while that attempt is current.
    """

    def __init__(
        self, redis: Redis, job_id: str, fencing_token: str | None, parts: Mapping[Part, bytes]
    ) -> None:
        self._redis = redis
        self._job_id = job_id
        self._fencing_token = fencing_token
        self._chunks = {name: split_into_chunks(data) for name, data in parts.items()}
        self._sent: set[Part] = set()

    def stage(self, *, even_if_full: bool = False) -> None:
        """Send each part that is not staged whole. One may have expired while Redis was unavailable."""
        try:
            for name, chunks in self._chunks.items():
                key = keys.staged_part(self._job_id, name)
                if name not in self._sent or self._redis.llen(key) != len(chunks):
                    self._send(key, chunks, even_if_full)
                    self._sent.add(name)
        except OutOfMemoryError:
            self.discard()
            raise

    def publish(self, transaction: Transaction) -> None:
        """Have the transaction move the parts to their own keys, and commit only if each is staged whole."""
        for name, chunks in self._chunks.items():
            staged = keys.staged_part(self._job_id, name)
            final = keys.part(self._job_id, name)
            transaction.require("LLEN", staged, reply=len(chunks))
            transaction.writes.unlink(final)  # This frees it in the background, which RENAME would not.
            transaction.writes.rename(staged, final)
            transaction.writes.persist(final)

    def discard(self) -> None:
        """Delete whatever is still staged."""
        self._redis.unlink(*(keys.staged_part(self._job_id, name) for name in self._chunks))

    def _send(self, key: str, chunks: list[memoryview], even_if_full: bool) -> None:
        for numbers in round_trips(len(chunks)):
            appends = [self._append(key, number, chunks[number]) for number in numbers]
            if not Transaction.commit_each(appends, even_if_full=even_if_full):
                return

    def _append(self, key: str, number: int, chunk: memoryview) -> Transaction:
        transaction = Transaction(self._redis)
        if self._fencing_token:
            transaction.require_current_attempt(self._job_id, self._fencing_token)
        if number == 0:
            transaction.writes.unlink(key)
        else:
            transaction.require("LLEN", key, reply=number)
        transaction.writes.rpush(key, chunk)
        transaction.writes.expire(key, STAGED_SECONDS)
        return transaction


def round_trips(num_chunks: int) -> list[range]:
    """Return the numbers of the chunks that travel together."""
    starts = range(0, num_chunks, CHUNKS_PER_ROUND_TRIP)
    return [range(start, min(start + CHUNKS_PER_ROUND_TRIP, num_chunks)) for start in starts]


def split_into_chunks(data: bytes) -> list[memoryview]:
    """Return views of the data's chunks. Empty data has one empty chunk."""
    view = memoryview(data)
    return [view[start : start + CHUNK_BYTES] for start in range(0, len(view) or 1, CHUNK_BYTES)]
