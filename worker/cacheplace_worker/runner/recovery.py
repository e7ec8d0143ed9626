"""Every worker scans for orphans, which are jobs that nobody is working on, and puts them back in the queue.

RQ's own recovery takes locks of 5 and 15 minutes, which a killed worker never releases. This takes none.
"""

import logging
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from redis import RedisError, ResponseError

from cacheplace.errors import CacheplaceError
from cacheplace_worker.store import maintenance
from cacheplace_worker.store.failures import describe
from cacheplace_worker.store.job_store import JobStore
from cacheplace_worker.store.records import Record

logger = logging.getLogger(__name__)

# The time between scans, which is long enough for several heartbeats.
SCAN_SECONDS = 1
# A candidate that stays unchanged for more scans than this is an orphan. Only scans at which Redis
# accepts heartbeats count, so that an outage makes no worker look dead.
MAX_SILENT_SCANS = 10


class _OrphanCandidate(NamedTuple):
    """An attempt with its count of heartbeats, or else a waiting job that is missing from RQ's queue.

    Each heartbeat makes a different candidate, whose scans are counted from the start.
    """

    job_id: str
    fencing_token: str | None = None
    heartbeats: int | None = None


class Recovery:
    """One worker's scans, and how many of them in a row have seen each candidate."""

    def __init__(self, store: JobStore, clock: Callable[[], float] = time.monotonic) -> None:
        self._store = store
        self._clock = clock
        self._next_scan = clock()
        self._scans: dict[_OrphanCandidate, int] = {}

    def scan_if_due(self) -> None:
        """Recover the orphans and remove expired jobs from the indexes, unless the last scan was recent."""
        if self._clock() < self._next_scan:
            return
        self._next_scan = self._clock() + SCAN_SECONDS
        try:
            self._scans = {candidate: self._scans.get(candidate, 0) + 1 for candidate in self._candidates()}
            orphans = [candidate for candidate, scans in self._scans.items() if scans > MAX_SILENT_SCANS]
            for orphan in orphans:
                del self._scans[orphan]
                # The job may be gone by now, or be of a format that only a newer worker reads.
                with suppress(CacheplaceError):
                    self._recover_or_log(orphan)
            maintenance.remove_expired_entries(self._store)
        except RedisError:
            self._scans.clear()

    def _candidates(self) -> list[_OrphanCandidate]:
        if heartbeats := maintenance.read_heartbeats(self._store):
            maintenance.check_accepts_heartbeats(self._store)
        # Each goes to the front of the queue, so the oldest is recovered last.
        missing = sorted(maintenance.find_missing_from_queue(self._store), reverse=True)
        return [
            *(_OrphanCandidate(job_id) for job_id in missing),
            *(_OrphanCandidate(job_id, token, count) for (job_id, token), count in heartbeats.items()),
        ]

    def _recover_or_log(self, orphan: _OrphanCandidate) -> None:
        """Recover an orphan. One whose commands Redis rejects must not hold up the others, or go unseen."""
        job_id = orphan.job_id
        try:
            self._recover(orphan)
        except ResponseError as error:
            logger.error("job %s cannot be recovered: %s", job_id, describe(error), extra={"job_id": job_id})

    def _recover(self, orphan: _OrphanCandidate) -> None:
        job_id = orphan.job_id
        if token := orphan.fencing_token:
            status = self._store.update(
                job_id, token, partial(Record.lose_attempt, fencing_token=token)
            ).job.status
            logger.warning("job %s lost its worker, and is %s", job_id, status, extra={"job_id": job_id})
        elif maintenance.replace_rq_job(self._store, job_id):
            logger.warning("job %s lost its ticket, and has a new one", job_id, extra={"job_id": job_id})
