"""Each object's column pool: the few sets of copies that are kept as candidates while the prices move."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cacheplace.arrays import Bits, Floats, Ints
from cacheplace.kernels.bitset import assign, differences
from cacheplace.kernels.jit import inlined
from cacheplace.model.problem import ProblemData
from cacheplace.model.resources import resource_cost
from cacheplace.optimize.subproblem.workspace import MAX_POOL_SIZE

# Every object's pool has at least this many slots. The pools are most of a solve's memory, so from so many
# objects on they have the second number. Tuned.
MIN_POOL_SLOTS, LARGE_POOL_SLOTS, LARGE_CATALOGUE = 12, 8, 30_000
# A small catalogue has few other ways to fill a cache, so its pools are larger: up to this many columns in
# all, and up to `MAX_POOL_SLOTS` for one object.
TOTAL_COLUMNS = 50_000
MAX_POOL_SLOTS = MAX_POOL_SIZE // 4


class ColumnPools(NamedTuple):
    """The pools of all objects, as arrays of object × slot.

    A column is a set of copies that obeys its object's own rules. Its `cost` is its part of Φ, which does not
    depend on the prices. An empty slot has an infinite cost.
    """

    copies: Bits
    cost: Floats

    def select(self, objects: Ints) -> "ColumnPools":
        """Return a copy of these objects' pools."""
        return ColumnPools(self.copies[objects], self.cost[objects])


class ColumnPool(NamedTuple):
    """A view of one object's pool. A column's `value` is its cost plus λ · usage at the current prices."""

    copies: Bits
    cost: Floats
    value: Floats


def new_column_pools(data: ProblemData, parts: Sequence[ColumnPools] = ()) -> ColumnPools:
    """Return a pool for each object. It is empty, or has the columns that the parts have, in their order."""
    objects, words = data.pinned.shape
    slots = min(max(MIN_POOL_SLOTS, TOTAL_COLUMNS // max(objects, 1)), MAX_POOL_SLOTS)
    slots = LARGE_POOL_SLOTS if objects >= LARGE_CATALOGUE else slots
    slots = max([slots, *(part.cost.shape[1] for part in parts)])
    pools = ColumnPools(np.zeros((objects, slots, words), np.int64), np.full((objects, slots), np.inf))
    first = 0
    for part in parts:
        rows, width = part.cost.shape
        pools.copies[first : first + rows, :width], pools.cost[first : first + rows, :width] = part
        first += rows
    return pools


@inlined
def pool_at_prices(
    data: ProblemData, pools: ColumnPools, prices: Floats, obj: int, values: Floats
) -> ColumnPool:
    """Return the object's pool, with its values at these prices written to the buffer `values`."""
    copies, cost = pools.copies[obj], pools.cost[obj]
    for slot in range(len(cost)):
        values[slot] = cost[slot] + resource_cost(data, prices, obj, copies[slot])
    return ColumnPool(copies, cost, values[: len(cost)])


@inlined
def best_slot(pool: ColumnPool) -> int:
    """Return the slot with the lowest value."""
    best = 0
    for slot in range(len(pool.value)):
        best = slot if pool.value[slot] < pool.value[best] else best
    return best


@inlined
def worst_slot(pool: ColumnPool) -> int:
    """Return the slot with the highest value, which is an empty one if there is any."""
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
    """Replace the worst column by this one, if this one is better. It must not be in the pool already."""
    slot = worst_slot(pool)
    if cost + its_resource_cost < pool.value[slot]:
        assign(pool.copies[slot], copies)
        pool.cost[slot], pool.value[slot] = cost, cost + its_resource_cost
