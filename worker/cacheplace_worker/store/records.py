"""What is stored about a job, and every transition by which its state changes.

    queued ⇄ running → succeeded | failed | cancelled

A job's work comes in pieces. Each waits for a worker, and is then held by one attempt, which is known by its
fencing token. Most jobs are one piece, `WHOLE`. A job with Glauber chains has a piece for each, and the
attempt that finishes last goes on with `WHOLE`. In a job with shards the leader holds `WHOLE`, and each of
its followers another piece.

A transition returns a new record, or the same one if it does not apply. `JobStore` applies it atomically.
"""

import secrets
import time
from collections import Counter
from datetime import UTC, datetime
from typing import Any, Self

from pydantic import BaseModel, Field

from cacheplace.jobs import Job, JobError, JobStatus
from cacheplace.schema import Options, Progress, Result

# A job that kills its worker, for example by taking all the memory, must not be retried for ever.
MAX_LOST_ATTEMPTS = 3
_WORKER_LOST = JobError(
    code="worker_lost",
    detail=f"the job lost its worker {MAX_LOST_ATTEMPTS} times; it may need more memory than workers have",
)
# The piece that stands for the whole job. The others count from 0. Records store this number.
WHOLE = -1


class Idempotency(BaseModel):
    """Digests of a request's Idempotency-Key and of its body."""

    key: str
    body: str


