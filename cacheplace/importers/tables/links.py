"""Reads the table of links, which has a row for each route that takes a link."""

from collections.abc import Collection
from itertools import product
from typing import Any

from cacheplace.errors import raise_if_any
from cacheplace.importers.spellings import Spellings
from cacheplace.importers.tables.column_names import unit_of
from cacheplace.importers.tables.headers import parse_table
from cacheplace.importers.tables.lists import has_sizes_in_bytes
from cacheplace.importers.tables.matching import unknown_id_faults
from cacheplace.importers.tables.numbers import NumberParser
from cacheplace.importers.tables.source import TableSource
from cacheplace.wording import quoted

# As a client or a cache, this stands for every site but the one at the route's other end.
EVERY_SITE = "*"


def read_links(
    source: TableSource, site_source: TableSource, sites: Collection[str], ids: Spellings, *, in_bytes: bool
) -> list[dict[str, Any]]:
    """Return the links as an instance has them. A link's `max_load` need be on only one of its rows."""
    source.optional = ()
    table = parse_table(source)
    column = table.columns["max_load"]
    heading = table.header.cells[column]
    if has_sizes_in_bytes(source, table) and not in_bytes:
        source.reject(None, f"gives its max_load in bytes, but the capacities in {site_source} have no unit")
    numbers = NumberParser(source, ((at, cells[column]) for at, cells in table.rows))
    links: dict[str, dict[str, Any]] = {}
    places: dict[str, int | str] = {}
    for at, cells in table.rows:
        name, *ends = (
            source.identifier(at, cells[table.columns[role]], role) for role in ("link", "client", "cache")
        )
        link = links.setdefault(name, {"id": str(name), "routes": {}})
        places.setdefault(name, at)
        max_load = numbers.read(at, cells[column], heading, "size", unit_of(heading))
        if max_load is not None and link.setdefault("max_load", max_load) != max_load:
            source.reject(at, f"gives the link {quoted(name)} another max_load than a row above does")
        is_every = [end == EVERY_SITE and end not in sites for end in ends]
        named = [
            list(sites) if every else [ids.match(end)] for end, every in zip(ends, is_every, strict=True)
        ]
        raise_if_any(
            unknown_id_faults(source, "site", dict.fromkeys([*named[0], *named[1]], at), sites, site_source)
        )
        for client, cache in product(*named):
            if client != cache or not any(is_every):
                link["routes"].setdefault(str(client), []).append(str(cache))
    raise_if_any(
        source.fault(at, f"has the link {quoted(name)}, but none of its rows has a max_load")
        for name, at in places.items()
        if "max_load" not in links[name]
    )
    return list(links.values())
