"""The failures report: what the loss of each cache costs when its requests go elsewhere."""

from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from cacheplace.analysis.measurements import MeasuredPlacement, finite_or_none
from cacheplace.analysis.network import Routes
from cacheplace.arrays import Floats, group_sums
from cacheplace.machine import available_cores
from cacheplace.reports.documents import Failure, Failures

# Each routing that is being found takes memory in proportion to the demand.
MAX_THREADS = 4


class Losses(NamedTuple):
    """By cache: the figures of a `Failure`."""

    requests: Floats
    to_other_caches: Floats
    to_origin: Floats
    unserved: Floats
    rise: Floats


def list_failures(measured: MeasuredPlacement) -> Failures:
    """Return a row for each cache, ordered by the requests left unserved and then by the rise in cost."""
    losses = _rerouted(measured) if measured.data.layout.has_load_limits else _fallen_back(measured)
    requests, to_other_caches, to_origin, unserved, rise = losses
    phi = finite_or_none(measured.phi)
    rows = [
        Failure(
            cache=measured.problem.cache_ids[cache],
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


def _fallen_back(measured: MeasuredPlacement) -> Losses:
    """Return the losses if each request goes to its second cheapest source."""
    network = measured.network
    cached = np.flatnonzero(measured.cheapest.source < network.origin)
    source, cost, fallback, fallback_cost = Routes._make(column[cached] for column in measured.cheapest)
    rate, lost = measured.data.rate[cached], fallback == network.no_source
    weights = (
        1,
        fallback < network.origin,
        fallback == network.origin,
        lost,
        np.where(lost, 0, fallback_cost - cost),
    )
    return Losses._make(group_sums(source, rate * weight, network.origin) for weight in weights)


def _rerouted(measured: MeasuredPlacement) -> Losses:
    """Return the losses if all requests are routed anew, within the limits of the caches that are left."""
    network, before = measured.network, measured.flows
    served = group_sums(before.source, before.requests, network.no_source + 1)
    access_cost = float((before.requests * np.nan_to_num(before.cost, posinf=0)).sum())

    def lose(cache: int) -> tuple[float, ...]:
        if not served[cache]:
            return (0.0,) * len(Losses._fields)
        routing = measured.router.without(cache).route()
        after = measured.flows_of(routing)
        gained = group_sums(after.source, after.requests, network.no_source + 1) - served
        to_origin, unserved = float(gained[network.origin]), max(gained[network.no_source], 0)
        rise = routing.cost - access_cost
        if unserved:
            # The requests that are lost are taken out of the cost before, at the mean cost of their pair.
            pairs = len(measured.data.rate)
            paid = group_sums(before.pair, before.requests * np.nan_to_num(before.cost, posinf=0), pairs)
            was, now = (
                group_sums(flows.pair, flows.requests * (flows.cost < np.inf), pairs)
                for flows in (before, after)
            )
            rise += float((paid * np.divide(was - now, was, out=np.zeros(pairs), where=was > 0)).sum())
        return served[cache], served[cache] - to_origin - unserved, to_origin, unserved, rise

    _ = measured.router  # It is made once, before the threads share it.
    with ThreadPoolExecutor(min(available_cores(), MAX_THREADS)) as threads:
        return Losses._make(np.transpose(list(threads.map(lose, range(network.origin)))))
