"""The names under which the fields of a problem and of its duals are stored.

Each table maps a Python field to its stored name. A field can be renamed freely, but a stored name is part of
a released format, and stays.
"""

from collections.abc import Mapping
from typing import Any, TypeVar

from cacheplace.errors import CacheplaceError

Value = TypeVar("Value")
StoredNames = Mapping[str, str]

PROBLEM: StoredNames = {
    "cache_ids": "cache_ids",
    "client_ids": "client_ids",
    "object_ids": "object_ids",
    "retired": "retired",
}
# `request_size` and `layout` are not stored, since they follow from the rest.
PROBLEM_DATA: StoredNames = {
    "capacity": "capacity",
    "fill_budget": "fill_budget",
    "storage_cost": "storage_cost",
    "fill_cost": "fill_cost",
    "access": "access",
    "origin": "origin",
    "size": "size",
    "min_copies": "min_copies",
    "current": "current",
    "pinned": "pinned",
    "forbidden": "forbidden",
    "start": "start",
    "demand_indptr": "first_pair",
    "client": "client",
    "rate": "rate",
    "placement_cost_indptr": "first_charge",
    "placement_cost_cache": "charge_cache",
    "placement_cost": "charge",
}
# These are also the public names in the duals' `.npz` file.
DUAL_VALUES: StoredNames = {"fees": "fees", "copy_prices": "copy_prices", "fill_prices": "fill_prices"}
# Only a problem with load limits has these as well, so any other is stored as the first release stored it.
LOAD_PROBLEM: StoredNames = {"link_ids": "link_ids"}
LOAD_DATA: StoredNames = {
    "max_load": "max_load",
    "link_max_load": "link_max_load",
    "link_routes": "link_routes",
}
LOAD_DUALS: StoredNames = {"load_prices": "load_prices", "link_prices": "link_prices"}


def by_stored_name(record: object, names: StoredNames) -> dict[str, Any]:
    """Return the record's fields under their stored names."""
    return {stored: getattr(record, field) for field, stored in names.items()}


def by_field_name(
    stored: Mapping[str, Value], names: StoredNames, optional: StoredNames | None = None
) -> dict[str, Value]:
    """Return stored values under their Python names. A missing or unknown name is an error.

    The `optional` names must be there all together or not at all.
    """
    if optional and any(name in stored for name in optional.values()):
        names = {**names, **optional}
    problems = [f"lacks {name}" for name in names.values() if name not in stored]
    problems += [f"has the unknown field {name}" for name in stored if name not in names.values()]
    if problems:
        raise CacheplaceError(f"the stored data {', and '.join(problems)}")
    return {field: stored[name] for field, name in names.items()}


def check_format(found: object, known: int) -> None:
    """Raise `CacheplaceError` unless stored data has the format version that this release reads."""
    if found != known:
        raise CacheplaceError(f"the stored data has format {found}, and this release reads {known}")
