"""Repacking: each cache in turn solves a knapsack problem for its contents, given those of the others.

Prices treat capacity as divisible. When objects are large beside a cache, this step packs it better.
"""

from typing import NamedTuple

import numpy as np

from cacheplace.arrays import Bits, Bools, Floats, Ints
from cacheplace.kernels.bitset import count, has, members
from cacheplace.kernels.jit import inlined, kernel
from cacheplace.model.placement import flip_copies, held_by
from cacheplace.model.problem import ProblemData
from cacheplace.optimize.state.context import SearchContext

# The sweeps over all caches, and the nodes of one knapsack search beyond its first descent. Tuned.
MAX_SWEEPS = 4
MAX_NODES = 50_000
# Repacking runs on one thread. So it waits until it could gain this share of the target gap, and at least
# this share of Φ. The first iterations are cheaper than it, so they ask for the last share / effort². Tuned.
MIN_TARGET_SHARE, MIN_GAIN_SHARE, FIRST_TARGET_SHARE = 0.3, 5e-5, 1.5
# New contents must be better by this share, since less could be rounding error.
MIN_IMPROVEMENT = 1e-12


class KnapsackItems(NamedTuple):
    """Objects in falling order of worth per unit of size. `fetch` is what each takes of the fill budget."""

    worth: Floats
    size: Floats
    fetch: Floats


def is_worth_packing(phi: float, dual: float, target_gap: float, effort: float) -> bool:
    """Return whether Φ is far enough above the dual for repacking to pay."""
    target_share = max(MIN_TARGET_SHARE, FIRST_TARGET_SHARE / effort**2)
    return phi - dual > max(MIN_GAIN_SHARE, target_share * target_gap) * phi


def repack(context: SearchContext, placement: Bits) -> None:
    """Repack the caches in random order, and again while any of them changes."""
    data, caches = context.data, len(context.data.capacity)
    nearest = np.empty(len(data.rate))
    _find_nearest(data, context.toll, placement, np.arange(len(data.size)), nearest)
    for _ in range(MAX_SWEEPS):
        changed = [
            _repack_cache(context, placement, cache, nearest)
            for cache in context.rng.permutation(caches).tolist()
        ]
        if not any(changed):
            return


def _repack_cache(context: SearchContext, placement: Bits, cache: int, nearest: Floats) -> bool:
    """Give the cache better contents if any are found, and return whether they were."""
    if context.halt[0]:
        return False
    data, limit, layout = context.data, context.resources.limit, context.data.layout
    held = held_by(placement, cache)
    worth = np.empty(len(data.size))
    _evaluate_copies(data, context.toll, placement, cache, data.access[:, cache].copy(), nearest, worth)
    fetch = np.where(held_by(data.current, cache), 0, data.size)

    # The copies that must stay are no items, and only reduce the limits.
    contents = worth == np.inf
    capacity = float(limit[cache] - data.size[contents].sum())
    budget = np.inf
    if layout.has_fill_budgets:
        budget = float(limit[layout.fill_start + cache] - fetch[contents].sum())
    objects = np.flatnonzero((worth > 0) & ~contents & (data.size <= capacity))
    objects = objects[np.argsort(-worth[objects] / data.size[objects], kind="stable")]
    items = KnapsackItems(worth[objects], data.size[objects], fetch[objects])

    to_beat = float(items.worth[held[objects]].sum()) * (1 + MIN_IMPROVEMENT)
    chosen = np.zeros(len(objects), bool)
    if not _solve_knapsack(items, capacity, budget, to_beat, np.empty(len(objects), np.int64), chosen):
        return False
    contents[objects[chosen]] = True
    moved = np.flatnonzero(contents != held)
    flip_copies(placement, cache, moved)
    _find_nearest(data, context.toll, placement, moved, nearest)
    return True


@inlined
def _toll_paid(data: ProblemData, toll: Floats, obj: int, client: int, cache: int) -> float:
    return float(data.request_size[obj] * toll[client, cache]) if len(toll) else 0.0


@kernel
def _find_nearest(data: ProblemData, toll: Floats, placement: Bits, objects: Ints, nearest: Floats) -> None:
    """Set the cost of the nearest source for each demand pair of these objects."""
    for obj in objects:
        for pair in range(data.demand_indptr[obj], data.demand_indptr[obj + 1]):
            client = data.client[pair]
            nearest[pair] = data.origin[client]
            for cache in members(placement[obj]):
                cost = data.access[client, cache] + _toll_paid(data, toll, obj, client, cache)
                nearest[pair] = min(nearest[pair], cost)


@kernel
def _evaluate_copies(
    data: ProblemData,
    toll: Floats,
    placement: Bits,
    cache: int,
    access: Floats,
    nearest: Floats,
    worth: Floats,
) -> None:
    """Set each object's worth in this cache: what a copy saves less its cost, or infinity if it must stay."""
    for obj in range(len(worth)):
        held = has(placement[obj], cache)
        saving = 0.0
        for pair in range(data.demand_indptr[obj], data.demand_indptr[obj + 1]):
            client = data.client[pair]
            without = nearest[pair]
            if held:
                without = data.origin[client]
                for other in members(placement[obj]):
                    cost = data.access[client, other] + _toll_paid(data, toll, obj, client, other)
                    without = without if other == cache else min(without, cost)
            cost = access[client] + _toll_paid(data, toll, obj, client, cache)
            saving += data.rate[pair] * max(without - cost, 0)
        fill_cost = 0 if has(data.current[obj], cache) else data.fill_cost[cache]
        worth[obj] = saving - data.size[obj] * (data.storage_cost[cache] + fill_cost)
        for at in range(data.placement_cost_indptr[obj], data.placement_cost_indptr[obj + 1]):
            worth[obj] -= data.placement_cost[at] if data.placement_cost_cache[at] == cache else 0
        if held and (has(data.pinned[obj], cache) or count(placement[obj]) <= data.min_copies[obj]):
            worth[obj] = np.inf
        elif has(data.forbidden[obj], cache):
            worth[obj] = 0


@kernel
def _solve_knapsack(
    items: KnapsackItems, capacity: float, budget: float, to_beat: float, stack: Ints, chosen: Bools
) -> bool:
    """Search depth first for contents worth more than `to_beat`. Return whether it put any in `chosen`.

    A node's bound fills all of the remaining capacity at the next item's worth per unit of size.
    """
    depth = item = 0
    worth = 0.0
    best = to_beat
    for _ in range(len(chosen) + MAX_NODES):
        if item < len(chosen) and worth + capacity * items.worth[item] / items.size[item] > best:
            if items.size[item] <= capacity and items.fetch[item] <= budget:
                stack[depth] = item
                depth += 1
                worth += items.worth[item]
                capacity -= items.size[item]
                budget -= items.fetch[item]
            item += 1
            continue
        if worth > best:
            best = worth
            chosen[:] = False
            for taken in stack[:depth]:
                chosen[taken] = True
        if depth == 0:
            break
        depth -= 1
        item = stack[depth]
        worth -= items.worth[item]
        capacity += items.size[item]
        budget += items.fetch[item]
        item += 1
    return best > to_beat
