"""Reads the tables that have a number for a pair of ids, as one row for each pair or as a matrix."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from math import fsum
from typing import NamedTuple

from cacheplace.importers.spellings import Spellings, composed
from cacheplace.importers.tables.column_names import REQUEST_DETAILS, ROLES, is_called
from cacheplace.importers.tables.headers import ParsedTable, parse_table
from cacheplace.importers.tables.numbers import Kind, NumberParser, is_number
from cacheplace.importers.tables.source import TableSource
from cacheplace.wording import quoted


@dataclass
class PairTable:
    """The number of each pair, and the ids on each side of the pairs."""

    values: dict[tuple[str, str], float] = field(default_factory=dict)
    firsts: dict[str, int | str] = field(default_factory=dict)
    """Each id that comes first in a pair, with where the file first names it."""
    seconds: dict[str, int | str] = field(default_factory=dict)


class _Entry(NamedTuple):
    """A pair's cell before it is parsed, with its row and its heading for messages."""

    at: int | str
    first: str
    second: str
    cell: str
    heading: str


def read_pairs(source: TableSource, kind: Kind, sites: Spellings, seconds: Spellings) -> PairTable:
    """Read the demand or the access costs. Repeated pairs are combined only if the user says how.

    The first id of a pair takes the spelling that it has in `sites`, and the second that in `seconds`.
    """
    table = parse_table(source, may_be_matrix=True)
    if not table.rows:
        source.reject(None, "has no rows below its header")
    if len(table.columns) == 2:
        return _count_rows(source, table, sites, seconds)
    entries = [
        _Entry(at, sites.match(first), seconds.match(second), cell, heading)
        for at, first, second, cell, heading in (
            _listed(source, table) if table.columns else _matrix(source, table, kind, sites)
        )
    ]
    numbers = NumberParser(source, ((entry.at, entry.cell) for entry in entries))
    pairs = PairTable()
    repeated: dict[tuple[str, str], list[float]] = {}
    for at, first, second, cell, heading in entries:
        pairs.firsts.setdefault(first, at)
        pairs.seconds.setdefault(second, at)
        value = numbers.read(at, cell, heading, kind)
        if value is None:
            if table.columns and kind == "count":
                source.reject(at, f"has no number under {quoted(heading)}; write 0 for none")
        elif (first, second) not in pairs.values:
            pairs.values[first, second] = value
        elif source.repeats:
            repeated.setdefault((first, second), [pairs.values[first, second]]).append(value)
        elif kind == "count" or value != pairs.values[first, second]:
            earlier = next(other.at for other in entries if other[1:3] == (first, second))
            flag = source.flag("repeats", "sum" if kind == "count" else "mean")
            pair = f"{quoted(first)} and {quoted(second)}"
            source.reject(at, f"repeats {pair} from {source.position(earlier)}; {flag} combines them")
    for key, values in repeated.items():
        pairs.values[key] = fsum(values) / (len(values) if source.repeats == "mean" else 1)
    return pairs


def _count_rows(source: TableSource, table: ParsedTable, sites: Spellings, objects: Spellings) -> PairTable:
    """Return the demand of a table that has a row for each request."""
    pairs = PairTable()
    for at, cells in table.rows:
        site = sites.match(source.identifier(at, cells[table.columns["site"]], "site"))
        name = objects.match_or_add(source.identifier(at, cells[table.columns["object"]], "object"))
        pairs.firsts.setdefault(site, at)
        pairs.seconds.setdefault(name, at)
        pairs.values[site, name] = pairs.values.get((site, name), 0) + 1
    if source.layout != "requests":
        _check_has_no_count(source, table, has_repeats=len(pairs.values) < len(table.rows))
        source.note(None, "has no requests column, so each row counts as one request")
    if any(is_called(heading, ["status", "httpstatus", "method"]) for heading in table.header.cells):
        source.note(
            None, "is not filtered by status or method; cacheplace logs leaves out errors and uploads"
        )
    return pairs


