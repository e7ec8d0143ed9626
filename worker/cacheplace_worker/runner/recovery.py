"""Every worker looks for jobs that nobody is working on, and puts them back in the queue.

RQ's own recovery takes locks of 5 and 15 minutes, which a killed worker never releases. This takes none.
"""

import logging
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple, cast

from redis import RedisError

from cacheplace.errors import CacheplaceError
from cacheplace_worker.store import keys
from cacheplace_worker.store.job_store import JobStore
from cacheplace_worker.store.records import Record

logger = logging.getLogger(__name__)

ROUND_SECONDS = 1
# Counted in rounds that Redis answered, and not by a clock, so that an outage makes no worker look dead.
ROUNDS_OF_SILENCE = 10


class _Suspect(NamedTuple):
    """A running job, with its worker's last pulse, or else a queued job that has no ticket in the queue."""

    job_id: str
    attempt: str | None = None
    pulses: bytes | None = None


class Recovery:
    def __init__(self, store: JobStore, clock: Callable[[], float] = time.monotonic) -> None:
        self._store = store
        self._clock = clock
        self._next_round = clock()
        self._rounds: dict[_Suspect, int] = {}

    def look_if_due(self) -> None:
        if self._clock() < self._next_round:
            return
        self._next_round = self._clock() + ROUND_SECONDS
        try:
            self._rounds = {suspect: self._rounds.get(suspect, 0) + 1 for suspect in self._suspects()}
            for suspect in [each for each, rounds in self._rounds.items() if rounds > ROUNDS_OF_SILENCE]:
                del self._rounds[suspect]
                # The job may be gone by now, or be of a format that only a newer worker reads.
                with suppress(CacheplaceError):
                    self._recover(suspect)
            self._forget_expired()
        except RedisError:
            self._rounds.clear()

    def _suspects(self) -> list[_Suspect]:
        redis = self._store.redis
        running = cast(dict[bytes, bytes], redis.hgetall(keys.RUNNING))
        queued = {job_id.decode() for job_id in cast(set[bytes], redis.smembers(keys.QUEUED))}
        without_ticket = queued.difference(self._store.tickets.queue.job_ids)
        # Each goes to the front of the queue, so the oldest goes last.
        suspects = [_Suspect(job_id) for job_id in sorted(without_ticket, reverse=True)]
        for entry, pulses in running.items():
            job_id, attempt = entry.decode().split()
            suspects.append(_Suspect(job_id, attempt, pulses))
        return suspects

    def _recover(self, suspect: _Suspect) -> None:
        job_id, tickets = suspect.job_id, self._store.tickets
        if suspect.attempt:
            lost = partial(Record.lost, attempt=suspect.attempt)
            status = self._store.advance(job_id, suspect.attempt, lost).job.status
            logger.warning("job %s lost its worker, and is %s", job_id, status, extra={"job_id": job_id})
            return
        record, transaction = self._store.open(job_id)
        tickets.withdraw(transaction.writes, job_id)
        tickets.issue(transaction.writes, record, at_front=True)
        if record.waiting and transaction.commit():
            logger.warning("job %s lost its ticket, and has a new one", job_id, extra={"job_id": job_id})

    def _forget_expired(self) -> None:
        """Redis expires a job's own keys, but not its entries in the lists."""
        redis = self._store.redis
        for entry in cast(list[bytes], redis.zrangebyscore(keys.EXPIRING, 0, time.time(), 0, 200)):
            job_id, index = entry.decode().split(maxsplit=1)
            if not redis.exists(keys.job(job_id)):
                redis.zrem(index, job_id)
                redis.zrem(keys.EXPIRING, entry)
