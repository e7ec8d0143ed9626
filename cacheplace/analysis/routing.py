"""The routing report: one page of the routing table. With no load limits, only that page is routed."""

from typing import NamedTuple

import numpy as np

from cacheplace.analysis.measurements import MeasuredPlacement, finite_or_none
from cacheplace.analysis.network import Routes
from cacheplace.arrays import Floats, Indices, Ints
from cacheplace.model.problem import ProblemData
from cacheplace.reports.documents import Route, Routing, Source


class _Rows(NamedTuple):
    """Rows of the table. With no `source`, each takes its cheapest."""

    client: Indices
    obj: Ints
    requests: Floats
    share: Floats
    source: Ints | None = None


def list_routes(measured: MeasuredPlacement, client: int | None, obj: int | None, page: slice) -> Routing:
    """Return a page of the routes, for one client or object if it is given."""
    data = measured.data
    pairs = _matching_pairs(data, client, obj)
    if client is not None and obj is not None and not len(pairs):
        # A route exists whether or not anybody has asked for it yet.
        total, rows = 1, _new_request(measured, client, obj, len([0][page]))
    elif data.layout.has_load_limits:
        flows, place = measured.flows, np.full(len(data.rate), -1)
        place[pairs] = np.arange(len(pairs))
        matching = np.flatnonzero(place[flows.pair] >= 0)
        shown = matching[np.argsort(place[flows.pair[matching]], kind="stable")][page]
        total, rows = (
            len(matching),
            _rows_of(data, flows.pair[shown], flows.share[shown], flows.source[shown]),
        )
    else:
        total, rows = len(pairs), _rows_of(data, pairs[page], np.ones(len(pairs[page])))
    return Routing(rows=_describe(measured, rows), total=total, offset=page.start)


def _new_request(measured: MeasuredPlacement, client: int, obj: int, count: int) -> _Rows:
    """Return the row of a pair that has no demand, or no row if the count is 0."""
    source = None if measured.limited is None else np.full(count, measured.source_of_new_request(client, obj))
    return _Rows(
        np.full(count, client, np.uint32), np.full(count, obj), np.zeros(count), np.ones(count), source
    )


def _rows_of(data: ProblemData, pairs: Ints, share: Floats, source: Ints | None = None) -> _Rows:
    objects = np.searchsorted(data.demand_indptr, pairs, side="right") - 1
    return _Rows(data.client[pairs], objects, data.rate[pairs] * share, share, source)


def _routes(measured: MeasuredPlacement, rows: _Rows) -> Routes:
    """Return each row's source, with the cheapest other one as its fallback."""
    order = np.argsort(rows.obj, kind="stable")
    demand_indptr = np.searchsorted(rows.obj[order], np.arange(len(measured.data.size) + 1))
    by_object = measured.network.route(demand_indptr, rows.client[order], measured.holdings)
    cheapest = Routes._make(column[np.argsort(order)] for column in by_object)
    if rows.source is None:
        return cheapest
    is_cheapest = rows.source == cheapest.source
    return Routes(
        rows.source,
        measured.network.costs[rows.client, rows.source],
        np.where(is_cheapest, cheapest.fallback, cheapest.source),
        np.where(is_cheapest, cheapest.fallback_cost, cheapest.cost),
    )


def _describe(measured: MeasuredPlacement, rows: _Rows) -> list[Route]:
    problem, local = measured.problem, measured.network.local.tolist()
    # Both lists are indexed by source, and the last two sources are not caches.
    cache_ids = [*problem.cache_ids, None, None]
    kinds: list[Source] = ["cache" for _ in problem.cache_ids]
    kinds += ["origin", "unserved"]
    columns = (rows.client, rows.obj, rows.requests, rows.share, *_routes(measured, rows))
    return [
        Route(
            client=problem.client_ids[client],
            object=problem.object_ids[obj],
            requests=requests,
            source="local" if source == local[client] else kinds[source],
            cache=cache_ids[source],
            cost=finite_or_none(cost),
            fallback="local" if fallback == local[client] else kinds[fallback],
            fallback_cache=cache_ids[fallback],
            fallback_cost=finite_or_none(fallback_cost),
            share=share,
        )
        for client, obj, requests, share, source, cost, fallback, fallback_cost in zip(
            *(column.tolist() for column in columns), strict=True
        )
    ]


def _matching_pairs(data: ProblemData, client: int | None, obj: int | None) -> Ints:
    """Return the demand pairs that pass the filters, ordered by client and then by object."""
    start, end = (0, len(data.client)) if obj is None else data.demand_indptr[obj : obj + 2]
    clients = data.client[start:end]
    if client is not None:
        return start + np.flatnonzero(clients == client)
    # NumPy sorts narrow integers in linear time.
    return start + np.argsort(clients.astype(np.min_scalar_type(len(data.origin))), kind="stable")
