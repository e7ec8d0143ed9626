"""Progress goes out and cancellation comes in, on a thread of its own so that no solver waits for Redis."""

import threading
from contextlib import suppress
from typing import Self

from redis import RedisError

from cacheplace.schema import Progress
from cacheplace_worker.errors import UnknownJobError
from cacheplace_worker.runner.attempt import Attempt
from cacheplace_worker.store.records import Record

REPORT_SECONDS = 0.1


class Reporter:
    def __init__(self, attempt: Attempt) -> None:
        self.unwanted = threading.Event()
        self._attempt = attempt
        self._progress: Progress | None = None
        self._done = threading.Event()

    def __enter__(self) -> Self:
        threading.Thread(target=self._keep_reporting, daemon=True).start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._done.set()

    def note(self, progress: Progress | None) -> None:
        self._progress = progress

    def _update(self, record: Record) -> Record:
        return record.progressed(self._progress)

    def _is_wanted(self, record: Record) -> bool:
        return self._attempt.token in record.attempts and not record.cancel_requested

    def _keep_reporting(self) -> None:
        while not self._done.wait(REPORT_SECONDS):
            try:
                with suppress(RedisError):
                    if not self._is_wanted(self._attempt.advance(self._update)):
                        self.unwanted.set()
            except UnknownJobError:
                self.unwanted.set()
