"""A line in the log, and a count in the metrics, for each request.

Both name the route and not the address, which is a caller's text and may hold anything, even a key.
"""

import logging
import re
import time

from fastapi.routing import APIRoute
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from cacheplace_app.api.metrics import Metrics

logger = logging.getLogger(__name__)

_JOB_ID = re.compile("[0-9a-f]{40}")
_OTHER_ROUTE = "other"
# Probes, scrapes and the page's files would fill the log.
_UNLOGGED = {"GET /healthz", "HEAD /healthz", "GET /readyz", "HEAD /readyz", "GET /metrics", _OTHER_ROUTE}


def log_and_count_requests(app: ASGIApp, metrics: Metrics) -> ASGIApp:
    """Return middleware that logs each request and counts it in the metrics."""

    async def middleware(scope: Scope, receive: Receive, send: Send) -> None:
        status = 500
        started = time.monotonic()

        async def send_and_record(message: Message) -> None:
            nonlocal status
            status = message.get("status", status)
            await send(message)

        try:
            await app(scope, receive, send_and_record)
        finally:
            if scope["type"] == "http":
                route = _route(scope)
                seconds = time.monotonic() - started
                metrics.count(route, status, seconds)
                if route not in _UNLOGGED or status == 401:
                    _log(route, status, seconds, _job_id(scope))

    return middleware


def _log(route: str, status: int, seconds: float, job_id: str | None) -> None:
    about = f", job {job_id}" if job_id else ""
    logger.info("%s: %d in %.0f ms%s", route, status, 1000 * seconds, about, extra={"job_id": job_id})


def _route(scope: Scope) -> str:
    """Return the method and path template of the route that matched."""
    route = scope.get("route")
    if isinstance(route, APIRoute) and scope["method"] in (route.methods or ()):
        return f"{scope['method']} {route.path}"
    return _OTHER_ROUTE


def _job_id(scope: Scope) -> str | None:
    """Return the id of the job that the request made or named, if it has the form of an id."""
    text = scope["state"].get("job_id") or scope.get("path_params", {}).get("id", "")
    return text if _JOB_ID.fullmatch(text) else None
