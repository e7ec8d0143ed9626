"""The leader of a job with shards. It runs the auction, and asks free workers to follow it.

Between two phases it may store a snapshot. Only then does it take on or release followers, or give way to a
job that waits.
"""

import logging
import time
from functools import partial

from cacheplace.model.outcome import Outcome
from cacheplace.model.partition import count_shards
from cacheplace.optimize.distributed.array_store import ArrayStore
from cacheplace.optimize.distributed.host import start_without_objects
from cacheplace.optimize.distributed.sharded_solve import ShardedSolve, split
from cacheplace.optimize.distributed.solve_state import dump_state, load_state
from cacheplace.optimize.distributed.source import open_source
from cacheplace.optimize.distributed.stored_names import FIRST_TAG, BlobKind, blob_name
from cacheplace.optimize.result import finalize_shards
from cacheplace.optimize.state.steps import run_until_stopped
from cacheplace_worker.errors import SupersededError
from cacheplace_worker.runner.attempt import Attempt
from cacheplace_worker.runner.follower import RemoteFollower
from cacheplace_worker.runner.job_clock import JobClock
from cacheplace_worker.store.records import WHOLE, Record
from cacheplace_worker.store.serialization import dump_result_parts
from cacheplace_worker.store.stored_names import Part

# A free worker joins within this time, and the leader looks this often for whether one has.
JOIN_SECONDS, JOIN_POLL_SECONDS = 1, 0.01
# To move shards costs a few times what it took to load them. They stay for this many times as long.
MIN_STAY_FACTOR = 8
# A snapshot that only recovery needs is due after this many times as long, and at least this many seconds,
# which is about what it takes to notice that a worker is lost.
SNAPSHOT_FACTOR, MIN_SNAPSHOT_SECONDS = 20, 10

_STATE = blob_name(BlobKind.STATE, FIRST_TAG, 0)


def lead(attempt: Attempt, clock: JobClock, record: Record) -> Record | None:
    """Start or resume the job, and return the record as that leaves it, or None if it has only one shard."""
    started = time.monotonic()
    source = open_source(attempt.read_part(Part.PROBLEM))
    outline, blobs = source.outline, attempt.blobs()
    if record.round:
        # Format 1 has a state for each round.
        name = _STATE if _STATE in blobs else blob_name(BlobKind.STATE, str(record.round), 0)
        state = load_state(blobs[name])
    elif (num_shards := count_shards(outline.size, outline.problem.data.capacity, record.options)) > 1:
        state = split(outline, num_shards, record.options.seed, ArrayStore(blobs))
        blobs[_STATE] = dump_state(state)
        attempt.log(logging.INFO, f"is spread over {num_shards} shards")
    else:
        return None
    record = attempt.update_with_retry(lambda record: clock.tick(record).lead(attempt.fencing_token))
    if not record.has_attempt(attempt.fencing_token):
        return record
    with start_without_objects(
        outline, record.options, clock.cancel_event.is_set, attempt.threads, record.worked_seconds
    ) as context:
        if record.cancel_requested:
            context.stop.request("cancelled")
        leader = _Leader(attempt, clock)
        return leader.run(ShardedSolve(context, source, leader.arrays, state, leader.store_state), started)


