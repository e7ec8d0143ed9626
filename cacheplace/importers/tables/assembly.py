"""`read_tables`, which checks the tables against each other and combines them into one instance."""

import warnings
from collections.abc import Callable, Collection, Iterator, Mapping
from itertools import product
from math import fsum
from typing import Any

from cacheplace.errors import Fault, raise_if_any
from cacheplace.importers.spellings import Spellings, composed, matched_placement
from cacheplace.importers.tables.catalogue import make_catalogue, without_empty_objects
from cacheplace.importers.tables.column_names import folded
from cacheplace.importers.tables.links import read_links
from cacheplace.importers.tables.lists import ItemTable, read_copies, read_items
from cacheplace.importers.tables.matching import (
    describe_unknown,
    listed_ids,
    misspelled_ids,
    unknown_id_faults,
)
from cacheplace.importers.tables.pairs import PairTable, read_pairs
from cacheplace.importers.tables.source import File, Setting, TableSource, make_sources
from cacheplace.importers.tables.totals import is_called_total, is_sum_of_rest
from cacheplace.inputs.reading import parse
from cacheplace.schema import Instance, Placement
from cacheplace.wording import counted, quoted


def read_tables(
    *,
    demand: File | None = None,
    access_cost: File,
    sites: File,
    objects: File | None = None,
    current: File | None = None,
    pinned: File | None = None,
    forbidden: File | None = None,
    links: File | None = None,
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
    """Make an instance from tables in CSV, Markdown, xlsx, JSON or Parquet. Raises `InvalidInputError`.

    The arguments are the flags of `cacheplace import`. `columns` is like `{"demand.site": "POP"}`. Each
    setting after it is one value for all tables, or a mapping such as `{"demand": ","}`. `on_note` is told
    whatever was assumed or left out.

    Without `demand` the result is a network, as `plan` and `replay` take it. Its `objects` are only those of
    the objects table, and its rules may name others, which a trace is to supply.
    """
    rules = {"current": current, "pinned": pinned, "forbidden": forbidden}
    files = {
        "demand": demand,
        "access_cost": access_cost,
        "sites": sites,
        "objects": objects,
        "links": links,
        **rules,
    }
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
    object_list = None
    if objects is not None:
        object_list = read_items(
            sources["objects"], "object", may_be_blank=("size",) if demand is None else ()
        )
    site_ids, object_ids = Spellings(site_list.places), Spellings(object_list.places if object_list else ())
    costs = _access_costs(sources["access_cost"], sources["sites"], site_list, site_ids, mirror)
    requests = None
    if demand is not None:
        requests = _requests(sources["demand"], sources["sites"], site_list, site_ids, object_ids)
    catalogue = make_catalogue(sources, site_list, object_list, requests)
    _note_blank_origins(sources["sites"], site_list, origin_cost)

    # The tables so far settle each id's spelling, and the rules follow them.
    site_names, object_names = (
        _final_spellings(site_list.fields, site_ids),
        _final_spellings(catalogue, object_ids),
    )
    catalogue = {object_names[name]: fields for name, fields in catalogue.items()}
    site_ids, object_ids = Spellings(site_names.values()), Spellings(catalogue)
    _note_twins(sources["sites"], site_ids)
    _note_twins(sources.get("objects") or sources.get("demand"), object_ids)
    placements = {
        table: _placement(sources[table], sources, site_ids, object_ids, catalogue)
        for table in rules
        if table in sources
    }
    rows: dict[str, dict[str, float]] = {}
    for (site, name), count in requests.values.items() if requests else ():
        if count:
            rows.setdefault(site_names[site], {})[object_names[name]] = count
    if objects is not None:
        ruled = (names for table in ("pinned", "forbidden") for names in placements.get(table, {}).values())
        # A trace may request any object.
        needed = set().union(*rows.values(), *ruled) if requests else catalogue
        catalogue = without_empty_objects(sources["objects"], catalogue, needed)

    document: dict[str, Any] = {
        "access_cost": costs,
        "demand": rows,
        "origin_cost": origin_cost,
        **placements,
    }
    if links is not None:
        every_site = dict.fromkeys(site_names.values())
        document["links"] = read_links(
            sources["links"], sources["sites"], every_site, site_ids, in_bytes=site_list.in_bytes
        )
    origins = {site: fields.pop("origin_cost", None) for site, fields in site_list.fields.items()}
    document["caches"] = [{"id": site_names[site], **fields} for site, fields in site_list.fields.items()]
    if any(cost is not None for cost in origins.values()):
        document["clients"] = [
            {"id": site_names[site], "origin_cost": cost} for site, cost in origins.items()
        ]
    if objects is not None or len(set().union(*rows.values())) < len(catalogue):
        document["objects"] = [{"id": name, **fields} for name, fields in catalogue.items()]
    return parse(Instance, document)


def _final_spellings(names: Collection[str], ids: Spellings) -> dict[str, str]:
    """Return each id as the instance spells it: composed if the tables disagree, and otherwise as it is."""
    changed = {name for name in ids.respelled if composed(name) not in names}
    return {name: composed(name) if name in changed else str(name) for name in names}


def _note_twins(source: TableSource | None, ids: Spellings) -> None:
    if source and ids.twins:
        remark = "has ids that differ from others only in how their accents are stored, and stay apart"
        source.note(None, f"{remark}: {listed_ids(ids.twins)}")


def _note_blank_origins(source: TableSource, sites: ItemTable, default: float | None) -> None:
    """Note the sites with no origin_cost, if others have one."""
    blank = [site for site, fields in sites.fields.items() if "origin_cost" not in fields]
    if 0 < len(blank) < len(sites.fields):
        outcome = "so caches must hold all that is requested there; --origin-cost fills such blanks"
        if default is not None:
            outcome = f"so --origin-cost gives {default:g}"
        source.note(sites.places[blank[0]], f"has no origin_cost for {listed_ids(blank)}, {outcome}")


def _access_costs(
    source: TableSource, site_source: TableSource, sites: ItemTable, ids: Spellings, mirror: bool
) -> list[list[float | None]]:
    """Return the site × site matrix of costs. The table may name more sites than are in use, not fewer."""
    pairs = read_pairs(source, "cost", ids, ids)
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
    if free := [
        (a, b) for a, b in product(sites.places, repeat=2) if a != b and pairs.values.get((a, b)) == 0
    ]:
        routes = listed_ids(free, lambda pair: "from {} to {}".format(*map(quoted, pair)))
        advice = "if a measurement is missing, leave its cell blank"
        source.note(
            None, f"has a cost of 0 between different sites, which makes the route free: {routes}; {advice}"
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


def _requests(
    source: TableSource,
    site_source: TableSource,
    sites: ItemTable,
    site_ids: Spellings,
    object_ids: Spellings,
) -> PairTable:
    """Return the demand. An unknown site is rejected, and so is an object that is the total of the others."""
    pairs = read_pairs(source, "count", site_ids, object_ids)
    raise_if_any(unknown_id_faults(source, "site", pairs.firsts, sites.places, site_source))
    if idle := describe_unknown(sites.places, pairs.firsts):
        site_source.note(None, f"has sites that are not in {source}, and so send no requests: {idle}")
    for name, at in pairs.seconds.items():
        if is_called_total(name):
            own = fsum(count for (_, other), count in pairs.values.items() if other == name)
            if is_sum_of_rest(own, pairs.values.values()):
                source.reject(at, f"has {quoted(name)}, which is the sum of the other objects; remove it")
    return pairs


def _placement(
    source: TableSource,
    sources: Mapping[str, TableSource],
    site_ids: Spellings,
    object_ids: Spellings,
    objects: Collection[str],
) -> Placement:
    """Return the table of `current`, `pinned` or `forbidden`, having checked its ids."""
    copies = read_copies(source)
    sites = {site_ids.match(site): at for site, at in copies.sites.items()}
    named = {object_ids.match(name): at for name, at in copies.objects.items()}
    raise_if_any(unknown_id_faults(source, "site", sites, site_ids.known, sources["sites"]))
    # `current` may name retired objects, and a network's rules may name those of a trace. Even so, `7` beside
    # a known `007` has lost its zeros.
    lists_all = "demand" in sources
    checked = (
        named
        if lists_all and source.table != "current"
        else misspelled_ids(named, objects, lambda name: name.lstrip("0"))
    )
    listing = sources.get("objects") or sources.get("demand")
    raise_if_any(unknown_id_faults(source, "object", checked, objects, listing))
    if lists_all and (retired := describe_unknown(named, objects)):
        source.note(None, f"has objects that are not in {listing}, and so will be evicted: {retired}")
    return matched_placement(copies.placement, site_ids, object_ids)
