"""Decides from a file's first lines how it is wrapped and how its lines are split."""

import csv
import re
from collections.abc import Callable, Hashable, Iterator
from functools import cache
from itertools import chain, islice
from typing import NamedTuple

from cacheplace.errors import Fault, InvalidInputError
from cacheplace.importers.files import InputFile
from cacheplace.importers.logs import wrappers
from cacheplace.importers.logs.common_log import CommonLayout
from cacheplace.importers.logs.extraction import split_cells
from cacheplace.importers.logs.formats import CLOUDFRONT, FORMATS, MAIN_ROLES, W3C, LogFormat
from cacheplace.importers.logs.layouts import (
    LINES_SAMPLED,
    DelimitedLayout,
    JsonLayout,
    Layout,
    TemplateLayout,
)
from cacheplace.importers.logs.options import LogOptions
from cacheplace.importers.logs.roles import candidates, count_field, object_field
from cacheplace.importers.logs.templates import Template, built_in_template
from cacheplace.importers.logs.text import head_text, read_blocks, read_pieces
from cacheplace.importers.tables.formats import is_binary, is_parquet

# A table's header is looked for in this many lines, which leaves space for a title.
_MAX_LINES_TO_HEADER = 20
# In a tie the earlier one wins.
_DELIMITERS = "\t,;| "
_FIELDS_LINE = re.compile(r"^(?=#Fields:)", re.MULTILINE)
_W3C_ROW = re.compile(r"^[^#\n].*", re.MULTILINE)
_JSON_KEY = re.compile(r'[{,] ?"([^"]*)" ?:')
_PLAIN_COMBINED = re.compile(r'[\da-f.:]+ - \S+ \[[^]]*\] "[^"]*" \d{3} (?:\d+|-)(?: "[^"]*" "[^"]*")?')
_UNKNOWN = (
    "is not a log in a known format; describe its lines with --log-format, "
    "or name the column of the URL with --key object=KEY if it is a table"
)


class Part(NamedTuple):
    """Consecutive lines, and their layout. That is None for lines that hold no request."""

    layout: Layout | None
    text: str


class LastLayout:
    """The last layout whose lines left nothing to guess, which saves time on thousands of small files."""

    def __init__(self) -> None:
        self._signature: Hashable = None
        self._layout: Layout | None = None

    def get(self, signature: Hashable) -> Layout | None:
        return self._layout if signature is not None and signature == self._signature else None

    def put(self, signature: Hashable, layout: Layout) -> None:
        if signature is not None and (layout.known or layout.is_described):
            self._signature = signature
            self._layout = layout


def _signature(block: str) -> Hashable:
    """Return a value that is the same for blocks whose first lines have the same fields, or else None."""
    lines = list(filter(None, block.split("\n", LINES_SAMPLED)[:LINES_SAMPLED]))
    if lines and all(line.startswith('{"') for line in lines):
        return frozenset(_JSON_KEY.findall("".join(lines)))
    return "combined" if lines and all(map(_PLAIN_COMBINED.fullmatch, lines)) else None


def is_log(file: InputFile, options: LogOptions, *, has_columns: bool) -> bool:
    """Return whether a file is a log, and not a trace's table, every row of which counts as it stands.

    `has_columns` says that the user has named a table's columns.
    """
    if is_binary(file.head) and not is_parquet(file.head):
        return False
    is_asked = "object" in options.keys or bool(options.drop)
    try:
        if is_parquet(file.head):
            parts = _parts("", iter([wrappers.first_parquet_lines(file.path)]), options, LastLayout())
        else:
            parts = read_parts(file.only_head(), options, LastLayout())
        layout = next((part.layout for part in parts if part.layout), None)
    except InvalidInputError:
        layout = None
    if layout is None:
        has_fields_line = _FIELDS_LINE.search(head_text(file)) is not None
        return has_fields_line or bool(options.template) or (is_asked and is_parquet(file.head))
    if not layout.needs_keys or layout.known:
        return True
    has_answers = any(candidates(layout, "status")) or any(candidates(layout, "method"))
    return object_field(layout, options.keys) is not None and (
        is_asked or (has_answers and not has_columns and not count_field(layout))
    )


def read_parts(file: InputFile, options: LogOptions, last: LastLayout) -> Iterator[Part]:
    """Yield the lines of one file, out of any wrapper, with their layout."""
    name = str(file.path)
    if is_parquet(file.head):
        return _parts(name, wrappers.parquet_lines(file), options, last)
    head = head_text(file)
    in_envelope = wrappers.is_envelope(head) and not _requests_in(JsonLayout(_lines(head)[:1]), options)
    # A text log may start with a message in JSON.
    if (in_envelope or wrappers.is_document(head)) and not CommonLayout(_lines(head)).records:
        blocks = wrappers.document_lines(name, read_pieces(file), in_envelope=in_envelope)
        return _parts(name, blocks, options, last)
    return _parts(name, read_blocks(file), options, last)


def _parts(name: str, blocks: Iterator[str], options: LogOptions, last: LastLayout) -> Iterator[Part]:
    for first in blocks:
        if not first or first.isspace():
            yield Part(None, first)
        elif "#Fields:" in first and _FIELDS_LINE.search(first):
            yield from _w3c_parts(chain([first], blocks), last)
        elif layout := last.get(signature := _signature(first)):
            yield from (Part(layout, text) for text in chain([first], blocks))
        elif unwrap := _line_wrapper(_lines(first)[:LINES_SAMPLED], options):
            yield from _parts(name, map(unwrap, chain([first], blocks)), options, last)
        else:
            layout = _layout(name, _lines(first), options)
            last.put(signature, layout)
            yield from (Part(layout, text) for text in chain([first], blocks))


