"""The failures report: what the loss of each cache costs when its requests go to their fallbacks."""

import numpy as np

from cacheplace.analysis.measurements import MeasuredPlacement, finite_or_none
from cacheplace.analysis.network import Routes, group_sums
from cacheplace.reports.documents import Failure, Failures


def list_failures(measured: MeasuredPlacement) -> Failures:
    """Return a row for each cache, ordered by the requests left unserved and then by the rise in cost."""
    network = measured.network
    cache_ids = measured.problem.cache_ids
    cached = np.flatnonzero(measured.routes.source < network.origin)
    source, cost, fallback, fallback_cost = Routes._make(column[cached] for column in measured.routes)
    rate = measured.data.rate[cached]
    lost = fallback == network.no_source
    requests, to_other_caches, to_origin, unserved, rise = (
        group_sums(source, rate * weight, len(cache_ids))
        for weight in (
            1,
            fallback < network.origin,
            fallback == network.origin,
            lost,
            np.where(lost, 0, fallback_cost - cost),
        )
    )
    phi = finite_or_none(measured.phi)
    rows = [
        Failure(
            cache=cache_ids[cache],
            requests=requests[cache],
            to_other_caches=to_other_caches[cache],
            to_origin=to_origin[cache],
            unserved_requests=unserved[cache],
            access_cost_rise=rise[cache],
            phi_rise=None
            if phi is None or unserved[cache]
            else rise[cache] - measured.placement_costs[cache],
        )
        for cache in np.lexsort((-rise, -unserved))
    ]
    return Failures(rows=rows, phi=phi)
