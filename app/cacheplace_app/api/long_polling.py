"""`?wait=`: requests that are held until their job ends, at no cost in threads or connections."""

import asyncio
import random
import time
from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager, suppress

from cacheplace.jobs import Job
from cacheplace_worker.store.job_store import JobStore

# An ending is announced at once. This is for announcements that are lost with a connection.
RECHECK_SECONDS = 2


class WaitingRoom:
    def __init__(self, store: JobStore) -> None:
        self._store = store
        self._bells: defaultdict[str, set[asyncio.Event]] = defaultdict(set)
        self._closed = False

    @contextmanager
    def open(self) -> Iterator[None]:
        loop = asyncio.get_running_loop()
        with self._store.listening(lambda job_id: loop.call_soon_threadsafe(self._ring, job_id)):
            yield

    def close(self) -> None:
        """Answer every waiting request now, with its job as it stands."""
        self._closed = True
        for job_id in self._bells:
            self._ring(job_id)

    def __len__(self) -> int:
        return sum(map(len, self._bells.values()))

    async def wait_for(
        self,
        job_id: str,
        seconds: float,
        read: Callable[[], Awaitable[Job]],
        caller_left: Callable[[], Awaitable[bool]],
    ) -> Job:
        """The job once it has ended, or as it stands after this long."""
        deadline = time.monotonic() + seconds
        with self._bell(job_id) as bell:
            while True:
                bell.clear()
                job = await read()
                left = deadline - time.monotonic()
                if job.ended or left <= 0 or self._closed or await caller_left():
                    return job
                # Uneven, so that requests that came together do not all ask again together.
                pause = RECHECK_SECONDS * random.uniform(0.5, 1.5)
                with suppress(TimeoutError):
                    await asyncio.wait_for(bell.wait(), min(left, pause))

    @contextmanager
    def _bell(self, job_id: str) -> Iterator[asyncio.Event]:
        bell = asyncio.Event()
        self._bells[job_id].add(bell)
        try:
            yield bell
        finally:
            self._bells[job_id].remove(bell)
            if not self._bells[job_id]:
                del self._bells[job_id]

    def _ring(self, job_id: str) -> None:
        for bell in self._bells.get(job_id, ()):
            bell.set()