def _check_has_no_count(source: TableSource, table: ParsedTable, *, has_repeats: bool) -> None:
    """Reject a table whose rows are not clearly single requests, since a column may be a count.

    A number such as a size is about one request only if the table has times, or has a pair more than once.
    """
    headings = table.header.cells
    has_details = has_repeats or any(is_called(heading, ROLES["trace"]["time"]) for heading in headings)
    counts = [
        quoted(heading)
        for index, heading in enumerate(headings)
        if index not in table.columns.values()
        and not (has_details and is_called(heading, REQUEST_DETAILS))
        and any(is_number(cells[index].rstrip("kKM% ")) for _, cells in table.rows)
    ]
    if counts or source.layout == "pairs":
        doubt = f", though {' or '.join(counts)} may be one" if counts else ""
        flags = f"{source.column_flag('requests')}, or use {source.flag('layout', 'requests')}"
        source.reject(
            table.header.at, f"has no requests column{doubt}; name it with {flags} if each row is one request"
        )


def _listed(source: TableSource, table: ParsedTable) -> Iterator[_Entry]:
    """Yield the entries of a table that has a row for each pair."""
    roles = list(ROLES[source.table])
    first, second, value = (table.columns[role] for role in roles)
    for at, cells in table.rows:
        ids = source.identifier(at, cells[first], roles[0]), source.identifier(at, cells[second], roles[1])
        yield _Entry(at, *ids, cells[value], table.header.cells[value])


def _matrix(source: TableSource, table: ParsedTable, kind: Kind, sites: Spellings) -> Iterator[_Entry]:
    """Yield the entries of a matrix, whose sites may be its rows or its columns."""
    top, (_, *headings) = table.header
    across = [
        source.identifier(top, cell, f"id in column {number}") for number, cell in enumerate(headings, 2)
    ]
    down = [source.identifier(at, cells[0], "id in the first column") for at, cells in table.rows]
    if source.layout is None:
        _check_is_matrix(source, table, sites)
    transposed = source.layout == "transposed"
    if source.layout is None and kind == "count":
        transposed = _sites_run_across(source, top, _recased(across, sites), down, sites)
    if (transposed or kind == "cost") and (recased := _recased(across, sites)) != across:
        source.note(top, "has sites in another letter case, which are taken for the same")
        across = recased
    if len(set(across)) < len(across) and not source.repeats:
        twice = next(name for index, name in enumerate(across) if across.index(name) < index)
        source.reject(top, f"repeats the column {quoted(twice)}")
    for (at, cells), name in zip(table.rows, down, strict=True):
        for heading, cell in zip(across, cells[1:], strict=False):
            yield (
                _Entry(at, heading, name, cell, heading)
                if transposed
                else _Entry(at, name, heading, cell, heading)
            )


def _recased(headings: list[str], sites: Spellings) -> list[str]:
    """Return each heading in the letter case of the one site that it can mean, since many use capitals."""
    spellings = {composed(site).casefold(): site for site in sites.known}
    if len(spellings) < len(sites.known):
        return headings
    return [name if name in sites else spellings.get(composed(name).casefold(), name) for name in headings]


def _check_is_matrix(source: TableSource, table: ParsedTable, sites: Spellings) -> None:
    """Reject a list of pairs that has no header, or unusual names, so that it is not read as a matrix."""
    first_cells = [cells[0] for _, cells in table.rows]
    second_cells = [cell for _, cells in table.rows for cell in cells[1:2]]
    has_words = not any(cell[:1] in "0123456789.,+-" for cell in second_cells)
    repeats = len(table.header.cells) == 3 and len(set(first_cells)) < len(first_cells)
    corner, *headings = table.header.cells
    has_no_sites = not any(name in sites for name in (*headings, *first_cells))
    if has_no_sites and all(map(is_number, table.header.cells)):
        source.reject(
            table.header.at,
            "has only numbers, so the header seems to be missing; add a row and a column of ids",
        )
    if corner in sites or has_words or repeats:
        roles = ", ".join(ROLES[source.table])
        flags = f"{source.column_flag('ROLE')}, or use {source.flag('layout', 'matrix')}"
        source.reject(
            table.header.at,
            f"is not a header with the columns {roles}; add one if it is missing, name them with {flags}",
        )


def _sites_run_across(
    source: TableSource, top: int | str, across: list[str], down: list[str], sites: Spellings
) -> bool:
    """Return whether the sites of a demand matrix are its columns. A tie is an error."""
    share_across, share_down = (
        sum(name in sites for name in ids) / max(len(ids), 1) for ids in (across, down)
    )
    if share_across == share_down > 0:
        rows, columns = (source.flag("layout", layout) for layout in ("matrix", "transposed"))
        source.reject(
            top, f"has sites both across and down; use {rows} if each row is a site, or else {columns}"
        )
    return share_across > share_down
