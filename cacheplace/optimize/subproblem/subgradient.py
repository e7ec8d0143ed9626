"""The search for good fees: a primal-dual subgradient method on the LP relaxation of one object's subproblem.

Beside the fees β it keeps the fraction y_i of a copy that the relaxation puts in each cache. A step is

    ŷ_i = clip(y_i + 2σ·bid_i, 0, 1)
    y_i ← clip(y_i + σ·bid_i, 0, 1)
    β_j ← clip(β_j + τ_j·(1 − Σ_{i: c_ij < β_j} ŷ_i), 0, the cost of j's cheapest open source)

So a fee rises while less than one copy serves its client. Plain subgradient steps use only the sign of each
bid, and zigzag. The fractions smooth that, and a node inherits them from its parent, so ten steps do.

All of this is in float32 and over the active set. The bound that is claimed comes from `dual_bound`.
"""

from typing import NamedTuple

import numpy as np

from cacheplace.arrays import Ints, Singles
from cacheplace.kernels.bitset import members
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
from cacheplace.optimize.subproblem.dual_bound import (
    CACHES_AT_A_TIME,
    Bids,
    Node,
    copies_needed,
    copy_price,
    lanes_of,
)
from cacheplace.optimize.subproblem.facility_location import (
    FORBIDDEN_COST,
    Subproblem,
    access_vector,
    gather_access_costs,
    max_clients,
)
from cacheplace.optimize.subproblem.local_search import NEAREST, SECOND, SERVER, LocalSearch

# All of these values are tuned.
# σ is this, times the number of copies, over the gap that the ascent is to close.
FRACTION_STEP = 0.037
# Over a whole ascent, τ falls and σ rises by a factor of about exp(STEP_DECAY).
STEP_DECAY = 1.15
# The step of μ is this share of the longest at which μ and the fractions would not oscillate.
COPY_PRICE_STEP = 0.5


class AscentPlan(NamedTuple):
    """How an ascent moves, and when it ends. The first three are in the instance's units."""

    # The rise in the bound for which the steps are scaled, the bound that ends the ascent, and the first μ.
    gap: float
    cutoff: float
    copy_price: float
    # At a subgradient of 1, the first step changes Σ w·β by this multiple of the gap.
    fee_step: float
    steps: int


class AscentState(NamedTuple):
    """One thread's arrays for the ascent."""

    # The active caches and, in the same order, their opening costs, bids and fractions.
    caches: Ints
    opening_cost: Singles
    bid: Singles
    fraction: Singles
    # The caches whose ŷ is above 0 and, in the same order, their ŷ.
    support: Ints
    extrapolated: Singles
    # By client: the fees of the current step, their upper limits, and each one's share of a step.
    fees: Singles
    max_fee: Singles
    step_share: Singles
    # By cache: scratch space of `estimate_root`.
    offered: Singles


def new_ascent_state(data: ProblemData) -> AscentState:
    positions, clients = len(data.capacity) + LANES, max_clients(data)
    return AscentState(
        caches=padded_array(positions, np.int64),
        opening_cost=padded_array(positions, np.float32),
        bid=padded_array(positions, np.float32),
        fraction=padded_array(positions, np.float32),
        support=padded_array(positions, np.int64),
        extrapolated=padded_array(positions, np.float32),
        fees=padded_array(clients, np.float32),
        max_fee=padded_array(clients, np.float32),
        step_share=padded_array(clients, np.float32),
        offered=padded_array(len(data.capacity), np.float32),
    )


