"""For each object, the few sets of copies that are worth remembering as prices move."""

from typing import NamedTuple

import numpy as np

from cacheplace.arrays import Bits, Floats
from cacheplace.kernels.bitset import assign, differences
from cacheplace.kernels.jit import inlined
from cacheplace.model.problem import ProblemData
from cacheplace.model.resources import resource_cost
from cacheplace.optimize.subproblem.workspace import MAX_POOL_SIZE

SHORTEST = 12
# Small catalogues get longer lists, up to this many sets in all: they have few other ways to fill a cache.
SETS_IN_ALL = 50_000


class ColumnPools(NamedTuple):
    """Object × slot: a set that obeys the object's own rules, and its part of Φ (infinite if empty)."""

    copies: Bits
    cost: Floats


class ColumnPool(NamedTuple):
    """One object's sets, with their values at the present prices: cost plus rent."""

    copies: Bits
    cost: Floats
    value: Floats


def new_column_pools(data: ProblemData) -> ColumnPools:
    objects, words = data.pinned.shape
    slots = min(max(SHORTEST, SETS_IN_ALL // max(objects, 1)), MAX_POOL_SIZE // 4)
    return ColumnPools(np.zeros((objects, slots, words), np.int64), np.full((objects, slots), np.inf))


@inlined
def pool_at_prices(
    data: ProblemData, pools: ColumnPools, prices: Floats, obj: int, room: Floats
) -> ColumnPool:
    copies, cost = pools.copies[obj], pools.cost[obj]
    for slot in range(len(cost)):
        room[slot] = cost[slot] + resource_cost(data, prices, obj, copies[slot])
    return ColumnPool(copies, cost, room[: len(cost)])


@inlined
def best_slot(pool: ColumnPool) -> int:
    best = 0
    for slot in range(len(pool.value)):
        best = slot if pool.value[slot] < pool.value[best] else best
    return best


@inlined
def worst_slot(pool: ColumnPool) -> int:
    worst = 0
    for slot in range(len(pool.value)):
        worst = slot if pool.value[slot] > pool.value[worst] else worst
    return worst


@inlined
def has_column(pool: ColumnPool, copies: Bits) -> bool:
    for slot in range(len(pool.cost)):
        if differences(pool.copies[slot], copies) == 0 and pool.cost[slot] < np.inf:
            return True
    return False


@inlined
def add_column(pool: ColumnPool, copies: Bits, cost: float, its_resource_cost: float) -> None:
    """Put a set that is not listed in the place of the worst, if it is better."""
    slot = worst_slot(pool)
    if cost + its_resource_cost < pool.value[slot]:
        assign(pool.copies[slot], copies)
        pool.cost[slot], pool.value[slot] = cost, cost + its_resource_cost
