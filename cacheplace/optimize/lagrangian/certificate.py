"""The certificate: the paper's auction at given fees (Theorem 4.1), in float64 from the instance.

    bid(i,ℓ) = Σ_j w_jℓ·(β_jℓ − c_ij)⁺ − f_iℓ + μ_ℓ − (fill price of i) × size, if the copy is new
    Rev      = Σ_i (the best bids that fit in cache i, the last in part) + fill prices · fill budgets
    SW       = Σ w·β + Σ μ × min_copies − Rev

The social welfare SW is a lower bound on Φ for any fees. The paper's approximation ratio 1 + Rev/SW does not
always hold, so it is checked for each placement.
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
from cacheplace.model.tolerances import BIDDER_SIZE_ALLOWANCE
from cacheplace.optimize.state.context import SearchContext
from cacheplace.schema import Certificate

# The auction ratio holds if Φ exceeds what it promises by no more than this share, which could be rounding.
RATIO_TOLERANCE = 1e-12
# Bids below this share of a cache's price seldom win, and sorting them would take most of the time. They are
# looked at only if the higher bids do not fill the cache.
RESERVE_PRICE_SHARE = 0.9


class DualObjective(NamedTuple):
    """SW and Rev at one set of duals."""

    social_welfare: float
    revenue: float


def evaluate_duals(context: SearchContext, duals: DualValues, prices: Floats) -> DualObjective:
    """Return SW and Rev. `prices` only speeds up the choice of the winning bids."""
    data = context.data
    caches = len(data.capacity)

    def revenue_of_block(first_cache: int) -> float:
        bids = np.empty((LANES, len(data.size)))
        _compute_bids(
            data, context.access_costs.exact, duals, first_cache, bids, padded_array(LANES, np.float64)
        )
        block = range(first_cache, min(first_cache + LANES, caches))
        return math.fsum(
            _cache_revenue(data, cache, bids[cache - first_cache], prices[cache]) for cache in block
        )

    budgeted = duals.fill_prices > 0
    revenue = math.fsum(context.threads.map(revenue_of_block, range(0, caches, LANES)))
    revenue += float((duals.fill_prices[budgeted] * data.fill_budget[budgeted]).sum())
    fees = float((data.rate * duals.fees).sum() + (duals.copy_prices * data.min_copies).sum())
    return DualObjective(fees - revenue, revenue)


def certify(dual_objective: DualObjective, phi: float) -> Certificate:
    """Return the certificate of a placement that costs `phi`. Its ratios need SW > 0 and Rev ≥ 0."""
    welfare, revenue = dual_objective
    defined = welfare > 0 and revenue >= 0 and math.isfinite(revenue / welfare)
    return Certificate(
        social_welfare=welfare,
        revenue=revenue,
        gamma=revenue / (revenue + welfare) if defined else None,
        auction_ratio=1 + revenue / welfare if defined else None,
        auction_ratio_holds=phi <= (welfare + revenue) * (1 + RATIO_TOLERANCE) if defined else None,
    )


def _cache_revenue(data: ProblemData, cache: int, bids: Floats, likely_price: float) -> float:
    """Return the value of the cache's fractional knapsack problem.

    Pinned objects pay their bids. The others fill the remaining capacity in the order of bid per unit of
    size.
    """
    pinned = held_by(data.pinned, cache)
    room = data.capacity[cache] - data.size[pinned].sum()
    fits = data.size <= room + BIDDER_SIZE_ALLOWANCE * data.capacity[cache]
    allowed = ~pinned & ~held_by(data.forbidden, cache) & fits
    for reserve in (RESERVE_PRICE_SHARE * likely_price, 0):
        bidders = np.flatnonzero(allowed & (bids > reserve * data.size))
        if data.size[bidders].sum() >= room:
            break
    bidders = bidders[np.argsort(-bids[bidders] / data.size[bidders])]
    size = data.size[bidders]
    share = np.clip((room - np.r_[0, size.cumsum()][:-1]) / size, 0, 1)
    return float(bids[pinned].sum() + (share * bids[bidders]).sum())


@kernel
def _compute_bids(
    data: ProblemData, access: Floats, duals: DualValues, first_cache: int, bids: Floats, lanes: Floats
) -> None:
    """Fill in `bids` (cache × object) for the 16 caches from `first_cache` on. `lanes` is scratch space."""
    for obj in range(len(data.size)):
        offered = broadcast(0.0)
        for pair in range(data.demand_indptr[obj], data.demand_indptr[obj + 1]):
            costs = load_vector(access[data.client[pair]], first_cache)
            offered += data.rate[pair] * larger(duals.fees[pair] - costs, 0)
        store_vector(lanes, 0, offered + duals.copy_prices[obj])
        for cache in range(first_cache, min(first_cache + LANES, len(data.capacity))):
            per_unit = data.storage_cost[cache]
            if not (data.current[obj, cache >> 6] >> (cache & 63)) & 1:
                per_unit += data.fill_cost[cache] + duals.fill_prices[cache]
            bids[cache - first_cache, obj] = lanes[cache - first_cache] - per_unit * data.size[obj]
        for at in range(data.placement_cost_indptr[obj], data.placement_cost_indptr[obj + 1]):
            lane = np.int64(data.placement_cost_cache[at]) - first_cache
            if 0 <= lane < LANES:
                bids[lane, obj] -= data.placement_cost[at]