@routine
def set_step_shares(sub: Subproblem, ascent: AscentState) -> None:
    """Scale each client's steps by 1 / ∜weight, such that Σ weight × share is 1.

    A client with a high weight then takes longer steps in its total payment, and shorter ones in its fee.
    """
    for j in range(len(sub.weight)):
        ascent.step_share[j] = np.float32(1) / np.sqrt(np.sqrt(sub.weight[j])) if sub.weight[j] > 0 else 0
    norm = _dot(sub.weight, ascent.step_share)
    for at in range(0, len(sub.weight), LANES):
        store_vector(ascent.step_share, at, load_vector(ascent.step_share, at) * (1 / norm))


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
def estimate_root(sub: Subproblem, ascent: AscentState, bids: Bids, root: Node) -> tuple[float, float]:
    """Return what `evaluate_root` does, but in float32. That is twice as fast, and proves nothing."""
    offered = ascent.offered
    for at in range(0, len(offered), LANES):
        store_vector(offered, at, 0)
    for j in range(len(sub.client)):
        weight, fee, costs = sub.weight[j], root.fees[j], sub.costs.by_client[sub.client[j]]
        for at in range(0, len(offered), LANES):
            store_vector(
                offered, at, load_vector(offered, at) + weight * larger(fee - load_vector(costs, at), 0)
            )
    for cache in range(len(offered)):
        bids.bid[cache] = offered[cache] * sub.unit - sub.exact_opening_cost[cache]
    needed = copies_needed(sub, root)
    price = copy_price(bids, root, needed)
    bound = _dot(sub.weight, root.fees) * sub.unit + price * needed
    for cache in members(root.open):
        bound -= bids.bid[cache]
    for at in range(0, len(offered), LANES):
        raised = load_vector(bids.bid, at) + price
        store_vector(bids.bid, at, raised)
        for lane in members(lanes_above(raised, 0) & lanes_of(root.free, at)):
            bound -= bids.bid[at + lane]
    return bound, price


@routine
def subgradient_ascent(sub: Subproblem, ascent: AscentState, node: Node, plan: AscentPlan) -> int:
    """Improve the node's fees and fractions, and return the number of bids that were computed."""
    open_cost = _limit_fees(sub, ascent, node)
    num_active, copies = _list_active(sub, ascent, node)
    needed = copies_needed(sub, node)
    gap, cutoff, price = plan.gap / sub.unit, plan.cutoff / sub.unit, plan.copy_price / sub.unit
    fee_step = plan.fee_step * gap
    fraction_step = FRACTION_STEP * max(copies, 1) / gap
    decay = 1 + STEP_DECAY / plan.steps
    best = -np.inf
    step = 0
    while True:
        step += 1
        paid = _compute_offers(sub, ascent, num_active)
        revenue, num_support = _move_fractions(ascent, num_active, price, fraction_step)
        value = open_cost + paid + price * needed - revenue
        if value > best:
            best = value
            for at in range(0, len(sub.weight), LANES):
                store_vector(node.fees, at, load_vector(ascent.fees, at))
        if best >= cutoff or step >= plan.steps:
            break
        _move_fees(sub, ascent, num_support, fee_step)
        if needed:
            missing = float(needed)
            for fraction in ascent.extrapolated[:num_support]:
                missing -= fraction
            price = max(price + COPY_PRICE_STEP * missing / (fraction_step * (num_support + 1)), 0)
        fee_step /= decay
        fraction_step *= decay
    for position in range(num_active):
        node.fraction[ascent.caches[position]] = ascent.fraction[position]
    return step * num_active


@inlined
def _dot(weight: Singles, values: Singles) -> float:
    products = broadcast(np.float32(0))
    for at in range(0, len(weight), LANES):
        products += load_vector(weight, at) * load_vector(values, at)
    return float(total(products))


@inlined
def _limit_fees(sub: Subproblem, ascent: AscentState, node: Node) -> float:
    """Start from the node's fees, with none above the cost of an open cache. Return those caches' cost."""
    open_cost = 0.0
    for cache in members(node.open):
        gather_access_costs(sub, cache)
        open_cost += sub.opening_cost[cache]
    for at in range(0, len(sub.weight), LANES):
        max_fee = load_vector(sub.max_fee, at)
        for cache in members(node.open):
            max_fee = smaller(max_fee, access_vector(sub, cache, at))
        store_vector(ascent.max_fee, at, max_fee)
        store_vector(ascent.fees, at, smaller(load_vector(node.fees, at), max_fee))
    return open_cost


