"""Reads the listing of a bucket, as a storage tool prints it, as the table of objects."""

import re
from collections.abc import Callable, Collection
from typing import NamedTuple
from urllib.parse import unquote, unquote_plus

from cacheplace.importers.spellings import composed
from cacheplace.importers.tables.cells import Numeric, Row, trimmed
from cacheplace.importers.tables.source import TableSource
from cacheplace.wording import counted

# The format is chosen from this many lines.
_LINES_SAMPLED = 50
_SIZE = r"(?P<size>\d+(?:\.\d+)?(?: ?(?:Bytes?|B|[KMGTP]iB))?)"
_DAY = r"\d{4}-\d\d-\d\d"
_CLOCK = r"\d\d:\d\d:\d\d"
_KEY = r"(?P<key>.+)"
_URL = r"(?:gs|s3)://[^/]+/(?P<key>.*)"
_TOTAL = r" *(?:Total Objects|Total Size|TOTAL): .*"


class _Format(NamedTuple):
    """A tool's listing: the pattern of an object's line, and that of the lines that name no object."""

    name: str
    line: str
    skipped: str = _TOTAL
    decode: Callable[[str], str] = str


_FORMATS = (
    _Format("aws s3 ls", rf"{_DAY} {_CLOCK} +{_SIZE} {_KEY}", rf" *PRE .*/|{_TOTAL}"),
    _Format("gsutil ls -l", rf" *{_SIZE} +{_DAY}T{_CLOCK}Z +{_URL}", rf" *gs://.*/:?|{_TOTAL}"),
    _Format("gsutil du", rf"{_SIZE} +{_URL}(?<!/)", r".* (?:gs://.*/|total)"),
    _Format("s3cmd ls", rf"{_DAY} \d\d:\d\d +{_SIZE} +{_URL}", r" *DIR +s3://.*"),
    _Format("mc ls", rf"\[{_DAY} {_CLOCK} \S+\] +{_SIZE} (?:STANDARD )?{_KEY}"),
    _Format("rclone lsl", rf" *{_SIZE} {_DAY} {_CLOCK}\.\d+ {_KEY}"),
    _Format("rclone ls", rf"(?=[ \d]{{8}}\d) *(?P<size>\d+) {_KEY}"),
    # With versions, a row also says whether it is the latest one, and whether it marks a deletion.
    _Format(
        "S3 Inventory",
        rf'"[a-z0-9.-]+","(?P<key>[^"]+)",(?:"[^"]*","true","false",)?"(?P<size>\d+)","{_DAY}T.*',
        r'(?:"[^"]*",){3}(?:"false","(?:true|false)"|"true","true"),.*',
        unquote_plus,
    ),
)


def listing_rows(source: TableSource, text: str) -> list[Row] | None:
    """Return a header and a row for each object, or None if the text is not a listing."""
    sample = [line for line in text.split("\n", _LINES_SAMPLED)[:_LINES_SAMPLED] if line.strip()]
    listing = next((each for each in _FORMATS if _fits(each, sample)), None)
    if listing is None:
        return None
    source.has_lines = True
    pattern = re.compile(listing.line)
    rows = [Row("the top", ["key", "size in bytes"])]
    above = 0
    for at, line in enumerate(text.split("\n"), 1):
        if found := pattern.fullmatch(line):
            rows.append(Row(at, [trimmed(listing.decode(found["key"])) or "/", Numeric(found["size"])]))
        elif line.strip() and not re.fullmatch(listing.skipped, line.rstrip()):
            if rows[1:]:
                source.reject(at, f"is not a line of {listing.name}, as those above it are")
            above += 1
    unused = f"; not used: {counted(above, 'line')} above it" if above else ""
    source.note(None, f"is read as a listing from {listing.name}, with each key as an id{unused}")
    return rows


def _fits(listing: _Format, lines: list[str]) -> bool:
    """Return whether at least half of the lines are of this listing, with no header of a table above them."""
    fits = [bool(re.fullmatch(f"{listing.line}|{listing.skipped}", line)) for line in lines]
    if not any(re.fullmatch(listing.line, line) for line in lines) or 2 * sum(fits) < len(fits):
        return False
    return not any(re.match(r"[^$#].*[,;\t|]", line) for line in lines[: fits.index(True)])


def ids_for_keys(keys: Collection[str], requested: Collection[str]) -> dict[str, str] | None:
    """Return the id of each key of a bucket, or None unless each requested id is the URL of a different key.

    A URL may have percent escapes, and a prefix that all share: a slash, perhaps after a host.
    """
    host = re.match(r"(\w+://)?[^/]*/", next(iter(requested), ""))
    by_composed = {composed(key): key for key in keys}
    for prefix in ("", host[0]) if host else ("",):
        ids = {}
        for name in requested:
            path = name.removeprefix(prefix)
            key = path if path in keys else by_composed.get(composed(unquote(path)))
            if key is None or key in ids or not name.startswith(prefix):
                break
            ids[key] = name
        else:
            ids = {key: ids.get(key, prefix + key) for key in keys}
            return ids if len(set(ids.values())) == len(ids) else None
    return None
