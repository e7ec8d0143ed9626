"""Reads the tables that have one row for each site, object or copy."""

from collections.abc import Collection
from typing import Any, NamedTuple

from cacheplace.importers.tables.column_names import OPTIONAL, unit_of
from cacheplace.importers.tables.headers import ParsedTable, parse_table
from cacheplace.importers.tables.numbers import Kind, NumberParser, has_unit
from cacheplace.importers.tables.source import TableSource
from cacheplace.schema import Placement
from cacheplace.wording import quoted

_KINDS: dict[str, Kind] = {
    "capacity": "size",
    "fill_budget": "size",
    "max_load": "size",
    "size": "size",
    "origin_cost": "cost",
}


class ItemTable(NamedTuple):
    """The sites or the objects by id: the fields of each, and where its file first names it."""

    fields: dict[str, dict[str, Any]]
    places: dict[str, int | str]
    in_bytes: bool
    """Whether the sizes came with units."""


class CopyTable(NamedTuple):
    """A placement, and where its file first names each site and each object."""

    placement: Placement
    sites: dict[str, int | str]
    objects: dict[str, int | str]


def read_items(source: TableSource, noun: str, *, may_be_blank: Collection[str] = ()) -> ItemTable:
    """Read the table of sites or of objects. An id may be repeated only with the same numbers.

    `may_be_blank` names required columns whose cells may be empty.
    """
    table = parse_table(source)
    if not table.rows:
        source.reject(None, "has no rows below its header")
    columns = {role: index for role, index in table.columns.items() if role != noun}
    numbers = NumberParser(
        source, ((at, cells[index]) for at, cells in table.rows for index in columns.values())
    )
    units = {role: unit_of(table.header.cells[index]) for role, index in columns.items()}
    items: dict[str, dict[str, Any]] = {}
    places: dict[str, int | str] = {}
    for at, cells in table.rows:
        name = source.identifier(at, cells[table.columns[noun]], noun)
        fields = {}
        for role, index in columns.items():
            heading = table.header.cells[index]
            value = numbers.read(at, cells[index], heading, _KINDS.get(role, "count"), units[role])
            if value is None and role in may_be_blank:
                continue
            if value is None and role == "size" and name.endswith("/"):  # It is a folder.
                value = 0
            if cause := _invalid_cause(role, value):
                source.reject(at, f"has {quoted(cells[index])} under {quoted(heading)}, but {cause}")
            if value is not None:
                fields[role] = int(value) if role == "min_copies" else value
        if items.setdefault(name, fields) != fields:
            source.reject(
                at, f"repeats the {noun} {quoted(name)} of {source.position(places[name])} with other numbers"
            )
        places.setdefault(name, at)
    return ItemTable(items, places, has_sizes_in_bytes(source, table))


def _invalid_cause(role: str, value: float | None) -> str | None:
    """Return why this value is not allowed in this role, or None if it is."""
    if value is None:
        advice = "; write 0 for a site with no cache" if role == "capacity" else ""
        return None if role in OPTIONAL else f"a {role} is required{advice}"
    if role == "min_copies" and value % 1:
        return "a number of copies must be whole"
    return None


def has_sizes_in_bytes(source: TableSource, table: ParsedTable) -> bool:
    """Return whether the sizes have units.

    Either every size has a unit or none has, since `500` below `2 TB` hardly means 500 bytes.
    """
    examples: dict[bool, tuple[int | str, str]] = {}
    for role, index in table.columns.items():
        for at, cells in table.rows if _KINDS.get(role) == "size" else ():
            if any(digit in cells[index] for digit in "123456789"):
                examples.setdefault(has_unit(cells[index], table.header.cells[index]), (at, cells[index]))
    if len(examples) == 2:
        (at, bare), (other, sized) = examples[False], examples[True]
        source.reject(
            at, f"has {quoted(bare)} with no unit, but {quoted(sized)} on {source.position(other)} has one"
        )
    return True in examples


def read_copies(source: TableSource) -> CopyTable:
    """Read a table of sites and objects as a placement. A repeated row counts once."""
    table = parse_table(source)
    held: dict[str, dict[str, None]] = {}
    sites: dict[str, int | str] = {}
    objects: dict[str, int | str] = {}
    for at, cells in table.rows:
        site, name = (source.identifier(at, cells[table.columns[role]], role) for role in ("site", "object"))
        held.setdefault(str(site), {})[str(name)] = None
        sites.setdefault(site, at)
        objects.setdefault(name, at)
    return CopyTable({site: list(names) for site, names in held.items()}, sites, objects)
