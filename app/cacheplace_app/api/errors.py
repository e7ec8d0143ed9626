"""Every error as an RFC 9457 problem document."""

import asyncio
import logging
from collections.abc import Callable, Coroutine, Iterable, Mapping
from http import HTTPStatus
from typing import Any

from fastapi import Request, Response
from fastapi.exceptions import RequestValidationError
from pydantic import BaseModel
from redis import RedisError
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from cacheplace.errors import CacheplaceError, Fault, InvalidInputError, TooLargeError
from cacheplace.wording import quoted
from cacheplace_worker.environment import variable
from cacheplace_worker.errors import (
    DiskFullError,
    KeyReusedError,
    QueueFullError,
    StoreFullError,
    UnknownJobError,
)
from cacheplace_worker.store.failures import classify, describe

logger = logging.getLogger(__name__)

MEDIA_TYPE = "application/problem+json"
# A full queue needs a job to end, which tends to take longer than a restart of Redis does.
RETRY_AFTER_SECONDS = {429: 5, 503: 2}
# Python's names for these two depend on its version.
_TITLES = {413: "Content Too Large", 422: "Unprocessable Content"}

# What each status means here, with an example.
_MEANINGS = {
    401: ("The service has keys, and none of them was sent.", "the API key is not one of this service's"),
    403: (
        "The service has no keys, and the request may come from a page of another site.",
        "a service without API keys takes no orders from a page of another site",
    ),
    404: ("There is no such job.", str(UnknownJobError("0a1b"))),
    409: ("The job has no result.", "the job has no result, and so no report: its status is running"),
    413: (
        "The body or the instance is beyond a limit.",
        "the instance has 2,400 caches, but the limit is 2,000 (CACHEPLACE_MAX_CACHES)",
    ),
    415: ("The body's encoding is unknown.", 'Content-Encoding is "br", but must be gzip or left out'),
    422: ("The input cannot be used.", "access_cost has 3 rows, but there are 4 clients"),
    429: ("The service is busy; try again after `Retry-After` seconds.", str(QueueFullError(1000))),
    503: ("The service cannot answer now; try again after `Retry-After` seconds.", "Redis does not answer"),
}


class InputFault(BaseModel):
    """One thing that is wrong with the input. The place and the cause read as one sentence."""

    place: str
    cause: str


class ProblemDetails(BaseModel, use_attribute_docstrings=True):
    """An error, as in RFC 9457."""

    type: str
    title: str
    status: int
    detail: str
    errors: list[InputFault] | None = None
    """For bad input, the first few faults."""


def error_responses(*statuses: int) -> dict[int | str, dict[str, Any]]:
    """Return the OpenAPI description of a route's errors."""
    schema = {"$ref": f"#/components/schemas/{ProblemDetails.__name__}"}
    described: dict[int | str, dict[str, Any]] = {}
    for status in statuses:
        meaning, detail = _MEANINGS[status]
        example = _details(status, detail).model_dump(exclude_none=True)
        content = {MEDIA_TYPE: {"schema": schema, "example": example}}
        described[status] = {"description": meaning, "content": content}
        if status in RETRY_AFTER_SECONDS:
            seconds = {"description": "Seconds to wait.", "required": True, "schema": {"type": "integer"}}
            described[status]["headers"] = {"Retry-After": seconds}
    return described


def _details(status: int, detail: str, faults: Iterable[Fault] = ()) -> ProblemDetails:
    errors = [InputFault(place=place, cause=cause) for place, cause in faults]
    title = _TITLES.get(status) or HTTPStatus(status).phrase
    return ProblemDetails(
        type="about:blank", title=title, status=status, detail=detail, errors=errors or None
    )


def _problem_response(
    status: int, detail: str, faults: Iterable[Fault] = (), headers: Mapping[str, str] | None = None
) -> Response:
    body = _details(status, detail, faults).model_dump_json(exclude_none=True)
    response = Response(body, status, headers, MEDIA_TYPE)
    if status in RETRY_AFTER_SECONDS:
        response.headers["Retry-After"] = str(RETRY_AFTER_SECONDS[status])
    return response


def _parameter_fault(error: Mapping[str, Any]) -> Fault:
    """Return one of FastAPI's errors about a parameter or header as a fault."""
    where, name = error["loc"][:2]
    place = f"the {'query parameter' if where == 'query' else where} {quoted(name)}"
    if error["type"] == "extra_forbidden":
        return Fault(place, "is not known")
    if error["type"] == "missing":
        return Fault(place, "is required")
    reason = error["msg"][0].lower() + error["msg"][1:]
    return Fault(place, f"is {quoted(error['input'])}: {reason}")


def _allow_header(request: Request) -> dict[str, str] | None:
    """Return a header with every method of the path. Starlette knows only those of its first route."""
    methods = request.app.openapi()["paths"].get(getattr(request.scope.get("route"), "path", None))
    return {"Allow": ", ".join(map(str.upper, methods))} if methods else None


async def _handle_error(request: Request, error: Exception) -> Response:
    """Return the response for any error that a route raises."""
    if isinstance(error, RequestValidationError):
        error = InvalidInputError(map(_parameter_fault, error.errors()))
    match error:
        case TooLargeError():
            return _problem_response(413, str(error), error.faults)
        case InvalidInputError():
            return _problem_response(422, str(error), error.faults)
        case KeyReusedError():
            return _problem_response(422, str(error))
        case QueueFullError():
            return _problem_response(429, f"{error} ({variable('max_queued_jobs')})")
        case StoreFullError() | DiskFullError():
            return _problem_response(503, str(error))
        case UnknownJobError():
            return _problem_response(404, str(error))
        case HTTPException(status_code=404 | 405):
            detail = f"there is no route {request.method} {quoted(request.scope['path'])}"
            return _problem_response(
                error.status_code, detail, headers=_allow_header(request) or error.headers
            )
        case HTTPException():
            return _problem_response(error.status_code, error.detail, headers=error.headers)
        case ClientDisconnect():
            return _problem_response(400, "the connection closed before the whole body had arrived")
        case RedisError():
            logger.warning("%s", describe(error))
            return _problem_response(503, classify(error).message)
        case CacheplaceError():
            return _problem_response(500, str(error))
        case _:
            return _problem_response(500, "the service met an unexpected error; its log has more")


def unavailable_at_shutdown(app: ASGIApp) -> ASGIApp:
    """Return middleware that answers 503 to a request which uvicorn cancels at shutdown, instead of 500."""

    async def middleware(scope: Scope, receive: Receive, send: Send) -> None:
        response_started = False

        async def send_and_record(message: Message) -> None:
            nonlocal response_started
            response_started = True
            await send(message)

        try:
            await app(scope, receive, send_and_record)
        except asyncio.CancelledError:
            if scope["type"] == "http" and not response_started:
                await _problem_response(503, "the service is stopping")(scope, receive, send)

    return middleware


# Starlette logs an error with its traceback only if nothing but the entry for `Exception` matches it.
ERROR_HANDLERS: dict[int | type[Exception], Callable[[Request, Any], Coroutine[Any, Any, Response]]] = (
    dict.fromkeys(
        [RequestValidationError, HTTPException, ClientDisconnect, RedisError, CacheplaceError, Exception],
        _handle_error,
    )
)
