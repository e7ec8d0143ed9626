"""Finds a table's header among its rows, and the role of each column."""

import re
from collections.abc import Iterator
from dataclasses import replace
from statistics import median_low
from typing import NamedTuple

from cacheplace.errors import Fault, raise_if_any
from cacheplace.importers.tables.cells import Row
from cacheplace.importers.tables.column_names import ROLES, folded, is_called
from cacheplace.importers.tables.drawn import ROW_COUNT
from cacheplace.importers.tables.formats import read_rows
from cacheplace.importers.tables.numbers import is_number
from cacheplace.importers.tables.source import TableSource
from cacheplace.wording import counted, quoted

# The header is looked for in this many rows, which leaves space for any title above it.
_ROWS_SEARCHED = 30
# A preamble, which is not as wide as its table, may have this many rows.
_MAX_PREAMBLE_ROWS = 200
# A message lists at most this many headings, so that it stays readable for a wide matrix.
_MAX_HEADINGS_LISTED = 12


class ParsedTable(NamedTuple):
    """A table's header and the rows below it."""

    header: Row
    rows: list[Row]
    """Each row has a cell for every heading."""
    columns: dict[str, int]
    """The column of each role. It is empty for a matrix."""


class Header(NamedTuple):
    """A table's header, its index among the rows, and the column of each role, which a matrix lacks."""

    row: Row
    top: int
    columns: dict[str, int]


def parse_table(source: TableSource, *, may_be_matrix: bool = False) -> ParsedTable:
    """Read a whole file, and find its header and columns."""
    rows = read_rows(source)
    if not rows:
        source.reject(None, "is empty")
    header = find_header(source, rows, may_be_matrix=may_be_matrix)
    return ParsedTable(header.row, body_rows(source, header, rows[header.top + 1 :]), header.columns)


def find_header(source: TableSource, rows: list[Row], *, may_be_matrix: bool = False) -> Header:
    """Find the header among a file's first rows. Rows above it are noted and left out."""
    is_matrix = may_be_matrix and source.layout in ("matrix", "transposed")
    if source.table == "demand" and source.layout == "requests":
        source = replace(source, optional={"requests"})
    top = None if is_matrix else _named_header(source, rows)
    if top is None:
        top = _below_preamble(rows, _header_by_shape(rows))
        may_be_matrix &= source.layout is None and not source.columns
        # One usual name, beyond the corner, suggests a list whose other names are unusual.
        is_matrix |= may_be_matrix and not any(_candidates(source, rows[top].cells[1:]).values())
        if source.table == "demand" and not is_matrix:  # It may have a row for each request.
            source = replace(source, optional={"requests"})
            named = _named_header(source, rows)
            top = top if named is None else named
    header = Row(rows[top].at, rows[top].cells[: _width(rows[top])])
    columns = {} if is_matrix else _columns(source, header, may_be_matrix)
    for row in rows[:top]:
        if _filled(row) >= len(header.cells) and any(map(is_number, row.cells)):
            cause = f"looks like data, but the header is below it, on {source.position(header.at)}"
            source.reject(row.at, f"{cause}; move it down, or remove it if it is part of a preamble")
    if top:
        source.note(header.at, f"is the header; not used: {counted(top, 'row')} above it")
    return Header(header, top, columns)


def body_rows(source: TableSource, header: Header, rows: list[Row]) -> list[Row]:
    """Return rows from below the header, having checked that each has a cell for every heading."""
    headings = header.row.cells
    if header.columns:  # Files that were joined end to end repeat their header.
        rows = [row for row in rows if row.cells[: len(headings)] != headings]
    rows = [row for row in rows if len(row.cells) > 1 or not ROW_COUNT.fullmatch(row.cells[0])]
    raise_if_any(_ragged(source, header.row, rows))
    return rows


def _width(row: Row) -> int:
    """Return the number of cells up to the last one that is not empty."""
    return max(index for index, cell in enumerate(row.cells, 1) if cell)


def _filled(row: Row) -> int:
    return sum(map(bool, row.cells))


def _candidates(source: TableSource, headings: list[str]) -> dict[str, list[int]]:
    """Return the columns that may have each role. A column that the user names has no other role."""
    named = {
        role: [index for index, heading in enumerate(headings) if heading == name]
        or [index for index, heading in enumerate(headings) if heading.casefold() == name.strip().casefold()]
        for role, name in source.columns.items()
    }
    free = [index for index in range(len(headings)) if not any(index in taken for taken in named.values())]
    found = {
        role: named.get(role, [index for index in free if is_called(headings[index], names)])
        for role, names in ROLES[source.table].items()
    }
    if "requests" in found and "requests" not in named:  # A request's id is not a count.
        found["requests"] = [index for index in found["requests"] if folded(headings[index]) != "requestid"]
    if found.get("date") and not found["time"] and "time" not in named:  # The dates are the times.
        found["time"] = found.pop("date")
    return found


