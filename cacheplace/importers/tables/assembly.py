"""The tables, checked against each other, as one instance."""

import warnings
from collections.abc import Callable, Collection, Iterator, Mapping
from itertools import product
from math import fsum, isclose
from typing import Any

from cacheplace.errors import Fault, refuse
from cacheplace.importers.tables.lists import Items, read_copies, read_items
from cacheplace.importers.tables.matching import respelled, strangers, unmatched
from cacheplace.importers.tables.names import folded
from cacheplace.importers.tables.pairs import Pairs, read_pairs
from cacheplace.importers.tables.source import File, Setting, Source, make_sources
from cacheplace.inputs.reading import parse
from cacheplace.schema import Instance, Placement
from cacheplace.wording import counted, quoted

_TOTALS = {"total", "totals", "grandtotal", "subtotal", "sum", "all"}


def read_tables(
    *,
    demand: File,
    access_cost: File,
    sites: File,
    objects: File | None = None,
    current: File | None = None,
    pinned: File | None = None,
    forbidden: File | None = None,
    origin_cost: float | None = None,
    mirror: bool = False,
    columns: Mapping[str, str] | None = None,
    encoding: Setting = None,
    decimal: Setting = None,
    sheet: Setting = None,
    layout: Setting = None,
    repeats: Setting = None,
    on_note: Callable[[str], object] = warnings.warn,
) -> Instance:
    """Make an instance from tables in CSV, TSV, xlsx, JSON or Parquet. Raises `InvalidInputError`.

    The arguments are the flags of `cacheplace import`. `columns` is like `{"demand.site": "POP"}`. Each
    setting after it is one value for all tables, or a mapping such as `{"demand": ","}`. `on_note` is told
    whatever was assumed or left out.
    """
    rules = {"current": current, "pinned": pinned, "forbidden": forbidden}
    files = {"demand": demand, "access_cost": access_cost, "sites": sites, "objects": objects, **rules}
    given = {table: file for table, file in files.items() if file is not None}
    sources = make_sources(
        given,
        on_note,
        columns,
        encoding=encoding,
        decimal=decimal,
        sheet=sheet,
        layout=layout,
        repeats=repeats,
    )
    site_list = read_items(sources["sites"], "site")
    costs = _access_costs(sources["access_cost"], sources["sites"], site_list, mirror)
    requests = _requests(sources["demand"], sources["sites"], site_list)
    catalogue = _catalogue(sources, site_list, requests)

    rows: dict[str, dict[str, float]] = {}
    for (site, name), count in requests.values.items():
        if count:
            rows.setdefault(site, {})[name] = count
    document: dict[str, Any] = {"access_cost": costs, "demand": rows, "origin_cost": origin_cost}
    origins = {site: fields.pop("origin_cost", None) for site, fields in site_list.fields.items()}
    document["caches"] = [{"id": str(site), **fields} for site, fields in site_list.fields.items()]
    if any(cost is not None for cost in origins.values()):
        document["clients"] = [{"id": str(site), "origin_cost": cost} for site, cost in origins.items()]
    if objects is not None or len(set().union(*rows.values())) < len(catalogue):
        document["objects"] = [{"id": str(name), **fields} for name, fields in catalogue.items()]
    for table in rules.keys() & sources.keys():
        document[table] = _placement(sources[table], sources, site_list, catalogue)
    return parse(Instance, document)


def _access_costs(
    source: Source, site_source: Source, sites: Items, mirror: bool
) -> list[list[float | None]]:
    """A latency table may cover more sites than are in use, but not fewer."""
    pairs = read_pairs(source, "cost", sites.places)
    named = pairs.seconds | pairs.firsts
    refuse(strangers(site_source, "site", sites.places, named, source))
    refuse(strangers(source, "site", respelled(named, sites.places, folded), sites.places, site_source))
    refuse(_misspelled(source, pairs, site_source, sites.places))
    if extra := unmatched(named, sites.places):
        source.note(None, f"has sites that are not in {site_source}, and are left out: {extra}")

    costs = {(site, site): 0.0 for site in sites.places}
    if mirror:
        costs |= {(cache, client): cost for (client, cache), cost in pairs.values.items()}
    costs |= pairs.values
    caches = [site for site, fields in sites.fields.items() if fields["capacity"]]
    if gaps := [pair for pair in product(sites.places, caches) if pair not in costs]:
        example = "from {} to {}".format(*map(quoted, gaps[0]))
        hint = "; --mirror takes the cost of the way back" if any(gap[::-1] in costs for gap in gaps) else ""
        source.note(
            None, f"leaves {counted(len(gaps), 'route')} with no cost, and so closed, such as {example}{hint}"
        )
    return [[costs.get((client, cache)) for cache in sites.places] for client in sites.places]


def _misspelled(source: Source, pairs: Pairs, site_source: Source, sites: Collection[str]) -> Iterator[Fault]:
    """In a square table, a side that lacks a site and has a stranger in its place has a slip of the pen."""
    if 2 * sum(site in pairs.firsts and site in pairs.seconds for site in sites) >= len(sites):
        for side, other in ((pairs.firsts, pairs.seconds), (pairs.seconds, pairs.firsts)):
            if lacking := [site for site in sites if site not in side]:
                lone = {name: at for name, at in side.items() if name not in other and name not in sites}
                yield from strangers(source, "site", lone, lacking, site_source)


def _requests(source: Source, site_source: Source, sites: Items) -> Pairs:
    pairs = read_pairs(source, "count", sites.places)
    refuse(strangers(source, "site", pairs.firsts, sites.places, site_source))
    if idle := unmatched(sites.places, pairs.firsts):
        site_source.note(None, f"has sites that are not in {source}, and so send no requests: {idle}")
    for name, at in pairs.seconds.items():
        if len(name) < 20 and folded(name) in _TOTALS:
            own = fsum(count for (_, other), count in pairs.values.items() if other == name)
            if isclose(2 * own, fsum(pairs.values.values()), rel_tol=1e-3):
                source.refuse(at, f"has {quoted(name)}, which is the sum of the other objects; remove it")
    return pairs


def _catalogue(sources: Mapping[str, Source], sites: Items, requests: Pairs) -> dict[str, dict[str, Any]]:
    """Every object, with its size if sizes are given."""
    if "objects" not in sources:
        if sites.in_bytes:
            sources["sites"].refuse(
                None, "has capacities in bytes, so the objects need sizes: give --objects"
            )
        return {name: {} for name in requests.seconds}
    source = sources["objects"]
    objects = read_items(source, "object")
    refuse(strangers(sources["demand"], "object", requests.seconds, objects.places, source))
    if objects.in_bytes != sites.in_bytes:
        bare, sized = (source, sources["sites"]) if sites.in_bytes else (sources["sites"], source)
        bare.note(None, f"has sizes with no unit, which count as bytes since {sized} has units")
    return objects.fields


def _placement(
    source: Source, sources: Mapping[str, Source], sites: Items, objects: Collection[str]
) -> Placement:
    copies = read_copies(source)
    refuse(strangers(source, "site", copies.sites, sites.places, sources["sites"]))
    # A cache may hold what nobody wants any more, but `7` beside a known `007` has lost its zeros.
    is_current = source.table == "current"
    checked = (
        respelled(copies.objects, objects, lambda name: name.lstrip("0")) if is_current else copies.objects
    )
    listing = sources.get("objects", sources["demand"])
    refuse(strangers(source, "object", checked, objects, listing))
    if retired := unmatched(copies.objects, objects):
        source.note(None, f"has objects that are not in {listing}, and so will be evicted: {retired}")
    return copies.placement
