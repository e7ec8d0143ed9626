"""Converts an `ArrayInstance` to the `Instance` that says the same."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from cacheplace.inputs.npz.headers import PLACEMENTS
from cacheplace.inputs.npz.instance import ArrayInstance, given_arrays
from cacheplace.inputs.reading import parse
from cacheplace.schema import Instance

# What a document means by leaving a field out.
_DEFAULTS = {
    "storage_cost": 0,
    "fill_cost": 0,
    "fill_budget": math.inf,
    "max_load": math.inf,
    "origin_cost": math.inf,
    "min_copies": 0,
}


def as_document(instance: ArrayInstance, object_ids: Sequence[str], retired_ids: Sequence[str]) -> Instance:
    """Return the instance as a document, with these ids for its objects. It must have all its other ids."""
    arrays = given_arrays(instance)
    caches, clients = arrays["cache_ids"].tolist(), arrays["client_ids"].tolist()
    objects = [*object_ids, *retired_ids]

    def items(ids: Sequence[str], *fields: str) -> list[dict[str, Any]]:
        entries: list[dict[str, Any]] = [{"id": name} for name in ids]
        for field in filter(arrays.__contains__, fields):
            for entry, value in zip(entries, np.broadcast_to(arrays[field], len(ids)).tolist(), strict=True):
                if value != _DEFAULTS.get(field):
                    entry[field] = value
        return entries

    def table(field: str, noun: str, rows: Sequence[str]) -> dict[str, dict[str, float]]:
        cells: dict[str, dict[str, float]] = {}
        columns = [arrays[name].tolist() for name in (f"{field}_{noun}", f"{field}_object", field)]
        for row, obj, value in zip(*columns, strict=True):
            cells.setdefault(rows[row], {})[objects[obj]] = value
        return cells

    document: dict[str, Any] = {
        "caches": items(caches, "capacity", "storage_cost", "fill_cost", "fill_budget", "max_load"),
        "clients": items(clients, "origin_cost"),
        "objects": items(object_ids, "size", "min_copies"),
        "access_cost": [[c if c < math.inf else None for c in row] for row in instance.access_cost.tolist()],
        "demand": table("demand", "client", clients),
    }
    if len(arrays.get("placement_cost", ())):
        document["placement_cost"] = table("placement_cost", "cache", caches)
    for field in PLACEMENTS:
        for cache, obj in arrays.get(field, np.empty(0)).tolist():
            document.setdefault(field, {}).setdefault(caches[cache], []).append(objects[obj])
    if len(arrays.get("link_max_load", ())):
        limits = zip(arrays["link_ids"].tolist(), arrays["link_max_load"].tolist(), strict=True)
        document["links"] = [{"id": name, "max_load": limit, "routes": {}} for name, limit in limits]
        for link, client, cache in arrays["link_routes"].tolist():
            document["links"][link]["routes"].setdefault(clients[client], []).append(caches[cache])
    return parse(Instance, document)
