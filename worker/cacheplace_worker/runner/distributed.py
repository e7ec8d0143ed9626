"""A job that is spread over workers. None waits for another: the last to deliver deals the next round."""

import logging
import math
import time

from cacheplace.model.duals import DualValues
from cacheplace.model.problem import Problem
from cacheplace.optimize.distributed.array_store import ArrayStore
from cacheplace.optimize.distributed.merging import merge
from cacheplace.optimize.distributed.messages import Message, ShardResult, ShardTask
from cacheplace.optimize.distributed.serialization import dump_message, load_message, load_state
from cacheplace.optimize.distributed.solve_state import DistributedSolve, best_of
from cacheplace.optimize.distributed.splitting import split
from cacheplace.optimize.distributed.stored_names import BlobKind, blob_name
from cacheplace.optimize.distributed.tasks import run_task
from cacheplace.optimize.result import finalize
from cacheplace.optimize.state.context import start_solve
from cacheplace.schema import Result
from cacheplace_worker.runner.attempt import Attempt
from cacheplace_worker.runner.blob_store import RedisShelf
from cacheplace_worker.runner.checkpoints import result_parts
from cacheplace_worker.runner.reporter import Reporter
from cacheplace_worker.store.connection import patiently
from cacheplace_worker.store.records import WHOLE, Record

# About what it takes a worker to get from one piece to the next.
CHANGEOVER_SECONDS = 0.1
TICK_SECONDS = 0.5


class Timekeeper(Reporter):
    """The job's clock runs while any of its pieces does, so time behind other jobs does not count."""

    def __init__(self, attempt: Attempt) -> None:
        super().__init__(attempt)
        # Workers' clocks may differ, so all go by Redis's.
        seconds, microseconds = patiently(attempt.store.redis.time, attempt.job_id)
        self._since = seconds + microseconds / 1e6 - CHANGEOVER_SECONDS
        self._started = time.monotonic() - CHANGEOVER_SECONDS
        self.task: ShardTask | None = None

    def tick(self, record: Record) -> Record:
        ticked = record.ticked(self._since, self._since + time.monotonic() - self._started)
        return ticked.progressed(best_of(ticked.seconds, record.job.progress, self._progress))

    def _update(self, record: Record) -> Record:
        """One tick serves all the job's workers."""
        ticked = self.tick(record)
        return ticked if ticked.seconds - record.seconds >= TICK_SECONDS else record

    def _is_wanted(self, record: Record) -> bool:
        needless = self.task is not None and self.task.is_needless(record.job.progress)
        return super()._is_wanted(record) and not needless


class Spread:
    """Each method returns the record as this attempt leaves it."""

    def __init__(self, attempt: Attempt, clock: Timekeeper) -> None:
        self._attempt, self._clock = attempt, clock
        self._stored = RedisShelf(attempt)
        self._arrays = ArrayStore(self._stored)

    def begin(self, record: Record, problem: Problem, num_shards: int) -> Record:
        cancelled = self._clock.unwanted.is_set
        with start_solve(
            problem.data, record.options, cancelled=cancelled, threads=self._attempt.threads
        ) as context:
            state = split(context, num_shards, self._arrays)
        self._attempt.log(logging.INFO, f"is spread over {num_shards} pieces")
        return self._go_on(state)

    def resume(self, record: Record) -> Record:
        token = self._attempt.token
        if (piece := record.attempts[token]) != WHOLE:
            self._work_on(record, piece)
            record = self._attempt.persist(lambda record: self._clock.tick(record).delivered(token))
            if token not in record.attempts:
                return record
        state = load_state(self._stored[blob_name(BlobKind.STATE, record.round, 0)])
        state.advance([self._reply_to(task) for task in state.tasks()], self._tick().seconds)
        return self._go_on(state)

    def _work_on(self, record: Record, piece: int) -> None:
        attempt, clock = self._attempt, self._clock
        clock.task = task = load_message(
            ShardTask, self._stored[blob_name(BlobKind.TASK, record.round, piece)]
        )
        workers = len(record.attempts) + patiently(attempt.store.count_free_workers, attempt.job_id)
        seconds = task.seconds(clock.tick(record).seconds, len(record.waiting) + 1, workers)
        result = run_task(
            task,
            self._arrays,
            0 if task.is_needless(record.job.progress) else seconds,
            on_progress=clock.note,
            cancelled=clock.unwanted.is_set,
            threads=attempt.threads,
        )
        self._stored[blob_name(BlobKind.RESULT, task.round, piece)] = dump_message(result)

    def _reply_to(self, task: ShardTask) -> ShardResult:
        """There is none if a cancel came first."""
        name = blob_name(BlobKind.RESULT, task.round, task.shard)
        return (
            load_message(ShardResult, self._stored[name])
            if name in self._stored
            else ShardResult(halted=True)
        )

    def _go_on(self, state: DistributedSolve) -> Record:
        attempt = self._attempt
        self._clock.note(state.progress(0))
        record = self._tick()
        if state.reason is None and not record.cancel_requested:
            self._keep_a_draft(state, record)
            record = self._deal(state)
        if attempt.token not in record.attempts:
            return record
        result, duals = self._conclude(state, cancelled=record.cancel_requested)
        return attempt.persist(lambda record: record.solved(result), **result_parts(result, duals))

    def _deal(self, state: DistributedSolve) -> Record:
        tasks = state.tasks()
        messages: dict[str, Message] = {
            blob_name(BlobKind.TASK, task.round, task.shard): task for task in tasks
        }
        messages[blob_name(BlobKind.STATE, state.round, 0)] = state
        stale = self._stored.fields_beyond({*state.needed(), *messages})
        for name, message in messages.items():
            self._stored[name] = dump_message(message)
        record = self._attempt.persist(lambda record: self._clock.tick(record).dealt(state.round, len(tasks)))
        if record.round == state.round:
            self._stored.remove(stale)
        return record

    def _keep_a_draft(self, state: DistributedSolve, record: Record) -> None:
        """A job that is cancelled while it waits behind others has no worker to put its result together."""
        attempt, drafted = self._attempt, record.draft.phi if record.draft else math.inf
        improved = state.phi < drafted * (1 - 1e-9)
        if improved and patiently(attempt.store.others_are_waiting, attempt.job_id):
            draft, duals = self._conclude(state, cancelled=True)
            attempt.persist(lambda record: record.drafted(draft), **result_parts(draft, duals))

    def _conclude(self, state: DistributedSolve, *, cancelled: bool) -> tuple[Result, DualValues]:
        problem, clock = self._attempt.read_problem(), self._clock
        left, unwanted = math.inf, None
        if state.reason == "stalled":
            left, unwanted = state.deadline - self._tick().seconds, clock.unwanted.is_set
        with start_solve(
            problem.data, state.options, cancelled=unwanted, threads=self._attempt.threads, seconds=left
        ) as context:
            if cancelled:
                context.stop.request("cancelled")
            merge(context, state, self._arrays, clock.note)
            result, duals = finalize(problem, context)
        return result.model_copy(update={"seconds": self._tick().seconds}), duals

    def _tick(self) -> Record:
        return self._attempt.persist(self._clock.tick)
