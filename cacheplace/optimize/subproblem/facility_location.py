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
    broadcast,
    if_below,
    load_vector,
    padded_array,
    smaller,
    smallest,
    store_vector,
    to_singles,
    whole_vectors,
)
from cacheplace.model.problem import ProblemData
from cacheplace.model.resources import UnitCosts
from cacheplace.optimize.subproblem.costs import AccessCosts

# The search's price of a cache that may not be used, and the highest price of one that may.
FORBIDDEN_PRICE = 1e30
MAX_PRICE = 1e16
LIGHTEST = 1e-8
# No sum of ceilings may come near BARRED.
MAX_FEE = 1e24
# An origin this many times the scale is so dear that it would swamp float32 sums.
FAR = 256


class SubproblemBuffers(NamedTuple):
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

    costs: AccessCosts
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


def most_clients(data: ProblemData) -> int:
    return int(np.diff(data.demand_indptr).max(initial=1))


def new_set(data: ProblemData) -> Bits:
    words = data.pinned.shape[1]
    return padded_array(words, np.int64)[:words]


def new_buffers(data: ProblemData) -> SubproblemBuffers:
    caches, clients = len(data.capacity), most_clients(data)
    return SubproblemBuffers(
        weight=padded_array(clients, np.float32),
        ceiling=padded_array(clients, np.float32),
        price=padded_array(caches, np.float32),
        exact_price=padded_array(caches, np.float64),
        columns=padded_array((caches, clients), np.float32).ravel(),
        gathered=new_set(data),
    )


@inlined
def build_subproblem(
    data: ProblemData, costs: AccessCosts, buffers: SubproblemBuffers, unit_costs: UnitCosts, obj: int
) -> Subproblem:
    first, last = data.demand_indptr[obj], data.demand_indptr[obj + 1]
    client, rate, width = data.client[first:last], data.rate[first:last], whole_vectors(last - first)
    _set_prices(data, unit_costs, obj, buffers.exact_price)
    unit = _scale_down(costs, buffers, client, rate)
    clear(buffers.gathered)
    return Subproblem(
        costs,
        client,
        rate,
        data.origin,
        buffers.exact_price,
        data.pinned[obj],
        data.min_copies[obj],
        unit,
        buffers.weight[:width],
        buffers.ceiling[:width],
        buffers.price,
        buffers.columns,
        buffers.gathered,
    )


@routine
def _set_prices(data: ProblemData, unit_costs: UnitCosts, obj: int, price: Floats) -> None:
    size = data.size[obj]
    for at in range(0, len(price), LANES):
        store_vector(
            price,
            at,
            if_below(
                load_vector(unit_costs.largest_new, at), size, np.inf, size * load_vector(unit_costs.new, at)
            ),
        )
    for cache in members(data.current[obj]):
        price[cache] = size * unit_costs.kept[cache] if size <= unit_costs.largest_kept[cache] else np.inf
    for cache in members(data.pinned[obj]):
        price[cache] = size * (
            unit_costs.kept[cache] if has(data.current[obj], cache) else unit_costs.new[cache]
        )
    for cache in members(data.forbidden[obj]):
        price[cache] = np.inf
    for at in range(data.placement_cost_indptr[obj], data.placement_cost_indptr[obj + 1]):
        price[data.placement_cost_cache[at]] += data.placement_cost[at]


@routine
def _scale_down(costs: AccessCosts, buffers: SubproblemBuffers, client: Indices, rate: Floats) -> float:
    """Fill in the float32 numbers, and return their unit."""
    heaviest = 1e-100 if len(rate) else 1.0
    for requests in rate:
        heaviest = max(heaviest, requests)
    unit = heaviest * costs.scale
    for at in range(0, len(buffers.price), LANES):
        exact = load_vector(buffers.exact_price, at)
        store_vector(
            buffers.price,
            at,
            to_singles(if_below(exact, np.inf, smaller(exact * (1 / unit), MAX_PRICE), FORBIDDEN_PRICE)),
        )
    if len(client):
        store_vector(buffers.weight, whole_vectors(len(client)) - LANES, 0)
        store_vector(buffers.ceiling, whole_vectors(len(client)) - LANES, 0)
    for e in range(len(client)):
        buffers.weight[e] = max(rate[e] * (1 / heaviest), LIGHTEST)
        buffers.ceiling[e] = costs.origin[client[e]]
        if buffers.ceiling[e] > FAR:
            # No client pays more than it would for a copy all of its own.
            alone = broadcast(np.float32(MAX_FEE))
            for at in range(0, len(buffers.price), LANES):
                own_copy = load_vector(buffers.price, at) * (1 / buffers.weight[e])
                alone = smaller(alone, load_vector(costs.by_client[client[e]], at) + own_copy)
            buffers.ceiling[e] = min(buffers.ceiling[e], 2 * smallest(alone) + 1)
    return unit


@inlined
def gather(sub: Subproblem, cache: int) -> None:
    """Make `column` ready for this cache. Most caches are never needed."""
    if not has(sub.gathered, cache):
        include(sub.gathered, cache)
        costs, start = sub.costs.by_cache[cache], np.uint64(cache * len(sub.weight))
        if len(sub.client):
            store_vector(sub.columns, start + np.uint64(len(sub.weight) - LANES), 0)
        for e in range(len(sub.client)):
            sub.columns[start + np.uint64(e)] = costs[sub.client[e]]


@inlined
def column(sub: Subproblem, cache: int, at: int) -> Singles:
    """What 16 of the clients, from `at` on, pay at this cache."""
    costs: Singles = load_vector(sub.columns, cache * len(sub.weight) + at)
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
