"""The routing of a plan with load limits, as the simulator follows it."""

from typing import NamedTuple

import numpy as np

from cacheplace.arrays import Bits, Floats, Ints
from cacheplace.kernels.bitset import has, members
from cacheplace.kernels.jit import inlined
from cacheplace.simulate.routing import ORIGIN, Topology, count_served


class PlannedRoutes(NamedTuple):
    """The flows of the pairs that the plan expected, in CSR form by the trace's pairs.

    Any other pair takes the source that is cheapest with the tolls, which are site × cache.
    """

    indptr: Ints
    source: Ints
    share: Floats
    toll: Floats


@inlined
def planned_source(topology: Topology, routes: PlannedRoutes, pair: int, holders: Bits) -> int:
    """Return the source of a pair that is not split. It may be ORIGIN."""
    site, first = topology.pair_site[pair], routes.indptr[pair]
    if first < routes.indptr[pair + 1] and (
        routes.source[first] == ORIGIN or has(holders, routes.source[first])
    ):
        return int(routes.source[first])
    source, least, size = ORIGIN, topology.origin[site], topology.size[topology.pair_object[pair]]
    for cache in members(holders):
        cost = topology.access[site, cache] + size * routes.toll[site, cache]
        if cost < least:
            source, least = cache, cost
    return source


@inlined
def serve_split(
    topology: Topology,
    routes: PlannedRoutes,
    owed: Floats,
    pair: int,
    holders: Bits,
    count: float,
    totals: Floats,
) -> None:
    """Deal whole requests to a pair's sources. `owed` has, by flow, how far each is behind its share."""
    site, size = topology.pair_site[pair], topology.size[topology.pair_object[pair]]
    left, last = count, routes.indptr[pair + 1] - 1
    for flow in range(routes.indptr[pair], last + 1):
        owed[flow] += routes.share[flow] * count
        taken = left if flow == last else min(max(np.floor(owed[flow] + 0.5), 0), left)
        owed[flow] -= taken
        left -= taken
        source = routes.source[flow]
        count_served(
            topology,
            totals,
            site,
            source if source != ORIGIN and has(holders, source) else ORIGIN,
            size,
            taken,
        )
