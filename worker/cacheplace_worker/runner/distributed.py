"""A job that runs on several workers, in rounds with one piece for each shard or Glauber chain.

No worker waits for another. The attempt that finishes a round's last piece advances the solve, and then
either starts the next round or merges the result.
"""

import logging
import math
import zlib
from contextlib import suppress

from cacheplace.arrays import Bits
from cacheplace.model.duals import DualValues
from cacheplace.model.problem import Problem
from cacheplace.optimize.distributed.array_store import ArrayStore
from cacheplace.optimize.distributed.merging import merge
from cacheplace.optimize.distributed.messages import Message, ShardResult, ShardTask
from cacheplace.optimize.distributed.serialization import dump_message, load_message, load_state
from cacheplace.optimize.distributed.solve_state import DistributedSolve
from cacheplace.optimize.distributed.splitting import split
from cacheplace.optimize.distributed.stored_names import BlobKind, blob_name
from cacheplace.optimize.distributed.tasks import run_task
from cacheplace.optimize.result import finalize
from cacheplace.optimize.state.context import SolveContext, start_solve
from cacheplace.schema import Result
from cacheplace_worker.runner.attempt import Attempt
from cacheplace_worker.runner.checkpoints import Checkpointer
from cacheplace_worker.runner.job_clock import JobClock
from cacheplace_worker.store.records import WHOLE, Record
from cacheplace_worker.store.serialization import dump_checkpoint, dump_result_parts, load_checkpoint
from cacheplace_worker.store.stored_names import CHECKPOINT_BLOB_PREFIX

# The sum of the shards' Φ differs from the merged Φ by rounding. A smaller share than this is no improvement.
MIN_IMPROVEMENT = 1e-9


