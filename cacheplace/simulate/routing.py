"""Where a request is served and what it costs, which is the same under every eviction policy."""

from typing import NamedTuple

import numpy as np

from cacheplace.arrays import Bits, Floats, Indices, Ints
from cacheplace.kernels.bitset import members
from cacheplace.kernels.jit import inlined

ORIGIN = NO_CACHE = -1
# The figures that a window adds up. `RUNNING_COST` goes on from one window to the next. With load limits they
# are followed by the traffic of each site from each cache.
COST, RUNNING_COST, REQUESTS, LOCAL_REQUESTS, ORIGIN_REQUESTS, ORIGIN_BYTES = range(6)
NUM_TOTALS = 6


class Topology(NamedTuple):
    """The network and the catalogue, with sites and objects numbered as the trace has them."""

    # By cache.
    capacity: Floats
    # By site: the access costs (site × cache), the origin's cost, and the site's own cache or NO_CACHE.
    access: Floats
    origin: Floats
    local_cache: Ints
    # By object.
    size: Floats
    # By pair.
    pair_object: Indices
    pair_site: Indices


@inlined
def nearest_source(topology: Topology, site: int, holders: Bits) -> int:
    """Return the cheapest of these caches for this site, or ORIGIN if that costs less than any."""
    source, least = ORIGIN, np.inf
    for cache in members(holders):
        cost = topology.access[site, np.uint64(cache)]
        if cost < least:
            source, least = cache, cost
    return source if least <= topology.origin[site] else ORIGIN


@inlined
def count_served(
    topology: Topology, totals: Floats, site: int, source: int, size: float, count: float
) -> None:
    """Add requests that this source served to the totals."""
    if source == ORIGIN:
        cost = topology.origin[site] * count
        totals[ORIGIN_REQUESTS] += count
        totals[ORIGIN_BYTES] += size * count
    else:
        cost = topology.access[site, np.uint64(source)] * count
        totals[LOCAL_REQUESTS] += count if source == topology.local_cache[site] else 0
        if len(totals) > NUM_TOTALS:
            totals[NUM_TOTALS + site * len(topology.capacity) + source] += size * count
    totals[COST] += cost
    totals[RUNNING_COST] += cost
    totals[REQUESTS] += count
