"""Reads rows from JSON: one record on each line, a list of records, or `{row: {column: number}}`."""

import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from cacheplace.errors import InvalidInputError
from cacheplace.importers.tables.cells import Row, Unsupported, numeric, trimmed
from cacheplace.importers.tables.column_names import ROLES
from cacheplace.importers.tables.source import TableSource
from cacheplace.inputs.reading import decode
from cacheplace.wording import place, quoted


def is_json(text: str) -> bool:
    """Return whether the text starts like a JSON table."""
    return re.match(r'\s*(\{\s*["}]|\[\s*[]{[])', text) is not None


def is_json_lines(text: str) -> bool:
    """Return whether the text starts with one record on each line."""
    return re.match(r"\s*\{.*\}\s*[\r\n]\s*\{", text) is not None


def json_line_rows(source: TableSource, text: str, first_line: int, keys: list[str]) -> list[Row]:
    """Return a header and a row for each line. `keys` has those of earlier lines, and gains any new ones."""
    lines = {f"line {at}": line for at, line in enumerate(text.split("\n"), first_line) if line.strip()}
    records = None
    # One call is several times faster than one for each line, which is needed only to place a fault.
    with suppress(InvalidInputError):
        records = decode(f"[{','.join(lines.values())}]")
    if records is None or len(records) != len(lines):
        records = [_decoded(source, at, line) for at, line in lines.items()]
    return _records(source, list(zip(lines, records, strict=True)), keys)


def json_rows(source: TableSource, text: str) -> list[Row]:
    """Return a header and the rows of a table in any of the three forms."""
    if is_json_lines(text):
        return json_line_rows(source, text, 1, [])
    document = _unwrapped(source, _decoded(source, None, text))
    if isinstance(document, list):
        return _records(source, [(f"record {number}", item) for number, item in enumerate(document, 1)], [])
    if not any(isinstance(value, dict | list) for value in document.values()):
        return _records(source, [("line 1", document)], [])
    if source.table in ("sites", "objects", "trace"):
        source.reject(None, "must be a list of records, or have one record on each line")
    return [Row("the top", list(ROLES[source.table])), *_nested(source, document)]


def _decoded(source: TableSource, at: str | None, text: str) -> Any:
    try:
        return decode(text)
    except InvalidInputError as error:
        source.reject(at, str(error).removeprefix("the document "))


def _unwrapped(source: TableSource, document: Any) -> Any:
    """Return the table, which an API puts under a key such as `data`, and a saved plan under `placement`."""
    if not isinstance(document, dict):
        return document
    tables = [key for key, value in document.items() if _is_table(value)]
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


def _records(source: TableSource, records: list[tuple[str, Any]], keys: list[str]) -> list[Row]:
    """Return a header and a row for each record. The header is `keys`, which gains any that it lacks."""
    for at, record in records:
        if not isinstance(record, dict):
            source.reject(at, f"is {quoted(record)}, but must be a mapping")
    keys[:] = dict.fromkeys([*keys, *(key for _, record in records for key in record)])
    rows = (Row(at, [_cell(record.get(key)) for key in keys]) for at, record in records)
    return [Row("the keys", [trimmed(key) for key in keys]), *rows]


def _nested(source: TableSource, document: dict[str, Any]) -> Iterator[Row]:
    """Yield a row for each entry of `{row: {column: number}}` or of `{site: [object]}`."""
    has_numbers = len(ROLES[source.table]) == 3
    for name, row in document.items():
        if has_numbers and isinstance(row, dict):
            for column, value in row.items():
                yield Row(place("", name, column), [trimmed(name), trimmed(column), _cell(value)])
        elif not has_numbers and isinstance(row, list):
            for index, item in enumerate(row):
                yield Row(place("", name, index), [trimmed(name), _cell(item)])
        else:
            source.reject(
                place("", name), f"is {quoted(row)}, but must be a {'mapping' if has_numbers else 'list'}"
            )


def _cell(value: object) -> str:
    match value:
        case None:
            return ""
        case str():
            return trimmed(value)
        case int() | float() if not isinstance(value, bool):
            return numeric(value)
        case _:
            return Unsupported(quoted(value))
