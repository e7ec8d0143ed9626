"""A spread job's named values in Redis, a chunk at a time."""

from collections.abc import Container
from functools import partial
from typing import cast

from cacheplace_worker.errors import SupersededError
from cacheplace_worker.runner.attempt import Attempt
from cacheplace_worker.store import keys
from cacheplace_worker.store.blobs import split_into_chunks
from cacheplace_worker.store.connection import patiently
from cacheplace_worker.store.transaction import Transaction


class RedisShelf:
    """A value is there once its count of chunks is, and that is written last."""

    def __init__(self, attempt: Attempt) -> None:
        self._attempt, self._redis, self._key = attempt, attempt.store.redis, keys.shelf(attempt.job_id)

    def __contains__(self, name: str) -> bool:
        return patiently(lambda: self._redis.hexists(self._key, name), self._attempt.job_id)

    def __getitem__(self, name: str) -> bytes:
        return b"".join(self._read(f"{name} {number}") for number in range(int(self._read(name))))

    def __setitem__(self, name: str, data: bytes) -> None:
        chunks = split_into_chunks(data)
        fields = {f"{name} {number}": chunk for number, chunk in enumerate(chunks)}
        for field, value in (*fields.items(), (name, memoryview(b"%d" % len(chunks)))):
            patiently(partial(self._write, field, value), self._attempt.job_id)

    def fields_beyond(self, needed: Container[str]) -> list[str]:
        fields = cast(list[bytes], patiently(lambda: self._redis.hkeys(self._key), self._attempt.job_id))
        return [field for field in map(bytes.decode, fields) if field.split()[0] not in needed]

    def remove(self, fields: list[str]) -> None:
        if fields:
            patiently(lambda: self._redis.hdel(self._key, *fields), self._attempt.job_id)

    def _read(self, field: str) -> bytes:
        value = patiently(lambda: self._redis.hget(self._key, field), self._attempt.job_id)
        if value is None:
            raise SupersededError
        return cast(bytes, value)

    def _write(self, field: str, value: memoryview) -> None:
        attempt, transaction = self._attempt, Transaction(self._redis)
        transaction.require(
            "HEXISTS", keys.RUNNING, keys.running_entry(attempt.job_id, attempt.token), reply=1
        )
        transaction.writes.hset(self._key, mapping={field: value})
        if not transaction.commit(even_if_full=False):
            raise SupersededError
