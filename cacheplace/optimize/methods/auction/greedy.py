"""Lazy greedy: of all the copies that fit, add the one that saves most per unit of size.

An object's best saving only falls as copies are added. So a heap holds the last known savings, and only the
object on top is evaluated again.
"""

import numpy as np

from cacheplace.arrays import Bits, Floats, Ints
from cacheplace.kernels.bitset import assign, count, has, include
from cacheplace.kernels.heap import Heap, min_key, new_heap, pop, push
from cacheplace.kernels.jit import inlined, kernel
from cacheplace.kernels.threads import is_set
from cacheplace.model.resources import UnitCosts
from cacheplace.optimize.state.context import SearchContext
from cacheplace.optimize.subproblem.facility_location import (
    FORBIDDEN_COST,
    MAX_FEE,
    Subproblem,
    build_subproblem,
    exact_nearest,
)
from cacheplace.optimize.subproblem.local_search import (
    NO_CACHE,
    LocalSearch,
    best_addition,
    start_search,
    update_move_tables,
)
from cacheplace.optimize.subproblem.workspace import Workspace

# Times an object's size, this is the heap key of a copy that the object must have. Such copies come first,
# the largest objects' before the others. Every object starts with this key, so that each is evaluated once.
REQUIRED_KEY = -1e200
# With no origin, a request that is not yet served counts as this many times the highest access cost, so that
# it is more expensive than any request that is served.
UNSERVED_COST_FACTOR = 4
# A scaled access cost above this stands for a cache that cannot be reached.
MAX_REACHABLE_COST = 1e20


def fill_greedily(context: SearchContext, placement: Bits, tolerance: float = 0.0) -> Floats:
    """Add copies to the placement. Return, by cache, the best saving per unit of size that did not fit.

    A copy is added if it saves within the share `tolerance` of what the best one does, which is far quicker.
    """
    data, access = context.data, context.access_costs.by_client
    unused = context.resources.limit - context.resources.usage(placement)
    unit_costs = context.resources.unit_costs(np.zeros(len(unused)), unused)
    unserved_cost = UNSERVED_COST_FACTOR * float(access.max(initial=1, where=access < MAX_REACHABLE_COST))
    objects = np.flatnonzero(data.size <= unused[data.layout.capacities].max())
    best_rejected_density = np.zeros(len(data.capacity))
    _add_copies(
        context.workspaces[0],
        unit_costs,
        objects,
        new_heap(len(objects)),
        unserved_cost,
        tolerance,
        placement,
        best_rejected_density,
        context.halt,
    )
    return best_rejected_density


@kernel
def _add_copies(
    workspace: Workspace,
    unit_costs: UnitCosts,
    objects: Ints,
    heap: Heap,
    unserved_cost: float,
    tolerance: float,
    placement: Bits,
    best_rejected_density: Floats,
    halt: Ints,
) -> None:
    """Add copies until none both fits and saves anything. `unit_costs` keeps track of what still fits."""
    data, search = workspace.data, workspace.search
    for obj in objects:
        push(heap, REQUIRED_KEY * data.size[obj], obj)
    while heap.length[0] and not is_set(halt):
        obj = pop(heap)
        size = data.size[obj]
        copies = placement[obj]
        sub = build_subproblem(data, workspace.costs, workspace.buffers, unit_costs, obj)
        required = _evaluate_additions(sub, search, copies, unserved_cost)
        while True:
            cache = best_addition(search)
            saving = search.net_gain[cache] * sub.unit / size
            if cache == NO_CACHE or (saving <= 0 and not required):
                for cache in range(len(best_rejected_density)):
                    density = search.gain[cache] * sub.unit / size - unit_costs.new[cache]
                    best_rejected_density[cache] = max(best_rejected_density[cache], density)
                break
            if not required and -saving > (1 - tolerance) * min_key(heap):
                push(heap, -saving, obj)
                break
            include(copies, cache)
            unit_costs.largest_kept[cache] -= size
            fetched = 0 if has(data.current[obj], cache) else size
            unit_costs.largest_new[cache] = min(
                unit_costs.largest_new[cache] - fetched, unit_costs.largest_kept[cache]
            )
            if required:
                push(heap, REQUIRED_KEY * size, obj)
                break
            include(search.copies, cache)
            update_move_tables(sub, search)


@inlined
def _evaluate_additions(sub: Subproblem, search: LocalSearch, copies: Bits, unserved_cost: float) -> bool:
    """Fill in `search.net_gain`, and return whether the object must have another copy.

    If a client is unserved, only the caches that it can reach are left as candidates.
    """
    unserved_client = NO_CACHE
    for e in range(len(sub.client)):
        sub.max_fee[e] = min(sub.costs.origin[sub.client[e]], MAX_FEE)
        if sub.origin[sub.client[e]] == np.inf:
            sub.max_fee[e] = unserved_cost
            unserved_client = e if exact_nearest(sub, copies, e) == np.inf else unserved_client
    start_search(sub, search, copies)
    assign(search.copies, copies)  # Its own copies stay, although their caches may be full by now.
    update_move_tables(sub, search)
    if unserved_client != NO_CACHE:
        for cache, access in enumerate(sub.costs.exact[sub.client[unserved_client]]):
            search.net_gain[cache] = search.net_gain[cache] if access < np.inf else -FORBIDDEN_COST
    return unserved_client != NO_CACHE or count(copies) < sub.min_copies
