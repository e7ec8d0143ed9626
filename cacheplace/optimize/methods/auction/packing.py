"""Each cache in turn chooses its best contents, given the others': a knapsack problem.

Prices treat room as if it could be cut anywhere. When objects are large beside a cache, this packs better.
"""

from typing import NamedTuple

import numpy as np

from cacheplace.arrays import Bits, Bools, Floats, Ints
from cacheplace.kernels.bitset import count, has, members
from cacheplace.kernels.jit import kernel
from cacheplace.model.placement import held_by
from cacheplace.model.problem import Model
from cacheplace.optimize.state.context import Run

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


def repack(run: Run, placement: Bits) -> None:
    model, caches = run.model, len(run.model.capacity)
    nearest = np.empty(len(model.rate))
    _find_nearest(model, placement, np.arange(len(model.size)), nearest)
    for _ in range(MOST_SWEEPS):
        changed = [
            _repack_cache(run, placement, cache, nearest) for cache in run.rng.permutation(caches).tolist()
        ]
        if not any(changed):
            return


def _repack_cache(run: Run, placement: Bits, cache: int, nearest: Floats) -> bool:
    if run.stop.flag[0]:
        return False
    model, held, worth = run.model, held_by(placement, cache), np.empty(len(run.model.size))
    _appraise(model, placement, cache, model.access[:, cache].copy(), nearest, worth)
    fetch, needed = np.where(held_by(model.current, cache), 0, model.size), worth == np.inf
    limits = run.resources.limit[cache :: len(model.capacity)]
    room = limits[0] - model.size[needed].sum()
    budget = limits[1] - fetch[needed].sum() if len(limits) > 1 else np.inf
    objects = np.flatnonzero((worth > 0) & ~needed & (model.size <= room))
    objects = objects[np.argsort(-worth[objects] / model.size[objects], kind="stable")]
    items, chosen = Items(worth[objects], model.size[objects], fetch[objects]), np.zeros(len(objects), bool)
    to_beat = float(items.worth[held[objects]].sum()) * (1 + 1e-12)
    if not _pack(items, float(room), float(budget), to_beat, np.empty(len(objects), np.int64), chosen):
        return False
    needed[objects[chosen]] = True
    moved = np.flatnonzero(needed != held)
    placement[moved, cache >> 6] ^= np.int64(1) << (cache & 63)
    _find_nearest(model, placement, moved, nearest)
    return True


@kernel
def _find_nearest(model: Model, placement: Bits, objects: Ints, nearest: Floats) -> None:
    for obj in objects:
        for pair in range(model.first_pair[obj], model.first_pair[obj + 1]):
            nearest[pair] = model.origin[model.client[pair]]
            for cache in members(placement[obj]):
                nearest[pair] = min(nearest[pair], model.access[model.client[pair], cache])


@kernel
def _appraise(
    model: Model, placement: Bits, cache: int, access: Floats, nearest: Floats, worth: Floats
) -> None:
    """What a copy of each object saves in this cache, less its cost; infinite if it must stay."""
    for obj in range(len(worth)):
        held, saving = has(placement[obj], cache), 0.0
        for pair in range(model.first_pair[obj], model.first_pair[obj + 1]):
            client, otherwise = model.client[pair], nearest[pair]
            if held:
                otherwise = model.origin[client]
                for other in members(placement[obj]):
                    otherwise = otherwise if other == cache else min(otherwise, model.access[client, other])
            saving += model.rate[pair] * max(otherwise - access[client], 0)
        fill_cost = 0 if has(model.current[obj], cache) else model.fill_cost[cache]
        worth[obj] = saving - model.size[obj] * (model.storage_cost[cache] + fill_cost)
        for at in range(model.first_charge[obj], model.first_charge[obj + 1]):
            worth[obj] -= model.charge[at] if model.charge_cache[at] == cache else 0
        if held and (has(model.pinned[obj], cache) or count(placement[obj]) <= model.min_copies[obj]):
            worth[obj] = np.inf
        elif has(model.forbidden[obj], cache):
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
