"""The path prefix under which a proxy publishes the service. ASGI calls it the root path."""

import re

from starlette.datastructures import Headers
from starlette.types import ASGIApp, Receive, Scope, Send

# The prefix goes into `Location`, so it may hold nothing that leads elsewhere, such as "//" or "/..".
ROOT_PATH = re.compile(r"(/[A-Za-z0-9_~-][A-Za-z0-9._~-]*)*")
# The start of each of the service's own paths.
_OWN_PATH = re.compile(r"/(solve|evaluate|jobs|healthz|readyz|metrics|docs|static|openapi\.json)(/|$)")


def under_root_path(app: ASGIApp, configured: str) -> ASGIApp:
    """Return middleware that gives each request its root path, from the setting or `X-Forwarded-Prefix`.

    A request may come with the prefix or without it: some proxies strip it, and probes never have it.
    """

    async def middleware(scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "http" and (prefix := configured or _forwarded_prefix(scope)):
            path = scope["path"]
            has_prefix = f"{path}/".startswith(f"{prefix}/") and not _OWN_PATH.match(path)
            scope.update(root_path=prefix, path=path if has_prefix else prefix + path)
        await app(scope, receive, send)

    return middleware


def _forwarded_prefix(scope: Scope) -> str:
    prefix = Headers(scope=scope).get("x-forwarded-prefix", "").removesuffix("/")
    return prefix if ROOT_PATH.fullmatch(prefix) else ""
