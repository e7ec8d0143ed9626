"""Whether a response may become a planned copy, which everybody gets and which does not expire."""

import re
from collections.abc import Mapping
from email.utils import mktime_tz, parsedate_tz
from time import time

DEFAULT_TYPE = "application/octet-stream"
_TYPE = re.compile(r"[\w.+-]+/[ -~]{1,200}", re.ASCII)
_FORBIDDING = re.compile(r"\b(private|no-store|no-cache)\b")
_SHARED_LIFETIME, _LIFETIME = (re.compile(rf'\b{name}="?(\d+)') for name in ("s-maxage", "max-age"))


def refusal(headers: Mapping[str, str]) -> str | None:
    """Return why the response must not be stored, or None if it may. The headers' names are in lower case."""
    if "set-cookie" in headers:
        return "it sets a cookie"
    control = headers.get("cache-control", headers.get("pragma", "")).lower()
    if control and (found := _FORBIDDING.search(control)):
        return f"the origin marks it {found[1]}"
    found = _SHARED_LIFETIME.search(control) or _LIFETIME.search(control)
    lifetime = headers.get("x-accel-expires", found[1] if found else None)
    has_expired = (
        lifetime is None and "expires" in headers and (seconds_of(headers["expires"]) or 0) <= time()
    )
    if has_expired or (lifetime and not lifetime.strip("0")):
        return "the origin marks it as expired at once"
    if "vary" in headers and set(headers["vary"].lower().replace(",", " ").split()) - {"accept-encoding"}:
        return "it varies with the request's headers"
    if headers.get("content-encoding", "identity").lower() != "identity":
        return "it has a Content-Encoding, which a file would lose"
    if not _TYPE.fullmatch(content_type(headers)):
        return "its Content-Type is malformed"
    return None


def content_type(headers: Mapping[str, str]) -> str:
    return headers.get("content-type") or DEFAULT_TYPE


def seconds_of(date: str | None) -> float | None:
    """Return an HTTP date as Unix time, or None if it is none."""
    try:
        return mktime_tz(parsed) if (parsed := parsedate_tz(date)) else None
    except (OverflowError, ValueError):
        return None
