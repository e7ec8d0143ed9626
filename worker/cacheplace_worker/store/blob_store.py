"""The blobs of a distributed job: the arrays and messages that its attempts leave for each other."""

from collections.abc import Callable, Container
from functools import partial
from typing import Protocol, TypeVar, cast

from redis import Redis

from cacheplace_worker.errors import SupersededError
from cacheplace_worker.store import keys
from cacheplace_worker.store.parts import round_trips, split_into_chunks
from cacheplace_worker.store.transaction import Transaction

T = TypeVar("T")


class Retry(Protocol):
    """A function that repeats an action until Redis carries it out, and returns the action's value."""

    def __call__(self, action: Callable[[], T], /) -> T: ...


class RedisBlobStore:
    """The library's `BlobStore` for one attempt, as one Redis hash. Each command goes through `retry`.

    A blob exists once its count of chunks does, and that is written last. `SupersededError` is raised for a
    blob that is gone, and for a write by an attempt that is no longer current.
    """

    def __init__(self, redis: Redis, job_id: str, fencing_token: str, retry: Retry) -> None:
        self._retry = retry
        self._redis = redis
        self._job_id = job_id
        self._fencing_token = fencing_token
        self._key = keys.blobs(job_id)
        # Whether to write even to a full server, as for a cancel, which cannot wait for free memory.
        self.is_urgent: Callable[[], bool] = lambda: False

    def __contains__(self, name: str) -> bool:
        return self._retry(lambda: self._redis.hexists(self._key, name))

    def __getitem__(self, name: str) -> bytes:
        # Most blobs have one chunk, which is therefore read with the count.
        count, *chunks = self._retry(partial(self._read, [name, keys.chunk_field(name, 0)]))
        for numbers in round_trips(int(count) - 1):
            chunks += self._retry(partial(self._read, [keys.chunk_field(name, n + 1) for n in numbers]))
        return b"".join(chunks)

    def __setitem__(self, name: str, data: bytes) -> None:
        chunks = split_into_chunks(data)
        first, *others = ({keys.chunk_field(name, n): chunk} for n, chunk in enumerate(chunks))
        for numbers in round_trips(len(others)):
            self._retry(partial(self._write, [others[number] for number in numbers]))
        self._retry(partial(self._write, [first | {name: memoryview(b"%d" % len(chunks))}]))

    def names(self) -> list[str]:
        """Return the names of the blobs that exist."""
        return [field for field in self._fields() if keys.blob_name_of(field) == field]

    def keep_only(self, needed: Container[str]) -> None:
        """Delete all blobs but those with these names."""
        if stale := [field for field in self._fields() if keys.blob_name_of(field) not in needed]:
            transaction = self._new_transaction()
            for field in stale:
                transaction.writes.hdel(self._key, field)
            self._retry(transaction.commit)

    def _fields(self) -> list[str]:
        fields = cast(list[bytes], self._retry(lambda: self._redis.hkeys(self._key)))
        return [field.decode() for field in fields]

    def _read(self, fields: list[str]) -> list[bytes]:
        pipeline = self._redis.pipeline(transaction=False)
        for field in fields:
            pipeline.hget(self._key, field)
        if None in (values := pipeline.execute()):
            raise SupersededError
        return values

    def _write(self, mappings: list[dict[str, memoryview]]) -> None:
        """Write each of these mappings of fields atomically."""
        transactions = [self._new_transaction() for _ in mappings]
        for transaction, mapping in zip(transactions, mappings, strict=True):
            for field, value in mapping.items():
                transaction.writes.hset(self._key, mapping={field: value})
        if not Transaction.commit_each(transactions, even_if_full=self.is_urgent()):
            raise SupersededError

    def _new_transaction(self) -> Transaction:
        transaction = Transaction(self._redis)
        transaction.require_current_attempt(self._job_id, self._fencing_token)
        return transaction
