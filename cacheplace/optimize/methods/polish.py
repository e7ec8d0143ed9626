"""The last pass of a solve, which undoes the fetches and evictions that gain nothing.

Of the placements that cost the same, an operator wants the one nearest to `current`. Throughout, `room` is
what the placement leaves unused of each resource.
"""

from collections.abc import Callable

import numpy as np

from cacheplace.arrays import Bits, Floats, Ints
from cacheplace.kernels.bitset import assign, clear, count, exclude, has, include, members
from cacheplace.kernels.jit import inlined, kernel, routine
from cacheplace.model.chunks import object_chunks
from cacheplace.model.objective import access_cost, placement_cost
from cacheplace.model.placement import copy_counts, flip_copies, list_copies
from cacheplace.model.problem import ProblemData, pair_objects, select_objects
from cacheplace.model.resources import add_usage
from cacheplace.optimize.state.context import SearchContext
from cacheplace.optimize.state.routed_costs import RoutedCosts
from cacheplace.optimize.subproblem.local_search import NO_CACHE

# A move costs nothing if it raises its object's cost by no more than this share, which is only rounding.
SAME_OBJECT_COST = 1e-15
# The number of moves that may be tried is limited, because this runs after the deadline.
MAX_TRIES = 500_000
# To scan this many objects counts as one try.
OBJECTS_PER_TRY = 50


def minimize_churn(context: SearchContext, placement: Bits) -> bool:
    """Drop useless new copies, and put evicted copies back. Return whether the placement has changed."""
    data, before = context.data, placement.copy()

    def drop_idle_copies(objects: slice) -> None:
        _drop_idle_copies(select_objects(data, objects), placement[objects], np.zeros_like(placement[0]))

    context.threads.map(drop_idle_copies, object_chunks(data) if len(placement) else [])
    _restore_evicted_copies(context, placement)
    return not np.array_equal(placement, before)


def offer_with_less_churn(
    context: SearchContext, routed: RoutedCosts, placement: Bits, offer: Callable[[Bits], float]
) -> None:
    """Do as `minimize_churn` does under load limits, where only a routing can tell what a move costs."""
    data, routing = context.data, routed.route(placement)
    is_used = np.zeros((len(data.size), data.layout.caches + 1), bool)
    is_used[pair_objects(data)[routing.pair], routing.source] = True
    caches, objects = list_copies(placement & ~data.current & ~data.pinned)
    is_idle = ~is_used[objects, caches]
    polished, spare_copies = placement.copy(), copy_counts(placement) - data.min_copies
    for cache, obj in zip(caches[is_idle], objects[is_idle], strict=True):
        if spare_copies[obj] > 0:
            spare_copies[obj] -= 1
            flip_copies(polished, cache, obj)
    if is_idle.any():
        routed.likely_prices = routing.prices
        offer(polished)
    restored = polished.copy()
    _restore_evicted_copies(context, restored)
    if not np.array_equal(restored, polished):
        offer(restored)


def _restore_evicted_copies(context: SearchContext, placement: Bits) -> None:
    data = context.data
    if len(evicted_objects := np.flatnonzero((data.current & ~placement).any(axis=1))):
        room = context.resources.limit - context.resources.usage(placement)
        _restore_copies(data, evicted_objects, placement, room, np.zeros_like(placement[0]))


@kernel
def _drop_idle_copies(data: ProblemData, placement: Bits, useful: Bits) -> None:
    """Drop each new copy that serves no request, unless a pin or `min_copies` needs it."""
    for obj in range(len(placement)):
        copies = placement[obj]
        clear(useful)
        for pair in range(data.demand_indptr[obj], data.demand_indptr[obj + 1]):
            access = data.access[data.client[pair]]
            nearest, server = data.origin[data.client[pair]], NO_CACHE
            for cache in members(copies):
                if access[cache] < nearest:
                    nearest, server = access[cache], cache
            if server != NO_CACHE:
                include(useful, server)
        for cache in members(copies):
            if (
                not has(useful, cache)
                and _is_optional(data, obj, cache)
                and count(copies) > data.min_copies[obj]
            ):
                exclude(copies, cache)


@kernel
def _restore_copies(data: ProblemData, objects: Ints, placement: Bits, room: Floats, trial: Bits) -> None:
    """Put back each evicted copy for which that costs nothing: in place of a new copy, or else in addition.

    `old` is the cache from which the object was evicted, and `new` is one that would have to fetch it.
    """
    tries = 0
    for obj in objects:
        for old in members(data.current[obj]):
            if has(placement[obj], old) or has(data.forbidden[obj], old) or tries > MAX_TRIES:
                continue
            for new in members(placement[obj]):
                tries += 1
                if _is_optional(data, obj, new) and _costs_nothing(data, placement, obj, new, old, trial):
                    if room[old] < data.size[obj]:
                        tries += _displace_new_copy(data, objects, placement, room, obj, new, old, trial)
                    if room[old] >= data.size[obj]:
                        _move_copy(data, placement, room, obj, new, old)
                        break
            fits = room[old] >= data.size[obj] and not has(placement[obj], old)
            if fits and _costs_nothing(data, placement, obj, NO_CACHE, old, trial):
                _move_copy(data, placement, room, obj, NO_CACHE, old)


@routine
def _displace_new_copy(
    data: ProblemData, objects: Ints, placement: Bits, room: Floats, obj: int, new: int, old: int, trial: Bits
) -> int:
    """Free capacity in `old` for `obj`, and return the number of tries that this took.

    It moves another object's new copy from `old` to `new`, into the capacity that `obj` is about to leave.
    """
    size = data.size[obj]
    fill_resource = data.layout.fill_start + new
    tries = len(objects) // OBJECTS_PER_TRY
    for other in objects:
        if not has(placement[other], old) or has(placement[other], new) or has(data.forbidden[other], new):
            continue
        extra_size = data.size[other] - size
        in_budget = (
            not data.layout.has_fill_budgets
            or extra_size <= room[fill_resource]
            or has(data.current[other], new)
        )
        if in_budget and -room[old] <= extra_size <= room[new] and _is_optional(data, other, old):
            tries += 1
            if _costs_nothing(data, placement, other, old, new, trial):
                _move_copy(data, placement, room, other, old, new)
                break
    return tries


@inlined
def _is_optional(data: ProblemData, obj: int, cache: int) -> bool:
    """Return whether a copy here would have to be fetched and is not pinned."""
    return not has(data.current[obj], cache) and not has(data.pinned[obj], cache)


@routine
def _costs_nothing(data: ProblemData, placement: Bits, obj: int, drop: int, add: int, trial: Bits) -> bool:
    """Return whether the object costs no more with a copy in `add`, and none in `drop` if that is a cache."""
    assign(trial, placement[obj])
    before = access_cost(data, obj, trial) + placement_cost(data, obj, trial)
    include(trial, add)
    if drop != NO_CACHE:
        exclude(trial, drop)
    return access_cost(data, obj, trial) + placement_cost(data, obj, trial) <= before * (1 + SAME_OBJECT_COST)


@routine
def _move_copy(data: ProblemData, placement: Bits, room: Floats, obj: int, drop: int, add: int) -> None:
    """Drop a copy, unless `drop` is `NO_CACHE`, add another, and update `room`."""
    add_usage(data, room, obj, placement[obj], 1)
    if drop != NO_CACHE:
        exclude(placement[obj], drop)
    include(placement[obj], add)
    add_usage(data, room, obj, placement[obj], -1)
