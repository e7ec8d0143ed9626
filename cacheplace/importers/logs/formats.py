"""Detects the format of a log, and gives the SQL that finds the fields of its lines."""

import json
import re
from collections.abc import Iterator, Mapping
from itertools import chain
from typing import Any, NamedTuple

from cacheplace.errors import Fault, InvalidInputError
from cacheplace.importers.logs.extraction import CellExtractor, RequestExtractor
from cacheplace.wording import quoted

# Cloudflare uses these keys for each field. The first that a log has is taken.
JSON_KEYS = {
    "site": ("EdgeColoCode",),
    "object": ("ClientRequestURI", "ClientRequestPath"),
    "host": ("ClientRequestHost",),
    "method": ("ClientRequestMethod",),
    "status": ("EdgeResponseStatus",),
    "size": ("EdgeResponseBodyBytes", "EdgeResponseBytes"),
    "time": ("EdgeStartTimestamp", "EdgeEndTimestamp"),
}
# The keys of a JSON log are looked for in this many lines, since some lines may lack a key.
LINES_SAMPLED = 100

_FIELDS_LINE = re.compile(r"^(?=#Fields:)", re.MULTILINE)
_COMMON_LINE = re.compile(r'^[^"\n{]*\] "[^"\n]*" \d{3} [\d-]', re.MULTILINE)


class LineFormat(NamedTuple):
    """SQL that reads a log's lines. It holds no user's text: `pointers` is the parameter `$pointers`.

    Only `splits`, `query` and `key` run for each `line`. The rest runs once for the lines that share a key.
    """

    whole: str
    """Whether the line has the format's shape."""
    target: str
    query: str
    splits: tuple[str, ...] = ()
    """Columns that take a line apart. Each sees those before it."""
    key: str = "line"
    """The columns that lines are grouped by: all that the fields need, and little that varies."""
    steps: tuple[str, ...] = ()
    """Columns that take the key apart. Each sees those before it."""
    site: str | None = None
    host: str = "''"
    method: str = "'GET'"
    status: str = "'200'"
    size: str = "NULL"
    range_end: str = "NULL"
    time: str | None = None
    """The line's time, as text. It is found only on request, since it keeps lines from sharing a key."""
    internal: str = "false"
    uncacheable: str = "false"
    header: str = "false"
    pointers: tuple[str, ...] = ()
    extractor: CellExtractor | RequestExtractor | None = None
    """Shortens the lines before the SQL sees them."""


class Part(NamedTuple):
    """Consecutive lines that have the same format."""

    line_format: LineFormat
    text: str


NO_REQUESTS = LineFormat(
    whole="false", target="''", query="''", key="prefix(line, '#') AS remark", site="''", header="remark"
)


class Wanted(NamedTuple):
    """Where the fields of JSON lines are, and which optional fields are needed."""

    keys: Mapping[str, str]
    query: bool
    time: bool


def is_log(head: str, keys: Mapping[str, str]) -> bool:
    """Return whether a file that starts with this text is a log, and not a table."""
    if records := _json_records(head):
        named = (keys["object"],) if "object" in keys else ()
        return _find(records, JSON_KEYS["object"] + named) is not None
    return bool(_FIELDS_LINE.search(head) or _COMMON_LINE.search(head))


def detect_formats(name: str, blocks: Iterator[str], wanted: Wanted) -> Iterator[Part]:
    """Yield the blocks of one file, each with its format."""
    for first in blocks:
        if not first or first.isspace():
            yield Part(NO_REQUESTS, first)
            continue
        if "#Fields:" in first and _FIELDS_LINE.search(first):
            yield from _cloudfront_parts(name, chain([first], blocks), wanted)
            return
        if records := _json_records(first):
            line_format = _json_format(name, records, wanted)
        elif _COMMON_LINE.search(first):
            line_format = _common_format(wanted)
        else:
            formats = "CloudFront with its #Fields line, nginx, Varnish or JSON lines"
            raise _file_error(name, f"is not a log in a known format: {formats}, in UTF-8, plain or gzipped")
        yield from (Part(line_format, text) for text in chain([first], blocks))


def _file_error(name: str, cause: str) -> InvalidInputError:
    return InvalidInputError([Fault(name, cause)])


def _query_of(url: str) -> str:
    return f"split_part(split_part({url}, '#', 1), '?', 2)"


def _common_format(wanted: Wanted) -> LineFormat:
    """Return the format that nginx and Varnish write."""
    return LineFormat(
        extractor=RequestExtractor(wanted.query, wanted.time),
        time="split_part(string_split(quoted[1], '[')[-1], ']', 1)" if wanted.time else None,
        query=_query_of("""split_part(split_part(line, '"', 2), ' ', 2)"""),
        steps=(
            """string_split(line, '"') AS quoted""",
            "string_split(quoted[2], ' ') AS request, string_split(quoted[3], ' ') AS answer",
        ),
        whole="""len(request) = 3 AND len(answer) >= 3 AND prefix(request[3], 'HTTP/')
            AND (prefix(target, '/') OR contains(target, '://') OR method <> 'GET')""",
        target="request[2]",
        method="request[1]",
        status="answer[2]",
        size="answer[3]",
    )


def _cloudfront_parts(name: str, blocks: Iterator[str], wanted: Wanted) -> Iterator[Part]:
    """Yield the blocks, split at each #Fields line, since concatenated files may differ in their fields."""
    line_format = NO_REQUESTS
    for block in blocks:
        *closed, last = _FIELDS_LINE.split(block) if "#" in block and "#Fields:" in block else [block]
        for text in [*(text[:-1] for text in closed if text), last]:
            if text.startswith("#Fields:"):
                line_format = _cloudfront_format(name, text.partition("\n")[0].lower().split()[1:], wanted)
            yield Part(line_format, text)


