"""A lower bound on one object's subproblem, by subgradient ascent on its Lagrangian dual.

Relaxing "each client is served once" gives client j a multiplier, its fee β_j. Relaxing `min_copies` gives
one more, μ. This is the paper's dual (13):

    bid_i = Σ_j w_j·(β_j − c_ij)⁺ − opening_cost_i
    bound = Σ_j w_j·β_j − Σ_{i open} bid_i − Σ_{i free} (bid_i + μ)⁺ + μ·(copies still needed)

The bound holds for any β ≤ origin and any μ ≥ 0. A bid "wins" if its cache is open or bid_i + μ ≥ 0.

`subgradient_ascent` only looks for good fees, in float32 and over an active set of caches. The bound that is
claimed always comes from `evaluate_fees`, in float64 and over all caches.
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
from cacheplace.model.tolerances import ALLOWANCE_PER_TERM
from cacheplace.optimize.subproblem.facility_location import (
    Subproblem,
    access_vector,
    gather_access_costs,
    max_clients,
)
from cacheplace.optimize.subproblem.local_search import NEAREST, SECOND, SERVER, LocalSearch

# All of these values are tuned.
# A step keeps this share of the last direction, which damps the zigzag of plain subgradient steps.
DEFLECTION = 0.63
# In `win_share`, each step counts this much relative to the one after it.
WIN_SHARE_DECAY = 0.95
# The step scale grows after each gain, and shrinks after `STALL_STEPS` steps without one.
STEP_GROWTH = 1.03
STEP_SHRINK = 0.6
STALL_STEPS = 7
# The step scale also decays steadily, by a factor of about exp(−STEP_DECAY) over a whole ascent.
STEP_DECAY = 1.5
# The ascent ends when the step scale falls below this.
MIN_STEP_SCALE = 0.002
# A direction's squared norm counts as at least this share of the subgradient's. Deflection can nearly cancel
# a direction, and the Polyak step would then be far too long.
MIN_NORM_SHARE = 0.03


class Node(NamedTuple):
    """A node of branch and bound: what is decided about each cache, and the best fees found for it."""

    # The caches that must hold a copy, and those that are undecided. All others hold none.
    open: Bits
    free: Bits
    # The active set: the free caches whose bids are high enough for the ascent to compute.
    active: Bits
    fees: Singles


class AscentState(NamedTuple):
    """One thread's arrays for the ascent. Branch and bound reads `bid` and `win_share` afterwards."""

    # By cache: its bid at the last `evaluate_fees`, with μ added if the cache is free.
    bid: Floats
    # By cache: the share of the recent steps in which its bid won. It estimates the LP relaxation's solution.
    win_share: Singles
    # Scratch space of `evaluate_fees`.
    exact_fees: Floats
    free_bid: Floats
    # The open caches and then the active ones; and, in the same order, their bids and opening costs.
    working_set: Ints
    trial_bid: Singles
    working_opening_cost: Singles
    # The caches that the relaxation opens at the trial fees.
    winners: Ints
    # By client: the fees of the current step, their direction, and the diagonal scaling of a step.
    trial_fees: Singles
    direction: Singles
    metric: Singles
    inverse_metric: Singles


def new_ascent_state(data: ProblemData) -> AscentState:
    caches, clients = len(data.capacity), max_clients(data)
    return AscentState(
        bid=padded_array(caches, np.float64),
        win_share=padded_array(caches, np.float32),
        exact_fees=padded_array(clients, np.float64),
        free_bid=padded_array(caches, np.float64),
        working_set=padded_array(caches, np.int64),
        trial_bid=padded_array(caches + LANES, np.float32),
        working_opening_cost=padded_array(caches, np.float32),
        winners=padded_array(caches, np.int64),
        trial_fees=padded_array(clients, np.float32),
        direction=padded_array(clients, np.float32),
        metric=padded_array(clients, np.float32),
        inverse_metric=padded_array(clients, np.float32),
    )


@routine
def set_step_metric(sub: Subproblem, ascent: AscentState) -> None:
    """Scale each client's steps by 1 / √weight.

    A client with a high weight then takes longer steps in its total payment, and shorter ones in its fee.
    """
    for j in range(len(sub.weight)):
        ascent.metric[j] = np.sqrt(sub.weight[j])
        ascent.inverse_metric[j] = 1 / ascent.metric[j] if sub.weight[j] > 0 else 0


