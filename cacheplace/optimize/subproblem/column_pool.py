"""For each object, the few sets of copies that are worth remembering as prices move."""

from typing import NamedTuple

import numpy as np

from cacheplace.arrays import Bits, Floats
from cacheplace.kernels.bitset import assign, differences
from cacheplace.kernels.jit import inlined
from cacheplace.model.problem import Model
from cacheplace.model.resources import rent
from cacheplace.optimize.subproblem.workspace import LONGEST_SHORTLIST

SHORTEST = 12
# Small catalogues get longer lists, up to this many sets in all: they have few other ways to fill a cache.
SETS_IN_ALL = 50_000


class Shortlists(NamedTuple):
    """Object × slot: a set that obeys the object's own rules, and its part of Φ (infinite if empty)."""

    copies: Bits
    cost: Floats


class Shortlist(NamedTuple):
    """One object's sets, with their values at the present prices: cost plus rent."""

    copies: Bits
    cost: Floats
    value: Floats


def new_shortlists(model: Model) -> Shortlists:
    objects, words = model.pinned.shape
    slots = min(max(SHORTEST, SETS_IN_ALL // max(objects, 1)), LONGEST_SHORTLIST // 4)
    return Shortlists(np.zeros((objects, slots, words), np.int64), np.full((objects, slots), np.inf))


@inlined
def shortlist_at(model: Model, lists: Shortlists, prices: Floats, obj: int, room: Floats) -> Shortlist:
    copies, cost = lists.copies[obj], lists.cost[obj]
    for slot in range(len(cost)):
        room[slot] = cost[slot] + rent(model, prices, obj, copies[slot])
    return Shortlist(copies, cost, room[: len(cost)])


@inlined
def best_slot(shortlist: Shortlist) -> int:
    best = 0
    for slot in range(len(shortlist.value)):
        best = slot if shortlist.value[slot] < shortlist.value[best] else best
    return best


@inlined
def worst_slot(shortlist: Shortlist) -> int:
    worst = 0
    for slot in range(len(shortlist.value)):
        worst = slot if shortlist.value[slot] > shortlist.value[worst] else worst
    return worst


@inlined
def is_listed(shortlist: Shortlist, copies: Bits) -> bool:
    for slot in range(len(shortlist.cost)):
        if differences(shortlist.copies[slot], copies) == 0 and shortlist.cost[slot] < np.inf:
            return True
    return False


@inlined
def enlist(shortlist: Shortlist, copies: Bits, cost: float, its_rent: float) -> None:
    """Put a set that is not listed in the place of the worst, if it is better."""
    slot = worst_slot(shortlist)
    if cost + its_rent < shortlist.value[slot]:
        assign(shortlist.copies[slot], copies)
        shortlist.cost[slot], shortlist.value[slot] = cost, cost + its_rent
