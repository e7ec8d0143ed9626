"""Request and response bodies, moved a chunk at a time so that a large one does not block the event loop."""

import gzip
import io
from collections import Counter
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import NamedTuple

from anyio import to_thread
from fastapi import HTTPException, Request, Response
from fastapi.responses import StreamingResponse

from cacheplace.errors import Fault, InvalidInputError
from cacheplace.inputs.files import GZIP_ERRORS, GZIP_MAGIC, ZIP_MAGIC
from cacheplace.inputs.npz import MEDIA_TYPE
from cacheplace.wording import counted, quoted
from cacheplace_app.api.settings import ServiceSettings
from cacheplace_worker.environment import variable

# The event loop can copy this much without a noticeable pause.
_CHUNK_BYTES = 2**20


class Body(NamedTuple):
    """A request's body after gunzip, which is JSON or a `.npz` file."""

    data: bytes
    is_npz: bool


class BodyReader:
    """Reads bodies, and keeps each of them, and all of them together, within the limits."""

    def __init__(self, settings: ServiceSettings) -> None:
        self._settings = settings
        self._bytes_held: Counter[Request] = Counter()

    @asynccontextmanager
    async def read(self, request: Request) -> AsyncIterator[Body]:
        """Yield the body after gunzip. Its bytes count as in flight until the block ends."""
        encoding = request.headers.get("content-encoding", "").strip().lower()
        if encoding not in ("", "identity", "gzip", "x-gzip"):
            detail = f"Content-Encoding is {quoted(encoding)}, but must be gzip or left out"
            raise HTTPException(415, detail, headers={"Accept-Encoding": "gzip"})
        is_npz = request.headers.get("content-type", "").partition(";")[0].strip().lower() == MEDIA_TYPE
        setting = "max_npz_bytes" if is_npz else "max_body_bytes"
        self._check_size(int(request.headers.get("content-length", 0)), "the body", setting)
        try:
            body = await self._read_chunks(request, request.stream(), "the body", setting)
            if encoding.endswith("gzip"):
                if self._settings.max_gunzipped_bytes and not is_npz:
                    setting = "max_gunzipped_bytes"
                body = await self._read_chunks(request, _gunzipped(body), "the gunzipped body", setting)
            elif body.startswith(GZIP_MAGIC):
                cause = "is gzipped, but has no header `Content-Encoding: gzip`"
                raise InvalidInputError([Fault("the body", cause)])
            if body.startswith(ZIP_MAGIC) and not is_npz:
                cause = f"is a zip archive, but has no header `Content-Type: {MEDIA_TYPE}`"
                raise InvalidInputError([Fault("the body", cause)])
            yield Body(body, is_npz)
        finally:
            del self._bytes_held[request]

    async def _read_chunks(
        self, request: Request, chunks: AsyncIterator[bytes], what: str, setting: str
    ) -> bytes:
        """Return the joined chunks, checking the size after each. `what` and `setting` go into the error."""
        buffer = io.BytesIO()
        async for chunk in chunks:
            self._bytes_held[request] += buffer.write(chunk)
            self._check_size(buffer.tell(), what, setting)
            if len(self._bytes_held) > 1:
                self._check_size(
                    self._bytes_held.total(), "the sum of the bodies in flight", "max_bytes_in_flight", 429
                )
        return buffer.getvalue()

    def _check_size(self, size: int, what: str, setting: str, status: int = 413) -> None:
        if size > (limit := getattr(self._settings, setting)):
            detail = f"{what} is larger than the limit of {counted(limit, 'byte')} ({variable(setting)})"
            raise HTTPException(status, detail)


async def _gunzipped(body: bytes) -> AsyncIterator[bytes]:
    source = gzip.GzipFile(fileobj=io.BytesIO(body))
    try:
        while chunk := await to_thread.run_sync(source.read, _CHUNK_BYTES):
            yield chunk
    except GZIP_ERRORS as error:
        raise InvalidInputError([Fault("the body", f"is not valid gzip: {error}")]) from None


def body_response(body: bytes, status: int = 200, headers: dict[str, str] | None = None) -> Response:
    """Return a response with this body, which is JSON unless the headers say otherwise."""
    headers = {"Content-Type": "application/json", "Content-Length": str(len(body)), **(headers or {})}
    if len(body) <= _CHUNK_BYTES:
        return Response(body, status, headers)
    chunks = (body[start : start + _CHUNK_BYTES] for start in range(0, len(body), _CHUNK_BYTES))
    return StreamingResponse(chunks, status, headers)


def report_response(body: bytes, format: str, name: str) -> Response:
    """Return a report as JSON, or as a CSV file to download under this name."""
    as_csv = {
        "Content-Type": "text/csv; charset=utf-8",
        "Content-Disposition": f'attachment; filename="{name}.csv"',
    }
    return body_response(body, headers=as_csv if format == "csv" else None)