@routine
def initial_fees(sub: Subproblem, search: LocalSearch, fees: Singles) -> None:
    """Set fees that split each copy's opening cost among its clients, in proportion to what it saves them.

    The move tables must be up to date.
    """
    for j in range(len(sub.weight)):
        nearest = search.service[NEAREST, j]
        server = int(search.service[SERVER, j])
        fees[j] = nearest
        if server >= 0 and search.loss[server] > 0:
            fees[j] += min(sub.opening_cost[server] / search.loss[server], 1) * (
                search.service[SECOND, j] - nearest
            )


@routine
def evaluate_fees(sub: Subproblem, ascent: AscentState, node: Node) -> tuple[float, float]:
    """Return the valid bound at the node's fees, and μ. Leave every cache's bid in `ascent.bid`.

    The bound is infinite if the node has too few caches left for `min_copies`.
    """
    fees, bid = ascent.exact_fees, ascent.bid
    paid = 0.0
    for j in range(len(sub.client)):
        fees[j] = min(node.fees[j] * sub.costs.scale, sub.origin[sub.client[j]])
        paid += sub.rate[j] * fees[j]
    for at in range(0, len(bid), LANES):
        offered = broadcast(0.0)
        for j in range(len(sub.client)):
            offered += sub.rate[j] * larger(fees[j] - load_vector(sub.costs.exact[sub.client[j]], at), 0)
        store_vector(bid, at, offered - load_vector(sub.exact_opening_cost, at))
    bound = paid
    # The sum of the terms' absolute values, which limits the rounding error.
    magnitude = paid
    num_free = 0
    for cache in members(node.open):
        bound -= bid[cache]
        magnitude += abs(bid[cache]) + sub.exact_opening_cost[cache]
    for cache in members(node.free):
        ascent.free_bid[num_free] = bid[cache]
        num_free += 1
    needed = max(sub.min_copies - count(node.open), 0)
    if needed > num_free:
        return np.inf, 0.0
    copy_price = _copy_price(ascent.free_bid[:num_free], needed)
    for cache in members(node.free):
        bid[cache] += copy_price
        if bid[cache] > 0:
            bound -= bid[cache]
            magnitude += bid[cache] + sub.exact_opening_cost[cache] + copy_price
    rounding = ALLOWANCE_PER_TERM * (len(sub.client) + len(bid)) * (magnitude + copy_price * needed)
    return bound + copy_price * needed - rounding, copy_price


@inlined
def _copy_price(bids: Floats | Singles, needed: int) -> float:
    """Return the best μ, which is the lowest μ ≥ 0 that lifts `needed` of the bids to 0."""
    level = np.inf
    while needed > 0 and level > -np.inf:
        next_level, ties = -np.inf, 0
        for bid in bids:
            if next_level < bid < level:
                next_level, ties = bid, 0
            ties += bid == next_level
        level = next_level
        needed -= ties
    return max(-level, 0.0) if level > -np.inf else 0.0


@routine
def subgradient_ascent(
    sub: Subproblem,
    ascent: AscentState,
    node: Node,
    cutoff: float,
    target: float,
    max_steps: int,
    step_scale: float,
) -> int:
    """Improve the node's fees by deflected subgradient steps, and return the number of bids computed.

    Each step has Polyak's length, and its fees are projected back into their range:

        β ← clip(β + step_scale·(target − bound) / ‖direction‖² · direction, 0, max_fee)

    The ascent ends early if the bound reaches `cutoff`. That and `target` are in the float32 units.
    """
    num_open = count(node.open)
    num_working = 0
    for caches in (node.open, node.active):
        for cache in members(caches):
            gather_access_costs(sub, cache)
            ascent.working_set[num_working] = cache
            ascent.working_opening_cost[num_working] = sub.opening_cost[cache]
            num_working += 1
    for at in range(0, len(sub.weight), LANES):
        store_vector(ascent.trial_fees, at, load_vector(node.fees, at))
        store_vector(ascent.direction, at, 0)
    for at in range(0, len(ascent.win_share), LANES):
        store_vector(ascent.win_share, at, 0)
    best = -np.inf
    stalled = 0
    step = 0
    step_weight, total_weight = 1.0, 0.0
    while step < max_steps:
        step += 1
        step_scale *= 1 - STEP_DECAY / max_steps
        value, num_winners = _trial_bound(sub, ascent, num_open, num_working)
        # To raise the weight of each new step is cheaper than to decay all the earlier ones.
        step_weight /= WIN_SHARE_DECAY
        total_weight += step_weight
        for cache in ascent.winners[:num_winners]:
            ascent.win_share[cache] += step_weight
        stalled += 1
        if value > best:
            best = value
            stalled = 0
            step_scale *= STEP_GROWTH
            for at in range(0, len(sub.weight), LANES):
                store_vector(node.fees, at, load_vector(ascent.trial_fees, at))
        elif stalled == STALL_STEPS:
            step_scale *= STEP_SHRINK
            stalled = 0
        if best >= cutoff or step_scale < MIN_STEP_SCALE:
            break
        norm = _deflect(sub, ascent, num_winners, DEFLECTION if step > 1 else 0.0)
        if norm == 0:
            break
        length = step_scale * (target - value) / norm
        for at in range(0, len(sub.weight), LANES):
            change = length * load_vector(ascent.inverse_metric, at) * load_vector(ascent.direction, at)
            fees = load_vector(ascent.trial_fees, at) + change
            store_vector(ascent.trial_fees, at, smaller(larger(fees, 0), load_vector(sub.max_fee, at)))
    for at in range(0, len(ascent.win_share), LANES):
        store_vector(ascent.win_share, at, load_vector(ascent.win_share, at) * (1 / total_weight))
    return step * num_working


