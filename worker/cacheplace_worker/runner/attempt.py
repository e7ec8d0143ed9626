"""One run of a job, as its worker and its work horse both know it."""

import logging
import threading
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass, field

from cacheplace.model.archive import unpack
from cacheplace.model.problem import Problem
from cacheplace_worker.store.connection import patiently
from cacheplace_worker.store.job_store import JobStore, Step
from cacheplace_worker.store.records import Record

logger = logging.getLogger(__name__)


@dataclass
class Attempt:
    job_id: str
    token: str
    store: JobStore
    threads: int | None
    last_words: list[Callable[[], None]] = field(default_factory=list)
    """What the horse does, as far as time allows, if it has to stop before the job has ended."""
    uploading: threading.Lock = field(default_factory=threading.Lock)
    """Held by the thread that is storing parts: an attempt has one place to stage each."""

    def advance(self, step: Step, **parts: bytes) -> Record:
        if not parts:
            return self.store.advance(self.job_id, self.token, step)
        with self.uploading:
            return self.store.advance(self.job_id, self.token, step, **parts)

    def persist(self, step: Step, **parts: bytes) -> Record:
        """`advance`, for as long as Redis is away or full."""
        return patiently(lambda: self.advance(step, **parts), self.job_id)

    def read_problem(self) -> Problem:
        return unpack(Problem, patiently(lambda: self.store.read_part(self.job_id, "problem"), self.job_id))

    def log(self, level: int, event: str, error: Exception | None = None) -> None:
        logger.log(level, "job %s %s", self.job_id, event, exc_info=error, extra={"job_id": self.job_id})


current_attempt: ContextVar[Attempt] = ContextVar("current_attempt")
