"""One attempt at a piece of a job. The worker creates it, and its work horse inherits a copy."""

import logging
import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from cacheplace.model.archive import unpack
from cacheplace.model.duals import DualValues
from cacheplace.model.problem import Problem
from cacheplace.schema import Result
from cacheplace_worker.store.connection import retry_on_redis_error
from cacheplace_worker.store.job_store import JobStore, Transition
from cacheplace_worker.store.records import Record
from cacheplace_worker.store.serialization import dump_result_parts
from cacheplace_worker.store.stored_names import Part

logger = logging.getLogger(__name__)


@dataclass
class Attempt:
    """An attempt's identity, and its access to its job in the store."""

    job_id: str
    fencing_token: str
    """Unique to this attempt. The store accepts its writes only while the job's record lists the token."""
    store: JobStore
    threads: int | None
    shutdown_hooks: list[Callable[[], None]] = field(default_factory=list)
    """What the work horse runs, as far as time allows, if it has to stop before the job has ended."""
    upload_lock: threading.Lock = field(default_factory=threading.Lock)
    """Held by the thread that is storing parts, because there is only one key to stage each part under."""

    def update(self, transition: Transition, parts: Mapping[Part, bytes] | None = None) -> Record:
        """Apply a transition and store its parts, if this attempt is still current. Return the record."""
        if not parts:
            return self.store.update(self.job_id, self.fencing_token, transition)
        with self.upload_lock:
            return self.store.update(self.job_id, self.fencing_token, transition, parts)

    def update_with_retry(self, transition: Transition, parts: Mapping[Part, bytes] | None = None) -> Record:
        """Call `update` until Redis accepts it. Parts are held even through a permanent failure."""
        return retry_on_redis_error(
            lambda: self.update(transition, parts), self.job_id, holds_result=bool(parts)
        )

    def finish(self, result: Result, duals: DualValues) -> Record:
        """End the job with this result, if this attempt is still current. Return the record."""
        return self.update_with_retry(lambda record: record.finish(result), dump_result_parts(result, duals))

    def read_part(self, part: Part) -> bytes:
        """Return a part of the job, retrying until Redis answers."""
        return retry_on_redis_error(lambda: self.store.read_part(self.job_id, part), self.job_id)

    def read_problem(self) -> Problem:
        return unpack(Problem, self.read_part(Part.PROBLEM))

    def log(self, level: int, event: str, error: Exception | None = None) -> None:
        """Log a sentence about the job, of which `event` is all that follows the id."""
        logger.log(level, "job %s %s", self.job_id, event, exc_info=error, extra={"job_id": self.job_id})
