"""One attempt at one job, in the work horse that RQ forks for it."""

import logging
import os
import threading
import zlib
from contextlib import suppress
from contextvars import ContextVar
from typing import NamedTuple, Self

from pydantic_core import to_json
from redis import RedisError

from cacheplace.archive import pack, unpack
from cacheplace.errors import SolveError
from cacheplace.jobs import JobError
from cacheplace.problem import Problem
from cacheplace.schema import Options, Progress
from cacheplace.solve import solve_problem
from worker.errors import UnknownJobError
from worker.records import Record
from worker.store import JobStore, Step

logger = logging.getLogger(__name__)

REPORT_SECONDS = 0.1


class Attempt(NamedTuple):
    """One run of a job, and what its worker lends it."""

    job_id: str
    token: str
    store: JobStore
    threads: int | None

    def advance(self, step: Step, **parts: bytes) -> Record:
        return self.store.advance(self.job_id, self.token, step, **parts)


current_attempt: ContextVar[Attempt] = ContextVar("current_attempt")


def solve_job(job_id: str) -> None:
    """The function that tickets name: queued jobs depend on its name and place."""
    attempt = current_attempt.get()
    with suppress(UnknownJobError):
        record = attempt.store.start(job_id, attempt.token)
        if record.attempt == attempt.token:
            logger.info("job %s started in process %d", job_id, os.getpid())
            record = _run(attempt, record.options)
        logger.info("job %s: %s", job_id, record.job.status)


def _run(attempt: Attempt, options: Options) -> Record:
    packed = attempt.store.read_part(attempt.job_id, "problem")
    try:
        with _Reporter(attempt) as reporter:
            result, duals = solve_problem(
                unpack(Problem, packed),
                options,
                on_progress=reporter.note,
                cancelled=reporter.unwanted.is_set,
                threads=attempt.threads,
            )
        parts = {"placement": zlib.compress(to_json(result.placement), level=1), "duals": pack(duals)}
    except Exception as error:
        failure = _explain(attempt.job_id, error)
        return attempt.advance(lambda record: record.failed(failure))
    return attempt.advance(lambda record: record.solved(result), **parts)


def _explain(job_id: str, error: Exception) -> JobError:
    if isinstance(error, SolveError):
        return JobError(code=error.code, detail=error.detail)
    if isinstance(error, MemoryError):
        return JobError(code="too_large", detail="the worker ran out of memory")
    logger.error("job %s met an unexpected error", job_id, exc_info=error)
    return JobError(code="internal", detail=f"unexpected {type(error).__name__}; the worker's log has more")


class _Reporter:
    """Carries progress out and cancellation in, on a thread of its own so that no solver waits for Redis."""

    def __init__(self, attempt: Attempt) -> None:
        self.unwanted = threading.Event()
        self._attempt = attempt
        self._progress: Progress | None = None
        self._done = threading.Event()

    def __enter__(self) -> Self:
        threading.Thread(target=self._report, daemon=True).start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._done.set()

    def note(self, progress: Progress) -> None:
        self._progress = progress

    def _report(self) -> None:
        while not self._done.wait(REPORT_SECONDS):
            try:
                record = self._attempt.advance(lambda record: record.progressed(self._progress))
                if record.cancel_requested or record.attempt != self._attempt.token:
                    self.unwanted.set()
            except UnknownJobError:
                self.unwanted.set()
            except RedisError as error:
                logger.warning("job %s cannot report its progress: %s", self._attempt.job_id, error)
                self._done.wait(1)