def _lines(block: str) -> list[str]:
    return [line for line in block.split("\n") if line.strip()]


def _line_wrapper(lines: list[str], options: LogOptions) -> Callable[[str], str] | None:
    """Return the function that unwraps the lines, if each is a collector's record that holds a log's line."""
    outer = JsonLayout(lines)
    if 2 * len(outer.records) < len(lines) or (outer.known and _requests_in(outer, options)):
        return None
    # A record that has the fields themselves is read as it is, whatever else it holds.
    own = object_field(outer, options.keys)
    named = [options.keys["object"]] if "object" in options.keys else []
    for key in dict.fromkeys([*named, *wrappers.LINE_KEYS]):
        if key in outer.fields.names and (
            own in (None, key) or not (named or any(candidates(outer, "status")))
        ):
            unwrap = wrappers.inner_lines(key)
            inner = unwrap("\n".join(lines))
            if _FIELDS_LINE.search(inner) or _best_layout(_lines(inner), options):
                return unwrap
    return None


def _layout(name: str, lines: list[str], options: LogOptions) -> Layout:
    sample = lines[:LINES_SAMPLED]
    # A server's messages at its start may fill the first lines.
    layout = _best_layout(sample, options) or _table(sample, options) or _best_layout(lines, options)
    if layout is None and (records := JsonLayout(sample)).records:
        layout = records
    is_users = layout is not None and layout.is_users
    if options.template and not is_users and (layout is None or layout.is_described):
        cause = "has lines that do not match --log-format; give the directive that wrote this file"
        raise InvalidInputError([Fault(name, cause)])
    if layout is None:
        raise InvalidInputError([Fault(name, _UNKNOWN)])
    return layout


def _best_layout(lines: list[str], options: LogOptions) -> Layout | None:
    """Return the layout that finds the most requests. The user's own needs only half as many as another."""
    best: Layout | None = None
    most = 0
    for layout in _layouts(lines, options):
        found = _requests_in(layout, options) * (2 if layout.is_users else 1)
        if found > most:
            best = layout
            most = found
        if most >= len(lines):
            break
    return best


def _layouts(lines: list[str], options: LogOptions) -> Iterator[Layout]:
    """Yield the layouts to try. In a tie the earlier one wins, so the loosest comes last."""
    if options.template:
        yield TemplateLayout(options.template, lines)
    yield JsonLayout(lines)
    for log_format, template in _built_in_templates():
        yield TemplateLayout(template, lines, log_format)
    yield CommonLayout(lines)


@cache
def _built_in_templates() -> list[tuple[LogFormat, Template]]:
    return [(each, built_in_template(text, each)) for each in FORMATS for text in each.templates]


def _requests_in(layout: Layout, options: LogOptions) -> int:
    if not isinstance(layout, JsonLayout):
        return len(layout.records)
    field = object_field(layout, options.keys)
    return sum(field in record for record in layout.records)


def _table(lines: list[str], options: LogOptions) -> Layout | None:
    """Return the layout below the line that is most like a header, if one names the object and more."""
    best: Layout | None = None
    most = 1
    for number, heading in enumerate(lines[:_MAX_LINES_TO_HEADER]):
        for delimiter in _DELIMITERS:
            try:
                names = [name.strip() for name in next(csv.reader([heading], delimiter=delimiter))]
            except csv.Error:
                continue
            header = DelimitedLayout(names, delimiter, [], heading)
            given = sum(header.fields.named(key) is not None for key in options.keys.values())
            score = 2 * given + sum(any(candidates(header, role)) for role in (*MAIN_ROLES, "sent"))
            if score > most and object_field(header, options.keys) and not heading.lstrip().startswith("{"):
                best = DelimitedLayout(names, delimiter, lines[number + 1 :], heading)
                most = score
    return best


def _w3c_parts(blocks: Iterator[str], last: LastLayout) -> Iterator[Part]:
    """Yield the blocks, split at each #Fields line, since concatenated files may differ in their fields."""
    names: list[str] = []
    layout: Layout | None = None
    for block in blocks:
        *closed, rest = _FIELDS_LINE.split(block) if "#" in block and "#Fields:" in block else [block]
        for text in [*(text[:-1] for text in closed if text), rest]:
            if text.startswith("#Fields:"):
                names = text.partition("\n")[0].removeprefix("#Fields:").replace(",", " ").split()
                layout = None
            if names and layout is None:
                layout = _w3c_layout(names, text, last)
            yield Part(layout, text)


def _w3c_layout(names: list[str], text: str, last: LastLayout) -> Layout | None:
    """Return the layout of the rows in this text, or None if it has none to show their delimiter."""
    first = _W3C_ROW.search(text)
    is_plain = first is not None and first[0].count("\t") == len(names) - 1 and '"' not in text
    signature = tuple(names) if is_plain else None
    if known := last.get(signature):
        return known
    rows = list(islice((row[0] for row in _W3C_ROW.finditer(text)), LINES_SAMPLED))
    delimiter = max(
        _DELIMITERS, key=lambda mark: sum(bool(split_cells(row, mark, len(names))) for row in rows)
    )
    layout = DelimitedLayout(names, delimiter, rows, None)
    if not rows and any(candidates(layout, "object")):
        return None
    # CloudFront may be set to log none of its own fields. It names no server, as other W3C logs with tabs do.
    if layout.known is W3C and delimiter == "\t" and not any(name.startswith("s-") for name in names):
        layout.known = CLOUDFRONT
    last.put(signature, layout)
    return layout
