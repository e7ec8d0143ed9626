"""Each cache in turn chooses its best contents, given the others': a knapsack problem.

Prices treat room as if it could be cut anywhere. When objects are large beside a cache, this packs better.
"""

from typing import NamedTuple

import numpy as np

from cacheplace.arrays import Bits, Bools, Floats, Ints
from cacheplace.kernels.bitset import count, has, members
from cacheplace.kernels.jit import kernel
from cacheplace.model.placement import held_by
from cacheplace.model.problem import ProblemData
from cacheplace.optimize.state.context import SearchContext

MOST_SWEEPS = 4
MOST_STEPS = 50_000


class Items(NamedTuple):
    """Objects in falling order of worth per unit of size. `fetch` is what each takes of the fill budget."""

    worth: Floats
    size: Floats
    fetch: Floats


def is_worth_packing(phi: float, dual: float, target_gap: float) -> bool:
    """Packing runs on one thread, so it waits until it has a fair part of the target to gain."""
    return phi - dual > max(5e-5, 0.3 * target_gap) * phi


def repack(context: SearchContext, placement: Bits) -> None:
    data, caches = context.data, len(context.data.capacity)
    nearest = np.empty(len(data.rate))
    _find_nearest(data, placement, np.arange(len(data.size)), nearest)
    for _ in range(MOST_SWEEPS):
        changed = [
            _repack_cache(context, placement, cache, nearest)
            for cache in context.rng.permutation(caches).tolist()
        ]
        if not any(changed):
            return


def _repack_cache(context: SearchContext, placement: Bits, cache: int, nearest: Floats) -> bool:
    if context.halt[0]:
        return False
    data, held, worth = context.data, held_by(placement, cache), np.empty(len(context.data.size))
    _appraise(data, placement, cache, data.access[:, cache].copy(), nearest, worth)
    fetch, needed = np.where(held_by(data.current, cache), 0, data.size), worth == np.inf
    limit, layout = context.resources.limit, data.layout
    room = limit[cache] - data.size[needed].sum()
    budget = limit[layout.fill_start + cache] - fetch[needed].sum() if layout.has_fill_budgets else np.inf
    objects = np.flatnonzero((worth > 0) & ~needed & (data.size <= room))
    objects = objects[np.argsort(-worth[objects] / data.size[objects], kind="stable")]
    items, chosen = Items(worth[objects], data.size[objects], fetch[objects]), np.zeros(len(objects), bool)
    to_beat = float(items.worth[held[objects]].sum()) * (1 + 1e-12)
    if not _pack(items, float(room), float(budget), to_beat, np.empty(len(objects), np.int64), chosen):
        return False
    needed[objects[chosen]] = True
    moved = np.flatnonzero(needed != held)
    placement[moved, cache >> 6] ^= np.int64(1) << (cache & 63)
    _find_nearest(data, placement, moved, nearest)
    return True


@kernel
def _find_nearest(data: ProblemData, placement: Bits, objects: Ints, nearest: Floats) -> None:
    for obj in objects:
        for pair in range(data.demand_indptr[obj], data.demand_indptr[obj + 1]):
            nearest[pair] = data.origin[data.client[pair]]
            for cache in members(placement[obj]):
                nearest[pair] = min(nearest[pair], data.access[data.client[pair], cache])


@kernel
def _appraise(
    data: ProblemData, placement: Bits, cache: int, access: Floats, nearest: Floats, worth: Floats
) -> None:
    """What a copy of each object saves in this cache, less its cost; infinite if it must stay."""
    for obj in range(len(worth)):
        held, saving = has(placement[obj], cache), 0.0
        for pair in range(data.demand_indptr[obj], data.demand_indptr[obj + 1]):
            client, otherwise = data.client[pair], nearest[pair]
            if held:
                otherwise = data.origin[client]
                for other in members(placement[obj]):
                    otherwise = otherwise if other == cache else min(otherwise, data.access[client, other])
            saving += data.rate[pair] * max(otherwise - access[client], 0)
        fill_cost = 0 if has(data.current[obj], cache) else data.fill_cost[cache]
        worth[obj] = saving - data.size[obj] * (data.storage_cost[cache] + fill_cost)
        for at in range(data.placement_cost_indptr[obj], data.placement_cost_indptr[obj + 1]):
            worth[obj] -= data.placement_cost[at] if data.placement_cost_cache[at] == cache else 0
        if held and (has(data.pinned[obj], cache) or count(placement[obj]) <= data.min_copies[obj]):
            worth[obj] = np.inf
        elif has(data.forbidden[obj], cache):
            worth[obj] = 0


@kernel
def _pack(items: Items, room: float, budget: float, to_beat: float, stack: Ints, chosen: Bools) -> bool:
    """Depth-first branch and bound. Returns whether it found contents worth more than `to_beat`."""
    depth, item, worth, best = 0, 0, 0.0, to_beat
    for _ in range(len(chosen) + MOST_STEPS):
        if item < len(chosen) and worth + room * items.worth[item] / items.size[item] > best:
            if items.size[item] <= room and items.fetch[item] <= budget:
                stack[depth], depth, worth = item, depth + 1, worth + items.worth[item]
                room, budget = room - items.size[item], budget - items.fetch[item]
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
        worth, room, budget = worth - items.worth[item], room + items.size[item], budget + items.fetch[item]
        item += 1
    return best > to_beat
