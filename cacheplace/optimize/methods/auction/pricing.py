"""At given prices, each object searches for its best sets of copies, and keeps them on its shortlist."""

from typing import NamedTuple

import numpy as np

from cacheplace.arrays import Bits, Floats
from cacheplace.kernels.bitset import assign, count, differences, has, members
from cacheplace.kernels.jit import inlined, kernel, routine
from cacheplace.kernels.random import reseed, uniform
from cacheplace.kernels.simd import LANES, lanes_above, load_vector
from cacheplace.kernels.threads import BatchQueue, is_set, take_batch
from cacheplace.model.resources import UnitCosts, resource_cost
from cacheplace.optimize.subproblem.column_pool import (
    ColumnPool,
    ColumnPools,
    add_column,
    best_slot,
    has_column,
    pool_at_prices,
    worst_slot,
)
from cacheplace.optimize.subproblem.facility_location import (
    FORBIDDEN_PRICE,
    Subproblem,
    build_subproblem,
    exact_cost,
)
from cacheplace.optimize.subproblem.local_search import (
    NO_CACHE,
    NOISE,
    finish,
    local_search,
    move,
    perturb,
    start,
    update_move_tables,
)
from cacheplace.optimize.subproblem.workspace import Workspace


class PricingParams(NamedTuple):
    """A call for bids. Prices may soon move by `radius`, and rounding needs choices, so the sets that lose up
    to size × `reach` + `allowance` matter too. `perturbations` is for each copy; `price_noise` are random, from −1 to 1.
    """

    prices: Floats
    unit_costs: UnitCosts
    radius: Floats
    reach: float
    allowance: float
    price_noise: Floats
    perturbations: float
    seed: int


@kernel
def bid(
    queue: BatchQueue, workspace: Workspace, pools: ColumnPools, call: PricingParams, opening: Bits
) -> None:
    """An object whose list is empty starts from its copies in `opening`."""
    data, search = workspace.data, workspace.search
    for _ in queue.starts:
        for obj in take_batch(queue):
            if is_set(queue.halt):
                return
            sub = build_subproblem(data, workspace.costs, workspace.buffers, call.unit_costs, obj)
            pool = pool_at_prices(data, pools, call.prices, obj, workspace.values)
            slot = best_slot(pool)
            start(sub, search, pool.copies[slot] if pool.cost[slot] < np.inf else opening[obj])
            _explore(queue, workspace, sub, pool, call, obj)
            _list_neighbours(workspace, sub, pools, call, obj, best_slot(pool))


@inlined
def _explore(
    queue: BatchQueue, workspace: Workspace, sub: Subproblem, pool: ColumnPool, call: PricingParams, obj: int
) -> None:
    """Iterated local search. It lists the good local optima, and ends at the best."""
    search, best = workspace.search, workspace.spare_set
    cost = local_search(sub, search)
    assign(best, search.copies)
    _list(workspace, sub, pool, call.prices, obj)
    reseed(workspace.rng_state, call.seed, obj)
    for _ in range(int(call.perturbations * max(count(best), 0.5) + uniform(workspace.rng_state))):
        if is_set(queue.halt):
            return
        found = perturb(sub, search, workspace.rng_state, cost)
        if differences(search.copies, best):
            if (found - cost) * sub.unit < 2 * call.reach * workspace.data.size[obj] + call.allowance:
                _list(workspace, sub, pool, call.prices, obj)
            if found <= cost:
                cost = found
                assign(best, search.copies)
            assign(search.copies, best)


@routine
def _list(workspace: Workspace, sub: Subproblem, pool: ColumnPool, prices: Floats, obj: int) -> None:
    copies = workspace.search.copies
    if not has_column(pool, copies):
        value, its_resource_cost = finish(sub, copies), resource_cost(workspace.data, prices, obj, copies)
        if count(copies) >= sub.min_copies and not has_column(pool, copies):
            add_column(pool, copies, value - its_resource_cost, its_resource_cost)


@routine
def _list_neighbours(
    workspace: Workspace, sub: Subproblem, pools: ColumnPools, call: PricingParams, obj: int, best: int
) -> None:
    """List the sets that are one move away and nearly as good, at this object's own guess of the next prices.

    At the present prices, all the objects that see a near tie would list the same few cheap caches, and the
    market would never learn that the others are wanted too.
    """
    data, search, neighbour, guess = workspace.data, workspace.search, workspace.spare_set, workspace.prices
    size, price_noise = data.size[obj], call.price_noise[obj * 61 % (len(call.price_noise) - len(guess)) :]
    for r in range(len(guess)):
        guess[r] = call.prices[r] + call.radius[r] * price_noise[r]
    for cache in range(len(data.capacity)):
        sub.price[cache] += (guess[cache] - call.prices[cache]) * (size / sub.unit)
    pool = pool_at_prices(data, pools, guess, obj, workspace.values)
    pool.value[best] = -np.inf
    value = update_move_tables(sub, search) * sub.unit
    least = _least_saving(sub, pool, value, call.reach * size + call.allowance)
    may_shrink = count(search.copies) > sub.min_copies
    for drop in range(NO_CACHE, len(search.extra)):
        if drop != NO_CACHE and (not has(search.copies, drop) or has(sub.pinned, drop)):
            continue
        saving = np.float32(0) if drop == NO_CACHE else sub.price[drop] - search.loss[drop]
        extra, swapping = search.extra[max(drop, 0)], np.float32(drop != NO_CACHE)
        for at in range(0, len(search.gain), LANES):
            made_good = swapping * load_vector(extra, at)
            lanes = lanes_above(load_vector(search.net_gain, at) + made_good + saving, least)
            if may_shrink or drop == NO_CACHE:
                lanes &= lanes_above(load_vector(search.gain, at) + made_good, NOISE * value / sub.unit)
            # One lane more stands for adding nothing.
            lanes |= (at == 0 and drop != NO_CACHE and may_shrink and saving > least) << LANES
            for lane in members(lanes):
                assign(neighbour, search.copies)
                move(neighbour, at + lane if lane < LANES else NO_CACHE, drop)
                if not has_column(pool, neighbour):
                    cost = exact_cost(sub, neighbour) - resource_cost(data, call.prices, obj, neighbour)
                    add_column(pool, neighbour, cost, resource_cost(data, guess, obj, neighbour))
                    least = _least_saving(sub, pool, value, call.reach * size + call.allowance)


@inlined
def _least_saving(sub: Subproblem, pool: ColumnPool, value: float, reach: float) -> float:
    """A move is worth listing if it saves more than this."""
    return max(-min(reach, pool.value[worst_slot(pool)] - value) / sub.unit, -FORBIDDEN_PRICE / 2)
