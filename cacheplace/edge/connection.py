"""One HTTP/1.1 connection for GETs, on asyncio and llhttp. It follows no redirect and uses no proxy.

Over a small object, `http.client` takes four times as long, and httpx longer still.
"""

import asyncio
import time
from collections import deque
from typing import cast

from httptools import HttpParserError, HttpParserUpgrade, HttpResponseParser

BUFFER_BYTES = 2**16
# Reading pauses while this many pieces of a body wait, so that a rate limit reaches the sender.
MAX_WAITING_CHUNKS = 4
MAX_HEADER_BYTES = 2**18
FIRST_FINAL_STATUS = 200


class Connection(asyncio.BufferedProtocol):
    """After `get`, `status` and `headers` are the response's. A header's name is in lower case.

    Every failure is an `OSError`.
    """

    def __init__(self, timeout: float) -> None:
        self._timeout, self._buffer = timeout, memoryview(bytearray(BUFFER_BYTES))
        self._parser, self._chunks = HttpResponseParser(self), deque[bytes]()
        self._waiter: asyncio.Future[None] | None = None
        self._error: OSError | None = None
        self._has_ended = self._keeps_alive = True
        self._header_bytes, self._waiting_since = 0, 0.0
        self.status, self.headers = 0, dict[str, str]()

    @property
    def is_reusable(self) -> bool:
        return self._has_ended and self._keeps_alive and not self._error

    async def get(self, target: str, headers: dict[str, str]) -> None:
        lines = "".join(f"{name}: {value}\r\n" for name, value in headers.items())
        self.status, self._has_ended, self._header_bytes = 0, False, 0
        self._chunks.clear()
        self._transport.resume_reading()
        self._transport.write(f"GET {target} HTTP/1.1\r\n{lines}\r\n".encode("ascii"))
        while not self.status:
            await self._wait()

    async def read(self) -> bytes:
        """Return the next piece of the body, which is empty at its end."""
        while not self._chunks and not self._has_ended:
            self._transport.resume_reading()
            await self._wait()
        return self._chunks.popleft() if self._chunks else b""

    def check_timeout(self) -> None:
        """Fail if the server has been silent for too long. One timer for each wait would cost more."""
        if self._waiter and time.monotonic() - self._waiting_since > self._timeout:
            self._fail(TimeoutError(f"it was silent for {self._timeout:g} s"))

    def close(self) -> None:
        self._transport.abort()

    async def _wait(self) -> None:
        if self._error:
            raise self._error
        self._waiter, self._waiting_since = asyncio.get_running_loop().create_future(), time.monotonic()
        await self._waiter

    def _wake(self) -> None:
        if self._waiter and not self._waiter.done():
            self._waiter.set_result(None)
        self._waiter = None

    def _fail(self, error: OSError) -> None:
        self._error = self._error or error
        self._wake()
        self.close()

    # asyncio calls these.

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._buffer

    def buffer_updated(self, nbytes: int) -> None:
        self._header_bytes += 0 if self.status else nbytes
        try:
            if self._has_ended or self._header_bytes > MAX_HEADER_BYTES:
                raise HttpParserError
            self._parser.feed_data(self._buffer[:nbytes])
        except (HttpParserError, HttpParserUpgrade):
            self._fail(ConnectionError("its answer is not valid HTTP"))
        if len(self._chunks) >= MAX_WAITING_CHUNKS:
            self._transport.pause_reading()
        self._wake()

    def connection_lost(self, exc: Exception | None) -> None:
        # A body with no stated length ends with its connection.
        if self.status and not (
            exc or self._error or self.headers.keys() & {"content-length", "transfer-encoding"}
        ):
            self._has_ended = True
        self._fail(ConnectionError("it closed the connection"))

    # The parser calls these.

    def on_message_begin(self) -> None:
        if self._has_ended:
            raise HttpParserError
        self.headers = {}

    def on_header(self, name: bytes, value: bytes) -> None:
        key, text = name.decode("latin-1").lower(), value.decode("latin-1").strip()
        self.headers[key] = f"{self.headers[key]}, {text}" if key in self.headers else text

    def on_headers_complete(self) -> None:
        if (status := self._parser.get_status_code()) >= FIRST_FINAL_STATUS:
            self.status, self._keeps_alive = status, self._parser.should_keep_alive()

    def on_body(self, body: bytes) -> None:
        self._chunks.append(body)

    def on_message_complete(self) -> None:
        self._has_ended = self.status > 0
