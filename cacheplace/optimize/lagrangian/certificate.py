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
from cacheplace.kernels.simd import LANES, lane_array, larger, load, spread, store
from cacheplace.model.duals import DualValues
from cacheplace.model.placement import held_by
from cacheplace.model.problem import Model
from cacheplace.optimize.state.context import Run
from cacheplace.schema import Certificate

# An object that overshoots a cache's room by no more than this share of its capacity may still bid.
TOLERANCE = 1e-12


class Takings(NamedTuple):
    social_welfare: float
    revenue: float


def hold_auction(run: Run, duals: DualValues) -> Takings:
    model, caches = run.model, len(run.model.capacity)
    prices = run.best.prices

    def revenue_from(first: int) -> float:
        bids = np.empty((LANES, len(model.size)))
        _bids(model, run.costs.exact, duals, first, bids, lane_array(LANES, np.float64))
        block = range(first, min(first + LANES, caches))
        return math.fsum(_revenue(model, cache, bids[cache - first], prices[cache]) for cache in block)

    budgeted = duals.fill_prices > 0
    revenue = math.fsum(run.team.map(revenue_from, range(0, caches, LANES)))
    revenue += float((duals.fill_prices[budgeted] * model.fill_budget[budgeted]).sum())
    fees = float((model.rate * duals.fees).sum() + (duals.copy_prices * model.min_copies).sum())
    return Takings(fees - revenue, revenue)


def certify(takings: Takings, phi: float) -> Certificate:
    welfare, revenue = takings
    defined = welfare > 0 and revenue >= 0 and math.isfinite(revenue / welfare)
    return Certificate(
        social_welfare=welfare,
        revenue=revenue,
        gamma=revenue / (revenue + welfare) if defined else None,
        auction_ratio=1 + revenue / welfare if defined else None,
        auction_ratio_holds=phi <= (welfare + revenue) * (1 + TOLERANCE) if defined else None,
    )


def _revenue(model: Model, cache: int, bids: Floats, likely_price: float) -> float:
    """Pinned objects pay their bids, and the others fill the rest by bid per unit of size."""
    pinned = held_by(model.pinned, cache)
    room = model.capacity[cache] - model.size[pinned].sum()
    allowed = (
        ~pinned & ~held_by(model.forbidden, cache) & (model.size <= room + TOLERANCE * model.capacity[cache])
    )
    # Bids well below the price seldom win, and sorting them would take most of the time.
    for reserve in (0.9 * likely_price, 0):
        bidders = np.flatnonzero(allowed & (bids > reserve * model.size))
        if model.size[bidders].sum() >= room:
            break
    bidders = bidders[np.argsort(-bids[bidders] / model.size[bidders])]
    size = model.size[bidders]
    share = np.clip((room - np.r_[0, size.cumsum()][:-1]) / size, 0, 1)
    return float(bids[pinned].sum() + (share * bids[bidders]).sum())


@kernel
def _bids(model: Model, access: Floats, duals: DualValues, first: int, bids: Floats, lanes: Floats) -> None:
    """Every object's bids for 16 caches, from `first` on."""
    for obj in range(len(model.size)):
        offered = spread(0.0)
        for pair in range(model.first_pair[obj], model.first_pair[obj + 1]):
            offered += model.rate[pair] * larger(
                duals.fees[pair] - load(access[model.client[pair]], first), 0
            )
        store(lanes, 0, offered + duals.copy_prices[obj])
        for cache in range(first, min(first + LANES, len(model.capacity))):
            per_unit = model.storage_cost[cache]
            if not (model.current[obj, cache >> 6] >> (cache & 63)) & 1:
                per_unit += model.fill_cost[cache] + duals.fill_prices[cache]
            bids[cache - first, obj] = lanes[cache - first] - per_unit * model.size[obj]
        for at in range(model.first_charge[obj], model.first_charge[obj + 1]):
            lane = np.int64(model.charge_cache[at]) - first
            if 0 <= lane < LANES:
                bids[lane, obj] -= model.charge[at]
