"""The lower bound that fees give on one object's subproblem, in float64.

Relaxing "each client is served once" gives client j a multiplier, its fee β_j. Relaxing `min_copies` gives
one more, μ. This is the paper's dual (13):

    bid_i = Σ_j w_j·(β_j − c_ij)⁺ − opening_cost_i
    bound = Σ_j w_j·β_j − Σ_{i open} bid_i − Σ_{i free} (bid_i + μ)⁺ + μ·(copies still needed)

The bound holds for any β ≤ origin and any μ ≥ 0, so it does not matter how the fees were found.
"""

from typing import NamedTuple

import numpy as np

from cacheplace.arrays import Bits, Floats, Ints, Singles
from cacheplace.kernels.bitset import count, members
from cacheplace.kernels.jit import inlined, routine
from cacheplace.kernels.simd import (
    LANES,
    broadcast,
    lanes_above,
    larger,
    load_vector,
    padded_array,
    smaller,
    store_totals,
    store_vector,
    total,
)
from cacheplace.model.problem import ProblemData
from cacheplace.model.tolerances import ALLOWANCE_PER_TERM
from cacheplace.optimize.subproblem.facility_location import Subproblem, max_clients

# The hot loops compute this many bids at once, since `store_totals` adds up as many vectors.
CACHES_AT_A_TIME = 4


class Node(NamedTuple):
    """A node of branch and bound: what is decided about each cache, and its relaxation's best solution."""

    # The caches that must hold a copy, and those that are undecided. All others hold none.
    open: Bits
    free: Bits
    # The active set: the free caches whose bids are high enough for the ascent to compute.
    active: Bits
    fees: Singles
    # By cache: the fraction of a copy that the relaxation puts there. It counts only while the cache is free.
    fraction: Singles


class Bids(NamedTuple):
    """One thread's memory for evaluating fees."""

    # By cache: its bid at the fees that were evaluated last, plus μ. It is stale unless the cache is free.
    bid: Floats
    # By client, padded with zeros.
    rate: Floats
    origin: Floats
    fees: Floats
    # Cache × client, flattened: the access costs. `gather_exact_costs` fills in the rows that are needed.
    access: Floats
    # A list of caches and, in the same order, Σ w·(β − c)⁺ for each.
    caches: Ints
    offered: Floats


def new_bids(data: ProblemData) -> Bids:
    caches, clients = len(data.capacity), max_clients(data)
    return Bids(
        bid=padded_array(caches, np.float64),
        rate=padded_array(clients, np.float64),
        origin=padded_array(clients, np.float64),
        fees=padded_array(clients, np.float64),
        access=padded_array((caches, clients), np.float64).ravel(),
        caches=padded_array(caches + CACHES_AT_A_TIME, np.int64),
        offered=padded_array(caches + CACHES_AT_A_TIME, np.float64),
    )


@routine
def evaluate_root(sub: Subproblem, bids: Bids, root: Node) -> tuple[float, float]:
    """Return the valid bound at the node's fees, and μ. It computes the bids of all caches."""
    for j in range(len(sub.weight)):
        is_client = j < len(sub.client)
        bids.rate[j] = sub.rate[j] if is_client else 0
        bids.origin[j] = sub.origin[sub.client[j]] if is_client else 0
    paid = _set_exact_fees(sub, bids, root.fees)
    offered = bids.bid
    for at in range(0, len(offered), LANES):
        store_vector(offered, at, 0)
    for j in range(len(sub.client)):
        rate, fee, costs = sub.rate[j], bids.fees[j], sub.costs.exact[sub.client[j]]
        for at in range(0, len(offered), LANES):
            store_vector(
                offered, at, load_vector(offered, at) + rate * larger(fee - load_vector(costs, at), 0)
            )
    for at in range(0, len(offered), LANES):
        store_vector(bids.bid, at, load_vector(offered, at) - load_vector(sub.exact_opening_cost, at))
    return _bound_from_bids(sub, bids, root, paid)


@routine
def gather_exact_costs(sub: Subproblem, bids: Bids, node: Node) -> None:
    """After `evaluate_root`, prepare for `evaluate_node` at this node and all those below it."""
    width = len(sub.weight)
    for caches in (node.open, node.free):
        for cache in members(caches):
            row = bids.access[cache * width :]
            if width:
                store_vector(row, width - LANES, 0)
            for j in range(len(sub.client)):
                row[j] = sub.costs.exact[sub.client[j], np.uint64(cache)]


