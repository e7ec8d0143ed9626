"""The errors of the service, apart from those for bad input."""

from cacheplace.errors import CacheplaceError
from cacheplace.wording import quoted


class CannotRunError(CacheplaceError):
    """The service or a worker cannot start, or cannot go on."""


class UnknownJobError(CacheplaceError):
    """No job has this id."""

    def __init__(self, job_id: str) -> None:
        super().__init__(f"there is no job {quoted(job_id)}; it may have been deleted, or have expired")


class KeyReusedError(CacheplaceError):
    """An Idempotency-Key came again with a different body."""

    def __init__(self, job_id: str) -> None:
        super().__init__(f"this Idempotency-Key was used for job {job_id}, which had another body")


class QueueFullError(CacheplaceError):
    """As many jobs are waiting as the service allows."""

    def __init__(self, limit: int) -> None:
        super().__init__(f"the queue is full: it holds at most {limit:,} waiting jobs")
        self.limit = limit


class StoreFullError(CacheplaceError):
    """Redis has too little free memory for a new job and its result."""

    def __init__(self) -> None:
        super().__init__(
            "Redis is full: there is no room for this job and its result; delete jobs, or give it more memory"
        )


class DiskFullError(CacheplaceError):
    """The embedded server's disk has too little free space for a new job and its result."""

    def __init__(self, free_bytes: int, needed_bytes: int) -> None:
        super().__init__(
            f"the disk of the data folder is nearly full: it has {free_bytes:,} bytes free, but needs "
            f"{needed_bytes:,} to take this job; delete jobs, or free some space"
        )


class SupersededError(CacheplaceError):
    """An attempt finds that its job has ended, or has gone on without it."""
