"""The problem with every copy's variable split in two, and the steps that move the two toward each other.

Each object asks for a set of copies y, and each cache grants room to a set of objects z that fits in it. A
placement needs y = z. Relaxing that gives every pair of an object and a cache a multiplier π ≥ 0:

    optimum ≥ Σ_ℓ min over y of [cost_ℓ(y) + Σ_i π_iℓ·y_iℓ] − Σ_i max over z of Σ_ℓ π_iℓ·z_iℓ

With π = price × size this is at least the auction's bound. Fill budgets keep the auction's prices.

A step solves both sides, and moves π along y − z. With a penalty ρ·(y − z)², which is linear in either side
because both are 0 or 1, the same step is one of the alternating direction method of multipliers (ADMM).
"""

from typing import NamedTuple

import numpy as np

from cacheplace.arrays import Bits, Bools, Floats, Ints
from cacheplace.kernels.bitset import assign, count, exclude, has, include, members
from cacheplace.kernels.jit import inlined, kernel
from cacheplace.kernels.simd import padded_array
from cacheplace.kernels.threads import is_set
from cacheplace.model.placement import list_copies
from cacheplace.model.problem import ProblemData, frozen
from cacheplace.model.resources import UnitCosts
from cacheplace.optimize.methods.decomposition.knapsack import (
    KnapsackBuffers,
    new_knapsack_buffers,
    solve_knapsack,
)
from cacheplace.optimize.state.context import SolveContext
from cacheplace.optimize.subproblem.column_pool import (
    ColumnPool,
    ColumnPools,
    add_column,
    best_slot,
    has_column,
    new_column_pools,
)
from cacheplace.optimize.subproblem.facility_location import build_subproblem
from cacheplace.optimize.subproblem.local_search import complete_and_evaluate, local_search, start_search
from cacheplace.optimize.subproblem.workspace import Workspace, new_workspace

# A direction this short counts as 0, so that its object and its cache need not be solved again. Tuned.
MIN_DIRECTION = 0.05


class StepRule(NamedTuple):
    """A step's length, the share of the last direction that it keeps, ρ, and the knapsacks' tolerance."""

    length: float
    deflection: float
    penalty: float
    tolerance: float


class ObjectSide(NamedTuple):
    """The objects' subproblems. Arrays of numbers are object × cache."""

    wanted: Bits
    # The instance's placement costs, and those with π and the penalty added, which the subproblems read.
    placement_cost: Floats
    cost: Floats
    unit_costs: UnitCosts
    # A column's cost leaves out `cost`.
    pools: ColumnPools
    # By object: whether its costs have changed, and whether its wanted set has yet to join its pool.
    is_stale: Bools
    is_new: Bools


class CacheSide(NamedTuple):
    """The caches' knapsack problems, over the room that the pins leave."""

    # The same choices twice: as a placement, which includes the pins, and as a set of objects for each cache.
    granted: Bits
    contents: Bits
    old_contents: Bits
    # Cache × object, and by object; both are padded.
    profit: Floats
    size: Floats
    # By cache.
    room: Floats
    price: Floats
    is_stale: Bools
    buffers: KnapsackBuffers


class Split(NamedTuple):
    """Both sides, and the multipliers between them. One thread at a time may work on it."""

    workspace: Workspace
    objects: ObjectSide
    caches: CacheSide
    # Object × cache: π, its direction, and the pairs whose direction is not 0.
    multiplier: Floats
    direction: Floats
    moving: Bits
    # By object: the factor on its steps and its penalty.
    weight: Floats


