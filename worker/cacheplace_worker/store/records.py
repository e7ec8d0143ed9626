"""What is stored about a job, and every step by which it changes.

    queued ⇄ running → succeeded | failed | cancelled

A job's work comes in pieces, each of which waits for a worker and is then held by one attempt. Most jobs are
one piece, `WHOLE`. A job that is spread out has a piece for each shard in each round, and between rounds
the attempt that delivers last goes on with `WHOLE`.

A step returns a new record, or the same one if it does not apply; the store makes it atomic.
"""

import json
import secrets
import time
from datetime import UTC, datetime
from typing import Any, Self

from pydantic import BaseModel, Field

from cacheplace.errors import CacheplaceError
from cacheplace.jobs import Job, JobError, JobStatus
from cacheplace.schema import Options, Progress, Result

FORMAT = 1
# A job that takes its worker down, as for memory, must not go round for ever.
MAX_LOST_ATTEMPTS = 3
WHOLE = -1


class Idempotency(BaseModel):
    """Digests of a request's Idempotency-Key and of its body."""

    key: str
    body: str


class Record(BaseModel, frozen=True):
    """A job without its large parts."""

    format: int = FORMAT
    job: Job
    options: Options
    retention_seconds: float
    idempotency: Idempotency | None = None
    owner: str | None = None
    """A digest of the API key that made the job."""
    reserved_bytes: int = 0
    """The room in the store that is kept for the result."""
    waiting: tuple[int, ...] = (WHOLE,)
    attempts: dict[str, int] = Field(default_factory=dict)
    """The runs that may write to this job, and the piece that each holds."""
    lost_attempts: int = 0
    lost_pieces: tuple[int, ...] = ()
    """The piece of each attempt that was lost in this round."""
    round: int = 0
    """0 unless the job is spread out."""
    seconds: float = 0
    """For how long at least one worker had worked on a spread job, by the Redis clock's `ticked_at`."""
    ticked_at: float = 0
    cancel_requested: bool = False
    has_checkpoint: bool = False
    draft: Result | None = None
    """The result that stands if the job is cancelled while it has no worker."""

    @classmethod
    def new(
        cls,
        options: Options,
        retention_seconds: float,
        idempotency: Idempotency | None,
        owner: str | None = None,
    ) -> Self:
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

    @classmethod
    def load(cls, text: bytes) -> Self:
        fields = json.loads(text)
        if fields["format"] != FORMAT:
            raise CacheplaceError(
                f"the stored job has format {fields['format']}, and this release reads {FORMAT}"
            )
        return cls.model_validate(fields)

    def started(self, attempt: str) -> Self:
        if not self.waiting or attempt in self.attempts:
            return self
        running = self._with_job(status="running", started_at=self.job.started_at or datetime.now(UTC))
        return running._with(waiting=self.waiting[1:], attempts=self.attempts | {attempt: self.waiting[0]})

    def ticked(self, since: float, now: float) -> Self:
        """An attempt has been at work all this while."""
        seconds = now - max(since, self.ticked_at)
        return self._with(seconds=self.seconds + seconds, ticked_at=now) if seconds > 0 else self

    def dealt(self, round: int, pieces: int) -> Self:
        if self.cancel_requested:
            return self
        return self._with(round=round, waiting=tuple(range(pieces)), attempts={}, lost_pieces=())

    def delivered(self, attempt: str) -> Self:
        rest = self._without(attempt)
        return rest if rest.attempts or rest.waiting else self._with(attempts={attempt: WHOLE})

    def progressed(self, progress: Progress | None) -> Self:
        return self if progress == self.job.progress else self._with_job(progress=progress)

    def checkpointed(self) -> Self:
        return self._with(has_checkpoint=True)

    def drafted(self, result: Result) -> Self:
        return self._with(draft=result.model_copy(update={"placement": None}))

    def handed_back(self, attempt: str) -> Self:
        piece, rest = self.attempts[attempt], self._without(attempt)
        if self.cancel_requested:
            return self.abandoned() if piece == WHOLE else rest.asked_to_cancel()
        rest = rest._with(waiting=(piece, *self.waiting))
        return rest if self.round else rest._with_job(status="queued", started_at=None, progress=None)

    def lost(self, attempt: str) -> Self:
        """The attempt's horse or worker has died."""
        piece = self.attempts[attempt]
        lost = self._with(lost_attempts=self.lost_attempts + 1, lost_pieces=(*self.lost_pieces, piece))
        if lost.lost_pieces.count(piece) < MAX_LOST_ATTEMPTS or self.cancel_requested:
            return lost.handed_back(attempt)
        detail = (
            f"the job lost its worker {MAX_LOST_ATTEMPTS} times; it may need more memory than workers have"
        )
        return lost.failed(JobError(code="worker_lost", detail=detail))

    def asked_to_cancel(self) -> Self:
        """A spread job drops the pieces that wait, but needs one worker to put its result together."""
        if self.job.status != "running":
            return self if self.job.ended else self.abandoned()
        return self._with(cancel_requested=True, waiting=() if self.attempts else (WHOLE,))

    def abandoned(self) -> Self:
        """Cancelled, with no worker to end it."""
        return self.solved(self.draft) if self.draft else self.ended("cancelled")

    def solved(self, result: Result) -> Self:
        solved = self._with_job(
            result=result.model_copy(update={"placement": None}),
            progress=Progress.model_validate(result, from_attributes=True),
        )
        return solved.ended("cancelled" if result.stopped_by == "cancelled" else "succeeded")

    def failed(self, error: JobError) -> Self:
        if self.cancel_requested and error.code == "no_placement_found":
            return self.abandoned()
        return self._with_job(error=error).ended("failed")

    def ended(self, status: JobStatus) -> Self:
        ended = self._with_job(status=status, finished_at=datetime.now(UTC))
        return ended._with(waiting=(), attempts={}, has_checkpoint=False, draft=None)

    def _without(self, attempt: str) -> Self:
        return self._with(
            attempts={other: piece for other, piece in self.attempts.items() if other != attempt}
        )

    def _with(self, **changes: Any) -> Self:
        return self.model_copy(update=changes)

    def _with_job(self, **changes: Any) -> Self:
        return self._with(job=self.job.model_copy(update=changes))