@inlined
def _list_active(sub: Subproblem, ascent: AscentState, node: Node) -> tuple[int, float]:
    """List the active caches, and return their number and the sum of their fractions."""
    num_active, copies = 0, 0.0
    for cache in members(node.active):
        gather_access_costs(sub, cache)
        ascent.caches[num_active] = cache
        ascent.opening_cost[num_active] = sub.opening_cost[cache]
        ascent.fraction[num_active] = node.fraction[cache]
        copies += node.fraction[cache]
        num_active += 1
    # The rest of the last vector stands for caches that never win. Their costs are the first cache's.
    store_vector(ascent.opening_cost, num_active, FORBIDDEN_COST)
    store_vector(ascent.fraction, num_active, 0)
    store_vector(ascent.bid, num_active, 0)
    for position in range(num_active, num_active + CACHES_AT_A_TIME):
        ascent.caches[position] = ascent.caches[0]
    return num_active, copies


@inlined
def _compute_offers(sub: Subproblem, ascent: AscentState, num_active: int) -> float:
    """Put Σ w·(β − c)⁺ of each active cache in `ascent.bid`, and return Σ w·β."""
    paid = broadcast(np.float32(0))
    for at in range(0, len(sub.weight), LANES):
        paid += load_vector(sub.weight, at) * load_vector(ascent.fees, at)
    # Σ w·(β − c)⁺ = Σ w·β − Σ w·min(β, c)
    for position in range(0, num_active, CACHES_AT_A_TIME):
        caches = ascent.caches[position:]
        a = b = c = d = paid
        for at in range(0, len(sub.weight), LANES):
            weight, fees = load_vector(sub.weight, at), load_vector(ascent.fees, at)
            a -= weight * smaller(fees, access_vector(sub, caches[0], at))
            b -= weight * smaller(fees, access_vector(sub, caches[1], at))
            c -= weight * smaller(fees, access_vector(sub, caches[2], at))
            d -= weight * smaller(fees, access_vector(sub, caches[3], at))
        store_totals(ascent.bid, position, a, b, c, d)
    return float(total(paid))


@inlined
def _move_fractions(ascent: AscentState, num_active: int, price: float, step: float) -> tuple[float, int]:
    """Update y, ŷ and the support. Return the sum of the positive bids, and the size of the support."""
    revenue = broadcast(np.float32(0))
    num_support = 0
    for at in range(0, num_active, LANES):
        bids = load_vector(ascent.bid, at) - load_vector(ascent.opening_cost, at) + price
        revenue += larger(bids, 0)
        fractions = load_vector(ascent.fraction, at) + step * bids
        extrapolated = smaller(fractions + step * bids, 1)
        store_vector(ascent.fraction, at, smaller(larger(fractions, 0), 1))
        store_vector(ascent.extrapolated, at, extrapolated)
        for lane in members(lanes_above(extrapolated, 0)):
            ascent.support[np.uint64(num_support)] = ascent.caches[np.uint64(at + lane)]
            ascent.extrapolated[np.uint64(num_support)] = ascent.extrapolated[np.uint64(at + lane)]
            num_support += 1
    return float(total(revenue)), num_support


@inlined
def _move_fees(sub: Subproblem, ascent: AscentState, num_support: int, step: float) -> None:
    for at in range(0, len(sub.weight), LANES):
        fees = load_vector(ascent.fees, at)
        unserved = broadcast(np.float32(1))
        for index in range(num_support):
            access = access_vector(sub, ascent.support[index], at)
            unserved = if_below(access, fees, unserved - ascent.extrapolated[index], unserved)
        fees += step * load_vector(ascent.step_share, at) * unserved
        store_vector(ascent.fees, at, smaller(larger(fees, 0), load_vector(ascent.max_fee, at)))