@routine
def evaluate_node(sub: Subproblem, bids: Bids, node: Node) -> tuple[float, float]:
    """Return the valid bound at the node's fees, and μ. Only open and free caches get bids."""
    paid = _set_exact_fees(sub, bids, node.fees)
    width, listed = len(sub.weight), 0
    for word in range(len(node.free)):
        for bit in members(node.open[word] | node.free[word]):
            bids.caches[np.uint64(listed)] = 64 * word + bit
            listed += 1
    for position in range(listed, listed + CACHES_AT_A_TIME):
        bids.caches[position] = bids.caches[0]
    for position in range(0, listed, CACHES_AT_A_TIME):
        caches = bids.caches[position:]
        a = b = c = d = broadcast(0.0)
        for at in range(0, width, LANES):
            rate, fees = load_vector(bids.rate, at), load_vector(bids.fees, at)
            a += rate * larger(fees - load_vector(bids.access, caches[0] * width + at), 0)
            b += rate * larger(fees - load_vector(bids.access, caches[1] * width + at), 0)
            c += rate * larger(fees - load_vector(bids.access, caches[2] * width + at), 0)
            d += rate * larger(fees - load_vector(bids.access, caches[3] * width + at), 0)
        store_totals(bids.offered, position, a, b, c, d)
    for position in range(listed):
        cache = np.uint64(bids.caches[position])
        bids.bid[cache] = bids.offered[position] - sub.exact_opening_cost[cache]
    return _bound_from_bids(sub, bids, node, paid)


@inlined
def _set_exact_fees(sub: Subproblem, bids: Bids, fees: Singles) -> float:
    """Convert the fees to the instance's units, within the origin's cost. Return Σ w·β."""
    for j in range(len(fees)):
        bids.fees[j] = fees[j]
    paid = broadcast(0.0)
    for at in range(0, len(fees), LANES):
        exact = smaller(load_vector(bids.fees, at) * sub.costs.scale, load_vector(bids.origin, at))
        store_vector(bids.fees, at, exact)
        paid += load_vector(bids.rate, at) * exact
    return float(total(paid))


@routine
def _bound_from_bids(sub: Subproblem, bids: Bids, node: Node, paid: float) -> tuple[float, float]:
    """Return the bound and the best μ. The bound is infinite if too few caches are left for `min_copies`."""
    bid = bids.bid
    bound = paid
    # The sum of the terms' absolute values, which limits the rounding error.
    magnitude = paid
    for cache in members(node.open):
        bound -= bid[cache]
        magnitude += abs(bid[cache]) + sub.exact_opening_cost[cache]
    needed = copies_needed(sub, node)
    if needed > count(node.free):
        return np.inf, 0.0
    price = copy_price(bids, node, needed)
    for at in range(0, len(bid), LANES):
        raised = load_vector(bid, at) + price
        store_vector(bid, at, raised)
        for lane in members(lanes_above(raised, 0) & lanes_of(node.free, at)):
            bound -= bid[at + lane]
            magnitude += bid[at + lane] + sub.exact_opening_cost[at + lane] + price
    rounding = ALLOWANCE_PER_TERM * (len(sub.client) + len(bid)) * (magnitude + price * needed)
    return bound + price * needed - rounding, price


@inlined
def lanes_of(caches: Bits, at: int) -> int:
    """Return the members of the set among the 16 caches from `at` on, as a mask of lanes."""
    return int(caches[at >> 6] >> (at & 63)) & ((1 << LANES) - 1)


@inlined
def copies_needed(sub: Subproblem, node: Node) -> int:
    """Return how many of the node's free caches must hold a copy."""
    return max(sub.min_copies - count(node.open), 0)


@routine
def copy_price(bids: Bids, node: Node, needed: int) -> float:
    """Return the best μ, which is the lowest μ ≥ 0 that lifts `needed` of the free caches' bids to 0."""
    level = np.inf
    while needed > 0 and level > -np.inf:
        next_level, ties = -np.inf, 0
        for cache in members(node.free):
            bid = bids.bid[cache]
            if next_level < bid < level:
                next_level, ties = bid, 0
            ties += bid == next_level
        level = next_level
        needed -= ties
    return max(-level, 0.0) if level > -np.inf else 0.0
