"""Whether a response may become a planned copy, which everybody gets and which does not expire."""

import re
from email.message import Message
from email.utils import mktime_tz, parsedate_tz
from time import time

DEFAULT_TYPE = "application/octet-stream"
_TYPE = re.compile(r"[\w.+-]+/[ -~]{1,200}", re.ASCII)
_FORBIDDING = re.compile(r"\b(private|no-store|no-cache)\b")
_LIFETIMES = [re.compile(rf'\b{name}="?(\d+)') for name in ("s-maxage", "max-age")]


def refusal(headers: Message) -> str | None:
    """Return why the response must not be stored, or None if it may."""
    control, vary = (",".join(headers.get_all(name, ())).lower() for name in ("Cache-Control", "Vary"))
    if found := _FORBIDDING.search(control or headers.get("Pragma", "").lower()):
        return f"the origin marks it {found[1]}"
    lifetime = next((found[1] for pattern in _LIFETIMES if (found := pattern.search(control))), None)
    if lifetime is None and "Expires" in headers and (seconds_of(headers["Expires"]) or 0) <= time():
        lifetime = "0"
    if not headers.get("X-Accel-Expires", lifetime or "1").strip("0"):
        return "the origin marks it as expired at once"
    if "Set-Cookie" in headers:
        return "it sets a cookie"
    if set(vary.replace(",", " ").split()) - {"accept-encoding"}:
        return "it varies with the request's headers"
    if headers.get("Content-Encoding", "identity").lower() != "identity":
        return "it has a Content-Encoding, which a file would lose"
    if not _TYPE.fullmatch(content_type(headers)):
        return "its Content-Type is malformed"
    return None


def content_type(headers: Message) -> str:
    return headers.get("Content-Type", "").strip() or DEFAULT_TYPE


def seconds_of(date: str | None) -> float | None:
    """Return an HTTP date as Unix time, or None if it is none."""
    try:
        return mktime_tz(parsed) if (parsed := parsedate_tz(date)) else None
    except (OverflowError, ValueError):
        return None
