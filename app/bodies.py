"""Bodies in and out, a piece at a time, so that a large one does not hold up the event loop."""

import gzip
import io
import zlib

from anyio import to_thread
from fastapi import HTTPException, Request, Response
from fastapi.responses import StreamingResponse

from cacheplace.errors import Fault, InvalidInputError
from cacheplace.wording import counted, quoted

_PIECE_BYTES = 2**20


async def read_body(request: Request, limit: int) -> bytes:
    encoding = request.headers.get("content-encoding", "").strip().lower()
    if encoding not in ("", "identity", "gzip", "x-gzip"):
        detail = f"Content-Encoding is {quoted(encoding)}, but must be gzip or left out"
        raise HTTPException(415, detail, headers={"Accept-Encoding": "gzip"})
    _check_size(int(request.headers.get("content-length", 0)), limit, "the body")
    received = io.BytesIO()
    async for piece in request.stream():
        received.write(piece)
        _check_size(received.tell(), limit, "the body")
    body = received.getvalue()
    if encoding.endswith("gzip"):
        return await to_thread.run_sync(_gunzip, body, limit)
    if body.startswith(b"\x1f\x8b"):
        raise InvalidInputError([Fault("the body", "is gzipped, but has no header `Content-Encoding: gzip`")])
    return body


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


def _gunzip(body: bytes, limit: int) -> bytes:
    plain = io.BytesIO()
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(body)) as source:
            while piece := source.read(_PIECE_BYTES):
                plain.write(piece)
                _check_size(plain.tell(), limit, "the gunzipped body")
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InvalidInputError([Fault("the body", f"is not valid gzip: {error}")]) from None
    return plain.getvalue()


def _check_size(size: int, limit: int, what: str) -> None:
    if size > limit:
        detail = f"{what} is larger than the limit of {counted(limit, 'byte')} (CACHEPLACE_MAX_BODY_BYTES)"
        raise HTTPException(413, detail)