def _named_header(source: TableSource, rows: list[Row]) -> int | None:
    """Return the index of the first row that names every required column, if there is one."""
    for index, row in enumerate(rows[:_ROWS_SEARCHED]):
        if all(found or role in source.optional for role, found in _candidates(source, row.cells).items()):
            return index
    return None


def _header_by_shape(rows: list[Row]) -> int:
    """Return the index of the first row that is not a title.

    A title has a cell or two, and is narrower than the table.
    """
    usual = median_low(map(_width, rows[-_ROWS_SEARCHED:]))
    for index, row in enumerate(rows[:_ROWS_SEARCHED]):
        if _width(row) == 1 or (row.cells[0].startswith("#") and _width(row) < usual):
            continue
        numbers_follow = all(
            is_number(cell) for below in rows[index + 1 : index + 2] for cell in below.cells[1:] if cell
        )
        if _filled(row) > 2 or _width(row) >= usual or numbers_follow:
            return index
    return 0


def _below_preamble(rows: list[Row], top: int) -> int:
    """Return the index of the header, which is further down if the row at `top` does not fit the table.

    It is then the first row of the table's length, provided that this has only words.
    """
    length = max(len(row.cells) for row in rows[-2:])
    width = max(_width(row) for row in rows[-2:])
    if all(_fits(row, _width(rows[top])) for row in rows[top + 1 : _MAX_PREAMBLE_ROWS]):
        return top
    for index, row in enumerate(rows[top:_MAX_PREAMBLE_ROWS], top):
        if width <= _width(row) <= length:
            return top if _has_numbers(row.cells) or index == len(rows) - 1 else index
    return top


def _fits(row: Row, width: int) -> bool:
    return len(row.cells) >= width and not any(row.cells[width:])


def _has_numbers(cells: list[str]) -> bool:
    """Return whether any cell starts as a number or a date does, which a column's name hardly does."""
    return any(re.match(r"[-+.]?[0-9]", cell) for cell in cells)


def _columns(source: TableSource, header: Row, may_be_matrix: bool) -> dict[str, int]:
    """Return the column of each role. A required role with no column, or any with several, is an error."""
    columns = {}
    faults = []
    for role, found in _candidates(source, header.cells).items():
        # The role's own name, or `id`, wins over a looser one, such as `city` beside `site`.
        found = [index for index in found if folded(header.cells[index]) in (folded(role), "id")] or found
        flag = source.column_flag(role)
        if len(found) == 1:
            columns[role] = found[0]
        elif found:
            names = " and ".join(quoted(header.cells[index]) for index in found)
            faults.append(f"has {names}, and each could be the {role} column; choose one with {flag}")
        elif role in source.columns:
            faults.append(f"has no column {quoted(source.columns[role])}, only {_listed(header.cells)}")
        elif role not in source.optional:
            matrix = f", or use {source.flag('layout', 'matrix')}" if may_be_matrix else ""
            faults.append(f"has no {role} column among {_listed(header.cells)}; name it with {flag}{matrix}")
    if faults and not source.columns and not columns:
        required = ",".join(
            role for role in ROLES[source.table] if role not in source.optional or role == "requests"
        )
        advice = f"add a first row that names the columns, such as {quoted(required)}"
        if _has_numbers(header.cells) and not may_be_matrix:
            source.reject(header.at, f"looks like data, so the header seems to be missing; {advice}")
        faults[-1] += f"; if the header is missing, {advice}"
    raise_if_any(source.fault(header.at, cause) for cause in faults)
    if source.layout == "requests":
        columns.pop("requests", None)
    if len(set(columns.values())) < len(columns):
        source.reject(header.at, "has one column that --column names for two purposes")
    if unused := [heading for index, heading in enumerate(header.cells) if index not in columns.values()]:
        used = ", ".join(f"{role} = {quoted(header.cells[index])}" for role, index in columns.items())
        source.note(None, f"is read with {used}; not used: {_listed(unused)}")
    return columns


def _listed(headings: list[str]) -> str:
    shown, rest = headings[:_MAX_HEADINGS_LISTED], headings[_MAX_HEADINGS_LISTED:]
    return ", ".join(map(quoted, shown)) + (f" and {len(rest):,} more" if rest else "")


def _ragged(source: TableSource, header: Row, rows: list[Row]) -> Iterator[Fault]:
    """Yield a fault for each row of the wrong length. Nobody can tell which cell a short row lacks."""
    width = len(header.cells)
    if rows[1:] and all(_width(row) == width + 1 for row in rows):
        cause = "has one cell fewer than each row below it; a matrix's header needs a cell above the ids"
        yield source.fault(header.at, cause)
    for at, cells in rows:
        if not _fits(Row(at, cells), width):
            cause = f"({quoted(cells[0])}) has {counted(len(cells), 'cell')}, but the header has {width:,}"
            hint = (
                ": put quotes around a cell that holds a comma"
                if cells[width:] and source.delimiter == ","
                else ""
            )
            yield source.fault(at, cause + hint)
