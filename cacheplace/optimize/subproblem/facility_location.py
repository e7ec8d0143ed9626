"""One object's problem at a tariff: choose the set S of caches that minimises

    Σ_{i∈S} price_i + Σ_j w_j·min(origin_j, min_{i∈S} c_ij)

with its pins in S, and at least `min_copies` caches. A price is f plus the rent for the room.
"""

from typing import NamedTuple

import numpy as np

from cacheplace.arrays import Bits, Floats, Indices, Singles
from cacheplace.kernels.bitset import clear, has, include, members
from cacheplace.kernels.jit import inlined, routine
from cacheplace.kernels.simd import (
    LANES,
    if_below,
    lane_array,
    load,
    smaller,
    smallest,
    spread,
    store,
    to_singles,
    whole_vectors,
)
from cacheplace.model.problem import Model
from cacheplace.model.resources import Tariff
from cacheplace.optimize.state.costs import Costs

# The search's price of a cache that may not be used, and the highest price of one that may.
BARRED = 1e30
DEAREST = 1e16
LIGHTEST = 1e-8
# No sum of ceilings may come near BARRED.
HIGHEST_CEILING = 1e24
# An origin this many times the scale is so dear that it would swamp float32 sums.
FAR = 256


class Sheet(NamedTuple):
    """One thread's room for a subproblem."""

    weight: Singles
    ceiling: Singles
    price: Singles
    exact_price: Floats
    columns: Singles
    gathered: Bits


class Subproblem(NamedTuple):
    """`rate`, `origin` and `exact_price` are the true numbers. The rest serves the search, in float32.

    There a cost of 1 stands for `unit`, and the ceiling for the origin: it is the most that a client would
    ever pay. Arrays over clients and caches are padded to whole vectors.
    """

    costs: Costs
    client: Indices
    rate: Floats
    origin: Floats
    exact_price: Floats
    pinned: Bits
    min_copies: int
    unit: float
    weight: Singles
    ceiling: Singles
    price: Singles
    columns: Singles
    gathered: Bits


def most_clients(model: Model) -> int:
    return int(np.diff(model.first_pair).max(initial=1))


def new_set(model: Model) -> Bits:
    words = model.pinned.shape[1]
    return lane_array(words, np.int64)[:words]


def new_sheet(model: Model) -> Sheet:
    caches, clients = len(model.capacity), most_clients(model)
    return Sheet(
        weight=lane_array(clients, np.float32),
        ceiling=lane_array(clients, np.float32),
        price=lane_array(caches, np.float32),
        exact_price=lane_array(caches, np.float64),
        columns=lane_array((caches, clients), np.float32).ravel(),
        gathered=new_set(model),
    )


@inlined
def pose(model: Model, costs: Costs, sheet: Sheet, tariff: Tariff, obj: int) -> Subproblem:
    first, last = model.first_pair[obj], model.first_pair[obj + 1]
    client, rate, width = model.client[first:last], model.rate[first:last], whole_vectors(last - first)
    _set_prices(model, tariff, obj, sheet.exact_price)
    unit = _scale_down(costs, sheet, client, rate)
    clear(sheet.gathered)
    return Subproblem(
        costs,
        client,
        rate,
        model.origin,
        sheet.exact_price,
        model.pinned[obj],
        model.min_copies[obj],
        unit,
        sheet.weight[:width],
        sheet.ceiling[:width],
        sheet.price,
        sheet.columns,
        sheet.gathered,
    )


@routine
def _set_prices(model: Model, tariff: Tariff, obj: int, price: Floats) -> None:
    size = model.size[obj]
    for at in range(0, len(price), LANES):
        store(price, at, if_below(load(tariff.largest_new, at), size, np.inf, size * load(tariff.new, at)))
    for cache in members(model.current[obj]):
        price[cache] = size * tariff.kept[cache] if size <= tariff.largest_kept[cache] else np.inf
    for cache in members(model.pinned[obj]):
        price[cache] = size * (tariff.kept[cache] if has(model.current[obj], cache) else tariff.new[cache])
    for cache in members(model.forbidden[obj]):
        price[cache] = np.inf
    for at in range(model.first_charge[obj], model.first_charge[obj + 1]):
        price[model.charge_cache[at]] += model.charge[at]


@routine
def _scale_down(costs: Costs, sheet: Sheet, client: Indices, rate: Floats) -> float:
    """Fill in the float32 numbers, and return their unit."""
    heaviest = 1e-100 if len(rate) else 1.0
    for requests in rate:
        heaviest = max(heaviest, requests)
    unit = heaviest * costs.scale
    for at in range(0, len(sheet.price), LANES):
        exact = load(sheet.exact_price, at)
        store(
            sheet.price, at, to_singles(if_below(exact, np.inf, smaller(exact * (1 / unit), DEAREST), BARRED))
        )
    if len(client):
        store(sheet.weight, whole_vectors(len(client)) - LANES, 0)
        store(sheet.ceiling, whole_vectors(len(client)) - LANES, 0)
    for e in range(len(client)):
        sheet.weight[e] = max(rate[e] * (1 / heaviest), LIGHTEST)
        sheet.ceiling[e] = costs.origin[client[e]]
        if sheet.ceiling[e] > FAR:
            # No client pays more than it would for a copy all of its own.
            alone = spread(np.float32(HIGHEST_CEILING))
            for at in range(0, len(sheet.price), LANES):
                own_copy = load(sheet.price, at) * (1 / sheet.weight[e])
                alone = smaller(alone, load(costs.by_client[client[e]], at) + own_copy)
            sheet.ceiling[e] = min(sheet.ceiling[e], 2 * smallest(alone) + 1)
    return unit


@inlined
def gather(sub: Subproblem, cache: int) -> None:
    """Make `column` ready for this cache. Most caches are never needed."""
    if not has(sub.gathered, cache):
        include(sub.gathered, cache)
        costs, start = sub.costs.by_cache[cache], np.uint64(cache * len(sub.weight))
        if len(sub.client):
            store(sub.columns, start + np.uint64(len(sub.weight) - LANES), 0)
        for e in range(len(sub.client)):
            sub.columns[start + np.uint64(e)] = costs[sub.client[e]]


@inlined
def column(sub: Subproblem, cache: int, at: int) -> Singles:
    """What 16 of the clients, from `at` on, pay at this cache."""
    costs: Singles = load(sub.columns, cache * len(sub.weight) + at)
    return costs


@inlined
def exact_nearest(sub: Subproblem, copies: Bits, e: int) -> float:
    costs, nearest = sub.costs.exact[sub.client[e]], sub.origin[sub.client[e]]
    for cache in members(copies):
        nearest = min(nearest, costs[np.uint64(cache)])
    return float(nearest)


@routine
def exact_cost(sub: Subproblem, copies: Bits) -> float:
    """The cost of a set in float64; infinite if it leaves a client unserved or uses a barred cache."""
    cost = 0.0
    for cache in members(copies):
        cost += sub.exact_price[cache]
    for e in range(len(sub.client)):
        cost += sub.rate[e] * exact_nearest(sub, copies, e)
    return cost
