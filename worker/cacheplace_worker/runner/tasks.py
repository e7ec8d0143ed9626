"""What a work horse does: it starts an attempt, runs its piece of the job, and stores the outcome."""

import dataclasses
import logging
import os
from contextlib import suppress

from redis import RedisError

from cacheplace.errors import SolveError
from cacheplace.jobs import JobError
from cacheplace.model.problem import Problem
from cacheplace.optimize.distributed.chains import uses_chains
from cacheplace.optimize.driver import solve_problem
from cacheplace.optimize.state.stopping import is_repeatable
from cacheplace_worker.errors import SupersededError, UnknownJobError
from cacheplace_worker.runner.attempt import Attempt
from cacheplace_worker.runner.chains import run_chains
from cacheplace_worker.runner.checkpoints import JobCheckpointer
from cacheplace_worker.runner.follower import follow
from cacheplace_worker.runner.job_clock import JobClock
from cacheplace_worker.runner.leader import lead
from cacheplace_worker.runner.reporter import ProgressReporter
from cacheplace_worker.store.connection import retry_on_redis_error
from cacheplace_worker.store.failures import classify, describe
from cacheplace_worker.store.records import WHOLE, Record
from cacheplace_worker.store.serialization import load_checkpoint
from cacheplace_worker.store.stored_names import Part


def run_attempt(attempt: Attempt) -> None:
    """Take the job's first waiting piece, if it still has one, and run it."""
    with suppress(UnknownJobError):
        record = retry_on_redis_error(
            lambda: attempt.store.start(attempt.job_id, attempt.fencing_token), attempt.job_id
        )
        if not record.has_attempt(attempt.fencing_token):
            return
        attempt.status.time_limit = record.options.time_limit
        is_whole = record.attempts[attempt.fencing_token] == WHOLE
        if is_whole:
            attempt.log(logging.INFO, f"started in process {os.getpid()}")
        job = _run_piece(attempt, record).job
        if is_whole or (job.ended and attempt.fencing_token not in record.followers):
            attempt.log(logging.INFO, f"is left by process {os.getpid()}: {job.status}")


def _run_piece(attempt: Attempt, record: Record) -> Record:
    """Run the attempt's piece, and return the record as it leaves it. An error fails the job."""
    try:
        if attempt.fencing_token in record.followers:
            return follow(attempt, record)
        if record.options.workers > 1:
            with JobClock(attempt) as clock:
                run_distributed = run_chains if uses_chains(record.options) else lead
                if after := run_distributed(attempt, clock, record):
                    return after
        return _solve_alone(attempt, record, attempt.read_problem())
    except UnknownJobError:
        raise
    except SupersededError:
        # This writes nothing unless the attempt is still current, in which case a failover has lost a blob.
        return attempt.update_with_retry(Record.restart)
    except Exception as error:
        failure = _as_job_error(attempt, error)
        return attempt.update_with_retry(lambda record: record.fail(failure))


def _solve_alone(attempt: Attempt, record: Record, problem: Problem) -> Record:
    checkpointer = JobCheckpointer(attempt, problem, record.options)
    if record.has_checkpoint:
        best = load_checkpoint(attempt.read_part(Part.CHECKPOINT), problem.data.start.shape)
        # The fallback result may be older than the checkpoint, and this attempt may be lost as well.
        with suppress(RedisError):
            checkpointer.save_fallback_result(best)
        # A repeatable job must give the same placement every time, so it must start the same way.
        if not is_repeatable(record.options):
            attempt.log(logging.INFO, "resumes from its best placement")
            problem = dataclasses.replace(problem, data=problem.data._replace(start=best))
    with ProgressReporter(attempt) as reporter, checkpointer:
        outcome = solve_problem(
            problem,
            record.options,
            on_progress=reporter.set_progress,
            on_placement=checkpointer.set_placement,
            cancelled=reporter.cancel_event.is_set,
            threads=attempt.threads,
        )
    return attempt.finish(outcome)


def _as_job_error(attempt: Attempt, error: Exception) -> JobError:
    """Return what the job's owner is told of an error. An unexpected one is logged in full."""
    if isinstance(error, SolveError):
        return JobError(code=error.code, detail=error.detail)
    if isinstance(error, MemoryError):
        return JobError(code="too_large", detail="the worker ran out of memory")
    if isinstance(error, RedisError):
        attempt.log(logging.ERROR, f"fails, because Redis rejects its command: {describe(error)}")
        advice = "If the job had finished, the worker's log names a file with its result"
        return JobError(code="internal", detail=f"{classify(error).message}. {advice}")
    attempt.log(logging.ERROR, "met an unexpected error", error)
    return JobError(code="internal", detail=f"unexpected {type(error).__name__}; the worker's log has more")
