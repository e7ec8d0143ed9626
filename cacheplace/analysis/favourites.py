"""The placement that caches reach without a plan: each keeps what its own clients request most."""

import numpy as np

from cacheplace.analysis.layout import Layout
from cacheplace.analysis.network import spans, totals
from cacheplace.arrays import Bits, Floats, Ints
from cacheplace.model.placement import add_copies, held_by
from cacheplace.model.problem import pair_objects, usable


def most_requested(layout: Layout) -> Bits:
    """Keeps to capacities, pins and bans. Fill budgets and `min_copies` play no part."""
    model = layout.model
    order = np.argsort(model.client.astype(np.min_scalar_type(len(model.origin))), kind="stable")
    objects, rates = pair_objects(model)[order], model.rate[order]
    first_pair = np.r_[0, np.bincount(model.client, minlength=len(model.origin)).cumsum()]
    copies = model.pinned.copy()
    for cache, capacity in enumerate(usable(model, model.capacity)):
        own = layout.network.local == cache
        clients = np.flatnonzero(own if own.any() else model.access[:, cache] < model.origin)
        pairs = spans(first_pair[clients], first_pair[clients + 1])
        requests = totals(objects[pairs], rates[pairs], len(model.size))
        pinned = held_by(model.pinned, cache)
        wanted = np.flatnonzero((requests > 0) & ~pinned & ~held_by(model.forbidden, cache))
        wanted = wanted[np.argsort(-requests[wanted], kind="stable")]
        add_copies(copies, cache, _pack(wanted, model.size, capacity - model.size[pinned].sum()))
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
