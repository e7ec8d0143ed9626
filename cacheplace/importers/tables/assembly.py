"""`read_tables`, which checks the tables against each other and combines them into one instance."""

import warnings
from collections.abc import Callable, Collection, Iterator, Mapping
from itertools import product
from math import fsum, isclose
from typing import Any

from cacheplace.errors import Fault, raise_if_any
from cacheplace.importers.tables.column_names import folded
from cacheplace.importers.tables.lists import ItemTable, read_copies, read_items
from cacheplace.importers.tables.matching import describe_unknown, misspelled_ids, unknown_id_faults
from cacheplace.importers.tables.pairs import PairTable, read_pairs
from cacheplace.importers.tables.source import File, Setting, TableSource, make_sources
from cacheplace.inputs.reading import parse
from cacheplace.schema import Instance, Placement
from cacheplace.wording import counted, quoted

_TOTALS = {"total", "totals", "grandtotal", "subtotal", "sum", "all"}
# A name of this length or more is not compared with those words, which saves folding every URL.
_MIN_LENGTH_NOT_TOTAL = 20
# A spreadsheet's total may differ by this share from the sum of its rounded cells.
_TOTAL_TOLERANCE = 1e-3


def read_tables(
    *,
    demand: File | None = None,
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

    Without `demand` the result is a network, as `plan` and `replay` take it. Its `objects` are only those of
    the objects table, and its rules may name others, which a trace is to supply.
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
    requests = None if demand is None else _requests(sources["demand"], sources["sites"], site_list)
    catalogue = _catalogue(sources, site_list, requests)

    rows: dict[str, dict[str, float]] = {}
    for (site, name), count in requests.values.items() if requests else ():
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
    source: TableSource, site_source: TableSource, sites: ItemTable, mirror: bool
) -> list[list[float | None]]:
    """Return the site × site matrix of costs. The table may name more sites than are in use, not fewer."""
    pairs = read_pairs(source, "cost", sites.places)
    named = pairs.seconds | pairs.firsts
    raise_if_any(unknown_id_faults(site_source, "site", sites.places, named, source))
    raise_if_any(
        unknown_id_faults(
            source, "site", misspelled_ids(named, sites.places, folded), sites.places, site_source
        )
    )
    raise_if_any(_one_sided_id_faults(source, pairs, site_source, sites.places))
    if extra := describe_unknown(named, sites.places):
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


def _one_sided_id_faults(
    source: TableSource, pairs: PairTable, site_source: TableSource, sites: Collection[str]
) -> Iterator[Fault]:
    """Yield faults for likely typing errors in a square table.

    A table counts as square if half of the sites are on both of its sides. An id is suspect if it is unknown
    and on one side only, and that side lacks a site.
    """
    if 2 * sum(site in pairs.firsts and site in pairs.seconds for site in sites) >= len(sites):
        for side, other in ((pairs.firsts, pairs.seconds), (pairs.seconds, pairs.firsts)):
            if lacking := [site for site in sites if site not in side]:
                lone = {name: at for name, at in side.items() if name not in other and name not in sites}
                yield from unknown_id_faults(source, "site", lone, lacking, site_source)


def _requests(source: TableSource, site_source: TableSource, sites: ItemTable) -> PairTable:
    """Return the demand. An unknown site is rejected, and so is an object that is the total of the others."""
    pairs = read_pairs(source, "count", sites.places)
    raise_if_any(unknown_id_faults(source, "site", pairs.firsts, sites.places, site_source))
    if idle := describe_unknown(sites.places, pairs.firsts):
        site_source.note(None, f"has sites that are not in {source}, and so send no requests: {idle}")
    for name, at in pairs.seconds.items():
        if len(name) < _MIN_LENGTH_NOT_TOTAL and folded(name) in _TOTALS:
            own = fsum(count for (_, other), count in pairs.values.items() if other == name)
            if isclose(2 * own, fsum(pairs.values.values()), rel_tol=_TOTAL_TOLERANCE):
                source.reject(at, f"has {quoted(name)}, which is the sum of the other objects; remove it")
    return pairs


def _catalogue(
    sources: Mapping[str, TableSource], sites: ItemTable, requests: PairTable | None
) -> dict[str, dict[str, Any]]:
    """Return the fields of every object, which include its size if sizes are given."""
    if "objects" not in sources:
        if requests is None:
            return {}
        if sites.in_bytes:
            sources["sites"].reject(
                None, "has capacities in bytes, so the objects need sizes: give --objects"
            )
        return {name: {} for name in requests.seconds}
    source = sources["objects"]
    objects = read_items(source, "object", may_be_blank=() if requests else ("size",))
    if requests:
        raise_if_any(unknown_id_faults(sources["demand"], "object", requests.seconds, objects.places, source))
    if objects.in_bytes != sites.in_bytes:
        bare, sized = (source, sources["sites"]) if sites.in_bytes else (sources["sites"], source)
        bare.note(None, f"has sizes with no unit, which count as bytes since {sized} has units")
    return objects.fields


def _placement(
    source: TableSource, sources: Mapping[str, TableSource], sites: ItemTable, objects: Collection[str]
) -> Placement:
    """Return the table of `current`, `pinned` or `forbidden`, having checked its ids."""
    copies = read_copies(source)
    raise_if_any(unknown_id_faults(source, "site", copies.sites, sites.places, sources["sites"]))
    # `current` may name retired objects, and a network's rules may name those of a trace. Even so, `7` beside
    # a known `007` has lost its zeros.
    lists_all = "demand" in sources
    checked = (
        copies.objects
        if lists_all and source.table != "current"
        else misspelled_ids(copies.objects, objects, lambda name: name.lstrip("0"))
    )
    listing = sources.get("objects") or sources.get("demand")
    raise_if_any(unknown_id_faults(source, "object", checked, objects, listing))
    if lists_all and (retired := describe_unknown(copies.objects, objects)):
        source.note(None, f"has objects that are not in {listing}, and so will be evicted: {retired}")
    return copies.placement
