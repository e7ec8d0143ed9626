"""The routing report: one page of the routing table. Only the pairs on that page are routed."""

import numpy as np

from cacheplace.analysis.measurements import MeasuredPlacement, finite_or_none
from cacheplace.arrays import Ints
from cacheplace.model.problem import ProblemData
from cacheplace.reports.documents import Route, Routing, Source


def list_routes(measured: MeasuredPlacement, client: int | None, obj: int | None, page: slice) -> Routing:
    """Return a page of the routes, for one client or object if it is given."""
    data = measured.data
    problem = measured.problem
    pairs = _matching_pairs(data, client, obj)
    if client is not None and obj is not None:
        # A route exists whether or not anybody has asked for it yet.
        total = 1
        clients = np.array([client], np.uint32)[page]
        objects = np.array([obj])[page]
        rates = np.array([data.rate[pairs].sum()])[page]
    else:
        total = len(pairs)
        pairs = np.sort(pairs[page])
        clients, rates = data.client[pairs], data.rate[pairs]
        objects = np.searchsorted(data.demand_indptr, pairs, side="right") - 1
    demand_indptr = np.searchsorted(objects, np.arange(len(data.size) + 1))
    routes = measured.network.route(demand_indptr, clients, measured.holdings)

    order = np.argsort(clients, kind="stable")
    columns = (column[order].tolist() for column in (clients, objects, rates, *routes))
    local = measured.network.local.tolist()
    # Both lists are indexed by source, and the last two sources are not caches.
    cache_ids = [*problem.cache_ids, None, None]
    kinds: list[Source] = ["cache" for _ in problem.cache_ids]
    kinds += ["origin", "unserved"]
    rows = [
        Route(
            client=problem.client_ids[client_at],
            object=problem.object_ids[object_at],
            requests=rate,
            source="local" if source == local[client_at] else kinds[source],
            cache=cache_ids[source],
            cost=finite_or_none(cost),
            fallback="local" if fallback == local[client_at] else kinds[fallback],
            fallback_cache=cache_ids[fallback],
            fallback_cost=finite_or_none(fallback_cost),
        )
        for client_at, object_at, rate, source, cost, fallback, fallback_cost in zip(*columns, strict=True)
    ]
    return Routing(rows=rows, total=total, offset=page.start)


def _matching_pairs(data: ProblemData, client: int | None, obj: int | None) -> Ints:
    """Return the demand pairs that pass the filters, ordered by client and then by object."""
    start, end = (0, len(data.client)) if obj is None else data.demand_indptr[obj : obj + 2]
    clients = data.client[start:end]
    if client is not None:
        return start + np.flatnonzero(clients == client)
    # NumPy sorts narrow integers in linear time.
    return start + np.argsort(clients.astype(np.min_scalar_type(len(data.origin))), kind="stable")
