"""The time that a distributed job has used of its limit."""

import time

from cacheplace.optimize.distributed.chains import is_needless, uses_chains
from cacheplace.optimize.state.stopping import best_of
from cacheplace_worker.runner.attempt import Attempt
from cacheplace_worker.runner.reporter import ProgressReporter
from cacheplace_worker.store.records import Record

# About what it takes a worker to get from one piece to the next. That time counts too.
CHANGEOVER_SECONDS = 0.1
# All the job's workers write to one record, so a report is stored only once the clock has gained this much.
MIN_TICK_SECONDS = 0.5


class JobClock(ProgressReporter):
    """A reporter that also counts time. The clock runs while any piece does, and not while all are queued."""

    def __init__(self, attempt: Attempt) -> None:
        super().__init__(attempt)
        # Workers' clocks may differ, so all of them go by the Redis server's.
        server_time = attempt.retry(attempt.store.server_time)
        self._started_on_server = server_time - CHANGEOVER_SECONDS
        self._started = time.monotonic() - CHANGEOVER_SECONDS

    def tick(self, record: Record) -> Record:
        """Return the record with this attempt's time so far counted, and with the best progress of any."""
        now = self._started_on_server + time.monotonic() - self._started
        counted = record.count_time(self._started_on_server, now)
        return counted.set_progress(best_of(counted.worked_seconds, record.job.progress, self._progress))

    def spent_seconds(self) -> float:
        """Store the time so far, and return it."""
        return self._attempt.update_with_retry(self.tick).worked_seconds

    def _report(self, record: Record) -> Record:
        ticked = self.tick(record)
        return ticked if ticked.worked_seconds - record.worked_seconds >= MIN_TICK_SECONDS else record

    def _should_stop(self, record: Record) -> bool:
        chains_are_done = uses_chains(record.options) and is_needless(record.options, record.job.progress)
        return chains_are_done or super()._should_stop(record)
