"""One cache's part of a plan: what it holds, what it gives up, and where it sends its misses."""

from collections.abc import Iterator

import numpy as np

from cacheplace.analysis.measurements import MeasuredPlacement, list_holdings
from cacheplace.analysis.schedule import schedule
from cacheplace.arrays import Ints
from cacheplace.reports.documents import CachePlan, PlannedCopy, PlannedRoute

# A fill asks at most this many other caches for a copy. Each one that lacks it costs a round trip.
MAX_SIBLINGS = 4


def plan_of_cache(measured: MeasuredPlacement, cache: int) -> CachePlan:
    """Return the cache's part.

    Its routes are those of the client with the same id, or else of the first client whose local cache it is.
    """
    problem, ids = measured.problem, measured.problem.object_ids
    name = problem.cache_ids[cache]
    fetches, evictions = (steps.select(steps.cache == cache) for steps in schedule(measured))
    held = np.r_[np.setdiff1d(measured.holdings[cache], fetches.obj), fetches.obj]
    clients = [problem.client_ids.index(name)] if name in problem.client_ids else []
    client = next(iter([*clients, *np.flatnonzero(measured.network.local == cache).tolist()]), None)
    siblings = _siblings(measured, cache, client)
    return CachePlan(
        rows=[
            PlannedCopy(object=ids[obj], size=size, siblings=siblings[obj])
            for obj, size in zip(held.tolist(), measured.data.size[held].tolist(), strict=True)
        ],
        capacity=measured.data.capacity[cache],
        evictions=[ids[obj] for obj in evictions.obj.tolist()],
        forbidden=[ids[obj] for obj in evictions.obj[evictions.reason == "forbidden"].tolist()],
        routes=[] if client is None else [*_routes(measured, cache, client)],
    )


def _siblings(measured: MeasuredPlacement, cache: int, client: int | None) -> dict[int, list[str]]:
    """Return, for this cache's objects, the others that hold them now or in the plan, the nearest first."""
    data, found = measured.data, {obj: list[str]() for obj in measured.holdings[cache].tolist()}
    costs = np.zeros(len(data.capacity)) if client is None else data.access[client]
    holdings = list_holdings(data, measured.copies | data.current)
    for other in np.argsort(costs, kind="stable").tolist():
        if other != cache and costs[other] < np.inf:
            for obj in np.intersect1d(holdings[other], measured.holdings[cache]).tolist():
                if len(found[obj]) < MAX_SIBLINGS:
                    found[obj].append(measured.problem.cache_ids[other])
    return found


def _routes(measured: MeasuredPlacement, cache: int, client: int) -> Iterator[PlannedRoute]:
    """Yield the route of each object that does not simply come from this cache, or else from the origin."""
    problem, origin = measured.problem, measured.network.origin
    sources = _cheapest_sources(measured, client)
    shares: dict[int, dict[int, float]] = {}
    if measured.data.layout.has_load_limits:
        flows = measured.flows
        own = measured.data.client[flows.pair] == client
        objects = np.searchsorted(measured.data.demand_indptr, flows.pair[own], side="right") - 1
        columns = objects, flows.source[own].clip(max=origin), flows.share[own]
        for obj, source, share in zip(*(column.tolist() for column in columns), strict=True):
            shares.setdefault(obj, {})[source] = share
    usual = np.full(len(sources), origin)
    usual[measured.holdings[cache]] = cache
    for obj in sorted({*np.flatnonzero(sources != usual).tolist(), *shares}):
        parts = shares.get(obj, {int(sources[obj]): 1})
        if parts.keys() != {usual[obj]}:
            for source, share in parts.items():
                name = None if source == origin else problem.cache_ids[source]
                yield PlannedRoute(object=problem.object_ids[obj], cache=name, share=share)


def _cheapest_sources(measured: MeasuredPlacement, client: int) -> Ints:
    """Return the client's cheapest source of every object, whether or not it has asked for it."""
    objects, network = len(measured.data.size), measured.network
    routes = network.route(np.arange(objects + 1), np.full(objects, client, np.uint32), measured.holdings)
    return routes.source.clip(max=network.origin)
