"""Which format a log has, and the SQL that finds the fields of its lines."""

import json
import re
from collections.abc import Iterator, Mapping
from itertools import chain
from typing import Any, NamedTuple

from cacheplace.errors import Fault, InvalidInputError
from cacheplace.wording import quoted

# The keys that Cloudflare uses for each field, the best first.
JSON_KEYS = {
    "site": ("EdgeColoCode",),
    "object": ("ClientRequestURI", "ClientRequestPath"),
    "host": ("ClientRequestHost",),
    "method": ("ClientRequestMethod",),
    "status": ("EdgeResponseStatus",),
    "size": ("EdgeResponseBodyBytes", "EdgeResponseBytes"),
}
LINES_SAMPLED = 100

_FIELDS_LINE = re.compile(r"^(?=#Fields:)", re.MULTILINE)
_COMMON_LINE = re.compile(r'^[^"\n{]*\] "[^"\n]*" \d{3} [\d-]', re.MULTILINE)


class Layout(NamedTuple):
    """SQL for each field of a `line`. It holds no user's text: `pointers` is the parameter `$pointers`."""

    steps: tuple[str, ...]
    """Columns for the others to use. Each step sees those before it."""
    whole: str
    """Whether the line has the format's shape."""
    target: str
    query: str = "split_part(split_part(target, '#', 1), '?', 2)"
    site: str | None = None
    host: str = "''"
    method: str = "'GET'"
    status: str = "'200'"
    size: str = "NULL"
    range_end: str = "NULL"
    internal: str = "false"
    uncacheable: str = "false"
    header: str = "false"
    pointers: tuple[str, ...] = ()


class Part(NamedTuple):
    """Lines of one layout."""

    layout: Layout
    text: str


_COMMON = Layout(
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
_BEFORE_FIELDS = Layout((), whole="false", target="''", site="''", header="prefix(line, '#')")


def recognise(name: str, blocks: Iterator[str], keys: Mapping[str, str]) -> Iterator[Part]:
    """The blocks of one file, each with its layout."""
    for first in blocks:
        if not first or first.isspace():
            yield Part(_BEFORE_FIELDS, first)
            continue
        if "#Fields:" in first and _FIELDS_LINE.search(first):
            yield from _cloudfront_parts(name, chain([first], blocks))
            return
        if records := _json_records(first):
            layout = _json_layout(name, records, keys)
        elif _COMMON_LINE.search(first):
            layout = _COMMON
        else:
            formats = "CloudFront with its #Fields line, nginx, Varnish or JSON lines"
            raise _refusal(name, f"is not a log in a known format: {formats}, in UTF-8, plain or gzipped")
        yield from (Part(layout, text) for text in chain([first], blocks))


def _refusal(name: str, cause: str) -> InvalidInputError:
    return InvalidInputError([Fault(name, cause)])


def _cloudfront_parts(name: str, blocks: Iterator[str]) -> Iterator[Part]:
    """Files that were joined end to end may change their fields on the way."""
    layout = _BEFORE_FIELDS
    for block in blocks:
        *closed, last = _FIELDS_LINE.split(block) if "#" in block and "#Fields:" in block else [block]
        for text in [*(text[:-1] for text in closed if text), last]:
            if text.startswith("#Fields:"):
                layout = _cloudfront_layout(name, text.partition("\n")[0].lower().split()[1:])
            yield Part(layout, text)


def _cloudfront_layout(name: str, fields: list[str]) -> Layout:
    cells = {field: f"cells[{number}]" for number, field in enumerate(fields, 1)}
    if "cs-uri-stem" not in cells:
        raise _refusal(name, "has no cs-uri-stem in its #Fields line, so it names no objects")
    sizes = [
        f"TRY_CAST({cells[field]} AS UBIGINT)" for field in ("sc-content-len", "sc-bytes") if field in cells
    ]
    present = {
        "site": cells.get("x-edge-location"),
        "host": cells.get("x-host-header") or cells.get("cs(host)"),
        "query": f"replace({cells['cs-uri-query']}, '%25', '%')" if "cs-uri-query" in cells else "''",
        "method": cells.get("cs-method"),
        "status": cells.get("sc-status"),
        "size": f"coalesce({', '.join(sizes)})" if sizes else None,
        "range_end": cells.get("sc-range-end"),
    }
    return Layout(
        steps=("string_split(line, '\t') AS cells", f"{cells['cs-uri-stem']} AS stem"),
        whole=f"""(len(cells) = {len(fields)} OR len(cells) = {len(fields) + 1} AND suffix(line, '\t'))
            AND (prefix(target, '/') OR method <> 'GET')""",
        # CloudFront encodes the percent signs of a URL once more.
        target="if(contains(stem, '%'), replace(stem, '%25', '%'), stem)",
        header="prefix(line, '#')",
        **_given(present),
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


def _json_layout(name: str, records: list[dict[str, Any]], keys: Mapping[str, str]) -> Layout:
    usual = JSON_KEYS | {"source": ("ClientRequestSource",), "cache": ("CacheCacheStatus",)}
    pointers: dict[str, str] = {}
    for field, candidates in usual.items():
        if pointer := _find(records, (keys[field],) if field in keys else candidates):
            pointers[field] = pointer
        elif field in keys:
            raise _refusal(name, f"has no key {quoted(keys[field])} in its first {LINES_SAMPLED} lines")
    if "object" not in pointers:
        raise _refusal(name, "has no ClientRequestURI; name the key that holds the URL with --key object=KEY")
    cells = {field: f"cells[{number}]" for number, field in enumerate(pointers, 1)}
    present = {field: cells.get(field) for field in ("site", "host", "method", "status", "size")} | {
        "internal": f"{cells['source']} <> 'eyeball'" if "source" in cells else None,
        "uncacheable": f"{cells['cache']} = 'dynamic'" if "cache" in cells else None,
    }
    # One error sends all the lines near it down a slow path, so a line that was cut short is not tried.
    closed = "suffix(line, '}') OR suffix(rtrim(line, ' \t'), '}')"
    # A mapping or a list in place of an id would carry whatever it holds into the output.
    nested = [f"prefix({id_}, '{mark}')" for id_ in ("target", cells.get("site")) if id_ for mark in "{["]
    return Layout(
        steps=(f"CASE WHEN {closed} THEN TRY(json_extract_string(line, $pointers)) END AS cells",),
        whole=f"NOT (prefix(host, '{{') OR {' OR '.join(nested)})",
        target=cells["object"],
        pointers=tuple(pointers.values()),
        **_given(present),
    )


def _given(fields: Mapping[str, str | None]) -> dict[str, Any]:
    return {field: sql for field, sql in fields.items() if sql}


def _find(records: list[dict[str, Any]], keys: tuple[str, ...]) -> str | None:
    """The JSON pointer of the first key that a record has. `a.b` is that key, or else `b` within `a`."""
    for key in keys:
        for steps in ([key], key.split(".")):
            if any(_has(record, steps) for record in records):
                return "".join("/" + step.replace("~", "~0").replace("/", "~1") for step in steps)
    return None


def _has(value: object, steps: list[str]) -> bool:
    if not steps:
        return not isinstance(value, dict | list)
    return isinstance(value, dict) and steps[0] in value and _has(value[steps[0]], steps[1:])
