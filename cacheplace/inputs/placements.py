"""Converts a placement that is given by ids to bitsets."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from cacheplace.arrays import Bits
from cacheplace.errors import raise_if_any
from cacheplace.inputs.tables import Axis
from cacheplace.model.placement import add_copies, no_copies
from cacheplace.schema import Placement
from cacheplace.wording import place


class Contents(NamedTuple):
    """The copies of listed objects, and by cache the ids of objects that are no longer listed."""

    copies: Bits
    retired: Placement


def read_contents(
    field: str, placement: Mapping[str, Sequence[str]] | None, caches: Axis, objects: Axis
) -> Contents:
    """Return a placement that may name unlisted objects. An object that a cache names twice counts once."""
    raise_if_any(caches.unknown(placement or (), field))
    contents = Contents(no_copies(len(objects), len(caches)), {})
    for cache, names in (placement or {}).items():
        positions = objects.positions(names)
        add_copies(contents.copies, caches.position[cache], positions[positions >= 0])
        if (positions < 0).any():
            contents.retired[cache] = [name for name in dict.fromkeys(names) if name not in objects.position]
    return contents


def read_placement(
    field: str, placement: Mapping[str, Sequence[str]] | None, caches: Axis, objects: Axis
) -> Bits:
    """Return the copies of a placement in which every object must be listed."""
    copies, retired = read_contents(field, placement, caches, objects)
    raise_if_any(
        fault for cache, names in retired.items() for fault in objects.unknown(names, place(field, cache))
    )
    return copies