def new_split(context: SolveContext, fill_prices: Floats, weight: Floats) -> Split:
    """Return a split that must be started by `restart`. `fill_prices` is 0 for the capacities."""
    data = context.data
    objects, caches = len(data.size), len(data.capacity)
    placement_cost, cost, multiplier, direction = np.zeros((4, objects, caches))
    owners = np.repeat(np.arange(objects), np.diff(data.placement_cost_indptr))
    placement_cost[owners, data.placement_cost_cache] = data.placement_cost
    size = padded_array(objects, np.float64)
    size[:objects] = data.size
    contents = np.zeros((caches, -(-objects // 64)), np.int64)
    return Split(
        workspace=new_workspace(_reading_costs_from(data, cost), context.access_costs),
        objects=ObjectSide(
            wanted=data.pinned.copy(),
            placement_cost=placement_cost,
            cost=cost,
            unit_costs=context.resources.unit_costs(fill_prices),
            pools=new_column_pools(data),
            is_stale=np.ones(objects, np.bool_),
            is_new=np.ones(objects, np.bool_),
        ),
        caches=CacheSide(
            granted=data.pinned.copy(),
            contents=contents,
            old_contents=contents[0].copy(),
            profit=padded_array((caches, objects), np.float64),
            size=size,
            room=np.maximum(context.resources.unpinned[data.layout.capacities], 0),
            price=context.incumbent.prices[data.layout.capacities].copy(),
            is_stale=np.ones(caches, np.bool_),
            buffers=new_knapsack_buffers(objects),
        ),
        multiplier=multiplier,
        direction=direction,
        moving=np.zeros_like(data.pinned),
        weight=weight,
    )


def _reading_costs_from(data: ProblemData, cost: Floats) -> ProblemData:
    """Return the data with placement costs that are a view of this matrix, and so change with it."""
    objects, caches = cost.shape
    dense = data._replace(
        placement_cost_indptr=np.arange(objects + 1) * caches,
        placement_cost_cache=np.tile(np.arange(caches, dtype=data.placement_cost_cache.dtype), objects),
        placement_cost=cost.ravel(),
    )
    return frozen(dense)


def restart(split: Split, multiplier: Floats, placement: Bits) -> None:
    """Set the multipliers, and put both sides at this feasible placement. The column pools are kept."""
    pinned = split.workspace.data.pinned
    split.multiplier[:] = multiplier
    split.multiplier[list_copies(pinned)[::-1]] = 0
    split.direction[:] = split.moving[:] = split.caches.contents[:] = 0
    split.objects.wanted[:] = split.caches.granted[:] = placement
    caches, objects = list_copies(placement & ~pinned)
    np.bitwise_or.at(split.caches.contents, (caches, objects >> 6), np.int64(1) << (objects & 63))
    split.objects.is_stale[:] = split.objects.is_new[:] = split.caches.is_stale[:] = True


@kernel
def set_all_terms(split: Split, rule: StepRule) -> None:
    """Bring the costs and the profits up to date. Steps need that after a restart, or a change of ρ."""
    for obj in range(len(split.weight)):
        for cache in range(len(split.caches.room)):
            _set_terms(split, rule, obj, cache)


@kernel
def take_steps(split: Split, rule: StepRule, steps: int, halt: Ints) -> int:
    """Take these steps, or fewer if the sides agree. Return the number of pairs on which they do not."""
    objects, caches = split.objects, split.caches
    disagreements = 0
    for _ in range(steps):
        for obj in range(len(objects.wanted)):
            if objects.is_stale[obj]:
                _choose_copies(split, rule, obj)
        for cache in range(len(caches.room)):
            if caches.is_stale[cache]:
                _choose_contents(split, rule, cache)
        disagreements = _move_multipliers(split, rule)
        if disagreements == 0 or is_set(halt):
            break
    return disagreements


@inlined
def _set_terms(split: Split, rule: StepRule, obj: int, cache: int) -> None:
    """Set what a copy costs its object and earns its cache. The penalty draws each to the other's choice."""
    objects, caches = split.objects, split.caches
    multiplier = split.multiplier[obj, cache]
    penalty = 0.0 if has(split.workspace.data.pinned[obj], cache) else rule.penalty * split.weight[obj]
    charge = multiplier - penalty if has(caches.granted[obj], cache) else multiplier + penalty
    objects.cost[obj, cache] = objects.placement_cost[obj, cache] + max(charge, 0)
    caches.profit[cache, obj] = (
        multiplier + penalty if has(objects.wanted[obj], cache) else multiplier - penalty
    )


@inlined
def _choose_copies(split: Split, rule: StepRule, obj: int) -> None:
    """Let the object want the best set that its pool and a local search can find."""
    workspace, objects = split.workspace, split.objects
    search, wanted, cost = workspace.search, objects.wanted[obj], objects.cost[obj]
    slots = objects.pools.cost.shape[1]
    pool = ColumnPool(objects.pools.copies[obj], objects.pools.cost[obj], workspace.values[:slots])
    for slot in range(slots):
        pool.value[slot] = pool.cost[slot] + _sum_over(pool.copies[slot], cost)
    sub = build_subproblem(workspace.data, workspace.costs, workspace.buffers, objects.unit_costs, obj)
    start_search(sub, search, wanted if objects.is_new[obj] else pool.copies[best_slot(pool)])
    # A new set joins the pool as it is, so that the pool always has a feasible column.
    for searched in range(not objects.is_new[obj], 2):
        if searched:
            local_search(sub, search)
        if not has_column(pool, search.copies) and count(search.copies) >= sub.min_copies:
            value = complete_and_evaluate(sub, search.copies)
            charges = _sum_over(search.copies, cost)
            add_column(pool, search.copies, value - charges, charges)
    objects.is_stale[obj] = objects.is_new[obj] = False

    best = pool.copies[best_slot(pool)]
    for word in range(len(wanted)):
        changed = wanted[word] ^ best[word]
        wanted[word] = best[word]
        for bit in members(changed):
            _set_terms(split, rule, obj, 64 * word + bit)
            split.caches.is_stale[64 * word + bit] |= rule.penalty > 0


@inlined
def _sum_over(copies: Bits, by_cache: Floats) -> float:
    total = 0.0
    for cache in members(copies):
        total += by_cache[cache]
    return total


@inlined
def _choose_contents(split: Split, rule: StepRule, cache: int) -> None:
    """Let the cache grant its room to the objects that earn it the most."""
    caches = split.caches
    contents = caches.contents[cache]
    assign(caches.old_contents, contents)
    _, caches.price[cache] = solve_knapsack(
        caches.buffers,
        caches.profit[cache],
        caches.size,
        caches.room[cache],
        caches.price[cache],
        rule.tolerance,
        contents,
    )
    caches.is_stale[cache] = False
    for word in range(len(contents)):
        for bit in members(contents[word] ^ caches.old_contents[word]):
            obj = 64 * word + bit
            caches.granted[obj, cache >> 6] ^= 1 << (cache & 63)
            _set_terms(split, rule, obj, cache)
            split.objects.is_stale[obj] |= rule.penalty > 0


@inlined
def _move_multipliers(split: Split, rule: StepRule) -> int:
    """Move π along the deflected subgradient y − z. Return the number of pairs at which that is not 0."""
    wanted, granted = split.objects.wanted, split.caches.granted
    disagreements = 0
    for obj in range(len(wanted)):
        for word in range(wanted.shape[1]):
            for bit in members(split.moving[obj, word] | (wanted[obj, word] ^ granted[obj, word])):
                cache = 64 * word + bit
                excess = int(has(wanted[obj], cache)) - int(has(granted[obj], cache))
                disagreements += excess != 0
                direction = rule.deflection * split.direction[obj, cache] + (1 - rule.deflection) * excess
                if abs(direction) < MIN_DIRECTION and excess == 0:
                    exclude(split.moving[obj], cache)
                    split.direction[obj, cache] = 0
                    continue
                include(split.moving[obj], cache)
                split.direction[obj, cache] = direction
                split.multiplier[obj, cache] = max(
                    split.multiplier[obj, cache] + rule.length * split.weight[obj] * direction, 0
                )
                _set_terms(split, rule, obj, cache)
                split.objects.is_stale[obj] = split.caches.is_stale[cache] = True
    return disagreements