class Record(BaseModel, frozen=True):
    """A job without its large parts. Each field needs a name in `stored_names.py`."""

    job: Job
    options: Options
    retention_seconds: float
    idempotency: Idempotency | None = None
    owner: str | None = None
    """A digest of the API key that made the job."""
    reserved_bytes: int = 0
    """The memory in the store that is reserved for the result."""
    waiting_pieces: tuple[int, ...] = (WHOLE,)
    """The pieces that wait for a worker, in the order in which they will start."""
    attempts: dict[str, int] = Field(default_factory=dict)
    """The fencing token of each attempt that may write to this job, and the piece that it holds."""
    lost_attempts: int = 0
    lost_pieces: tuple[int, ...] = ()
    """The piece of each attempt that was lost in this round."""
    round: int = 0
    """For a distributed job, a count that rises whenever its state is stored whole. It is 0 for any other."""
    worked_seconds: float = 0.0
    """For how long at least one worker had worked on a distributed job, up to `counted_until`."""
    counted_until: float = 0.0
    """A time on the Redis server's clock."""
    cancel_requested: bool = False
    """Whether the job must stop, because its owner asked for that or it has lost too many attempts."""
    has_checkpoint: bool = False
    fallback_result: Result | None = None
    """The result that the job gets if it fails, or is cancelled while it has no worker."""

    @classmethod
    def new(
        cls,
        options: Options,
        retention_seconds: float,
        idempotency: Idempotency | None,
        owner: str | None = None,
    ) -> Self:
        """Return the record of a queued job with a new id."""
        # The time comes first, so that ids sort by age and can serve as cursors.
        job_id = f"{time.time_ns() // 1000:014x}{secrets.token_hex(13)}"
        job = Job(id=job_id, status="queued", created_at=datetime.now(UTC))
        return cls(
            job=job,
            options=options,
            retention_seconds=retention_seconds,
            idempotency=idempotency,
            owner=owner,
        )

    def has_attempt(self, fencing_token: str) -> bool:
        """Return whether this attempt is current, which means that it holds a piece and may write."""
        return fencing_token in self.attempts

    @property
    def followers(self) -> list[str]:
        """The fencing tokens of the attempts that hold shards for a leader."""
        has_leader = WHOLE in self.attempts.values()
        return [token for token, piece in self.attempts.items() if has_leader and piece != WHOLE]

    def start(self, fencing_token: str) -> Self:
        """Give the first waiting piece, if there is one, to a new attempt."""
        if not self.waiting_pieces or self.has_attempt(fencing_token):
            return self
        running = self._with_job(status="running", started_at=self.job.started_at or datetime.now(UTC))
        return running._with(
            waiting_pieces=self.waiting_pieces[1:],
            attempts=self.attempts | {fencing_token: self.waiting_pieces[0]},
        )

    def count_time(self, since: float, now: float) -> Self:
        """Add an interval in which an attempt was working, apart from what has been counted already."""
        seconds = now - max(since, self.counted_until)
        if seconds > 0:
            return self._with(worked_seconds=self.worked_seconds + seconds, counted_until=now)
        return self

    def hand_over(self, pieces: tuple[int, ...]) -> Self:
        """End every attempt, and queue these pieces behind the other jobs, unless a cancel was requested."""
        return self if self.cancel_requested else self.next_round()._with(waiting_pieces=pieces, attempts={})

    def next_round(self) -> Self:
        """Record that the job's state is stored, so that the attempts which it has lost no longer count."""
        return self if self.cancel_requested else self._with(round=self.round + 1, lost_pieces=())

    def lead(self, fencing_token: str) -> Self:
        """Make this attempt the leader, and the only one. Format 1 gave a piece to each shard."""
        return self._with(round=max(self.round, 1), waiting_pieces=(), attempts={fencing_token: WHOLE})

    def ask_for_followers(self, count: int) -> Self:
        """Have just this many pieces wait for workers, unless a cancel was requested."""
        return self._with(waiting_pieces=tuple(range(0 if self.cancel_requested else count)))

    def finish_piece(self, fencing_token: str) -> Self:
        """End an attempt whose piece is done. If that was the round's last piece, give it `WHOLE` instead."""
        rest = self._without(fencing_token)
        return rest if rest.attempts or rest.waiting_pieces else self._with(attempts={fencing_token: WHOLE})

    def set_progress(self, progress: Progress | None) -> Self:
        return self if progress == self.job.progress else self._with_job(progress=progress)

    def mark_checkpoint(self) -> Self:
        return self._with(has_checkpoint=True)

    def set_fallback_result(self, result: Result) -> Self:
        return self._with(fallback_result=result.model_copy(update={"placement": None}))

    def requeue(self, fencing_token: str) -> Self:
        """End an attempt and let its piece wait again, or go on with the cancel if one was requested.

        A follower's piece does not wait, since the leader takes its shards. A leader's followers end with it.
        """
        piece = self.attempts[fencing_token]
        rest = self._without(fencing_token)
        if fencing_token in self.followers:
            return rest
        if self.cancel_requested:
            return self.cancel_without_worker() if piece == WHOLE else rest.request_cancel()
        rest = rest._with(waiting_pieces=(piece, *rest.waiting_pieces))
        return rest if self.round else rest._with_job(status="queued", started_at=None, progress=None)

    def lose_attempt(self, fencing_token: str) -> Self:
        """Requeue the piece of an attempt whose process died or froze.

        A job that has lost one piece too often stops as at a cancel, so that it keeps its best result. It
        then ends as `worker_lost`.
        """
        piece = self.attempts[fencing_token]
        lost = self._with(lost_attempts=self.lost_attempts + 1)
        if fencing_token in self.followers:
            return lost.requeue(fencing_token)
        if self.cancel_requested and not self._is_lost:
            if piece == WHOLE and self.round and WHOLE not in self.lost_pieces:
                # One more attempt may still put the stored placement together.
                return (
                    lost._with(lost_pieces=(*self.lost_pieces, WHOLE))
                    ._without(fencing_token)
                    .request_cancel()
                )
            return lost.requeue(fencing_token)
        lost = lost._with(lost_pieces=(*self.lost_pieces, piece))
        if piece == WHOLE and lost._should_merge:
            return lost._without(fencing_token).request_cancel()
        return lost._with(cancel_requested=lost._is_lost).requeue(fencing_token)

    def restart(self) -> Self:
        """Queue a distributed job to be split again, because some of its blobs are gone."""
        if self.cancel_requested:
            return self.cancel_without_worker()
        if self.worked_seconds >= self.options.time_limit:
            return self.fail(JobError(code="internal", detail="Redis lost a part of the job's state"))
        return self._with(round=0, waiting_pieces=(WHOLE,), attempts={}, lost_pieces=())

    def request_cancel(self) -> Self:
        """End a queued job, or ask the attempts of a running job to stop.

        A distributed job drops the pieces that wait, but needs one worker to merge its result.
        """
        if self.job.status != "running":
            return self if self.job.ended else self.cancel_without_worker()
        return self._with(cancel_requested=True, waiting_pieces=() if self.attempts else (WHOLE,))

    def cancel_without_worker(self) -> Self:
        """End the job as cancelled, with its fallback result if it has one."""
        return self.finish(self.fallback_result) if self.fallback_result else self.end("cancelled")

    def finish(self, result: Result) -> Self:
        """End the job with this result, whose placement is stored as a part."""
        return self._with_result(result).end("cancelled" if result.stopped_by == "cancelled" else "succeeded")

    def fail(self, error: JobError) -> Self:
        """End the job with this error, and with its fallback result if it has one.

        A job that a cancel stopped before it had a placement is cancelled instead.
        """
        if self.cancel_requested and error.code == "no_placement_found":
            return self.cancel_without_worker()
        kept = self._with_result(self.fallback_result) if self.fallback_result else self
        return kept._with_job(error=error).end("failed")

    def end(self, status: JobStatus) -> Self:
        """Give the job its last status, and drop all that only an unfinished job needs."""
        if status == "cancelled" and self._is_lost:
            return self._with_job(error=_WORKER_LOST).end("failed")
        ended = self._with_job(status=status, finished_at=datetime.now(UTC))
        return ended._with(waiting_pieces=(), attempts={}, has_checkpoint=False, fallback_result=None)

    @property
    def _is_lost(self) -> bool:
        """Whether some piece has used up its attempts."""
        return any(self.lost_pieces.count(piece) >= MAX_LOST_ATTEMPTS for piece in self.lost_pieces)

    @property
    def _should_merge(self) -> bool:
        """Whether a distributed job that is lost has an attempt left to merge its result.

        The merge has attempts of its own, even if the piece that used up its attempts was `WHOLE` too.
        """
        is_shard_lost = any(
            n >= MAX_LOST_ATTEMPTS for piece, n in Counter(self.lost_pieces).items() if piece != WHOLE
        )
        lost_merges = self.lost_pieces.count(WHOLE) - (0 if is_shard_lost else MAX_LOST_ATTEMPTS)
        return self.round > 0 and 0 <= lost_merges < MAX_LOST_ATTEMPTS

    def _with_result(self, result: Result) -> Self:
        return self._with_job(
            result=result.model_copy(update={"placement": None}),
            progress=Progress.model_validate(result, from_attributes=True),
        )

    def _without(self, fencing_token: str) -> Self:
        if self.attempts[fencing_token] == WHOLE:
            return self._with(attempts={}, waiting_pieces=())
        others = {token: piece for token, piece in self.attempts.items() if token != fencing_token}
        return self._with(attempts=others)

    def _with(self, **changes: Any) -> Self:
        return self.model_copy(update=changes)

    def _with_job(self, **changes: Any) -> Self:
        return self._with(job=self.job.model_copy(update=changes))
