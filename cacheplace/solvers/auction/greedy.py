"""Lazy greedy: of all the copies that fit, add the one that saves most per unit of size."""

import numpy as np

from cacheplace.arrays import Bits, Floats, Ints
from cacheplace.kernels.bits import count, has, include
from cacheplace.kernels.heap import Heap, lowest, new_heap, pop, push
from cacheplace.kernels.jit import kernel
from cacheplace.kernels.team import is_set
from cacheplace.location.desk import Desk
from cacheplace.location.resources import Tariff
from cacheplace.location.search import NOBODY, best_addition, start, survey
from cacheplace.location.subproblem import pose
from cacheplace.objective import measure
from cacheplace.run import Run


def fill_greedily(run: Run, placement: Bits) -> Floats:
    """Add copies to the placement. Returns, by cache, the highest bid per unit of size that found no room."""
    model, caches = run.model, len(run.model.capacity)
    room = run.resources.limit - run.resources.load(measure(model, placement))
    tariff = run.resources.tariff(np.zeros(len(room)), room)
    # With no origin, a request that is not yet served counts as dearer than any that is.
    unserved = 4 * float(run.costs.by_client.max(initial=1, where=run.costs.by_client < 1e20))
    lost_bid = np.zeros(caches)
    _fill(run.desks[0], tariff, new_heap(len(model.size)), unserved, placement, lost_bid, run.stop.flag)
    return lost_bid


@kernel
def _fill(
    desk: Desk, tariff: Tariff, heap: Heap, unserved: float, placement: Bits, lost_bid: Floats, halt: Ints
) -> None:
    model, search = desk.model, desk.search
    for obj in range(len(model.size)):
        push(heap, -np.inf, obj)
    while heap.length[0] and not is_set(halt):
        obj = pop(heap)
        size, copies = model.size[obj], placement[obj]
        sub = pose(model, desk.costs, desk.sheet, tariff, obj)
        for e in range(len(sub.client)):
            no_origin = model.origin[sub.client[e]] == np.inf
            sub.ceiling[e] = unserved if no_origin else desk.costs.origin[sub.client[e]]
        start(sub, search, copies)
        for word in range(len(copies)):
            search.copies[word] = copies[word]
        survey(sub, search)
        cache = best_addition(search)
        saving, required = search.net_gain[cache] * sub.unit / size, count(copies) < sub.min_copies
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
        push(heap, -np.inf if required else -saving, obj)
