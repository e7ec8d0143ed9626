"""Lazy greedy: of all the copies that fit, add the one that saves most per unit of size."""

import numpy as np

from cacheplace.arrays import Bits, Floats, Ints
from cacheplace.kernels.bitset import assign, count, has, include
from cacheplace.kernels.heap import Heap, lowest, new_heap, pop, push
from cacheplace.kernels.jit import inlined, kernel
from cacheplace.kernels.threads import is_set
from cacheplace.model.resources import Tariff
from cacheplace.optimize.state.context import Run
from cacheplace.optimize.subproblem.facility_location import (
    BARRED,
    HIGHEST_CEILING,
    Subproblem,
    exact_nearest,
    pose,
)
from cacheplace.optimize.subproblem.local_search import NOBODY, Search, best_addition, start, survey
from cacheplace.optimize.subproblem.workspace import Desk

# The copies that objects must have come first, the largest objects' before the others.
URGENT = -1e200


def fill_greedily(run: Run, placement: Bits) -> Floats:
    """Add copies to the placement. Returns, by cache, the highest bid per unit of size that found no room."""
    model, caches = run.model, len(run.model.capacity)
    room = run.resources.limit - run.resources.load(placement)
    tariff = run.resources.tariff(np.zeros(len(room)), room)
    # With no origin, a request that is not yet served counts as dearer than any that is.
    unserved = 4 * float(run.costs.by_client.max(initial=1, where=run.costs.by_client < 1e20))
    objects = np.flatnonzero(model.size <= room[:caches].max())
    lost_bid = np.zeros(caches)
    _fill(run.desks[0], tariff, objects, new_heap(len(objects)), unserved, placement, lost_bid, run.stop.flag)
    return lost_bid


@kernel
def _fill(
    desk: Desk,
    tariff: Tariff,
    objects: Ints,
    heap: Heap,
    unserved: float,
    placement: Bits,
    lost_bid: Floats,
    halt: Ints,
) -> None:
    model, search = desk.model, desk.search
    for obj in objects:
        push(heap, URGENT * model.size[obj], obj)
    while heap.length[0] and not is_set(halt):
        obj = pop(heap)
        size, copies = model.size[obj], placement[obj]
        sub = pose(model, desk.costs, desk.sheet, tariff, obj)
        required = _weigh_additions(sub, search, copies, unserved)
        cache = best_addition(search)
        saving = search.net_gain[cache] * sub.unit / size
        if cache == NOBODY or (saving <= 0 and not required):
            for cache in range(len(lost_bid)):
                lost_bid[cache] = max(
                    lost_bid[cache], search.gain[cache] * sub.unit / size - tariff.new[cache]
                )
            continue
        if required or -saving <= lowest(heap):
            include(copies, cache)
            tariff.largest_kept[cache] -= size
            fetched = 0 if has(model.current[obj], cache) else size
            tariff.largest_new[cache] = min(tariff.largest_new[cache] - fetched, tariff.largest_kept[cache])
        push(heap, URGENT * size if required else -saving, obj)


@inlined
def _weigh_additions(sub: Subproblem, search: Search, copies: Bits, unserved: float) -> bool:
    """Fill in `search.net_gain`. Returns whether the object must have another copy."""
    stranded = NOBODY
    for e in range(len(sub.client)):
        sub.ceiling[e] = min(sub.costs.origin[sub.client[e]], HIGHEST_CEILING)
        if sub.origin[sub.client[e]] == np.inf:
            sub.ceiling[e] = unserved
            stranded = e if exact_nearest(sub, copies, e) == np.inf else stranded
    start(sub, search, copies)
    assign(search.copies, copies)  # Its own copies stay, although their caches may be full by now.
    survey(sub, search)
    if stranded != NOBODY:
        for cache, access in enumerate(sub.costs.exact[sub.client[stranded]]):
            search.net_gain[cache] = search.net_gain[cache] if access < np.inf else -BARRED
    return stranded != NOBODY or count(copies) < sub.min_copies
