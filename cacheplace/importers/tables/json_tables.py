"""Reads rows from JSON: one record on each line, a list of records, or `{row: {column: number}}`."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice
from typing import Any, NamedTuple

from pydantic_core import from_json

from cacheplace.errors import InvalidInputError
from cacheplace.importers.tables.cells import Row, Unsupported, numeric, trimmed
from cacheplace.importers.tables.column_names import ROLES
from cacheplace.importers.tables.source import TableSource
from cacheplace.inputs.reading import decode
from cacheplace.wording import counted, place, quoted

# JSON lines may start after this many lines of other text.
_MAX_TITLE_LINES = 30
_COMMENT_MARKS = ("#", "//")
_COMMENTS = re.compile(r"(?:\s*(?:#|//).*\n)*")
_RECORD = re.compile(r'\s*\{\s*(".*)?\}\s*')


class Records(NamedTuple):
    """The values on some JSON lines, and the number of each line."""

    lines: Sequence[int]
    values: list[Any]


def is_json(text: str) -> bool:
    """Return whether the text starts like a JSON table, perhaps after comments."""
    return _starts_as_json(text) or first_record_line(text) is not None


def _starts_as_json(text: str) -> bool:
    return re.compile(r'\s*(\{\s*["}]|\[\s*[]{[])').match(text, _after_comments(text)) is not None


def _after_comments(text: str) -> int:
    comments = _COMMENTS.match(text)
    return comments.end() if comments else 0


def first_record_line(text: str) -> int | None:
    """Return the line on which JSON lines start, below any title, or None if the text is something else."""
    lines = (found[0] for found in re.finditer(r".*\n|.+", text))
    filled = list(
        islice(((at, line) for at, line in enumerate(lines, 1) if _has_data(line)), _MAX_TITLE_LINES)
    )
    for index, (at, line) in enumerate(filled):
        if _RECORD.fullmatch(line):
            following = [other.lstrip()[0] for _, other in filled[index + 1 : index + 2]]
            # A lone record at the top may be a whole document, such as a nested table.
            return at if following == ["{"] or (index and not following) else None
        if line.lstrip().startswith(("{", "[")) and _starts_as_json(text):
            break
    return None


def _has_data(line: str) -> bool:
    return bool(line.strip()) and not line.lstrip().startswith(_COMMENT_MARKS)


def without_title(source: TableSource, text: str, start: int) -> str:
    """Return JSON lines from the line of their first record on. Any title above that is noted."""
    *above, rest = text.split("\n", start - 1)
    if titles := sum(map(_has_data, above)):
        source.note(f"line {start}", f"is the first record; not used: {counted(titles, 'line')} above it")
    return rest


def decode_lines(source: TableSource, text: str, first_line: int) -> Records:
    """Return the value on each line that is neither blank nor a comment."""
    source.has_lines = True
    lines = text.removesuffix("\n").split("\n")
    numbers: Sequence[int] = range(first_line, first_line + len(lines))
    if not text.startswith("{") or text.count("\n{") + 1 < len(lines):
        numbers = [at for at, line in zip(numbers, lines, strict=True) if _has_data(line)]
        lines = [lines[at - first_line] for at in numbers]
    # One call is several times faster than one for each line, which is needed only to place a fault.
    values = _decoded_list(f"[{','.join(lines)}]")
    if values is None or len(values) != len(lines):
        values = [_decoded(source, at, line) for at, line in zip(numbers, lines, strict=True)]
    return Records(numbers, values)


def _decoded_list(text: str) -> list[Any] | None:
    """Return the items of a list, or None if it is not valid JSON or repeats a key."""
    with suppress(ValueError, TypeError):
        # This parser is faster, but passes over a repeated key. There is none if every key can be counted.
        values = from_json(text)
        if sum(map(dict.__len__, values)) == text.count('":') and '" :' not in text and "\t" not in text:
            return list(values)
    with suppress(InvalidInputError):
        return list(decode(text))
    return None


def record_rows(source: TableSource, records: Records, keys: list[str]) -> list[Row]:
    """Return a header and a row for each line. `keys` has those of earlier lines, and gains any new ones."""
    return _records(source, list(zip(*records, strict=True)), keys)


def json_rows(source: TableSource, text: str) -> list[Row]:
    """Return a header and the rows of a table in any of the three forms."""
    if start := first_record_line(text):
        return record_rows(source, decode_lines(source, without_title(source, text, start), start), [])
    top = _after_comments(text)
    body = "\n" * text.count("\n", 0, top) + text[top:]
    document = _unwrapped(source, _decoded(source, None, _without_last_comments(body)))
    if isinstance(document, list):
        return _records(source, [(f"record {number}", item) for number, item in enumerate(document, 1)], [])
    if not any(isinstance(value, dict | list) for value in document.values()):
        return _records(source, [("line 1", document)], [])
    if source.table in ("sites", "objects", "trace"):
        source.reject(None, "must be a list of records, or have one record on each line")
    return [Row("the top", list(ROLES[source.table])), *_nested(source, document)]


def _without_last_comments(text: str) -> str:
    end = len(text)
    while (start := text.rfind("\n", 0, end)) >= 0 and not _has_data(text[start:end]):
        end = start
    return text[:end]


def _decoded(source: TableSource, at: int | None, text: str) -> Any:
    try:
        return decode(text)
    except InvalidInputError as error:
        source.reject(at, str(error).removeprefix("the document "))


def _unwrapped(source: TableSource, document: Any) -> Any:
    """Return the table, which an API puts under a key such as `data`, and a saved plan under `placement`."""
    if not isinstance(document, dict):
        return document
    tables = [key for key, value in document.items() if _is_table(value)]
    if source.table == "objects" and "Contents" in tables:  # S3 lists its folders in a second table.
        tables = ["Contents"]
    if len(tables) != 1:
        return document
    if others := [key for key in document if key not in tables]:
        source.note(
            None, f"has its table under {quoted(tables[0])}; not used: {', '.join(map(quoted, others))}"
        )
    return document[tables[0]]


def _is_table(value: Any) -> bool:
    if isinstance(value, dict):
        return bool(value) and all(isinstance(row, dict | list) for row in value.values())
    return isinstance(value, list) and bool(value) and all(isinstance(row, dict) for row in value)


def _records(source: TableSource, records: Sequence[tuple[int | str, Any]], keys: list[str]) -> list[Row]:
    """Return a header and a row for each record. The header is `keys`, which gains any that it lacks."""
    for at, record in records:
        if not isinstance(record, dict):
            source.reject(at, f"is {quoted(record)}, but must be a mapping")
    keys[:] = dict.fromkeys([*keys, *(key for _, record in records for key in record)])
    if source.table == "objects" and {"Path", "Name", "Size", "IsDir"} <= set(keys):
        # rclone lists folders too, and its Name lacks them.
        source.columns = {"object": "Path", **source.columns}
        records = [(at, record) for at, record in records if record.get("IsDir") is not True]
    rows = (Row(at, [json_cell(record.get(key)) for key in keys]) for at, record in records)
    return [Row("the keys", [trimmed(key) for key in keys]), *rows]


def _nested(source: TableSource, document: dict[str, Any]) -> Iterator[Row]:
    """Yield a row for each entry of `{row: {column: number}}` or of `{site: [object]}`."""
    has_numbers = len(ROLES[source.table]) == 3
    for name, row in document.items():
        if has_numbers and isinstance(row, dict):
            for column, value in row.items():
                yield Row(place("", name, column), [trimmed(name), trimmed(column), json_cell(value)])
        elif not has_numbers and isinstance(row, list):
            for index, item in enumerate(row):
                yield Row(place("", name, index), [trimmed(name), json_cell(item)])
        else:
            source.reject(
                place("", name), f"is {quoted(row)}, but must be a {'mapping' if has_numbers else 'list'}"
            )


def json_cell(value: object) -> str:
    """Return the cell for a JSON value."""
    match value:
        case None:
            return ""
        case str():
            return trimmed(value)
        case int() | float() if not isinstance(value, bool):
            return numeric(value)
        case _:
            return Unsupported(quoted(value))
