"""Lazy greedy: of all the copies that fit, add the one that saves most per unit of size."""

import numpy as np

from cacheplace.arrays import Bits, Floats, Ints
from cacheplace.kernels.bitset import assign, count, has, include
from cacheplace.kernels.heap import Heap, lowest, new_heap, pop, push
from cacheplace.kernels.jit import inlined, kernel
from cacheplace.kernels.threads import is_set
from cacheplace.model.resources import UnitCosts
from cacheplace.optimize.state.context import SearchContext
from cacheplace.optimize.subproblem.facility_location import (
    FORBIDDEN_PRICE,
    MAX_FEE,
    Subproblem,
    build_subproblem,
    exact_nearest,
)
from cacheplace.optimize.subproblem.local_search import (
    NO_CACHE,
    LocalSearch,
    best_addition,
    start,
    update_move_tables,
)
from cacheplace.optimize.subproblem.workspace import Workspace

# The copies that objects must have come first, the largest objects' before the others.
URGENT = -1e200


def fill_greedily(context: SearchContext, placement: Bits) -> Floats:
    """Add copies to the placement. Returns, by cache, the highest bid per unit of size that found no room."""
    data, caches = context.data, len(context.data.capacity)
    room = context.resources.limit - context.resources.usage(placement)
    unit_costs = context.resources.unit_costs(np.zeros(len(room)), room)
    # With no origin, a request that is not yet served counts as dearer than any that is.
    unserved = 4 * float(
        context.access_costs.by_client.max(initial=1, where=context.access_costs.by_client < 1e20)
    )
    objects = np.flatnonzero(data.size <= room[data.layout.capacities].max())
    best_rejected_density = np.zeros(caches)
    _fill(
        context.workspaces[0],
        unit_costs,
        objects,
        new_heap(len(objects)),
        unserved,
        placement,
        best_rejected_density,
        context.halt,
    )
    return best_rejected_density


@kernel
def _fill(
    workspace: Workspace,
    unit_costs: UnitCosts,
    objects: Ints,
    heap: Heap,
    unserved: float,
    placement: Bits,
    best_rejected_density: Floats,
    halt: Ints,
) -> None:
    data, search = workspace.data, workspace.search
    for obj in objects:
        push(heap, URGENT * data.size[obj], obj)
    while heap.length[0] and not is_set(halt):
        obj = pop(heap)
        size, copies = data.size[obj], placement[obj]
        sub = build_subproblem(data, workspace.costs, workspace.buffers, unit_costs, obj)
        required = _weigh_additions(sub, search, copies, unserved)
        cache = best_addition(search)
        saving = search.net_gain[cache] * sub.unit / size
        if cache == NO_CACHE or (saving <= 0 and not required):
            for cache in range(len(best_rejected_density)):
                best_rejected_density[cache] = max(
                    best_rejected_density[cache], search.gain[cache] * sub.unit / size - unit_costs.new[cache]
                )
            continue
        if required or -saving <= lowest(heap):
            include(copies, cache)
            unit_costs.largest_kept[cache] -= size
            fetched = 0 if has(data.current[obj], cache) else size
            unit_costs.largest_new[cache] = min(
                unit_costs.largest_new[cache] - fetched, unit_costs.largest_kept[cache]
            )
        push(heap, URGENT * size if required else -saving, obj)


@inlined
def _weigh_additions(sub: Subproblem, search: LocalSearch, copies: Bits, unserved: float) -> bool:
    """Fill in `search.net_gain`. Returns whether the object must have another copy."""
    stranded = NO_CACHE
    for e in range(len(sub.client)):
        sub.ceiling[e] = min(sub.costs.origin[sub.client[e]], MAX_FEE)
        if sub.origin[sub.client[e]] == np.inf:
            sub.ceiling[e] = unserved
            stranded = e if exact_nearest(sub, copies, e) == np.inf else stranded
    start(sub, search, copies)
    assign(search.copies, copies)  # Its own copies stay, although their caches may be full by now.
    update_move_tables(sub, search)
    if stranded != NO_CACHE:
        for cache, access in enumerate(sub.costs.exact[sub.client[stranded]]):
            search.net_gain[cache] = search.net_gain[cache] if access < np.inf else -FORBIDDEN_PRICE
    return stranded != NO_CACHE or count(copies) < sub.min_copies
