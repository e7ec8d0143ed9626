"""One attempt at one job, in the work horse that RQ forks for it."""

import logging
import os
import threading
from contextlib import suppress
from typing import Self

from redis import RedisError

from cacheplace.archive import unpack
from cacheplace.errors import SolveError
from cacheplace.jobs import JobError
from cacheplace.problem import Problem
from cacheplace.schema import Progress
from cacheplace.solve import solve_problem
from worker.attempt import Attempt, current_attempt
from worker.checkpoints import Saver, result_parts, resumed
from worker.connection import patiently
from worker.errors import UnknownJobError
from worker.records import Record

REPORT_SECONDS = 0.1


def solve_job(job_id: str) -> None:
    """The function that tickets name: queued jobs depend on its name and place."""
    attempt = current_attempt.get()
    with suppress(UnknownJobError):
        record = patiently(lambda: attempt.store.start(job_id, attempt.token), job_id)
        if record.attempt == attempt.token:
            attempt.log(logging.INFO, f"started in process {os.getpid()}")
            status = _run(attempt, record).job.status
            attempt.log(logging.INFO, f"is left by process {os.getpid()}: {status}")


def _run(attempt: Attempt, record: Record) -> Record:
    try:
        problem = patiently(lambda: _read_problem(attempt, record), attempt.job_id)
        with _Reporter(attempt) as reporter, Saver(attempt, problem, record.options) as saver:
            result, duals = solve_problem(
                problem,
                record.options,
                on_progress=reporter.note,
                on_placement=saver.note,
                cancelled=reporter.unwanted.is_set,
                threads=attempt.threads,
            )
        parts = result_parts(result, duals)
    except UnknownJobError:
        raise
    except Exception as error:
        failure = _explain(attempt, error)
        return patiently(lambda: attempt.advance(lambda record: record.failed(failure)), attempt.job_id)
    return patiently(lambda: attempt.advance(lambda record: record.solved(result), **parts), attempt.job_id)


def _read_problem(attempt: Attempt, record: Record) -> Problem:
    problem = unpack(Problem, attempt.store.read_part(attempt.job_id, "problem"))
    # A job with `max_iterations` is promised the same placement every time, so it must start the same way.
    if record.has_checkpoint and record.options.max_iterations is None:
        attempt.log(logging.INFO, "resumes from its best placement")
        return resumed(problem, attempt.store.read_part(attempt.job_id, "checkpoint"))
    return problem


def _explain(attempt: Attempt, error: Exception) -> JobError:
    if isinstance(error, SolveError):
        return JobError(code=error.code, detail=error.detail)
    if isinstance(error, MemoryError):
        return JobError(code="too_large", detail="the worker ran out of memory")
    attempt.log(logging.ERROR, "met an unexpected error", error)
    return JobError(code="internal", detail=f"unexpected {type(error).__name__}; the worker's log has more")


class _Reporter:
    """Carries progress out and cancellation in, on a thread of its own so that no solver waits for Redis."""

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

    def note(self, progress: Progress) -> None:
        self._progress = progress

    def _keep_reporting(self) -> None:
        while not self._done.wait(REPORT_SECONDS):
            with suppress(RedisError):
                if not self._report():
                    self.unwanted.set()

    def _report(self) -> bool:
        """Whether the attempt is still wanted."""
        try:
            record = self._attempt.advance(lambda record: record.progressed(self._progress))
        except UnknownJobError:
            return False
        return record.attempt == self._attempt.token and not record.cancel_requested