def _cloudfront_format(name: str, fields: list[str], wanted: Wanted) -> LineFormat:
    if "cs-uri-stem" not in fields:
        raise _file_error(name, "has no cs-uri-stem in its #Fields line, so it names no objects")
    numbers = {field: number for number, field in enumerate(fields)}
    sources = {
        "query": ["cs-uri-query"] if wanted.query else [],
        "stem": ["cs-uri-stem"],
        "site": ["x-edge-location"],
        "host": ["x-host-header" if "x-host-header" in fields else "cs(host)"],
        "method": ["cs-method"],
        "status": ["sc-status"],
        "size": ["sc-content-len", "sc-bytes"],
        "range_end": ["sc-range-end"],
        "date": ["date"] if wanted.time else [],
        "clock": ["time"] if wanted.time else [],
    }
    columns = {
        cell: found
        for cell, choices in sources.items()
        if (found := tuple(numbers[field] for field in choices if field in numbers))
    }
    cells: dict[str, Any] = {cell: f"cells[{number}]" for number, cell in enumerate(columns, 1)}
    stem, query = cells.pop("stem"), cells.pop("query", None)
    date, clock = cells.pop("date", None), cells.pop("clock", None)
    if wanted.time and not date:
        raise _file_error(name, "has no date in its #Fields line; have CloudFront log date and time")
    return LineFormat(
        time=f"{date} || ' ' || {clock}" if clock else date,
        extractor=CellExtractor(len(fields), tuple((found[0], found[-1]) for found in columns.values())),
        # CloudFront encodes the percent signs of a URL once more.
        query="replace(split_part(line, '\t', 1), '%25', '%')" if query else "''",
        steps=("string_split(line, '\t') AS cells", f"{stem} AS stem"),
        whole="(prefix(target, '/') OR method <> 'GET')",
        target="if(contains(stem, '%'), replace(stem, '%25', '%'), stem)",
        **cells,
    )


def _json_records(text: str) -> list[dict[str, Any]]:
    records = []
    for line in text.lstrip().split("\n", LINES_SAMPLED)[:LINES_SAMPLED]:
        try:
            record = json.loads(line)
        except (ValueError, RecursionError):
            continue
        if isinstance(record, dict):
            records.append(record)
    return records


def _json_format(name: str, records: list[dict[str, Any]], wanted: Wanted) -> LineFormat:
    keys = wanted.keys
    usual = JSON_KEYS | {"source": ("ClientRequestSource",), "cache": ("CacheCacheStatus",)}
    if not wanted.time:
        del usual["time"]
    pointers: dict[str, str] = {}
    for field, candidates in usual.items():
        if pointer := _find(records, (keys[field],) if field in keys else candidates):
            pointers[field] = pointer
        elif field in keys:
            raise _file_error(name, f"has no key {quoted(keys[field])} in its first {LINES_SAMPLED} lines")
    if "object" not in pointers:
        raise _file_error(
            name, "has no ClientRequestURI; name the key that holds the URL with --key object=KEY"
        )
    if wanted.time and "time" not in pointers:
        raise _file_error(
            name, "has no EdgeStartTimestamp; name the key that holds the time with --key time=KEY"
        )
    cells = {field: f"cells[{number}]" for number, field in enumerate(pointers, 1)}
    present = _given(
        {field: cells.get(field) for field in ("site", "host", "method", "status", "size", "time")}
        | {
            "target": f"string_split({cells['object']}, '?')[1]",
            "internal": f"{cells['source']} <> 'eyeball'" if "source" in cells else None,
            "uncacheable": f"{cells['cache']} = 'dynamic'" if "cache" in cells else None,
        }
    )
    fields = _from_key(present)
    # One error sends all the lines near it down a slow path, so a line that was cut short is not tried.
    closed = "CASE WHEN suffix(line, '}') THEN line WHEN suffix(rtrim(line, ' \t'), '}') THEN line END"
    # A mapping or a list in place of an id would carry whatever it holds into the output.
    nested = [f"prefix({id_}, '{mark}')" for id_ in ("target", fields.get("site")) if id_ for mark in "{["]
    return LineFormat(
        splits=(f"{closed} AS record", "TRY(json_extract_string(record, $pointers)) AS cells"),
        query=_query_of(cells["object"]),
        key=", ".join(_key_columns(present)),
        whole=f"NOT (prefix(host, '{{') OR {' OR '.join(nested)})",
        pointers=tuple(pointers.values()),
        **fields,
    )


def _given(fields: Mapping[str, str | None]) -> dict[str, str]:
    return {field: sql for field, sql in fields.items() if sql}


def _key_columns(fields: Mapping[str, str]) -> list[str]:
    return [f"{sql} AS logged_{field}" for field, sql in fields.items()]


def _from_key(fields: Mapping[str, str]) -> dict[str, Any]:
    return {field: f"logged_{field}" for field in fields}


def _find(records: list[dict[str, Any]], keys: tuple[str, ...]) -> str | None:
    """Return the path to the first key that a record has. `a.b` is that key, or else `b` within `a`."""
    for key in keys:
        for steps in ([key], key.split(".")):
            if any(_has(record, steps) for record in records):
                return _pointer(steps)
    return None


def _pointer(steps: list[str]) -> str:
    """Return a dotted path, which DuckDB follows much faster, or a JSON pointer if a key needs one."""
    if all(step.isidentifier() for step in steps):
        return ".".join(["$", *steps])
    return "".join("/" + step.replace("~", "~0").replace("/", "~1") for step in steps)


def _has(value: object, steps: list[str]) -> bool:
    if not steps:
        return not isinstance(value, dict | list)
    return isinstance(value, dict) and steps[0] in value and _has(value[steps[0]], steps[1:])
