"""The blobs of a distributed job: the arrays and messages that its attempts leave for each other."""

from collections.abc import Callable, Container
from functools import partial
from typing import Protocol, TypeVar, cast

from redis import Redis

from cacheplace_worker.errors import SupersededError
from cacheplace_worker.store import keys
from cacheplace_worker.store.parts import split_into_chunks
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

    def __contains__(self, name: str) -> bool:
        return self._retry(lambda: self._redis.hexists(self._key, name))

    def __getitem__(self, name: str) -> bytes:
        num_chunks = int(self._read(name))
        return b"".join(self._read(keys.chunk_field(name, number)) for number in range(num_chunks))

    def __setitem__(self, name: str, data: bytes) -> None:
        chunks = split_into_chunks(data)
        fields = {keys.chunk_field(name, number): chunk for number, chunk in enumerate(chunks)}
        fields[name] = memoryview(b"%d" % len(chunks))
        for field, value in fields.items():
            self._retry(partial(self._write, field, value))

    def names(self) -> list[str]:
        """Return the names of the blobs that exist."""
        return [field for field in self._fields() if keys.blob_name_of(field) == field]

    def stale_fields(self, needed: Container[str]) -> list[str]:
        """Return the hash's fields for all blobs but those with these names."""
        return [field for field in self._fields() if keys.blob_name_of(field) not in needed]

    def remove_fields(self, fields: list[str]) -> None:
        if fields:
            self._retry(lambda: self._redis.hdel(self._key, *fields))

    def _fields(self) -> list[str]:
        fields = cast(list[bytes], self._retry(lambda: self._redis.hkeys(self._key)))
        return [field.decode() for field in fields]

    def _read(self, field: str) -> bytes:
        value = self._retry(lambda: self._redis.hget(self._key, field))
        if value is None:
            raise SupersededError
        return cast(bytes, value)

    def _write(self, field: str, value: memoryview) -> None:
        transaction = Transaction(self._redis)
        transaction.require_current_attempt(self._job_id, self._fencing_token)
        transaction.writes.hset(self._key, mapping={field: value})
        if not transaction.commit(even_if_full=False):
            raise SupersededError