@inlined
def _trial_bound(sub: Subproblem, ascent: AscentState, num_open: int, num_working: int) -> tuple[float, int]:
    """Return the float32 bound at the trial fees, and the number of caches put in `ascent.winners`."""
    bids = ascent.trial_bid
    paid = broadcast(np.float32(0))
    for at in range(0, len(sub.weight), LANES):
        paid += load_vector(sub.weight, at) * load_vector(ascent.trial_fees, at)
    # Σ w·(β − c)⁺ = Σ w·β − Σ w·min(β, c), for four caches at a time. This is the hottest loop of all.
    # The last four may include stale entries of the working set, whose bids are never used.
    for index in range(0, num_working, 4):
        caches = ascent.working_set[index:]
        a = b = c = d = paid
        for at in range(0, len(sub.weight), LANES):
            weight, fees = load_vector(sub.weight, at), load_vector(ascent.trial_fees, at)
            a -= weight * smaller(fees, access_vector(sub, caches[0], at))
            b -= weight * smaller(fees, access_vector(sub, caches[1], at))
            c -= weight * smaller(fees, access_vector(sub, caches[2], at))
            d -= weight * smaller(fees, access_vector(sub, caches[3], at))
        store_totals(bids, index, a, b, c, d)
    for at in range(0, num_working, LANES):
        store_vector(bids, at, load_vector(bids, at) - load_vector(ascent.working_opening_cost, at))
    needed = max(sub.min_copies - num_open, 0)
    copy_price = _copy_price(bids[num_open:num_working], needed)
    value = total(paid) + copy_price * needed
    for index in range(num_open):
        ascent.winners[index] = ascent.working_set[index]
        value -= bids[index]
    num_winners = num_open
    for at in range(num_open, num_working, LANES):
        valid_lanes = (1 << min(num_working - at, LANES)) - 1
        for lane in members(valid_lanes & ~lanes_above(-copy_price, load_vector(bids, at))):
            ascent.winners[num_winners] = ascent.working_set[at + lane]
            value -= bids[at + lane] + copy_price
            num_winners += 1
    return value, num_winners


@inlined
def _deflect(sub: Subproblem, ascent: AscentState, num_winners: int, deflection: float) -> float:
    """Mix the subgradient into the direction. Return the direction's squared norm, or 0 at an optimum.

    Per unit of weight, client j's subgradient is 1 − (the number of winners with c_ij < β_j). So the fee
    rises if no winner serves the client, and falls if several do.
    """
    norm, subgradient_norm = broadcast(np.float32(0)), broadcast(np.float32(0))
    for at in range(0, len(sub.weight), LANES):
        fees = load_vector(ascent.trial_fees, at)
        subgradient = broadcast(np.float32(1))
        for cache in ascent.winners[:num_winners]:
            subgradient = if_below(access_vector(sub, cache, at), fees, subgradient - 1, subgradient)
        # A fee that is at its maximum can only fall.
        subgradient = if_below(fees, load_vector(sub.max_fee, at), subgradient, smaller(subgradient, 0))
        direction = deflection * load_vector(ascent.direction, at) + (1 - deflection) * subgradient
        store_vector(ascent.direction, at, direction)
        norm += load_vector(ascent.metric, at) * direction * direction
        subgradient_norm += load_vector(ascent.metric, at) * subgradient * subgradient
    return (
        max(float(total(norm)), MIN_NORM_SHARE * total(subgradient_norm))
        if total(subgradient_norm) > 0
        else 0.0
    )
