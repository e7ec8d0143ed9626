"""One object's uncapacitated facility-location problem. It is to choose the set S of caches that minimises

    Σ_{i∈S} opening_cost_i + Σ_j w_j·min(origin_j, min_{i∈S} c_ij)

S must hold the object's pins, and at least `min_copies` caches. The opening cost of a cache is the cost f of
a copy there, plus the Lagrangian term λ · usage for the resources that the copy uses. With load limits, c_ij
includes the toll on that route for the object's size.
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
from cacheplace.optimize.subproblem.costs import AccessCosts, Tolls, add_tolls, new_tolls

# The constants below are in the float32 units of the search, which must not meet infinity.
# The opening cost of a cache that may not be used, and the highest opening cost of one that may.
FORBIDDEN_COST = 1e30
MAX_OPENING_COST = 1e16
# A client's weight is its share of the highest rate, but at least this, so that float32 can divide by it.
MIN_WEIGHT = 1e-8
# No client's fee exceeds this, so that no sum of fees comes near the opening cost of a forbidden cache.
MAX_FEE = 1e24
# An origin that costs more than this would swamp float32 sums, so its clients get a tighter `max_fee`.
FAR_ORIGIN_COST = 256
# The highest rate is taken to be at least this, so that its reciprocal is finite.
MIN_RATE_SCALE = 1e-100


class SubproblemBuffers(NamedTuple):
    """One thread's memory for the fields of a `Subproblem`. It is reused for every object."""

    weight: Singles
    max_fee: Singles
    opening_cost: Singles
    exact_opening_cost: Floats
    gathered_costs: Singles
    gathered: Bits
    tolls: Tolls


class Subproblem(NamedTuple):
    """One object's problem, both exactly and in float32.

    `rate`, `origin` and `exact_opening_cost` are the true numbers, from which every cost and bound is
    computed. The float32 arrays only guide the search. They are padded to whole vectors.
    """

    costs: AccessCosts
    # The object's clients and their rates. The index j counts these, and client[j] is the instance's index.
    client: Indices
    rate: Floats
    # By the instance's index of a client.
    origin: Floats
    # By cache. It is infinite where a copy is forbidden or cannot fit.
    exact_opening_cost: Floats
    pinned: Bits
    min_copies: int
    # The true cost for which a float32 cost of 1 stands.
    unit: float
    # By j: the scaled rate, and the most that the client would ever pay, which takes the origin's place.
    weight: Singles
    max_fee: Singles
    # By cache.
    opening_cost: Singles
    # Cache × j, flattened: the access costs. Only the rows of the caches in `gathered` are filled in.
    gathered_costs: Singles
    gathered: Bits


def max_clients(data: ProblemData) -> int:
    """Return the highest number of clients that request one object, but at least 1."""
    return int(np.diff(data.demand_indptr).max(initial=1))


def new_set(data: ProblemData) -> Bits:
    """Return an empty set of caches, which shares no CPU cache line with another thread's data."""
    words = data.pinned.shape[1]
    return padded_array(words, np.int64)[:words]


def new_buffers(data: ProblemData, costs: AccessCosts, toll: Floats) -> SubproblemBuffers:
    caches, clients = len(data.capacity), max_clients(data)
    return SubproblemBuffers(
        weight=padded_array(clients, np.float32),
        max_fee=padded_array(clients, np.float32),
        opening_cost=padded_array(caches, np.float32),
        exact_opening_cost=padded_array(caches, np.float64),
        gathered_costs=padded_array((caches, clients), np.float32).ravel(),
        gathered=new_set(data),
        tolls=new_tolls(costs, toll),
    )


@inlined
def build_subproblem(
    data: ProblemData, costs: AccessCosts, buffers: SubproblemBuffers, unit_costs: UnitCosts, obj: int
) -> Subproblem:
    """Return this object's subproblem. It is valid until the buffers are used again."""
    first, last = data.demand_indptr[obj], data.demand_indptr[obj + 1]
    client, rate = data.client[first:last], data.rate[first:last]
    width = whole_vectors(last - first)
    if len(buffers.tolls.toll):
        add_tolls(costs, buffers.tolls, client, data.request_size[obj])
    _set_opening_costs(data, unit_costs, obj, buffers.exact_opening_cost)
    unit = _scale_to_float32(costs, buffers, client, rate)
    clear(buffers.gathered)
    return Subproblem(
        costs,
        client,
        rate,
        data.origin,
        buffers.exact_opening_cost,
        data.pinned[obj],
        data.min_copies[obj],
        unit,
        buffers.weight[:width],
        buffers.max_fee[:width],
        buffers.opening_cost,
        buffers.gathered_costs,
        buffers.gathered,
    )


