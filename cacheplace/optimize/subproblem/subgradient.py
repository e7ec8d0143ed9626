"""A lower bound on one object's cost, from the fees β that it charges its clients (the paper's dual, 13).

    bid_i = Σ_j w_j·(β_j − c_ij)⁺ − price_i
    bound = Σ_j w_j·β_j − Σ_{i open} bid_i − Σ_{i free} (bid_i + μ)⁺ + μ·(copies still needed)

This holds for any β ≤ origin and μ ≥ 0. `raise_fees` looks for good fees in float32, among the caches that
are in the running; `evaluate` alone says what they prove, in float64 and over all caches.
"""

from typing import NamedTuple

import numpy as np

from cacheplace.arrays import Bits, Floats, Ints, Singles
from cacheplace.kernels.bitset import count, members
from cacheplace.kernels.jit import inlined, routine
from cacheplace.kernels.simd import (
    LANES,
    broadcast,
    if_below,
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
from cacheplace.optimize.subproblem.facility_location import Subproblem, column, gather, most_clients
from cacheplace.optimize.subproblem.local_search import NEAREST, SECOND, SERVER, LocalSearch

# How much of its last direction a step keeps, and how slowly a cache's share of wins fades.
MEMORY = 0.63
FADING = 0.95
# The pace quickens after a gain, slows after this many steps without one, and dies away toward the end.
QUICKENING, SLOWING, STALL = 1.03, 0.6, 7
DECAY = 1.5
SLOWEST = 0.002


class Node(NamedTuple):
    """Caches that must be open, caches that are still free, those of them in the running, and the fees."""

    open: Bits
    free: Bits
    running: Bits
    fees: Singles


class Ascent(NamedTuple):
    """`bid` is from the last `evaluate`. `share` is how often of late each cache's bid has won."""

    bid: Floats
    share: Singles
    exact_fees: Floats
    free_bid: Floats
    rough_bid: Singles
    runner_price: Singles
    runners: Ints
    winners: Ints
    trial: Singles
    direction: Singles
    metric: Singles
    stride: Singles


def new_ascent(data: ProblemData) -> Ascent:
    caches, clients = len(data.capacity), most_clients(data)
    return Ascent(
        bid=padded_array(caches, np.float64),
        share=padded_array(caches, np.float32),
        exact_fees=padded_array(clients, np.float64),
        free_bid=padded_array(caches, np.float64),
        rough_bid=padded_array(caches + LANES, np.float32),
        runner_price=padded_array(caches, np.float32),
        runners=padded_array(caches, np.int64),
        winners=padded_array(caches, np.int64),
        trial=padded_array(clients, np.float32),
        direction=padded_array(clients, np.float32),
        metric=padded_array(clients, np.float32),
        stride=padded_array(clients, np.float32),
    )


@routine
def prepare(sub: Subproblem, ascent: Ascent) -> None:
    """Heavy clients take longer steps in what they pay in all, and shorter ones in their fee."""
    for e in range(len(sub.weight)):
        ascent.metric[e] = np.sqrt(sub.weight[e])
        ascent.stride[e] = 1 / ascent.metric[e] if sub.weight[e] > 0 else 0


@routine
def first_fees(sub: Subproblem, search: LocalSearch, fees: Singles) -> None:
    """Split each copy's price among its clients, in proportion to what it saves them."""
    for e in range(len(sub.weight)):
        nearest, server = search.service[NEAREST, e], int(search.service[SERVER, e])
        fees[e] = nearest
        if server >= 0 and search.loss[server] > 0:
            fees[e] += min(sub.price[server] / search.loss[server], 1) * (search.service[SECOND, e] - nearest)


@routine
def evaluate(sub: Subproblem, ascent: Ascent, node: Node) -> tuple[float, float]:
    """The bound at the node's fees, and μ. It leaves every cache's bid, μ included, in `ascent.bid`."""
    paid, fees, bid = 0.0, ascent.exact_fees, ascent.bid
    for e in range(len(sub.client)):
        fees[e] = min(node.fees[e] * sub.costs.scale, sub.origin[sub.client[e]])
        paid += sub.rate[e] * fees[e]
    for at in range(0, len(bid), LANES):
        offered = broadcast(0.0)
        for e in range(len(sub.client)):
            offered += sub.rate[e] * larger(fees[e] - load_vector(sub.costs.exact[sub.client[e]], at), 0)
        store_vector(bid, at, offered - load_vector(sub.exact_price, at))
    bound, magnitude, free = paid, paid, 0
    for cache in members(node.open):
        bound -= bid[cache]
        magnitude += abs(bid[cache]) + sub.exact_price[cache]
    for cache in members(node.free):
        ascent.free_bid[free] = bid[cache]
        free += 1
    needed = max(sub.min_copies - count(node.open), 0)
    if needed > free:
        return np.inf, 0.0
    copy_price = _copy_price(ascent.free_bid[:free], needed)
    for cache in members(node.free):
        bid[cache] += copy_price
        if bid[cache] > 0:
            bound -= bid[cache]
            magnitude += bid[cache] + sub.exact_price[cache] + copy_price
    # More than float64 can have lost in these sums.
    rounding = 2.0**-51 * (len(sub.client) + len(bid)) * (magnitude + copy_price * needed)
    return bound + copy_price * needed - rounding, copy_price


@inlined
def _copy_price(bids: Floats | Singles, needed: int) -> float:
    """The least μ ≥ 0 that lifts this many of the bids to 0."""
    level = np.inf
    while needed > 0 and level > -np.inf:
        next_level, ties = -np.inf, 0
        for bid in bids:
            if next_level < bid < level:
                next_level, ties = bid, 0
            ties += bid == next_level
        level, needed = next_level, needed - ties
    return max(-level, 0.0) if level > -np.inf else 0.0


@routine
def raise_fees(
    sub: Subproblem, ascent: Ascent, node: Node, enough: float, aim: float, steps: int, pace: float
) -> int:
    """Deflected subgradient steps of Polyak's length toward `aim`. Returns how many bids were summed."""
    opened, runners = count(node.open), 0
    for caches in (node.open, node.running):
        for cache in members(caches):
            gather(sub, cache)
            ascent.runners[runners], ascent.runner_price[runners] = cache, sub.price[cache]
            runners += 1
    for at in range(0, len(sub.weight), LANES):
        store_vector(ascent.trial, at, load_vector(node.fees, at))
        store_vector(ascent.direction, at, 0)
    for at in range(0, len(ascent.share), LANES):
        store_vector(ascent.share, at, 0)
    best, stalled, step, vote, votes = -np.inf, 0, 0, 1.0, 0.0
    while step < steps:
        step, pace = step + 1, pace * (1 - DECAY / steps)
        value, winners = _rough_bound(sub, ascent, opened, runners)
        vote /= FADING
        votes += vote
        for cache in ascent.winners[:winners]:
            ascent.share[cache] += vote
        stalled += 1
        if value > best:
            best, stalled, pace = value, 0, pace * QUICKENING
            for at in range(0, len(sub.weight), LANES):
                store_vector(node.fees, at, load_vector(ascent.trial, at))
        elif stalled == STALL:
            pace, stalled = pace * SLOWING, 0
        if best >= enough or pace < SLOWEST:
            break
        norm = _turn(sub, ascent, winners, MEMORY if step > 1 else 0.0)
        if norm == 0:
            break
        length = pace * (aim - value) / norm
        for at in range(0, len(sub.weight), LANES):
            fees = load_vector(ascent.trial, at) + length * load_vector(ascent.stride, at) * load_vector(
                ascent.direction, at
            )
            store_vector(ascent.trial, at, smaller(larger(fees, 0), load_vector(sub.ceiling, at)))
    for at in range(0, len(ascent.share), LANES):
        store_vector(ascent.share, at, load_vector(ascent.share, at) * (1 / votes))
    return step * runners


@inlined
def _rough_bound(sub: Subproblem, ascent: Ascent, opened: int, runners: int) -> tuple[float, int]:
    """The bound at the trial fees, and how many bids won; `ascent.winners` lists their caches."""
    paid, bids = broadcast(np.float32(0)), ascent.rough_bid
    for at in range(0, len(sub.weight), LANES):
        paid += load_vector(sub.weight, at) * load_vector(ascent.trial, at)
    # Σ w·(β − c)⁺ = Σ w·β − Σ w·min(β, c), for four caches at a time. This is the hottest loop of all.
    for runner in range(0, runners, 4):
        caches, a, b, c, d = ascent.runners[runner:], paid, paid, paid, paid
        for at in range(0, len(sub.weight), LANES):
            weight, fees = load_vector(sub.weight, at), load_vector(ascent.trial, at)
            a -= weight * smaller(fees, column(sub, caches[0], at))
            b -= weight * smaller(fees, column(sub, caches[1], at))
            c -= weight * smaller(fees, column(sub, caches[2], at))
            d -= weight * smaller(fees, column(sub, caches[3], at))
        store_totals(bids, runner, a, b, c, d)
    for at in range(0, runners, LANES):
        store_vector(bids, at, load_vector(bids, at) - load_vector(ascent.runner_price, at))
    needed = max(sub.min_copies - opened, 0)
    copy_price = _copy_price(bids[opened:runners], needed)
    value = total(paid) + copy_price * needed
    for runner in range(opened):
        ascent.winners[runner] = ascent.runners[runner]
        value -= bids[runner]
    winners = opened
    for at in range(opened, runners, LANES):
        present = (1 << min(runners - at, LANES)) - 1
        for lane in members(present & ~lanes_above(-copy_price, load_vector(bids, at))):
            ascent.winners[winners] = ascent.runners[at + lane]
            value -= bids[at + lane] + copy_price
            winners += 1
    return value, winners


@inlined
def _turn(sub: Subproblem, ascent: Ascent, winners: int, memory: float) -> float:
    """Turn toward raising the fees of clients that no winner serves, and lowering those that several do."""
    norm, slopes = broadcast(np.float32(0)), broadcast(np.float32(0))
    for at in range(0, len(sub.weight), LANES):
        fees, slope = load_vector(ascent.trial, at), broadcast(np.float32(1))
        for cache in ascent.winners[:winners]:
            slope = if_below(column(sub, cache, at), fees, slope - 1, slope)
        slope = if_below(fees, load_vector(sub.ceiling, at), slope, smaller(slope, 0))
        direction = memory * load_vector(ascent.direction, at) + (1 - memory) * slope
        store_vector(ascent.direction, at, direction)
        norm += load_vector(ascent.metric, at) * direction * direction
        slopes += load_vector(ascent.metric, at) * slope * slope
    return max(float(total(norm)), 0.03 * total(slopes)) if total(slopes) > 0 else 0.0