class _Leader:
    """The leader's followers, and the times that decide when it stores a snapshot."""

    def __init__(self, attempt: Attempt, clock: JobClock) -> None:
        self._attempt = attempt
        self._clock = clock
        self._blobs = attempt.blobs()
        self._blobs.is_urgent = clock.cancel_event.is_set
        self.arrays = ArrayStore(self._blobs)
        self._followers: list[RemoteFollower] = []
        self._load_seconds = self._last_snapshot = 0.0

    def run(self, solve: ShardedSolve, started: float) -> Record:
        """Search until the job ends or gives way, and return the record as that leaves it."""
        attempt, context = self._attempt, solve.shards.context
        will_search = context.stop.reason is None and context.stop.seconds_left > 0
        self._change_followers(solve, self._followers_to_add(solve))
        solve.begin(will_search=will_search)
        self._last_snapshot = time.monotonic()
        self._load_seconds = self._last_snapshot - started
        if will_search or (solve.state.auction is None and context.stop.reason != "cancelled"):
            steps = solve.steps(lambda: self._between_phases(solve))
            run_until_stopped(context, steps, self._clock.set_progress)
        else:
            context.stop.request("time_limit")
        if context.stop.reason:
            return attempt.finish(self._finalize(solve))

        # The job gives way, and may be cancelled while it waits.
        context.stop.request("cancelled")
        outcome = self._finalize(solve)
        record = attempt.update_with_retry(
            lambda record: record.set_fallback_result(outcome.result).hand_over((WHOLE,)),
            dump_result_parts(outcome),
        )
        return attempt.finish(outcome) if record.has_attempt(attempt.fencing_token) else record

    def store_state(self, solve: ShardedSolve) -> None:
        self._blobs[_STATE] = dump_state(solve.state)
        self._blobs.keep_only({_STATE, *solve.needed()})

    def _between_phases(self, solve: ShardedSolve) -> bool:
        """Store a snapshot if one is due, or if workers must come or go. Return whether to go on."""
        seconds = time.monotonic() - self._last_snapshot
        if seconds < MIN_STAY_FACTOR * self._load_seconds:
            return True
        change = self._followers_to_add(solve)
        gives_way = change < 0 and not self._followers
        if gives_way and solve.shards.best.placement is None:
            return True
        if change or seconds > max(MIN_SNAPSHOT_SECONDS, SNAPSHOT_FACTOR * self._load_seconds):
            solve.take_snapshot()
            self._attempt.update_with_retry(Record.next_round)
            self._change_followers(solve, change)
            self._last_snapshot = time.monotonic()
        return not gives_way

    def _followers_to_add(self, solve: ShardedSolve) -> int:
        """Return how many more followers the job can have. It is negative if other jobs wait for workers."""
        self._forget_lost_followers(self._attempt.read_record())
        spare_workers = self._attempt.retry(self._attempt.store.count_spare_workers)
        return min(spare_workers, solve.shards.count - 1 - len(self._followers))

    def _change_followers(self, solve: ShardedSolve, change: int) -> None:
        attempt = self._attempt
        for follower in self._followers[change:] if change < 0 else []:
            self._forget_lost_followers(attempt.update_with_retry(partial(_release, follower.fencing_token)))
        if change > 0:
            known = {follower.fencing_token for follower in self._followers}
            tokens = [token for token in self._wait_for_followers(change).followers if token not in known]
            self._followers += [RemoteFollower(attempt, self._blobs, token) for token in tokens]
        solve.assign(self._followers)

    def _wait_for_followers(self, count: int) -> Record:
        """Queue this many pieces, and take back those that no worker starts."""
        attempt = self._attempt
        record = attempt.update_with_retry(lambda record: record.ask_for_followers(count))
        waiting, deadline = 0, 0.0
        while record.waiting_pieces and record.has_attempt(attempt.fencing_token):
            if len(record.waiting_pieces) != waiting:
                waiting, deadline = len(record.waiting_pieces), time.monotonic() + JOIN_SECONDS
            elif time.monotonic() > deadline:
                return attempt.update_with_retry(lambda record: record.ask_for_followers(0))
            time.sleep(JOIN_POLL_SECONDS)
            record = attempt.read_record()
        return record

    def _forget_lost_followers(self, record: Record) -> None:
        if not record.has_attempt(self._attempt.fencing_token):
            raise SupersededError
        self._followers = [
            follower for follower in self._followers if record.has_attempt(follower.fencing_token)
        ]

    def _finalize(self, solve: ShardedSolve) -> Outcome:
        return finalize_shards(solve).with_fields(seconds=self._clock.spent_seconds())


def _release(fencing_token: str, record: Record) -> Record:
    return record.requeue(fencing_token) if record.has_attempt(fencing_token) else record
