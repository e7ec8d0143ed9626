"""An instance as read-only arrays."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cacheplace.arrays import Bits, Floats, Indices, Ints
from cacheplace.model.placement import list_copies
from cacheplace.schema import Placement

# Sizes of 0.1 and 0.2 should fit in 0.3, although their float64 sum is a little more.
ROUNDING_ALLOWANCE = 4e-13


class Model(NamedTuple):
    """The numbers of an instance, in the form that kernels take. What is absent is infinite."""

    # By cache.
    capacity: Floats
    fill_budget: Floats
    storage_cost: Floats
    fill_cost: Floats
    # By client: c (client × cache), and the cost of going to the origin.
    access: Floats
    origin: Floats
    # By object.
    size: Floats
    min_copies: Ints
    current: Bits
    pinned: Bits
    forbidden: Bits
    start: Bits
    # Demand w. The pairs of object ℓ are first_pair[ℓ] up to first_pair[ℓ + 1], and each rate is above 0.
    first_pair: Ints
    client: Indices
    rate: Floats
    # The placement costs that are above 0, laid out like demand.
    first_charge: Ints
    charge_cache: Indices
    charge: Floats


def frozen(model: Model) -> Model:
    """The model with read-only arrays. numba would compile every kernel again for a writable one."""
    arrays = [np.ascontiguousarray(array).view() for array in model]
    for array in arrays:
        array.flags.writeable = False
    return Model._make(arrays)


def usable(model: Model, room: Floats) -> Floats:
    """The most that sizes may add up to in this much room. Whole sizes add exactly, and get no allowance."""
    return np.floor(room) if (model.size % 1 == 0).all() else room * (1 + ROUNDING_ALLOWANCE)


def pair_objects(model: Model) -> Ints:
    """The object of each demand pair."""
    return np.repeat(np.arange(len(model.size)), np.diff(model.first_pair))


@dataclass(frozen=True)
class Problem:
    """A checked instance: its numbers, and the ids that they stand for."""

    cache_ids: list[str]
    client_ids: list[str]
    object_ids: list[str]
    model: Model
    # What `current` names that has left the catalogue.
    retired: Placement

    def __post_init__(self) -> None:
        object.__setattr__(self, "model", frozen(self.model))

    def name_placement(self, placement: Bits) -> Placement:
        caches, objects = list_copies(placement)
        names = np.array(self.object_ids, dtype=object)[objects[np.argsort(caches, kind="stable")]]
        ends = np.bincount(caches, minlength=len(self.cache_ids)).cumsum()
        return {
            cache: part.tolist()
            for cache, part in zip(self.cache_ids, np.split(names, ends[:-1]), strict=True)
        }
