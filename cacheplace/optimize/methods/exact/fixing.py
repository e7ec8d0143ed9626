"""What is left to decide about one object, in placements that cost no more than a ceiling.

At a proof's prices the objects' bounds add up. So in such a placement object ℓ, rent included, costs at most

    budget = ceiling − the proof's bound + the proof's bound on ℓ

By its fees β, and with L for what they prove, a set of copies that serves client j at d_j costs at least

    L + Σ |bid_i| over the caches where the set goes against the bid + Σ_j w_j·(d_j − β_j)⁺

Any choice that alone adds more than budget − L is ruled out. The placement in hand is never ruled out,
whatever the ceiling: it is the witness against which the answer of HiGHS is checked.
"""

from typing import NamedTuple

import numpy as np

from cacheplace.arrays import Bits, Bools, Floats, Ints
from cacheplace.model.tolerances import BOUND_ALLOWANCE
from cacheplace.optimize.state.context import SolveContext


class Doubt(NamedTuple):
    """The caches that must hold the object, and those that may. The arrays by cache cover only the latter."""

    held: Ints
    held_cost: float
    free: Ints
    # By cache: f, and f plus rent; whether the placement in hand has this copy, if there is such a placement.
    cost: Floats
    price: Floats
    in_hand: Bools | None
    # By client. `fallback` is its cost with no free copy. A cost that is ruled out is infinite.
    rate: Floats
    fees: Floats
    access: Floats
    fallback: Floats
    # How many free copies there must be, μ, and the most that their prices and the requests may come to.
    needed: int
    copy_price: float
    budget: float


class Fixer:
    """It keeps the proof and the placement that the run has now, even if better ones come later."""

    def __init__(self, context: SolveContext, ceiling: float) -> None:
        data, lagrangian = context.data, context.incumbent.lagrangian
        self.ceiling, self.phi = ceiling, context.incumbent.phi
        self._data, self._placement = data, context.incumbent.placement
        if lagrangian is None or self._placement is None:
            prices, bound = np.zeros(len(context.resources.limit)), 0.0
            self._fees = np.zeros(len(data.rate))
            self._least = self._copy_prices = np.zeros(len(data.size))
        else:
            prices, bound = lagrangian.prices, lagrangian.bound
            self._fees, self._copy_prices, _ = lagrangian.duals(data)
            self._least = lagrangian.object_bounds.by_branching
        self._leeway = ceiling * (1 + BOUND_ALLOWANCE) - bound
        self._bare, self._with_rent = (
            context.resources.unit_costs(0 * prices),
            context.resources.unit_costs(prices),
        )

    def doubt(self, obj: int) -> Doubt:
        data, pairs = self._data, slice(*self._data.demand_indptr[obj : obj + 2])
        rate, fees, clients = data.rate[pairs], self._fees[pairs], data.client[pairs]
        access, origin = data.access[clients], data.origin[clients]
        copy_price, min_copies = float(self._copy_prices[obj]), int(data.min_copies[obj])
        pinned = self._members(data.pinned, obj)
        in_hand = pinned if self._placement is None else self._members(self._placement, obj)
        cost, price, allowed = self._terms(obj)

        offers = rate @ np.maximum(fees[:, None] - access, 0) + copy_price
        bids, paid = offers - price, rate @ fees + copy_price * min_copies
        proved = paid - bids[pinned | (allowed & (bids > 0))].sum()
        budget = self._least[obj] + self._leeway
        # More than float64 can have lost in these sums, or can lose in a listing.
        budget += 2.0**-50 * (len(rate) + len(bids)) * (paid + offers.sum() + abs(budget))
        spare = budget - proved

        held = pinned | (in_hand & (bids > spare))
        free = np.flatnonzero(~held & (in_hand | (allowed & (bids >= -spare))))
        # The client that pays what it does in the placement in hand keeps that way of being served.
        served = np.minimum(origin, access[:, in_hand].min(axis=1, initial=np.inf))
        fallback = np.minimum(origin, access[:, held].min(axis=1, initial=np.inf))
        access = access[:, free]
        excess = rate[:, None] * np.maximum(access - fees[:, None], 0) + np.maximum(-bids[free], 0)
        possible = (excess <= spare) | (in_hand[free] & (access == served[:, None]))
        access[~possible | (access >= fallback[:, None])] = np.inf
        fallback[(rate * (fallback - fees) > spare) & (fallback > served)] = np.inf

        needed = max(min_copies - int(held.sum()), 0)
        useful = np.isfinite(access).any(axis=0) | (needed > 0)
        free = free[useful]
        return Doubt(
            held=np.flatnonzero(held),
            held_cost=float(cost[held].sum()),
            free=free,
            cost=cost[free],
            price=price[free],
            in_hand=None if self._placement is None else in_hand[free],
            rate=rate,
            fees=fees,
            access=access[:, useful],
            fallback=fallback,
            needed=needed,
            copy_price=copy_price,
            budget=float(budget - price[held].sum()),
        )

    def _terms(self, obj: int) -> tuple[Floats, Floats, Bools]:
        """By cache: what a copy costs, that plus its rent, and whether it may be there."""
        data, caches = self._data, slice(len(self._data.capacity))
        size, kept = data.size[obj], self._members(data.current, obj)
        charged, charges = slice(*data.placement_cost_indptr[obj : obj + 2]), np.zeros(len(kept))
        charges[data.placement_cost_cache[charged]] = data.placement_cost[charged]
        cost, price = (
            size * np.where(kept, unit_costs.kept[caches], unit_costs.new[caches]) + charges
            for unit_costs in (self._bare, self._with_rent)
        )
        fits = size <= np.where(kept, self._bare.largest_kept[caches], self._bare.largest_new[caches])
        return cost, price, fits & ~self._members(data.forbidden, obj)

    def _members(self, placement: Bits, obj: int) -> Bools:
        octets = placement[obj].view(np.uint8)
        return np.unpackbits(octets, count=len(self._data.capacity), bitorder="little").view(np.bool_)
