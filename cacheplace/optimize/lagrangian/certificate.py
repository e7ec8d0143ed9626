"""The paper's auction at given fees (Theorem 4.1), in float64 and straight from the instance.

    bid(i,ℓ) = Σ_j w_jℓ·(β_jℓ − c_ij)⁺ − f_iℓ + μ_ℓ − (fill price of i) × size, if the copy is new
    Rev      = Σ_i the best bids that fit in cache i, the last in part; plus fill prices × budgets
    SW       = Σ w·β + Σ μ × min_copies − Rev

SW is a lower bound for any fees. The ratio 1 + Rev/SW is not a guarantee, so it is checked.
"""

import math
from typing import NamedTuple

import numpy as np

from cacheplace.arrays import Floats
from cacheplace.kernels.jit import kernel
from cacheplace.kernels.simd import LANES, broadcast, larger, load_vector, padded_array, store_vector
from cacheplace.model.duals import DualValues
from cacheplace.model.placement import held_by
from cacheplace.model.problem import ProblemData
from cacheplace.optimize.state.context import SearchContext
from cacheplace.schema import Certificate

# An object that overshoots a cache's room by no more than this share of its capacity may still bid.
TOLERANCE = 1e-12


class DualObjective(NamedTuple):
    social_welfare: float
    revenue: float


def evaluate_duals(context: SearchContext, duals: DualValues, prices: Floats) -> DualObjective:
    data, caches = context.data, len(context.data.capacity)

    def revenue_from(first: int) -> float:
        bids = np.empty((LANES, len(data.size)))
        _bids(data, context.access_costs.exact, duals, first, bids, padded_array(LANES, np.float64))
        block = range(first, min(first + LANES, caches))
        return math.fsum(_revenue(data, cache, bids[cache - first], prices[cache]) for cache in block)

    budgeted = duals.fill_prices > 0
    revenue = math.fsum(context.threads.map(revenue_from, range(0, caches, LANES)))
    revenue += float((duals.fill_prices[budgeted] * data.fill_budget[budgeted]).sum())
    fees = float((data.rate * duals.fees).sum() + (duals.copy_prices * data.min_copies).sum())
    return DualObjective(fees - revenue, revenue)


def certify(dual_objective: DualObjective, phi: float) -> Certificate:
    welfare, revenue = dual_objective
    defined = welfare > 0 and revenue >= 0 and math.isfinite(revenue / welfare)
    return Certificate(
        social_welfare=welfare,
        revenue=revenue,
        gamma=revenue / (revenue + welfare) if defined else None,
        auction_ratio=1 + revenue / welfare if defined else None,
        auction_ratio_holds=phi <= (welfare + revenue) * (1 + TOLERANCE) if defined else None,
    )


def _revenue(data: ProblemData, cache: int, bids: Floats, likely_price: float) -> float:
    """Pinned objects pay their bids, and the others fill the rest by bid per unit of size."""
    pinned = held_by(data.pinned, cache)
    room = data.capacity[cache] - data.size[pinned].sum()
    allowed = (
        ~pinned & ~held_by(data.forbidden, cache) & (data.size <= room + TOLERANCE * data.capacity[cache])
    )
    # Bids well below the price seldom win, and sorting them would take most of the time.
    for reserve in (0.9 * likely_price, 0):
        bidders = np.flatnonzero(allowed & (bids > reserve * data.size))
        if data.size[bidders].sum() >= room:
            break
    bidders = bidders[np.argsort(-bids[bidders] / data.size[bidders])]
    size = data.size[bidders]
    share = np.clip((room - np.r_[0, size.cumsum()][:-1]) / size, 0, 1)
    return float(bids[pinned].sum() + (share * bids[bidders]).sum())


@kernel
def _bids(
    data: ProblemData, access: Floats, duals: DualValues, first: int, bids: Floats, lanes: Floats
) -> None:
    """Every object's bids for 16 caches, from `first` on."""
    for obj in range(len(data.size)):
        offered = broadcast(0.0)
        for pair in range(data.demand_indptr[obj], data.demand_indptr[obj + 1]):
            offered += data.rate[pair] * larger(
                duals.fees[pair] - load_vector(access[data.client[pair]], first), 0
            )
        store_vector(lanes, 0, offered + duals.copy_prices[obj])
        for cache in range(first, min(first + LANES, len(data.capacity))):
            per_unit = data.storage_cost[cache]
            if not (data.current[obj, cache >> 6] >> (cache & 63)) & 1:
                per_unit += data.fill_cost[cache] + duals.fill_prices[cache]
            bids[cache - first, obj] = lanes[cache - first] - per_unit * data.size[obj]
        for at in range(data.placement_cost_indptr[obj], data.placement_cost_indptr[obj + 1]):
            lane = np.int64(data.placement_cost_cache[at]) - first
            if 0 <= lane < LANES:
                bids[lane, obj] -= data.placement_cost[at]
