"""The why report: what one object is worth in each cache, while its other copies stay where they are."""

import numpy as np

from cacheplace.analysis.measurements import MeasuredPlacement, copy_costs, finite_or_none, holds
from cacheplace.arrays import Bools, Floats, group_sums
from cacheplace.model.problem import usable
from cacheplace.reports.documents import Bid, Explanation, Verdict


def explain(measured: MeasuredPlacement, obj: int, prices: list[float] | None) -> Explanation:
    """Return the object's bid at each cache, and the reason why it is or is not there."""
    data = measured.data
    cache_ids = measured.problem.cache_ids
    caches = np.arange(len(cache_ids))
    objects = np.full(len(cache_ids), obj)
    held, pinned, forbidden, is_current = (
        holds(copies, caches, objects)
        for copies in (measured.copies, data.pinned, data.forbidden, data.current)
    )
    size = data.size[obj]
    requests, savings = (_savings if measured.limited is None else _tolled_savings)(measured, obj, held)
    costs = copy_costs(data, caches, objects)
    bids = (savings - costs) / size
    margins = bids - (prices or 0)
    capacity = usable(data, data.capacity)
    in_budget = is_current | (measured.fetched + size <= usable(data, data.fill_budget))
    # A cache gets the first verdict that applies.
    verdicts: dict[Verdict, Bools] = {
        "pinned": held & pinned,
        "held": held,
        "forbidden": forbidden,
        "too_large": size > capacity,
        "no_gain": bids <= 0,
        "would_help": in_budget & (measured.stored + size <= capacity),
        "outbid": margins <= 0,
        "fill_budget": ~in_budget,
    }
    rows = [
        Bid(
            cache=cache_ids[cache],
            held=bool(held[cache]),
            verdict=next((verdict for verdict, applies in verdicts.items() if applies[cache]), "no_room"),
            requests=requests[cache],
            saving=finite_or_none(savings[cache]),
            copy_cost=costs[cache],
            bid=finite_or_none(bids[cache]),
            price=None if prices is None else prices[cache],
        )
        for cache in np.lexsort((-np.where(held, savings, margins), ~held & (bids <= 0), ~held))
    ]
    return Explanation(
        rows=rows,
        object=measured.problem.object_ids[obj],
        size=size,
        requests=data.rate[data.demand_indptr[obj] : data.demand_indptr[obj + 1]].sum(),
        min_copies=int(data.min_copies[obj]),
        held_by=[cache_ids[cache] for cache in caches[held]],
    )


def _savings(measured: MeasuredPlacement, obj: int, held: Bools) -> tuple[Floats, Floats]:
    """Return, by cache, the requests that a copy serves or would take over, and the access cost saved."""
    data = measured.data
    pairs = slice(*data.demand_indptr[obj : obj + 2])
    clients, rates = data.client[pairs], data.rate[pairs]
    holdings = [np.arange(count) for count in held.astype(int)]
    routes = measured.network.route(np.array([0, len(clients)]), clients, holdings)
    requests, savings = np.zeros((2, len(held)))
    for cache, is_held in enumerate(held):
        access = data.access[clients, cache]
        served = routes.source == cache if is_held else access < routes.cost
        otherwise = routes.fallback_cost if is_held else routes.cost
        requests[cache] = rates[served].sum()
        savings[cache] = (rates[served] * (otherwise[served] - access[served])).sum()
    return requests, savings


def _tolled_savings(measured: MeasuredPlacement, obj: int, held: Bools) -> tuple[Floats, Floats]:
    """Return the same where load limits bind. A request then also pays the tolls of the plan's routing."""
    data, flows = measured.data, measured.flows
    first, last = data.demand_indptr[obj : obj + 2]
    clients, rates = data.client[first:last], data.rate[first:last]
    access = data.access[clients] + data.size[obj] * measured.toll[clients]
    ranked = np.sort(np.c_[access[:, held], data.origin[clients], np.full(len(clients), np.inf)], axis=1)
    best, second = ranked[:, :1], ranked[:, 1:2]
    otherwise = np.where(held & (access == best), second, best)
    is_cheaper = access < otherwise
    savings = rates @ np.subtract(otherwise, access, out=np.zeros_like(access), where=is_cheaper)
    own = (first <= flows.pair) & (flows.pair < last)
    served = group_sums(flows.source[own], flows.requests[own], measured.network.no_source + 1)[: len(held)]
    return np.where(held, served, rates @ is_cheaper), savings