@routine
def _set_opening_costs(data: ProblemData, unit_costs: UnitCosts, obj: int, opening_cost: Floats) -> None:
    """Fill in each cache's exact opening cost. A pinned copy is allowed whether or not it fits."""
    size = data.size[obj]
    for at in range(0, len(opening_cost), LANES):
        largest_new, unit_cost = load_vector(unit_costs.largest_new, at), load_vector(unit_costs.new, at)
        store_vector(opening_cost, at, if_below(largest_new, size, np.inf, size * unit_cost))
    for cache in members(data.current[obj]):
        opening_cost[cache] = (
            size * unit_costs.kept[cache] if size <= unit_costs.largest_kept[cache] else np.inf
        )
    for cache in members(data.pinned[obj]):
        opening_cost[cache] = size * (
            unit_costs.kept[cache] if has(data.current[obj], cache) else unit_costs.new[cache]
        )
    for cache in members(data.forbidden[obj]):
        opening_cost[cache] = np.inf
    for at in range(data.placement_cost_indptr[obj], data.placement_cost_indptr[obj + 1]):
        opening_cost[data.placement_cost_cache[at]] += data.placement_cost[at]


@routine
def _scale_to_float32(costs: AccessCosts, buffers: SubproblemBuffers, client: Indices, rate: Floats) -> float:
    """Fill in the float32 opening costs, weights and maximum fees, and return their unit."""
    max_rate = MIN_RATE_SCALE if len(rate) else 1.0
    for requests in rate:
        max_rate = max(max_rate, requests)
    unit = max_rate * costs.scale
    for at in range(0, len(buffers.opening_cost), LANES):
        exact = load_vector(buffers.exact_opening_cost, at)
        scaled = if_below(exact, np.inf, smaller(exact * (1 / unit), MAX_OPENING_COST), FORBIDDEN_COST)
        store_vector(buffers.opening_cost, at, to_singles(scaled))
    # The padding must hold zeros, and not what the last object left there.
    if len(client):
        store_vector(buffers.weight, whole_vectors(len(client)) - LANES, 0)
        store_vector(buffers.max_fee, whole_vectors(len(client)) - LANES, 0)
    for j in range(len(client)):
        buffers.weight[j] = max(rate[j] * (1 / max_rate), MIN_WEIGHT)
        buffers.max_fee[j] = costs.origin[client[j]]
        if buffers.max_fee[j] > FAR_ORIGIN_COST:
            # No client pays more than it would for a copy of its own. The cap is set well above that, so that
            # the search still prefers to open such a copy.
            cheapest_own_copy = broadcast(np.float32(MAX_FEE))
            for at in range(0, len(buffers.opening_cost), LANES):
                own_copy = load_vector(buffers.opening_cost, at) * (1 / buffers.weight[j])
                cheapest_own_copy = smaller(
                    cheapest_own_copy, load_vector(costs.by_client[client[j]], at) + own_copy
                )
            buffers.max_fee[j] = min(buffers.max_fee[j], 2 * smallest(cheapest_own_copy) + 1)
    return unit


@inlined
def gather_access_costs(sub: Subproblem, cache: int) -> None:
    """Copy the clients' costs at this cache into one contiguous row, for `access_vector`.

    This is done on demand, because most caches are never needed.
    """
    if not has(sub.gathered, cache):
        include(sub.gathered, cache)
        row_start = np.uint64(cache * len(sub.weight))
        if len(sub.client):
            store_vector(sub.gathered_costs, row_start + np.uint64(len(sub.weight) - LANES), 0)
        if len(sub.costs.by_cache):
            costs = sub.costs.by_cache[cache]
            for j in range(len(sub.client)):
                sub.gathered_costs[row_start + np.uint64(j)] = costs[sub.client[j]]
        else:
            for j in range(len(sub.client)):
                sub.gathered_costs[row_start + np.uint64(j)] = sub.costs.by_client[
                    sub.client[j], np.uint64(cache)
                ]


@inlined
def access_vector(sub: Subproblem, cache: int, at: int) -> Singles:
    """Return the access costs of 16 clients, from `at` on, at a cache whose costs are gathered."""
    costs: Singles = load_vector(sub.gathered_costs, cache * len(sub.weight) + at)
    return costs


@inlined
def exact_nearest(sub: Subproblem, copies: Bits, j: int) -> float:
    """Return the float64 cost of client j's cheapest source: one of these copies, or the origin."""
    costs = sub.costs.exact[sub.client[j]]
    nearest = sub.origin[sub.client[j]]
    for cache in members(copies):
        nearest = min(nearest, costs[np.uint64(cache)])
    return float(nearest)


@routine
def exact_cost(sub: Subproblem, copies: Bits) -> float:
    """Return the float64 cost of a set. It is infinite if a client is unserved or a cache not allowed."""
    cost = 0.0
    for cache in members(copies):
        cost += sub.exact_opening_cost[cache]
    for j in range(len(sub.client)):
        cost += sub.rate[j] * exact_nearest(sub, copies, j)
    return cost
