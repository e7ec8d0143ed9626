"""Which ids can be applied. They come from visitors' requests, so nothing else about them is assumed."""

import re

HOST = r"[a-z0-9][a-z0-9._-]*(?::[0-9]+)?"
# A character of a segment: printable ASCII but for the quote, the hash, the slash and the backslash.
_CHARACTER = r"[!$-.0-\[\]-~]"
# nginx and Python check ids by this same pattern. No segment is `.` or `..`, and only the last may be empty.
PATTERN = rf"(?:{HOST})?(?:/(?![.][.]?(?:/|$)){_CHARACTER}+)*/(?![.][.]?$){_CHARACTER}*"
# The first keeps a line of the routes within nginx's limit. The second leaves room in a file's name.
MAX_LENGTH, MAX_SEGMENT_LENGTH = 1000, 240

_ID = re.compile(PATTERN)


def refusal(object_id: str) -> str | None:
    """Return why an id cannot be applied, or None if it can."""
    if len(object_id) > MAX_LENGTH or max(map(len, object_id.split("/"))) > MAX_SEGMENT_LENGTH:
        return "its id is too long for a file's name"
    if not _ID.fullmatch(object_id):
        return "its id is not a plain, percent-encoded path, or a host and such a path"
    return None


def split_id(object_id: str) -> tuple[str, str]:
    """Return the host, which may be empty, and the path."""
    at = object_id.index("/")
    return object_id[:at], object_id[at:]
