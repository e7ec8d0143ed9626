"""Fetches planned copies, several at a time and in their order, from a sibling or else the origin."""

# ruff: noqa: PTH108, PTH123 (pathlib takes longer than the system calls, for many small files)

import asyncio
import math
import os
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from email.utils import formatdate
from typing import BinaryIO

from cacheplace.edge import cacheability
from cacheplace.edge.connection import BUFFER_BYTES, Connection
from cacheplace.edge.nginx import Nginx
from cacheplace.edge.room import Room, has_size
from cacheplace.edge.root import Copy, tag_of
from cacheplace.edge.sources import Sources
from cacheplace.reports import PlannedCopy
from cacheplace.wording import figure

# nginx looks for a file of each content type in turn, so their number is limited.
MAX_TYPES = 64
PROGRESS_SECONDS = 0.05
# After this many failures in a row, the origin is taken to be down, and the run ends.
MAX_FAILURES_IN_A_ROW = 32
OK, NOT_MODIFIED = 200, 304
# After these statuses, another try may work.
_TRANSIENT = {408, 429, *range(500, 600)}


@dataclass(frozen=True)
class FillOptions:
    """How fast and for how long to fetch, and whether to ask the origin about the copies on disk."""

    connections: int = 8
    bytes_per_second: float = math.inf
    # A time of `time.monotonic`.
    deadline: float = math.inf
    revalidate: bool = False


class PassedOverError(Exception):
    """The object cannot be stored as it is."""


class FetchError(Exception):
    """The transfer failed, and may work another time."""


class Fill:
    """One run of fetches. `passed_over` and `failed` give the cause for each id."""

    def __init__(self, nginx: Nginx, room: Room, options: FillOptions) -> None:
        self._nginx, self._room, self._options = nginx, room, options
        self._siblings = nginx.edges.caches.keys() - {nginx.cache}
        self._next_byte_at, self._failures_in_a_row = 0.0, 0
        self.types = nginx.root.types()
        self.passed_over: dict[str, str] = {}
        self.failed: dict[str, str] = {}
        self.done = self.from_siblings = self.from_origin = self.bytes = 0

    def run(self, copies: Iterable[PlannedCopy], on_progress: Callable[[], bool]) -> None:
        """Fetch these copies, until the deadline or until `on_progress` returns false."""
        asyncio.run(self._supervise(iter(copies), on_progress))

    async def _supervise(self, copies: Iterator[PlannedCopy], on_progress: Callable[[], bool]) -> None:
        sources = [Sources(self._nginx.edges) for _ in range(self._options.connections)]
        running = {asyncio.create_task(self._work(each, copies)) for each in sources}
        try:
            while running and on_progress() and time.monotonic() < self._options.deadline:
                ended, running = await asyncio.wait(running, timeout=PROGRESS_SECONDS)
                for task in ended:
                    task.result()
                for each in sources:
                    for connection in each.connections.values():
                        connection.check_timeout()
        finally:
            for task in running:
                task.cancel()
            await asyncio.gather(*running, return_exceptions=True)
            for each in sources:
                each.close()

    async def _work(self, sources: Sources, copies: Iterator[PlannedCopy]) -> None:
        while self._failures_in_a_row < MAX_FAILURES_IN_A_ROW and (copy := next(copies, None)):
            try:
                if not await self._fetch_from_siblings(sources, copy):
                    await self._fetch(sources, None, copy)
                    self._failures_in_a_row = 0
            except PassedOverError as error:
                self._room.evict(copy.object)
                self.passed_over[copy.object] = str(error)
            except FetchError as error:
                self.failed[copy.object] = str(error)
                self._failures_in_a_row += 1
            self.done += 1

    async def _fetch_from_siblings(self, sources: Sources, copy: PlannedCopy) -> bool:
        # When revalidating, a sibling's copy may be as old as our own.
        for sibling in () if self._options.revalidate else copy.siblings:
            try:
                if sibling in self._siblings:
                    await self._fetch(sources, sibling, copy)
                    return True
            except FetchError:
                self._siblings.discard(sibling)
            except PassedOverError:
                continue
        return False

    async def _fetch(self, sources: Sources, source: str | None, copy: PlannedCopy) -> None:
        old = self._room.copies.get(copy.object)
        headers = {"If-Modified-Since": formatdate(old.modified, usegmt=True)} if old else {}
        try:
            response = await sources.get(source, copy.object, headers)
        except OSError as error:
            raise FetchError(f"the origin did not answer: {str(error) or 'it timed out'}") from None
        is_unchanged = old is not None and response.status == NOT_MODIFIED
        if response.status != OK and not is_unchanged:
            kind = FetchError if response.status in _TRANSIENT else PassedOverError
            raise kind(f"the origin answered {response.status}")
        if cause := cacheability.refusal(response.headers):
            raise PassedOverError(cause)
        if not is_unchanged:
            if length := response.headers.get("content-length"):
                _check_size(int(length), copy)
            await self._store(response, copy)
            self.from_origin += source is None
            self.from_siblings += source is not None

    async def _store(self, response: Connection, copy: PlannedCopy) -> None:
        """Write the body aside, and make it the copy once it is whole."""
        tag, reserved = self._tag(cacheability.content_type(response.headers)), int(copy.size)
        self._room.evict(copy.object)
        if not self._room.reserve(reserved):
            raise PassedOverError("the plan holds more than the cache's capacity")
        path = f"{self._nginx.root.incoming}/{id(response)}"
        try:
            with open(path, "wb", BUFFER_BYTES) as file:
                size = await self._receive(response, copy, file)
            if modified := cacheability.seconds_of(response.headers.get("last-modified")):
                os.utime(path, (modified, modified))
            self._room.add(path, copy.object, Copy(tag, size, modified or time.time()))
            self.bytes, reserved = self.bytes + size, reserved - size
        except BaseException:
            with suppress(FileNotFoundError):
                os.unlink(path)
            raise
        finally:
            self._room.release(reserved)

    async def _receive(self, response: Connection, copy: PlannedCopy, file: BinaryIO) -> int:
        """Write the body within the rate limit, and return its size. Raise unless that is the planned one."""
        size, rate = 0, self._options.bytes_per_second
        while True:
            try:
                chunk = await response.read()
            except OSError as error:
                raise FetchError(f"the transfer broke off after {size:,} bytes: {error}") from None
            if not chunk:
                _check_size(size, copy)
                return size
            if (size := size + len(chunk)) > copy.size:
                raise PassedOverError(f"it has more than the plan's {figure(copy.size)} bytes")
            file.write(chunk)
            if rate < math.inf:
                # Waits overshoot, so a little unused time is carried over.
                earliest = time.monotonic() - PROGRESS_SECONDS
                self._next_byte_at = max(self._next_byte_at, earliest) + len(chunk) / rate
                await asyncio.sleep(self._next_byte_at - time.monotonic())

    def _tag(self, content_type: str) -> str:
        """Return the tag of a content type, which nginx is told of if it is new."""
        if (tag := tag_of(content_type)) not in self.types:
            if len(self.types) >= MAX_TYPES:
                raise PassedOverError(f"the cache has {MAX_TYPES} other content types")
            self.types[tag] = content_type
            self._nginx.serve_types(self.types)
        return tag


def _check_size(size: int, copy: PlannedCopy) -> None:
    if not has_size(size, copy.size):
        raise PassedOverError(f"it has {size:,} bytes, but the plan has {figure(copy.size)}")
