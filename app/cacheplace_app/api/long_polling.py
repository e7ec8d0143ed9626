"""Long polling: `?wait=` holds a request until its job ends, without a thread or a Redis connection."""

import asyncio
import random
import time
from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager, suppress

from cacheplace.jobs import Job
from cacheplace_worker.store.job_store import JobStore

# An ending is announced at once. A job is also read this often, since an announcement can be lost.
RECHECK_SECONDS = 2
# Each pause varies by up to this share, so that requests which came together do not all read together.
RECHECK_JITTER = 0.5


class LongPoller:
    """The requests that are waiting, each with an event that is set when its job ends."""

    def __init__(self, store: JobStore) -> None:
        self._store = store
        self._events: defaultdict[str, set[asyncio.Event]] = defaultdict(set)
        self._closed = False

    @contextmanager
    def open(self) -> Iterator[None]:
        """Listen for jobs that end, within the block."""
        loop = asyncio.get_running_loop()
        with self._store.listening(lambda job_id: loop.call_soon_threadsafe(self._notify, job_id)):
            yield

    def close(self) -> None:
        """Answer every waiting request now, with its job as it stands."""
        self._closed = True
        for job_id in self._events:
            self._notify(job_id)

    def __len__(self) -> int:
        return sum(map(len, self._events.values()))

    async def wait_for(
        self,
        job_id: str,
        seconds: float,
        read: Callable[[], Awaitable[Job]],
        is_disconnected: Callable[[], Awaitable[bool]],
    ) -> Job:
        """Return the job once it has ended, or as it stands after this long."""
        deadline = time.monotonic() + seconds
        with self._event_for(job_id) as event:
            while True:
                event.clear()
                job = await read()
                seconds_left = deadline - time.monotonic()
                if job.ended or seconds_left <= 0 or self._closed or await is_disconnected():
                    return job
                pause = RECHECK_SECONDS * random.uniform(1 - RECHECK_JITTER, 1 + RECHECK_JITTER)
                with suppress(TimeoutError):
                    await asyncio.wait_for(event.wait(), min(seconds_left, pause))

    @contextmanager
    def _event_for(self, job_id: str) -> Iterator[asyncio.Event]:
        event = asyncio.Event()
        self._events[job_id].add(event)
        try:
            yield event
        finally:
            self._events[job_id].remove(event)
            if not self._events[job_id]:
                del self._events[job_id]

    def _notify(self, job_id: str) -> None:
        for event in self._events.get(job_id, ()):
            event.set()
