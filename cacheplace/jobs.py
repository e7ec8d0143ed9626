"""The documents in which the service reports a job, and from which the client reads it."""

from datetime import datetime
from typing import Literal

from cacheplace.errors import SolveErrorCode
from cacheplace.schema import OutputModel, Progress, Result

JobStatus = Literal["queued", "running", "succeeded", "failed", "cancelled"]


class JobError(OutputModel):
    """Why a job failed."""

    code: Literal[SolveErrorCode, "worker_lost", "internal"]
    detail: str


class Job(OutputModel):
    """One request to solve. Each field is null until it applies."""

    id: str
    status: JobStatus
    created_at: datetime
    started_at: datetime | None = None
    finished_at: datetime | None = None
    progress: Progress | None = None
    error: JobError | None = None
    result: Result | None = None
    """A job that is cancelled or fails keeps its best result, if it had stored one."""

    @property
    def ended(self) -> bool:
        """Whether the job has reached a final status."""
        return self.status not in ("queued", "running")


class JobPage(OutputModel):
    """Jobs, newest first. Their results come without placements."""

    jobs: list[Job]
    next_cursor: str | None = None
    """The `cursor` that asks for the next page; null on the last one."""
