"""Bodies in and out, a piece at a time, so that a large one does not hold up the event loop."""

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
from cacheplace.inputs.files import GZIP_DAMAGE, GZIP_MAGIC, ZIP_MAGIC
from cacheplace.inputs.limits import variable
from cacheplace.inputs.npz import MEDIA_TYPE
from cacheplace.wording import counted, quoted
from cacheplace_worker.settings import Settings

_PIECE_BYTES = 2**20


class Body(NamedTuple):
    data: bytes
    is_npz: bool


class Intake:
    """Reads bodies, and keeps each of them, and all of them together, within the limits."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._bytes_held: Counter[Request] = Counter()

    @asynccontextmanager
    async def body(self, request: Request) -> AsyncIterator[Body]:
        """The body after gunzip. Its bytes count as held until the block ends."""
        encoding = request.headers.get("content-encoding", "").strip().lower()
        if encoding not in ("", "identity", "gzip", "x-gzip"):
            detail = f"Content-Encoding is {quoted(encoding)}, but must be gzip or left out"
            raise HTTPException(415, detail, headers={"Accept-Encoding": "gzip"})
        is_npz = request.headers.get("content-type", "").partition(";")[0].strip().lower() == MEDIA_TYPE
        setting = "max_npz_bytes" if is_npz else "max_body_bytes"
        self._check_size(int(request.headers.get("content-length", 0)), "the body", setting)
        try:
            body = await self._gather(request, request.stream(), "the body", setting)
            if encoding.endswith("gzip"):
                if self._settings.max_gunzipped_bytes and not is_npz:
                    setting = "max_gunzipped_bytes"
                body = await self._gather(request, _gunzipped(body), "the gunzipped body", setting)
            elif body.startswith(GZIP_MAGIC):
                cause = "is gzipped, but has no header `Content-Encoding: gzip`"
                raise InvalidInputError([Fault("the body", cause)])
            if body.startswith(ZIP_MAGIC) and not is_npz:
                cause = f"is a zip archive, but has no header `Content-Type: {MEDIA_TYPE}`"
                raise InvalidInputError([Fault("the body", cause)])
            yield Body(body, is_npz)
        finally:
            del self._bytes_held[request]

    async def _gather(self, request: Request, pieces: AsyncIterator[bytes], what: str, setting: str) -> bytes:
        buffer = io.BytesIO()
        async for piece in pieces:
            self._bytes_held[request] += buffer.write(piece)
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
        while piece := await to_thread.run_sync(source.read, _PIECE_BYTES):
            yield piece
    except GZIP_DAMAGE as error:
        raise InvalidInputError([Fault("the body", f"is not valid gzip: {error}")]) from None


def body_response(body: bytes, status: int = 200, headers: dict[str, str] | None = None) -> Response:
    """JSON, unless the headers say otherwise."""
    headers = {"Content-Type": "application/json", "Content-Length": str(len(body)), **(headers or {})}
    if len(body) <= _PIECE_BYTES:
        return Response(body, status, headers)
    pieces = (body[start : start + _PIECE_BYTES] for start in range(0, len(body), _PIECE_BYTES))
    return StreamingResponse(pieces, status, headers)


def report_response(body: bytes, format: str, name: str) -> Response:
    as_csv = {
        "Content-Type": "text/csv; charset=utf-8",
        "Content-Disposition": f'attachment; filename="{name}.csv"',
    }
    return body_response(body, headers=as_csv if format == "csv" else None)
