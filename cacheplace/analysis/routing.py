"""A page of the routing table. Only the page's own pairs are routed."""

import numpy as np

from cacheplace.analysis.layout import Layout, finite
from cacheplace.arrays import Ints
from cacheplace.model.problem import ProblemData
from cacheplace.reports.documents import Route, Routing, Source


def list_routes(layout: Layout, client: int | None, obj: int | None, page: slice) -> Routing:
    data, problem = layout.data, layout.problem
    pairs = _matching_pairs(data, client, obj)
    if client is not None and obj is not None:
        # A route exists whether or not anybody has asked for it yet.
        total, clients, objects = 1, np.array([client], np.uint32)[page], np.array([obj])[page]
        rates = np.array([data.rate[pairs].sum()])[page]
    else:
        total, pairs = len(pairs), np.sort(pairs[page])
        clients, rates = data.client[pairs], data.rate[pairs]
        objects = np.searchsorted(data.demand_indptr, pairs, side="right") - 1
    demand_indptr = np.searchsorted(objects, np.arange(len(data.size) + 1))
    routes = layout.network.route(demand_indptr, clients, layout.holdings)

    order = np.argsort(clients, kind="stable")
    columns = (column[order].tolist() for column in (clients, objects, rates, *routes))
    cache_ids, local = [*problem.cache_ids, None, None], layout.network.local.tolist()
    kinds: list[Source] = ["cache" for _ in problem.cache_ids]
    kinds += ["origin", "unserved"]
    rows = [
        Route(
            client=problem.client_ids[asker],
            object=problem.object_ids[asked],
            requests=rate,
            source="local" if source == local[asker] else kinds[source],
            cache=cache_ids[source],
            cost=finite(cost),
            fallback="local" if fallback == local[asker] else kinds[fallback],
            fallback_cache=cache_ids[fallback],
            fallback_cost=finite(fallback_cost),
        )
        for asker, asked, rate, source, cost, fallback, fallback_cost in zip(*columns, strict=True)
    ]
    return Routing(rows=rows, total=total, offset=page.start)


def _matching_pairs(data: ProblemData, client: int | None, obj: int | None) -> Ints:
    """In the order of the clients, and then of the objects."""
    start, end = (0, len(data.client)) if obj is None else data.demand_indptr[obj : obj + 2]
    clients = data.client[start:end]
    if client is not None:
        return start + np.flatnonzero(clients == client)
    # NumPy sorts narrow integers in linear time.
    return start + np.argsort(clients.astype(np.min_scalar_type(len(data.origin))), kind="stable")
