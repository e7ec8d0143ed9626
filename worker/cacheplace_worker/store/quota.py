"""Admission control, which decides whether the store can take another job, and the store's statistics."""

from pathlib import Path
from typing import NamedTuple, cast

from redis import Redis

from cacheplace.model.archive import unpacked_size
from cacheplace.model.proof_size import max_proof_bytes
from cacheplace.schema import Options
from cacheplace_worker.errors import DiskFullError, QueueFullError, StoreFullError
from cacheplace_worker.store import keys
from cacheplace_worker.store.disk import read_disk_space
from cacheplace_worker.store.stored_names import TOTAL_BY_STATUS, Total
from cacheplace_worker.store.transaction import Transaction

# The rest of the server's memory is for its buffers, and for results that are larger than was foreseen.
USABLE_SHARE = 0.8

# The memory that a job will need is estimated in multiples of its packed problem. The factors are tuned.
# The result has a fee for each demand pair, and fees compress less well than demand does.
_RESULT_FACTOR = 4
# Shards also store up to two snapshots, with their column pools and Lagrangian bounds.
_SHARDS_FACTOR = 10
# Glauber chains share one copy of the data, and each stores two Lagrangian bounds.
_SHARED_DATA_FACTOR = 1
_CHAIN_FACTOR = 4
# For a proof, shards store trees with each of two snapshots and of two best bounds, and a chain stores its
# own.
_SHARDS_PROOFS = 4
# Even the smallest job has a record and keys.
_FIXED_BYTES = 2**14


class Statistics(NamedTuple):
    """How much the store holds and has done."""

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
    """Return the statistics. A job with both running and waiting pieces counts as running."""
    totals = cast(dict[bytes, bytes], redis.hgetall(keys.TOTALS))
    running = {keys.parse_running_entry(entry)[0] for entry in cast(list[bytes], redis.hkeys(keys.RUNNING))}
    queued = read_queued_ids(redis) - running
    used_bytes, max_bytes = _read_memory(redis)
    return Statistics(
        queued=len(queued),
        running=len(running),
        workers=workers,
        ended={status: int(totals.get(total.encode(), 0)) for status, total in TOTAL_BY_STATUS.items()},
        lost_attempts=int(totals.get(Total.LOST_ATTEMPTS.encode(), 0)),
        solve_seconds=float(totals.get(Total.SOLVE_SECONDS.encode(), 0)),
        used_bytes=used_bytes,
        max_bytes=max_bytes,
    )


def read_queued_ids(redis: Redis) -> set[str]:
    """Return the ids of the jobs that have a waiting piece."""
    return {job_id.decode() for job_id in cast(set[bytes], redis.smembers(keys.QUEUED))}


def bytes_to_reserve(problem: bytes, options: Options) -> int:
    """Return the memory to reserve for the result of a job with this packed problem, and for its blobs."""
    if options.workers == 1:
        blobs_factor, proofs = 0, 1
    elif options.method == "glauber":
        blobs_factor, proofs = _SHARED_DATA_FACTOR + _CHAIN_FACTOR * options.workers, 1 + options.workers
    else:
        blobs_factor, proofs = _SHARDS_FACTOR, 1 + _SHARDS_PROOFS
    proof_bytes = proofs * max_proof_bytes(unpacked_size(problem)) if options.proof else 0
    return (_RESULT_FACTOR + blobs_factor) * len(problem) + proof_bytes + _FIXED_BYTES


def admit(redis: Redis, needed_bytes: int, max_queued: int | None, data_dir: Path | None) -> Transaction:
    """Return a transaction that commits only while the store can take a job that needs this much memory.

    Raises `QueueFullError` or `StoreFullError` if it cannot, or `DiskFullError` for the disk of `data_dir`.
    """
    transaction = Transaction(redis)
    if max_queued is not None:
        queued = redis.scard(keys.QUEUED)
        if queued >= max_queued:
            raise QueueFullError(max_queued)
        transaction.require("SCARD", keys.QUEUED, reply=queued)
    used_bytes, max_bytes = _read_memory(redis)
    if not max_bytes and not data_dir:
        return transaction
    reserved = cast(bytes | None, redis.hget(keys.TOTALS, Total.RESERVED_BYTES))
    total_bytes = used_bytes + int(reserved or 0) + needed_bytes
    if max_bytes:
        if total_bytes > USABLE_SHARE * max_bytes:
            raise StoreFullError
        transaction.require("HGET", keys.TOTALS, Total.RESERVED_BYTES, reply=reserved)
    if data_dir:
        # The data that is there counts too: the server frees space only by writing a second copy of it.
        space = read_disk_space(data_dir)
        if total_bytes + space.margin > space.free:
            raise DiskFullError(space.free, total_bytes + space.margin)
    return transaction


def _read_memory(redis: Redis) -> tuple[int, int]:
    """Return the bytes that count against the server's limit, and that limit."""
    memory = redis.info("memory")
    return memory["used_memory"] - memory.get("mem_not_counted_for_evict", 0), memory.get("maxmemory", 0)
