"""How much the store holds and has done, and whether it has room for another job."""

from typing import NamedTuple, cast

from redis import Redis

from cacheplace.schema import Options
from cacheplace_worker.errors import QueueFullError, StoreFullError
from cacheplace_worker.store import keys
from cacheplace_worker.store.transaction import Transaction

# The rest is for the server's buffers, and for results that are larger than was foreseen.
USABLE_SHARE = 0.8


class Statistics(NamedTuple):
    queued: int
    running: int
    workers: int
    ended: dict[str, int]
    """Jobs by their last status. This and the next two count from when the store began."""
    lost_attempts: int
    solve_seconds: float
    used_bytes: int
    max_bytes: int
    """0 if there is no limit."""


def read_statistics(redis: Redis, workers: int) -> Statistics:
    totals = cast(dict[bytes, bytes], redis.hgetall(keys.TOTALS))
    running = {entry.split()[0] for entry in cast(list[bytes], redis.hkeys(keys.RUNNING))}
    return Statistics(
        len(cast(set[bytes], redis.smembers(keys.QUEUED)) - running),
        len(running),
        workers,
        {status: int(totals.get(status.encode(), 0)) for status in ("succeeded", "failed", "cancelled")},
        int(totals.get(b"lost_attempts", 0)),
        float(totals.get(b"solve_seconds", 0)),
        *_memory(redis),
    )


def room_for_result(problem: bytes, options: Options) -> int:
    """The bytes to set aside. A fee packs less well than the demand that it is for.

    Shards also keep their objects, shortlists and several proofs, and each chain keeps two proofs.
    """
    shelf = 0 if options.workers == 1 else 1 + 4 * options.workers if options.method == "glauber" else 10
    return (4 + shelf) * len(problem) + 2**14


def admit(redis: Redis, needed_bytes: int, most_queued: int | None) -> Transaction:
    """A transaction that commits only while there is room. Raises `QueueFullError` or `StoreFullError`."""
    transaction = Transaction(redis)
    if most_queued is not None:
        queued = redis.scard(keys.QUEUED)
        if queued >= most_queued:
            raise QueueFullError(most_queued)
        transaction.require("SCARD", keys.QUEUED, reply=queued)
    used, most = _memory(redis)
    if most:
        reserved = cast(bytes | None, redis.hget(keys.TOTALS, "reserved_bytes"))
        if used + int(reserved or 0) + needed_bytes > USABLE_SHARE * most:
            raise StoreFullError
        transaction.require("HGET", keys.TOTALS, "reserved_bytes", reply=reserved)
    return transaction


def _memory(redis: Redis) -> tuple[int, int]:
    """What counts against the server's limit, and that limit."""
    memory = redis.info("memory")
    return memory["used_memory"] - memory.get("mem_not_counted_for_evict", 0), memory.get("maxmemory", 0)
