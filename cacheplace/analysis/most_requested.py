"""A baseline to compare a plan with: each cache keeps what its own clients request most."""

import numpy as np

from cacheplace.analysis.measurements import MeasuredPlacement
from cacheplace.arrays import Bits, Floats, Ints, group_sums
from cacheplace.model.placement import add_copies, held_by
from cacheplace.model.problem import concatenated_ranges, pair_objects, usable


def most_requested(measured: MeasuredPlacement) -> Bits:
    """Return the placement in which each cache holds its own clients' most requested objects.

    A cache's own clients are those for which it is the local cache or, if there are none, those for which it
    is cheaper than the origin. Capacities, pins and bans are respected. Fill budgets and `min_copies` are
    not.
    """
    data = measured.data
    order = np.argsort(data.client.astype(np.min_scalar_type(len(data.origin))), kind="stable")
    objects, rates = pair_objects(data)[order], data.rate[order]
    client_indptr = np.r_[0, np.bincount(data.client, minlength=len(data.origin)).cumsum()]
    copies = data.pinned.copy()
    for cache, capacity in enumerate(usable(data, data.capacity)):
        own = measured.network.local == cache
        clients = np.flatnonzero(own if own.any() else data.access[:, cache] < data.origin)
        pairs = concatenated_ranges(client_indptr[clients], client_indptr[clients + 1])
        requests = group_sums(objects[pairs], rates[pairs], len(data.size))
        pinned = held_by(data.pinned, cache)
        wanted = np.flatnonzero((requests > 0) & ~pinned & ~held_by(data.forbidden, cache))
        wanted = wanted[np.argsort(-requests[wanted], kind="stable")]
        add_copies(copies, cache, _first_fit(wanted, data.size, capacity - data.size[pinned].sum()))
    return copies


def _first_fit(objects: Ints, size: Floats, free: float) -> Ints:
    """Return the objects that are taken when each in turn is added if it still fits."""
    taken = [objects[:0]]
    while len(objects := objects[size[objects] <= free]):
        filled = size[objects].cumsum()
        count = np.searchsorted(filled, free, side="right")
        taken.append(objects[:count])
        objects = objects[count:]
        free -= filled[count - 1]
    return np.concatenate(taken)
