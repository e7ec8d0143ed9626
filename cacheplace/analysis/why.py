"""What one object is worth in each cache, with its other copies where they are."""

import numpy as np

from cacheplace.analysis.layout import Layout, copy_costs, finite, holds
from cacheplace.arrays import Bools, Floats
from cacheplace.model.problem import usable
from cacheplace.reports.documents import Bid, Explanation, Verdict


def explain(layout: Layout, obj: int, prices: list[float] | None) -> Explanation:
    data, cache_ids = layout.data, layout.problem.cache_ids
    caches, objects = np.arange(len(cache_ids)), np.full(len(cache_ids), obj)
    held, pinned, forbidden, is_current = (
        holds(copies, caches, objects)
        for copies in (layout.copies, data.pinned, data.forbidden, data.current)
    )
    size = data.size[obj]
    requests, savings = _savings(layout, obj, held)
    costs = copy_costs(data, caches, objects)
    bids = (savings - costs) / size
    margins = bids - (prices or 0)
    capacity = usable(data, data.capacity)
    in_budget = is_current | (layout.fetched + size <= usable(data, data.fill_budget))
    # The first that applies.
    verdicts: dict[Verdict, Bools] = {
        "pinned": held & pinned,
        "held": held,
        "forbidden": forbidden,
        "too_large": size > capacity,
        "no_gain": bids <= 0,
        "would_help": in_budget & (layout.stored + size <= capacity),
        "outbid": margins <= 0,
        "fill_budget": ~in_budget,
    }
    rows = [
        Bid(
            cache=cache_ids[cache],
            held=bool(held[cache]),
            verdict=next((verdict for verdict, applies in verdicts.items() if applies[cache]), "no_room"),
            requests=requests[cache],
            saving=finite(savings[cache]),
            copy_cost=costs[cache],
            bid=finite(bids[cache]),
            price=None if prices is None else prices[cache],
        )
        for cache in np.lexsort((-np.where(held, savings, margins), ~held & (bids <= 0), ~held))
    ]
    return Explanation(
        rows=rows,
        object=layout.problem.object_ids[obj],
        size=size,
        requests=data.rate[data.demand_indptr[obj] : data.demand_indptr[obj + 1]].sum(),
        min_copies=int(data.min_copies[obj]),
        held_by=[cache_ids[cache] for cache in caches[held]],
    )


def _savings(layout: Layout, obj: int, held: Bools) -> tuple[Floats, Floats]:
    """By cache: the requests that a copy serves or would take over, and the access cost that this saves."""
    data = layout.data
    pairs = slice(*data.demand_indptr[obj : obj + 2])
    clients, rates = data.client[pairs], data.rate[pairs]
    holdings = [np.arange(count) for count in held.astype(int)]
    routes = layout.network.route(np.array([0, len(clients)]), clients, holdings)
    requests, savings = np.zeros((2, len(held)))
    for cache, is_held in enumerate(held):
        access = data.access[clients, cache]
        served = routes.source == cache if is_held else access < routes.cost
        otherwise = routes.fallback_cost if is_held else routes.cost
        requests[cache] = rates[served].sum()
        savings[cache] = (rates[served] * (otherwise[served] - access[served])).sum()
    return requests, savings
