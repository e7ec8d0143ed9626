"""Progress goes out and cancellation comes in, on a thread of its own so that no solver waits for Redis."""

import threading
from contextlib import suppress
from typing import Self

from redis import RedisError

from cacheplace.schema import Progress
from cacheplace_worker.errors import UnknownJobError
from cacheplace_worker.runner.attempt import Attempt
from cacheplace_worker.store.records import Record

# The time between reports, which is also how long a cancel may take to reach the solver.
REPORT_SECONDS = 0.1


class ProgressReporter:
    """Writes the newest progress to the record, and sets `cancel_event` once the attempt should stop."""

    def __init__(self, attempt: Attempt) -> None:
        self.cancel_event = threading.Event()
        self._attempt = attempt
        self._progress: Progress | None = None
        self._done = threading.Event()

    def __enter__(self) -> Self:
        threading.Thread(target=self._keep_reporting, daemon=True).start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._done.set()

    def set_progress(self, progress: Progress | None) -> None:
        self._progress = progress

    def _report(self, record: Record) -> Record:
        """Return the record that a report stores."""
        return record.set_progress(self._progress)

    def _should_stop(self, record: Record) -> bool:
        return record.cancel_requested or not record.has_attempt(self._attempt.fencing_token)

    def _keep_reporting(self) -> None:
        while not self._done.wait(REPORT_SECONDS):
            try:
                with suppress(RedisError):
                    if self._should_stop(self._attempt.update(self._report)):
                        self.cancel_event.set()
            except UnknownJobError:
                self.cancel_event.set()
