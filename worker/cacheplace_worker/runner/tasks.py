"""One attempt at one job, in the work horse that RQ forks for it."""

import logging
import os
from contextlib import suppress

from cacheplace.errors import SolveError
from cacheplace.jobs import JobError
from cacheplace.model.problem import Problem
from cacheplace.optimize.distributed.splitting import count_shards
from cacheplace.optimize.driver import solve_problem
from cacheplace_worker.errors import SupersededError, UnknownJobError
from cacheplace_worker.runner.attempt import Attempt, current_attempt
from cacheplace_worker.runner.checkpoints import Saver, result_parts, resumed
from cacheplace_worker.runner.distributed import Spread, Timekeeper
from cacheplace_worker.runner.reporter import Reporter
from cacheplace_worker.store.connection import patiently
from cacheplace_worker.store.records import Record


def solve_job(job_id: str) -> None:
    """The function that tickets name: queued jobs depend on its name and place."""
    attempt = current_attempt.get()
    with suppress(UnknownJobError, SupersededError):
        record = patiently(lambda: attempt.store.start(job_id, attempt.token), job_id)
        if attempt.token not in record.attempts:
            return
        if not record.round:
            attempt.log(logging.INFO, f"started in process {os.getpid()}")
        job = _context(attempt, record).job
        if job.ended or not record.round:
            attempt.log(logging.INFO, f"is left by process {os.getpid()}: {job.status}")


def _context(attempt: Attempt, record: Record) -> Record:
    try:
        if record.round:
            with Timekeeper(attempt) as clock:
                return Spread(attempt, clock).resume(record)
        problem = attempt.read_problem()
        if (num_shards := count_shards(problem.data, record.options)) > 1:
            with Timekeeper(attempt) as clock:
                return Spread(attempt, clock).begin(record, problem, num_shards)
        return _solve_alone(attempt, record, problem)
    except (UnknownJobError, SupersededError):
        raise
    except Exception as error:
        failure = _explain(attempt, error)
        return attempt.persist(lambda record: record.failed(failure))


def _solve_alone(attempt: Attempt, record: Record, problem: Problem) -> Record:
    # A job with `max_iterations` is promised the same placement every time, so it must start the same way.
    if record.has_checkpoint and record.options.max_iterations is None:
        attempt.log(logging.INFO, "resumes from its best placement")
        job_id = attempt.job_id
        problem = resumed(problem, patiently(lambda: attempt.store.read_part(job_id, "checkpoint"), job_id))
    with Reporter(attempt) as reporter, Saver(attempt, problem, record.options) as saver:
        result, duals = solve_problem(
            problem,
            record.options,
            on_progress=reporter.note,
            on_placement=saver.note,
            cancelled=reporter.unwanted.is_set,
            threads=attempt.threads,
        )
    return attempt.persist(lambda record: record.solved(result), **result_parts(result, duals))


def _explain(attempt: Attempt, error: Exception) -> JobError:
    if isinstance(error, SolveError):
        return JobError(code=error.code, detail=error.detail)
    if isinstance(error, MemoryError):
        return JobError(code="too_large", detail="the worker ran out of memory")
    attempt.log(logging.ERROR, "met an unexpected error", error)
    return JobError(code="internal", detail=f"unexpected {type(error).__name__}; the worker's log has more")
