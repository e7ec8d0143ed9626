"""Fetches planned copies on several threads, in their order, each from a sibling or else from the origin."""

# ruff: noqa: PTH108, PTH123 (pathlib takes longer than the system calls, which counts with 100,000 small files)

import math
import os
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import suppress
from dataclasses import dataclass
from email.utils import formatdate
from http import HTTPStatus
from http.client import HTTPResponse

from cacheplace.edge import cacheability
from cacheplace.edge.nginx import Nginx
from cacheplace.edge.room import Room, has_size
from cacheplace.edge.root import Copy, tag_of
from cacheplace.edge.sources import NETWORK_ERRORS, Sources
from cacheplace.reports import PlannedCopy
from cacheplace.wording import figure

CHUNK_BYTES = 2**16
# nginx looks for a file of each content type in turn, so their number is limited.
MAX_TYPES = 64
PROGRESS_SECONDS = 0.1
# After this many failures in a row, the origin is taken to be down, and the run ends.
MAX_FAILURES_IN_A_ROW = 32
_TRY_AGAIN = {HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.TOO_MANY_REQUESTS}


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
        self._lock, self._stop = threading.Lock(), threading.Event()
        self._waiting: deque[PlannedCopy] = deque()
        self._siblings = nginx.edges.caches.keys() - {nginx.cache}
        self._next_byte_at, self._failures_in_a_row = 0.0, 0
        self.types = nginx.root.types()
        self.passed_over: dict[str, str] = {}
        self.failed: dict[str, str] = {}
        self.done = self.from_siblings = self.from_origin = self.bytes = 0

    def run(self, copies: Iterable[PlannedCopy], on_progress: Callable[[], bool]) -> None:
        """Fetch these copies, until the deadline or until `on_progress` returns false."""
        self._waiting.extend(copies)
        sources = [Sources(self._nginx.edges) for _ in range(self._options.connections)]
        with ThreadPoolExecutor(len(sources)) as pool:
            threads = [pool.submit(self._work, each) for each in sources]
            try:
                while wait(threads, PROGRESS_SECONDS, FIRST_EXCEPTION).not_done and not self._stop.is_set():
                    if not on_progress() or time.monotonic() >= self._options.deadline:
                        break
            finally:
                self._stop.set()
                while wait(threads, PROGRESS_SECONDS / 10).not_done:
                    for each in sources:
                        each.interrupt()
        for thread in threads:
            thread.result()

    def _work(self, sources: Sources) -> None:
        try:
            with suppress(IndexError):  # No copy is waiting.
                while not self._stop.is_set() and time.monotonic() < self._options.deadline:
                    self._settle(sources, self._waiting.popleft())
        except BaseException:
            self._stop.set()
            raise
        finally:
            sources.close_all()

    def _settle(self, sources: Sources, copy: PlannedCopy) -> None:
        """Fetch a copy, or record why not."""
        # A sibling's copy may be as old as our own.
        for sibling in () if self._options.revalidate else copy.siblings:
            if sibling in self._siblings and not self._stop.is_set():
                try:
                    return self._fetch(sources, sibling, copy)
                except FetchError:
                    self._siblings = self._siblings - {sibling}
                except PassedOverError:
                    continue
        if self._stop.is_set():
            return None
        try:
            self._fetch(sources, None, copy)
            self._failures_in_a_row = 0
        except PassedOverError as error:
            self._room.evict(copy.object)
            self._record(self.passed_over, copy, error)
        except FetchError as error:
            if not self._stop.is_set():
                self._record(self.failed, copy, error)
                self._failures_in_a_row += 1
            if self._failures_in_a_row >= MAX_FAILURES_IN_A_ROW:
                self._stop.set()
        return None

    def _record(self, causes: dict[str, str], copy: PlannedCopy, error: Exception) -> None:
        with self._lock:
            causes[copy.object] = str(error)
            self.done += 1

    def _fetch(self, sources: Sources, source: str | None, copy: PlannedCopy) -> None:
        old = self._room.copies.get(copy.object)
        headers = {"If-Modified-Since": formatdate(old.modified, usegmt=True)} if old else {}
        try:
            response = sources.get(source, copy.object, headers)
        except NETWORK_ERRORS as error:
            raise FetchError(f"the origin did not answer: {error}") from None
        is_unchanged = old is not None and response.status == HTTPStatus.NOT_MODIFIED
        try:
            _check(response, copy, is_unchanged)
            size = 0 if is_unchanged else self._store(response, copy)
        finally:
            # A short body is read so that the connection can be used again.
            with suppress(*NETWORK_ERRORS):
                if response.length is not None and response.length < CHUNK_BYTES:
                    response.read()
            if response.length or not response.isclosed():
                response.close()
                sources.close(source)
        with self._lock:
            self.done, self.bytes = self.done + 1, self.bytes + size
            self.from_origin += source is None and not is_unchanged
            self.from_siblings += source is not None

    def _store(self, response: HTTPResponse, copy: PlannedCopy) -> int:
        """Write the body aside, and make it the copy once it is whole. Return its size."""
        tag, reserved = self._tag(cacheability.content_type(response.headers)), int(copy.size)
        self._room.evict(copy.object)
        if not self._room.reserve(reserved):
            raise PassedOverError("the plan holds more than the cache's capacity")
        path, kept = f"{self._nginx.root.incoming}/{threading.get_ident()}", 0
        try:
            with open(path, "wb") as file:
                size = sum(map(file.write, self._chunks(response, copy)))
            modified = cacheability.seconds_of(response.getheader("Last-Modified"))
            if modified is not None:
                os.utime(path, (modified, modified))
            self._room.add(path, copy.object, Copy(tag, size, modified or time.time()))
            kept = size
        except BaseException:
            with suppress(FileNotFoundError):
                os.unlink(path)
            raise
        finally:
            self._room.release(reserved - kept)
        return size

    def _chunks(self, response: HTTPResponse, copy: PlannedCopy) -> Iterator[bytes]:
        """Yield the body within the rate limit, and raise unless it has just the planned size."""
        size, rate = 0, self._options.bytes_per_second
        chunk_bytes = int(min(CHUNK_BYTES, rate * PROGRESS_SECONDS + 1))
        try:
            while chunk := response.read(chunk_bytes):
                if (size := size + len(chunk)) > copy.size:
                    raise PassedOverError(f"it has more than the plan's {figure(copy.size)} bytes")
                if self._stop.is_set() or (rate < math.inf and self._stop.wait(self._delay(len(chunk)))):
                    raise FetchError("the run was stopped")
                yield chunk
        except NETWORK_ERRORS as error:
            raise FetchError(f"the transfer broke off: {error}") from None
        if response.length:
            raise FetchError(f"the transfer broke off after {size:,} bytes")
        _check_size(size, copy)

    def _delay(self, size: int) -> float:
        """Return how long to wait, so that all threads together keep to the rate."""
        with self._lock:
            now = time.monotonic()
            self._next_byte_at = max(self._next_byte_at, now) + size / self._options.bytes_per_second
            return self._next_byte_at - now

    def _tag(self, content_type: str) -> str:
        """Return the tag of a content type, which nginx is told of if it is new."""
        tag = tag_of(content_type)
        with self._lock:
            if tag not in self.types:
                if len(self.types) >= MAX_TYPES:
                    raise PassedOverError(f"the cache has {MAX_TYPES} other content types")
                self.types[tag] = content_type
                self._nginx.serve_types(self.types)
        return tag


def _check(response: HTTPResponse, copy: PlannedCopy, is_unchanged: bool) -> None:
    """Raise unless the headers are those of a copy that may be stored."""
    if response.status != HTTPStatus.OK and not is_unchanged:
        may_pass = response.status >= HTTPStatus.INTERNAL_SERVER_ERROR or response.status in _TRY_AGAIN
        raise (FetchError if may_pass else PassedOverError)(f"the origin answered {response.status}")
    if cause := cacheability.refusal(response.headers):
        raise PassedOverError(cause)
    if response.length is not None and not is_unchanged:
        _check_size(response.length, copy)


def _check_size(size: int, copy: PlannedCopy) -> None:
    if not has_size(size, copy.size):
        raise PassedOverError(f"it has {size:,} bytes, but the plan has {figure(copy.size)}")
