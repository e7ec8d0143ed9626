"""Tables with one row for each site, object or copy."""

from typing import Any, NamedTuple

from cacheplace.importers.tables.headers import Sheet, read_sheet
from cacheplace.importers.tables.names import OPTIONAL, unit_of
from cacheplace.importers.tables.numbers import Kind, Numbers, has_unit
from cacheplace.importers.tables.source import Source
from cacheplace.schema import Placement
from cacheplace.wording import quoted

_KINDS: dict[str, Kind] = {"capacity": "size", "fill_budget": "size", "size": "size", "origin_cost": "cost"}


class Items(NamedTuple):
    fields: dict[str, dict[str, Any]]
    places: dict[str, int | str]
    in_bytes: bool
    """Whether the sizes came with units."""


class Copies(NamedTuple):
    placement: Placement
    sites: dict[str, int | str]
    objects: dict[str, int | str]


def read_items(source: Source, noun: str) -> Items:
    sheet = read_sheet(source)
    if not sheet.rows:
        source.refuse(None, "has no rows below its header")
    columns = {role: index for role, index in sheet.columns.items() if role != noun}
    numbers = Numbers(source, ((at, cells[index]) for at, cells in sheet.rows for index in columns.values()))
    units = {role: unit_of(sheet.header.cells[index]) for role, index in columns.items()}
    items: dict[str, dict[str, Any]] = {}
    places: dict[str, int | str] = {}
    for at, cells in sheet.rows:
        name = source.identifier(at, cells[sheet.columns[noun]], noun)
        fields = {}
        for role, index in columns.items():
            heading = sheet.header.cells[index]
            value = numbers.read(at, cells[index], heading, _KINDS.get(role, "count"), units[role])
            if cause := _objection(role, value):
                source.refuse(at, f"has {quoted(cells[index])} under {quoted(heading)}, but {cause}")
            if value is not None:
                fields[role] = int(value) if role == "min_copies" else value
        if items.setdefault(name, fields) != fields:
            source.refuse(
                at, f"repeats the {noun} {quoted(name)} of {source.position(places[name])} with other numbers"
            )
        places.setdefault(name, at)
    return Items(items, places, _in_bytes(source, sheet))


def _objection(role: str, value: float | None) -> str | None:
    if value is None:
        advice = "; write 0 for a site with no cache" if role == "capacity" else ""
        return None if role in OPTIONAL else f"a {role} is required{advice}"
    if role == "size" and value == 0:
        return "a size must be above 0"
    if role == "min_copies" and value % 1:
        return "a number of copies must be whole"
    return None


def _in_bytes(source: Source, sheet: Sheet) -> bool:
    """`500` below `2 TB` hardly means 500 bytes, so either every size has a unit or none has."""
    examples: dict[bool, tuple[int | str, str]] = {}
    for role, index in sheet.columns.items():
        for at, cells in sheet.rows if _KINDS.get(role) == "size" else ():
            if any(digit in cells[index] for digit in "123456789"):
                examples.setdefault(has_unit(cells[index], sheet.header.cells[index]), (at, cells[index]))
    if len(examples) == 2:
        (at, bare), (other, sized) = examples[False], examples[True]
        source.refuse(
            at, f"has {quoted(bare)} with no unit, but {quoted(sized)} on {source.position(other)} has one"
        )
    return True in examples


def read_copies(source: Source) -> Copies:
    sheet = read_sheet(source)
    held: dict[str, dict[str, None]] = {}
    sites: dict[str, int | str] = {}
    objects: dict[str, int | str] = {}
    for at, cells in sheet.rows:
        site, name = (source.identifier(at, cells[sheet.columns[role]], role) for role in ("site", "object"))
        held.setdefault(str(site), {})[str(name)] = None
        sites.setdefault(site, at)
        objects.setdefault(name, at)
    return Copies({site: list(names) for site, names in held.items()}, sites, objects)
