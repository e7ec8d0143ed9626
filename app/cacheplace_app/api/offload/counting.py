"""Checks the size of an instance that is decoded but not validated, which would cost far more."""

from collections.abc import Collection
from itertools import chain
from typing import Any

from cacheplace.inputs.tables import FlatTable
from cacheplace_app.api.limits import Limits


def check_instance_size(limits: Limits, instance: Any) -> None:
    """Check the counts of whatever the instance holds. Validation rejects a part of the wrong type later."""
    if not isinstance(instance, dict):
        return
    caches, clients, objects = (_entries(instance.get(field)) for field in ("caches", "clients", "objects"))
    demand = instance.get("demand")
    limits.check_counts(
        caches=len(caches),
        clients=len(clients or caches),
        objects=len(objects or _column_ids(demand)),
        pairs=_count_pairs(demand),
    )


def _entries(value: Any) -> Collection[Any]:
    """Return the values of a JSON list or mapping, and none for anything else."""
    if isinstance(value, dict):
        return value.values()
    return value if isinstance(value, list) else ()


def _column_ids(table: Any) -> Collection[str]:
    """Return the different keys of a table's rows."""
    if isinstance(table, FlatTable):
        return table.keys.columns if table.keys else ()
    return set(chain.from_iterable(row for row in _entries(table) if isinstance(row, dict)))


def _count_pairs(table: Any) -> int:
    """Return the number of a table's cells that are neither 0 nor null."""
    if isinstance(table, FlatTable):
        return int((table.values > 0).sum())
    return sum(sum(map(bool, _entries(row))) for row in _entries(table))
