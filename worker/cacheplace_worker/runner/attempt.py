"""One attempt at a piece of a job. The worker creates it, and its work horse inherits a copy."""

import logging
import tempfile
import threading
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TypeVar

from pydantic_core import to_json
from redis import RedisError

from cacheplace.model.archive import unpack
from cacheplace.model.outcome import Outcome
from cacheplace.model.problem import Problem
from cacheplace.schema import Result
from cacheplace_worker.errors import CannotRunError
from cacheplace_worker.runner.watchdog import WorkHorseStatus
from cacheplace_worker.settings import WorkerSettings
from cacheplace_worker.store import maintenance
from cacheplace_worker.store.blob_store import RedisBlobStore
from cacheplace_worker.store.connection import RETRY_SECONDS, retry_on_redis_error
from cacheplace_worker.store.job_store import JobStore, Transition
from cacheplace_worker.store.records import Record
from cacheplace_worker.store.serialization import dump_result_parts
from cacheplace_worker.store.stored_names import Part

logger = logging.getLogger(__name__)

T = TypeVar("T")

# At a shutdown, Redis gets this long to take a finished result. The rest of the hooks' time is for the file.
SHUTDOWN_UPLOAD_SECONDS = 0.75


@dataclass
class Attempt:
    """An attempt's identity, and its access to its job in the store."""

    job_id: str
    fencing_token: str
    """Unique to this attempt. The store accepts its writes only while the job's record lists the token."""
    store: JobStore
    settings: WorkerSettings
    status: WorkHorseStatus = field(default_factory=WorkHorseStatus)
    shutdown_hooks: list[Callable[[], None]] = field(default_factory=list)
    """What the work horse runs, as far as time allows, if it has to stop before the job has ended."""
    upload_lock: threading.Lock = field(default_factory=threading.Lock)
    """Held by the thread that is storing parts, because there is only one key to stage each part under."""

    @property
    def threads(self) -> int | None:
        return self.settings.threads

    def retry(self, action: Callable[[], T], /) -> T:
        """Repeat an action until Redis carries it out, however long Redis is unavailable or full.

        A permanent error is waited out too while Redis rejects every write, since the worker could then
        neither fail this job nor run another. If Redis accepts other writes, the `RedisError` is raised.
        """
        with self.status.waiting_for_redis():
            while True:
                with suppress(CannotRunError):
                    return retry_on_redis_error(action, self.job_id)
                if self._redis_accepts_writes():
                    return action()
                self.log(logging.ERROR, "keeps its work until Redis accepts writes again")
                time.sleep(RETRY_SECONDS)

    def update(self, transition: Transition, parts: Mapping[Part, bytes] | None = None) -> Record:
        """Apply a transition and store its parts, if this attempt is still current. Return the record."""
        if not parts:
            return self.store.update(self.job_id, self.fencing_token, transition)
        with self.upload_lock:
            return self.store.update(self.job_id, self.fencing_token, transition, parts)

    def update_with_retry(self, transition: Transition, parts: Mapping[Part, bytes] | None = None) -> Record:
        """Call `update` until Redis accepts it."""
        return self.retry(lambda: self.update(transition, parts))

    def finish(self, outcome: Outcome) -> Record:
        """End the job with this result, if this attempt is still current. Return the record.

        If Redis rejects the result, or the worker stops before Redis has taken it, it goes to a file.
        """
        result, answered = outcome.result, threading.Event()

        def write_file_unless_stored() -> None:
            if not answered.wait(SHUTDOWN_UPLOAD_SECONDS):
                self._write_file(result)

        self.shutdown_hooks.insert(0, write_file_unless_stored)
        try:
            parts = dump_result_parts(outcome)
            return self.update_with_retry(lambda record: record.finish(result), parts)
        except RedisError:
            self._write_file(result)
            raise
        finally:
            answered.set()

    def read_record(self) -> Record:
        return self.retry(lambda: self.store.read(self.job_id))

    def is_current(self) -> bool:
        return self.read_record().has_attempt(self.fencing_token)

    def read_part(self, part: Part) -> bytes:
        """Return a part of the job, retrying until Redis answers."""
        return self.retry(lambda: self.store.read_part(self.job_id, part))

    def blobs(self) -> RedisBlobStore:
        return self.store.blobs(self.job_id, self.fencing_token, self.retry)

    def read_problem(self) -> Problem:
        return unpack(Problem, self.read_part(Part.PROBLEM))

    def log(self, level: int, event: str, error: Exception | None = None) -> None:
        """Log a sentence about the job, of which `event` is all that follows the id."""
        logger.log(level, "job %s %s", self.job_id, event, exc_info=error, extra={"job_id": self.job_id})

    def _redis_accepts_writes(self) -> bool:
        try:
            maintenance.check_accepts_heartbeats(self.store)
        except RedisError:
            return False
        return True

    def _write_file(self, result: Result) -> None:
        """Write the result to a temporary file that only this user can read, and log its path."""
        try:
            with tempfile.NamedTemporaryFile(
                prefix=f"cacheplace-{self.job_id}-", suffix=".json", delete=False
            ) as file:
                file.write(to_json(result))
        except OSError as error:
            self.log(logging.ERROR, f"could store its result neither in Redis nor in a file: {error}")
        else:
            self.log(logging.ERROR, f"could not store its result in Redis, and wrote it to {file.name}")
