"""Combines the table of objects with the demand into the objects of an instance."""

from collections.abc import Collection, Mapping
from typing import Any

from cacheplace.errors import raise_if_any
from cacheplace.importers.tables.listings import ids_for_keys
from cacheplace.importers.tables.lists import ItemTable
from cacheplace.importers.tables.matching import listed_ids, unknown_id_faults
from cacheplace.importers.tables.pairs import PairTable
from cacheplace.importers.tables.source import TableSource
from cacheplace.importers.tables.totals import is_called_total, is_sum_of_rest
from cacheplace.wording import quoted

Catalogue = dict[str, dict[str, Any]]
"""The fields of each object, by its id."""


def make_catalogue(
    sources: Mapping[str, TableSource],
    sites: ItemTable,
    objects: ItemTable | None,
    requests: PairTable | None,
) -> Catalogue:
    """Return the fields of every object, which include its size if sizes are given."""
    if objects is None:
        if requests is None:
            return {}
        if sites.in_bytes:
            sources["sites"].reject(
                None, "has capacities in bytes, so the objects need sizes: give --objects"
            )
        return {name: {} for name in requests.seconds}
    source = sources["objects"]
    catalogue = _without_total(source, objects, requests.seconds if requests else ())
    if requests and not requests.seconds.keys() <= catalogue.keys():
        if ids := ids_for_keys(catalogue, requests.seconds):
            example = next(key for key, name in ids.items() if name != key and name in requests.seconds)
            remark = f"has keys where {sources['demand']} has URLs, so {quoted(example)} is taken for"
            source.note(None, f"{remark} {quoted(ids[example])}, and the others likewise")
            catalogue = {ids[key]: fields for key, fields in catalogue.items()}
        raise_if_any(unknown_id_faults(sources["demand"], "object", requests.seconds, catalogue, source))
    if objects.in_bytes != sites.in_bytes:
        bare, sized = (source, sources["sites"]) if sites.in_bytes else (sources["sites"], source)
        bare.note(None, f"has sizes with no unit, which count as bytes since {sized} has units")
    return catalogue


def _without_total(source: TableSource, objects: ItemTable, requested: Collection[str]) -> Catalogue:
    """Return the objects without a row that adds up the sizes of the others."""
    catalogue = objects.fields
    for name in filter(is_called_total, catalogue):
        sizes = (fields.get("size", 0) for fields in catalogue.values())
        if name not in requested and is_sum_of_rest(catalogue[name].get("size", 0), sizes):
            source.note(objects.places[name], f"has {quoted(name)}, the sum of the others, which is left out")
            return {other: fields for other, fields in catalogue.items() if other != name}
    return catalogue


def without_empty_objects(source: TableSource, catalogue: Catalogue, needed: Collection[str]) -> Catalogue:
    """Return the catalogue with every size above 0, as an instance requires.

    An empty object, such as a folder marker, is left out. If it is needed, it gets a small size instead.
    """
    empty = [name for name, fields in catalogue.items() if fields.get("size") == 0]
    kept = [name for name in empty if name in needed or catalogue[name].get("min_copies")]
    size = min([1, *(fields["size"] for fields in catalogue.values() if fields.get("size"))])
    if kept:
        source.note(None, f"has empty objects, which count as size {size:g}: {listed_ids(kept)}")
    catalogue = catalogue | {name: catalogue[name] | {"size": size} for name in kept}
    if unused := [name for name in empty if not catalogue[name]["size"]]:
        remark = "has empty objects or folders that are not requested, and are left out"
        source.note(None, f"{remark}: {listed_ids(unused)}")
    return {name: fields for name, fields in catalogue.items() if fields.get("size") != 0}