class DistributedJob:
    """One attempt's share of a distributed job. `begin` and `resume` return the record as they leave it."""

    def __init__(self, attempt: Attempt, clock: JobClock) -> None:
        self._attempt = attempt
        self._clock = clock
        self._blobs = attempt.store.blobs(attempt.job_id, attempt.fencing_token, attempt.retry)
        self._arrays = ArrayStore(self._blobs)

    def begin(self, record: Record, problem: Problem, num_shards: int) -> Record:
        """Split the problem, and start the first round."""
        cancelled = self._clock.cancel_event.is_set
        with start_solve(
            problem.data, record.options, cancelled=cancelled, threads=self._attempt.threads
        ) as context:
            state = split(context, num_shards, self._arrays)
        self._attempt.log(logging.INFO, f"is spread over {num_shards} pieces")
        return self._start_round_or_finish(state)

    def resume(self, record: Record) -> Record:
        """Run the attempt's piece and, if that completes the round, advance the solve."""
        token = self._attempt.fencing_token
        if (piece := record.attempts[token]) != WHOLE:
            self._run_piece(record, piece)
            record = self._attempt.update_with_retry(
                lambda record: self._clock.tick(record).finish_piece(token)
            )
            if not record.has_attempt(token):
                return record
        state = load_state(self._blobs[blob_name(BlobKind.STATE, record.round, 0)])
        results = [self._read_result(task, record) for task in state.tasks()]
        state.advance(results, self._tick().worked_seconds)
        return self._start_round_or_finish(state)

    def _run_piece(self, record: Record, piece: int) -> None:
        attempt = self._attempt
        clock = self._clock
        task = load_message(ShardTask, self._blobs[blob_name(BlobKind.TASK, record.round, piece)])
        clock.task = task
        workers = len(record.attempts) + attempt.retry(attempt.store.count_free_workers)
        seconds = task.seconds(clock.tick(record).worked_seconds, len(record.waiting_pieces) + 1, workers)
        with Checkpointer(attempt, [self._save_checkpoint]) as checkpointer:
            result = run_task(
                task,
                self._arrays,
                0 if task.is_needless(record.job.progress) else seconds,
                on_progress=clock.set_progress,
                on_placement=checkpointer.set_placement,
                cancelled=clock.cancel_event.is_set,
                threads=attempt.threads,
            )
        self._blobs[blob_name(BlobKind.RESULT, task.round, piece)] = dump_message(result)

    def _save_checkpoint(self, placement: Bits) -> None:
        """Store a chain's best placement, under a name that no other attempt writes to."""
        attempt = self._attempt
        # The next checkpoint is soon due, so this one is not retried.
        blobs = attempt.store.blobs(attempt.job_id, attempt.fencing_token, lambda action: action())
        blobs[CHECKPOINT_BLOB_PREFIX + attempt.fencing_token] = dump_checkpoint(placement)

    def _offer_checkpoints(self, context: SolveContext) -> None:
        """Offer the placements of the chains' checkpoints, since a chain that was lost has left no other."""
        for name in self._blobs.names():
            if name.startswith(CHECKPOINT_BLOB_PREFIX):
                # One that was lost while it was overwritten fails its checksum.
                with suppress(zlib.error):
                    context.incumbent.offer(load_checkpoint(self._blobs[name], context.data.start.shape))

    def _read_result(self, task: ShardTask, record: Record) -> ShardResult:
        """Return a task's result, or a halted one if a cancel dropped the task before it ran."""
        name = blob_name(BlobKind.RESULT, task.round, task.shard)
        if record.cancel_requested and name not in self._blobs:
            return ShardResult(halted=True)
        return load_message(ShardResult, self._blobs[name])

    def _start_round_or_finish(self, state: DistributedSolve) -> Record:
        self._clock.set_progress(state.progress(0))
        record = self._tick()
        if state.reason is None and not record.cancel_requested:
            record = self._start_round(state, record)
        if not record.has_attempt(self._attempt.fencing_token):
            return record
        return self._attempt.finish(*self._merge_result(state, cancelled=record.cancel_requested))

    def _start_round(self, state: DistributedSolve, record: Record) -> Record:
        """Store the round's state and tasks, queue its pieces, and then delete the blobs it does not need."""
        tasks = state.tasks()
        messages: dict[str, Message] = {
            blob_name(BlobKind.TASK, task.round, task.shard): task for task in tasks
        }
        messages[blob_name(BlobKind.STATE, state.round, 0)] = state
        # They are listed first, because other workers add blobs as soon as the round has started.
        stale = self._blobs.stale_fields(needed={*state.needed(), *messages})
        for name, message in messages.items():
            self._blobs[name] = dump_message(message)
        # This comes last, because a job that is submitted while the blobs are stored gets ahead of the round.
        self._update_fallback_result(state, record)
        record = self._attempt.update_with_retry(
            lambda record: self._clock.tick(record).start_round(state.round, len(tasks))
        )
        if record.round == state.round:
            self._blobs.remove_fields(stale)
        return record

    def _update_fallback_result(self, state: DistributedSolve, record: Record) -> None:
        """Store a fallback result if Φ has improved, and the job may get no worker to merge its result.

        That is so if it is cancelled while it waits behind others, or if it goes on losing attempts.
        """
        attempt = self._attempt
        stored_phi = record.fallback_result.phi if record.fallback_result else math.inf
        improved = state.phi < stored_phi * (1 - MIN_IMPROVEMENT)
        if improved and (record.lost_attempts or attempt.retry(attempt.store.others_are_waiting)):
            fallback, duals = self._merge_result(state, cancelled=True)
            attempt.update_with_retry(
                lambda record: record.set_fallback_result(fallback), dump_result_parts(fallback, duals)
            )

    def _merge_result(self, state: DistributedSolve, *, cancelled: bool) -> tuple[Result, DualValues]:
        """Return the result for the whole problem. If the shards have stalled, the search goes on first."""
        problem = self._attempt.read_problem()
        seconds = math.inf
        should_stop = None
        if state.reason == "stalled":
            seconds = state.deadline - self._tick().worked_seconds
            should_stop = self._clock.cancel_event.is_set
        with start_solve(
            problem.data, state.options, cancelled=should_stop, threads=self._attempt.threads, seconds=seconds
        ) as context:
            if cancelled:
                context.stop.request("cancelled")
            if cancelled or not context.repeatable:
                self._offer_checkpoints(context)
            merge(context, state, self._arrays, self._clock.set_progress)
            result, duals = finalize(problem, context)
        return result.model_copy(update={"seconds": self._tick().worked_seconds}), duals

    def _tick(self) -> Record:
        return self._attempt.update_with_retry(self._clock.tick)
