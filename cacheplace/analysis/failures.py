"""The loss of each cache in turn: its requests go to their fallbacks."""

import numpy as np

from cacheplace.analysis.layout import Layout, finite
from cacheplace.analysis.network import Routes, totals
from cacheplace.reports.documents import Failure, Failures


def list_failures(layout: Layout) -> Failures:
    network, cache_ids = layout.network, layout.problem.cache_ids
    cached = np.flatnonzero(layout.routes.source < network.origin)
    source, cost, fallback, fallback_cost = Routes._make(column[cached] for column in layout.routes)
    rate = layout.data.rate[cached]
    lost = fallback == network.nowhere
    requests, to_other_caches, to_origin, unserved, rise = (
        totals(source, rate * weight, len(cache_ids))
        for weight in (
            1,
            fallback < network.origin,
            fallback == network.origin,
            lost,
            np.where(lost, 0, fallback_cost - cost),
        )
    )
    phi = finite(layout.phi)
    rows = [
        Failure(
            cache=cache_ids[cache],
            requests=requests[cache],
            to_other_caches=to_other_caches[cache],
            to_origin=to_origin[cache],
            unserved_requests=unserved[cache],
            access_cost_rise=rise[cache],
            phi_rise=None if phi is None or unserved[cache] else rise[cache] - layout.placement_costs[cache],
        )
        for cache in np.lexsort((-rise, -unserved))
    ]
    return Failures(rows=rows, phi=phi)
