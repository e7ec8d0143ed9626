"""A job that runs as Glauber chains, with a piece for each. The attempt that finishes last merges them."""

import logging
import math
import zlib
from contextlib import suppress
from functools import partial

from cacheplace.arrays import Bits
from cacheplace.model.problem import Problem
from cacheplace.optimize.distributed.chains import is_needless, merge_chains, run_chain
from cacheplace.optimize.result import finalize
from cacheplace.optimize.state.context import seconds_to_search, start_solve
from cacheplace_worker.runner.attempt import Attempt
from cacheplace_worker.runner.checkpoints import Checkpointer
from cacheplace_worker.runner.job_clock import JobClock
from cacheplace_worker.store.records import WHOLE, Record
from cacheplace_worker.store.serialization import dump_checkpoint, load_checkpoint
from cacheplace_worker.store.stored_names import CHECKPOINT_BLOB_PREFIX


def run_chains(attempt: Attempt, clock: JobClock, record: Record) -> Record:
    """Queue the chains, run one, or merge them, as the attempt's piece asks. Return the record after that."""
    token, chains = attempt.fencing_token, tuple(range(record.options.workers))
    if not record.round:
        attempt.log(logging.INFO, f"is spread over {len(chains)} chains")
        record = attempt.update_with_retry(lambda record: clock.tick(record).hand_over(chains))
    if not record.has_attempt(token):
        return record
    problem = attempt.read_problem()
    if (chain := record.attempts[token]) != WHOLE:
        _run_chain(attempt, clock, record, problem, chain)
        record = attempt.update_with_retry(lambda record: clock.tick(record).finish_piece(token))
    return _merge(attempt, clock, record, problem) if record.has_attempt(token) else record


def _run_chain(attempt: Attempt, clock: JobClock, record: Record, problem: Problem, chain: int) -> None:
    data, options = problem.data, record.options
    seconds = seconds_to_search(options, len(data.capacity), data.demand_indptr)
    with Checkpointer(attempt, [partial(_save_checkpoint, attempt)]) as checkpointer:
        run_chain(
            data,
            options,
            chain,
            attempt.blobs(),
            0 if is_needless(options, record.job.progress) else seconds - clock.tick(record).worked_seconds,
            on_progress=clock.set_progress,
            on_placement=checkpointer.set_placement,
            cancelled=clock.cancel_event.is_set,
            threads=attempt.threads,
        )


def _save_checkpoint(attempt: Attempt, placement: Bits) -> None:
    """Store a chain's best placement, under a name that no other attempt writes to."""
    # The next checkpoint is soon due, so this one is not retried.
    blobs = attempt.store.blobs(attempt.job_id, attempt.fencing_token, lambda action: action())
    blobs[CHECKPOINT_BLOB_PREFIX + attempt.fencing_token] = dump_checkpoint(placement)


def _merge(attempt: Attempt, clock: JobClock, record: Record, problem: Problem) -> Record:
    blobs = attempt.blobs()
    with start_solve(problem.data, record.options, threads=attempt.threads, seconds=math.inf) as context:
        if record.cancel_requested:
            context.stop.request("cancelled")
        # A chain that was lost has left only its checkpoint.
        for name in blobs.names() if record.cancel_requested or not context.repeatable else []:
            if name.startswith(CHECKPOINT_BLOB_PREFIX):
                # One that was lost while it was overwritten fails its checksum.
                with suppress(zlib.error):
                    context.incumbent.offer(load_checkpoint(blobs[name], context.data.start.shape))
        merge_chains(context, blobs)
        outcome = finalize(problem, context)
    return attempt.finish(outcome.with_fields(seconds=clock.spent_seconds()))
