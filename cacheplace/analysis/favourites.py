"""The placement that caches reach without a plan: each keeps what its own clients request most."""

import numpy as np

from cacheplace.analysis.layout import Layout
from cacheplace.analysis.network import totals
from cacheplace.arrays import Bits, Floats, Ints
from cacheplace.model.placement import add_copies, held_by
from cacheplace.model.problem import concatenated_ranges, pair_objects, usable


def most_requested(layout: Layout) -> Bits:
    """Keeps to capacities, pins and bans. Fill budgets and `min_copies` play no part."""
    data = layout.data
    order = np.argsort(data.client.astype(np.min_scalar_type(len(data.origin))), kind="stable")
    objects, rates = pair_objects(data)[order], data.rate[order]
    demand_indptr = np.r_[0, np.bincount(data.client, minlength=len(data.origin)).cumsum()]
    copies = data.pinned.copy()
    for cache, capacity in enumerate(usable(data, data.capacity)):
        own = layout.network.local == cache
        clients = np.flatnonzero(own if own.any() else data.access[:, cache] < data.origin)
        pairs = concatenated_ranges(demand_indptr[clients], demand_indptr[clients + 1])
        requests = totals(objects[pairs], rates[pairs], len(data.size))
        pinned = held_by(data.pinned, cache)
        wanted = np.flatnonzero((requests > 0) & ~pinned & ~held_by(data.forbidden, cache))
        wanted = wanted[np.argsort(-requests[wanted], kind="stable")]
        add_copies(copies, cache, _pack(wanted, data.size, capacity - data.size[pinned].sum()))
    return copies


def _pack(objects: Ints, size: Floats, room: float) -> Ints:
    """Take the objects in turn, and pass over those that no longer fit."""
    taken = [objects[:0]]
    while len(objects := objects[size[objects] <= room]):
        filled = size[objects].cumsum()
        count = np.searchsorted(filled, room, side="right")
        taken.append(objects[:count])
        objects, room = objects[count:], room - filled[count - 1]
    return np.concatenate(taken)
