"""The certificate: the paper's auction at given fees (Theorem 4.1), in float64 from the instance.

    bid(i,ℓ) = Σ_j w_jℓ·(β_jℓ − c_ij)⁺ − f_iℓ + μ_ℓ − (fill price of i) × size, if the copy is new
    Rev      = Σ_i (the best bids that fit in cache i, the last in part) + fill prices · fill budgets
    SW       = Σ w·β + Σ μ × min_copies − Rev

The social welfare SW is a lower bound on Φ for any fees. The paper's approximation ratio 1 + Rev/SW does not
always hold, so it is checked for each placement.

With load limits, c_ij includes size × the route's toll, and Rev includes the limits at their prices.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from cacheplace.arrays import Floats, Indices
from cacheplace.kernels.bitset import count, has, members
from cacheplace.kernels.jit import inlined, kernel
from cacheplace.kernels.simd import (
    LANES,
    broadcast,
    lanes_above,
    larger,
    load_vector,
    padded_array,
    store_vector,
)
from cacheplace.model.chunks import object_chunks
from cacheplace.model.duals import DualValues
from cacheplace.model.problem import ProblemData, row_entries, select_objects
from cacheplace.model.resources import pinned_usage
from cacheplace.model.tolerances import BIDDER_SIZE_ALLOWANCE
from cacheplace.optimize.state.context import SearchContext
from cacheplace.optimize.subproblem.costs import NO_TOLLS
from cacheplace.schema import Certificate

# The auction ratio holds if Φ exceeds what it promises by no more than this share, which could be rounding.
RATIO_TOLERANCE = 1e-12
# Bids below a cache's price seldom win, and they are most of all bids. So only those above the first of these
# shares of the price are collected, and the next share is tried for the caches that they do not fill.
RESERVE_PRICE_SHARES = (0.985, 0.94, 0.75, 0)
# A chunk of objects starts with space for this many bids each, and is done again if it has more.
BIDS_PER_OBJECT = 16


class DualObjective(NamedTuple):
    """SW and Rev at one set of duals, and by cache the bid for a unit of size that its last winner makes."""

    social_welfare: float
    revenue: float
    clearing_prices: Floats


class BidRules(NamedTuple):
    """By cache: what a bid must exceed for each unit of size, and the largest object that may bid."""

    reserve_price: Floats
    max_size: Floats


class Bids(NamedTuple):
    """The bids of some objects, and their Σ w·β + Σ μ × min_copies. A pinned copy bids with a size of 0."""

    cache: Indices
    value: Floats
    size: Floats
    payments: float


def evaluate_duals(context: SearchContext, duals: DualValues, prices: Floats) -> DualObjective:
    """Return SW and Rev. `prices` only speeds up the choice of the winning bids."""
    data = context.data
    return hold_auction(
        data,
        pinned_usage(data),
        duals,
        prices,
        lambda rules: [collect_bids(context, duals, rules)],
    )


def hold_auction(
    network: ProblemData,
    pinned: Floats,
    duals: DualValues,
    prices: Floats,
    collect: Callable[[BidRules], Sequence[Bids]],
) -> DualObjective:
    """Return SW and Rev, where `collect` returns the bids of all objects, whose pins have this usage.

    Of `duals`, it reads only the prices that are by cache or by link.
    """
    capacities = network.layout.capacities
    room = network.capacity - pinned[capacities]
    max_size = room + BIDDER_SIZE_ALLOWANCE * network.capacity
    outcome, is_open = np.zeros((2, len(room))), np.ones(len(room), bool)
    for share in RESERVE_PRICE_SHARES:
        reserve_price = np.where(is_open, share * prices[capacities], np.inf)
        bids = _join(collect(BidRules(reserve_price, max_size)))
        outcome = np.where(is_open, _sell(bids, room), outcome)
        is_open &= (np.bincount(bids.cache, bids.size, len(room)) < room) & (reserve_price > 0)
        if not is_open.any():
            break
    revenues, clearing_prices = outcome
    revenue = math.fsum(revenues)
    for price, limit in (
        (duals.fill_prices, network.fill_budget),
        (duals.load_prices, network.max_load),
        (duals.link_prices, network.link_max_load),
    ):
        [priced] = np.nonzero(price)
        revenue += float((price[priced] * limit[priced]).sum())
    return DualObjective(bids.payments - revenue, revenue, clearing_prices)


def collect_bids(context: SearchContext, duals: DualValues, rules: BidRules) -> Bids:
    """Return the bids of the context's objects that the rules admit, and those of its pinned copies."""
    caches = len(rules.max_size)
    reserve_price = padded_array(caches, np.float64, np.inf)
    reserve_price[:caches] = rules.reserve_price
    rules = rules._replace(reserve_price=reserve_price)

    toll = (
        context.toll_table(context.load_limits.join(duals.load_prices, duals.link_prices))
        if len(duals.load_prices)
        else NO_TOLLS
    )

    def bids_in(objects: slice) -> Bids:
        data = select_objects(context.data, objects)
        own = duals._replace(
            fees=duals.fees[row_entries(context.data.demand_indptr, objects)],
            copy_prices=duals.copy_prices[objects],
        )
        payments = float((data.rate * own.fees).sum() + (own.copy_prices * data.min_copies).sum())
        found, space = BIDS_PER_OBJECT * len(data.size), -1
        while found > space:
            space = found
            bids = Bids(np.empty(space, np.uint32), np.empty(space), np.empty(space), payments)
            row = padded_array(caches, np.float64)
            found = _list_bids(data, context.access_costs.exact, toll, own, rules, row, bids)
        return Bids(bids.cache[:found].copy(), bids.value[:found].copy(), bids.size[:found].copy(), payments)

    return _join(context.threads.map(bids_in, object_chunks(context.data)))


