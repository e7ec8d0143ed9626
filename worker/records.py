"""What is stored about a job, and every step by which it changes.

    queued ⇄ running → succeeded | failed | cancelled

A step returns a new record, or the same one if it does not apply; the store makes it atomic.
"""

import json
import secrets
import time
from datetime import UTC, datetime
from typing import Any, Self

from pydantic import BaseModel

from cacheplace.errors import CacheplaceError
from cacheplace.jobs import Job, JobError, JobStatus
from cacheplace.schema import Options, Progress, Result

FORMAT = 1
# A job that takes its worker down, as for memory, must not go round for ever.
MAX_LOST_ATTEMPTS = 3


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
    attempt: str | None = None
    """The one run that may write to this job."""
    lost_attempts: int = 0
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
        if self.job.status != "queued":
            return self
        running = self._with_job(status="running", started_at=datetime.now(UTC))
        return running.model_copy(update={"attempt": attempt})

    def progressed(self, progress: Progress | None) -> Self:
        return self if progress == self.job.progress else self._with_job(progress=progress)

    def checkpointed(self) -> Self:
        return self.model_copy(update={"has_checkpoint": True})

    def drafted(self, result: Result) -> Self:
        return self.model_copy(update={"draft": result.model_copy(update={"placement": None})})

    def handed_back(self) -> Self:
        if self.cancel_requested:
            return self._cancelled()
        queued = self._with_job(status="queued", started_at=None, progress=None)
        return queued.model_copy(update={"attempt": None})

    def lost(self) -> Self:
        """The attempt's horse or worker has died."""
        lost = self.model_copy(update={"lost_attempts": self.lost_attempts + 1})
        if lost.lost_attempts < MAX_LOST_ATTEMPTS or self.cancel_requested:
            return lost.handed_back()
        detail = (
            f"the job lost its worker {lost.lost_attempts} times; it may need more memory than workers have"
        )
        return lost.failed(JobError(code="worker_lost", detail=detail))

    def asked_to_cancel(self) -> Self:
        if self.job.status == "queued":
            return self._cancelled()
        return self if self.job.ended else self.model_copy(update={"cancel_requested": True})

    def solved(self, result: Result) -> Self:
        solved = self._with_job(
            result=result.model_copy(update={"placement": None}),
            progress=Progress.model_validate(result, from_attributes=True),
        )
        return solved.ended("cancelled" if result.stopped_by == "cancelled" else "succeeded")

    def failed(self, error: JobError) -> Self:
        if self.cancel_requested and error.code == "no_placement_found":
            return self._cancelled()
        return self._with_job(error=error).ended("failed")

    def ended(self, status: JobStatus) -> Self:
        ended = self._with_job(status=status, finished_at=datetime.now(UTC))
        return ended.model_copy(update={"attempt": None, "has_checkpoint": False, "draft": None})

    def _cancelled(self) -> Self:
        return self.solved(self.draft) if self.draft else self.ended("cancelled")

    def _with_job(self, **changes: Any) -> Self:
        return self.model_copy(update={"job": self.job.model_copy(update=changes)})