def certify(welfare: float, revenue: float, phi: float) -> Certificate:
    """Return the certificate of a placement that costs `phi`. Its ratios need SW > 0 and Rev ≥ 0."""
    defined = welfare > 0 and revenue >= 0 and math.isfinite(revenue / welfare)
    return Certificate(
        social_welfare=welfare,
        revenue=revenue,
        gamma=revenue / (revenue + welfare) if defined else None,
        auction_ratio=1 + revenue / welfare if defined else None,
        auction_ratio_holds=phi <= (welfare + revenue) * (1 + RATIO_TOLERANCE) if defined else None,
    )


def _join(parts: Sequence[Bids]) -> Bids:
    if len(parts) == 1:
        return parts[0]
    caches, values, sizes, payments = zip(*parts, strict=True)
    return Bids(np.concatenate(caches), np.concatenate(values), np.concatenate(sizes), math.fsum(payments))


def _sell(bids: Bids, room: Floats) -> Floats:
    """Return the value of each cache's fractional knapsack problem, and below those its clearing price.

    Pinned objects pay their bids. The others fill the room in the order of bid per unit of size.
    """
    # NumPy sorts the smallest types by radix, which is several times faster.
    by_cache = np.argsort(bids.cache.astype(np.min_scalar_type(len(room))), kind="stable")
    ends = np.bincount(bids.cache, minlength=len(room)).cumsum()
    outcome = np.zeros((2, len(room)))
    for cache, own in enumerate(np.split(by_cache, ends[:-1])):
        value, size = bids.value[own], bids.size[own]
        bidders = np.flatnonzero(size)
        bidders = bidders[np.argsort(-value[bidders] / size[bidders])]
        share = np.clip((room[cache] - np.r_[0, size[bidders].cumsum()][:-1]) / size[bidders], 0, 1)
        outcome[0, cache] = value[size == 0].sum() + (share * value[bidders]).sum()
        # Where the bids fill the room, the price is that of the bid that reaches its end.
        last = bidders[np.searchsorted(size[bidders].cumsum(), room[cache]) :][:1]
        outcome[1, cache] = (value[last] / size[last]).sum()
    return outcome


@kernel
def _list_bids(
    data: ProblemData,
    access: Floats,
    toll: Floats,
    duals: DualValues,
    rules: BidRules,
    row: Floats,
    bids: Bids,
) -> int:
    """Write the bids that there is space for, and return the number of all. `row` is scratch space."""
    found = 0
    for obj in range(len(data.size)):
        size = data.size[obj]
        is_pinned = count(data.pinned[obj]) > 0
        for at in range(0, len(row), LANES):
            offered = broadcast(0.0)
            # Where every reserve price is infinite, no bid is wanted.
            is_wanted = is_pinned or lanes_above(np.inf, load_vector(rules.reserve_price, at)) != 0
            for pair in range(data.demand_indptr[obj], data.demand_indptr[obj + is_wanted]):
                costs = load_vector(access[data.client[pair]], at)
                if len(toll):
                    costs += size * load_vector(toll[data.client[pair]], at)
                offered += data.rate[pair] * larger(duals.fees[pair] - costs, 0)
            store_vector(row, at, offered + duals.copy_prices[obj])
        for entry in range(data.placement_cost_indptr[obj], data.placement_cost_indptr[obj + 1]):
            row[data.placement_cost_cache[entry]] -= data.placement_cost[entry]
        for cache in members(data.pinned[obj]):
            found = _append(bids, found, cache, row[cache] - _cost_of_size(data, duals, obj, cache), 0.0)
        for at in range(0, len(row), LANES):
            # The cost of the size only lowers a bid, so most are ruled out before it is known.
            for lane in members(
                lanes_above(load_vector(row, at), size * load_vector(rules.reserve_price, at))
            ):
                cache = at + lane
                value = row[cache] - _cost_of_size(data, duals, obj, cache)
                is_free = not has(data.pinned[obj], cache) and not has(data.forbidden[obj], cache)
                if is_free and size <= rules.max_size[cache] and value > size * rules.reserve_price[cache]:
                    found = _append(bids, found, cache, value, size)
    return found


@inlined
def _cost_of_size(data: ProblemData, duals: DualValues, obj: int, cache: int) -> float:
    """Return what a copy costs in storage and, if it is new, in its fill and the fill budget's price."""
    per_unit = data.storage_cost[cache]
    if not has(data.current[obj], cache):
        per_unit += data.fill_cost[cache] + duals.fill_prices[cache]
    return float(per_unit * data.size[obj])


@inlined
def _append(bids: Bids, found: int, cache: int, value: float, size: float) -> int:
    if found < len(bids.value):
        bids.cache[found], bids.value[found], bids.size[found] = cache, value, size
    return found + 1
