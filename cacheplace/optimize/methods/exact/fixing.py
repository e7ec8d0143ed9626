"""Reduced-cost fixing, which rules out what no placement within a cutoff on Φ can contain.

At the prices of a Lagrangian bound, the objects' bounds add up. So in such a placement the value of object ℓ,
which is its cost + λ · usage, is at most

    budget = cutoff − the Lagrangian bound + the bound on ℓ

Let β be its fees, and L the bound that they prove. A set of copies that serves client j at d_j has a value of
at least

    L + Σ |bid_i| over the caches where the set goes against the sign of the bid + Σ_j w_j·(d_j − β_j)⁺

Any choice that alone adds more than budget − L is ruled out. The incumbent is never ruled out, whatever the
cutoff, because the result of HiGHS is checked against it.
"""

from typing import NamedTuple

import numpy as np

from cacheplace.arrays import Bits, Bools, Floats, Ints
from cacheplace.model.placement import as_mask
from cacheplace.model.tolerances import BOUND_ALLOWANCE
from cacheplace.optimize.state.context import SolveContext

# For each term of a sum, float64 loses less than this share of the total, here or in an enumeration.
ERROR_PER_TERM = 2.0**-50


class ReducedSubproblem(NamedTuple):
    """What fixing leaves to decide about one object.

    The `held` caches must have a copy, and the `free` ones may. Arrays by cache cover only the free ones.
    """

    held: Ints
    held_cost: float
    free: Ints
    # By cache: the cost f of a copy, f + λ · usage, and whether the incumbent, if any, has that copy.
    cost: Floats
    price: Floats
    in_incumbent: Bools | None
    # By client. `fallback` is its cost with no free copy. A cost that is ruled out is infinite.
    rate: Floats
    fees: Floats
    access: Floats
    fallback: Floats
    # How many free copies there must be, μ, and the most that their prices and the requests may come to.
    needed: int
    copy_price: float
    budget: float


class FixedCopies(NamedTuple):
    """What fixing decides about one object's copies. The arrays are by cache, but for the list `free`."""

    held: Bools
    free: Ints
    in_incumbent: Bools
    # The cost f of a copy, f + λ · usage, and its bid.
    cost: Floats
    price: Floats
    bids: Floats
    budget: float
    # budget − L.
    slack: float


class ReducedCostFixing:
    """The fixing for one cutoff. It keeps the present bound and incumbent, even if better ones come later."""

    def __init__(self, context: SolveContext, cutoff: float) -> None:
        data, lagrangian = context.data, context.incumbent.lagrangian
        self.cutoff = cutoff
        self.phi = context.incumbent.phi
        self._data = data
        self._placement = context.incumbent.placement
        if lagrangian is None or self._placement is None:
            prices, bound = np.zeros(len(context.resources.limit)), 0.0
            self._fees = np.zeros(len(data.rate))
            self._object_bounds = self._copy_prices = np.zeros(len(data.size))
        else:
            prices, bound = lagrangian.prices, lagrangian.bound
            self._fees, self._copy_prices, *_ = lagrangian.duals(context.resources)
            self._object_bounds = lagrangian.object_bounds.by_branching
        self._cutoff_slack = cutoff * (1 + BOUND_ALLOWANCE) - bound
        self._toll = context.at_prices(prices).toll[:, : data.layout.caches]
        self._unpriced = context.resources.unit_costs(0 * prices)
        self._priced = context.resources.unit_costs(prices)

    def fix_copies(self, obj: int) -> FixedCopies:
        """Return the copies that the object must and may have. This also holds under load limits."""
        data = self._data
        pairs = slice(*data.demand_indptr[obj : obj + 2])
        rate, fees, clients = data.rate[pairs], self._fees[pairs], data.client[pairs]
        access = data.access[clients] + (data.size[obj] * self._toll[clients] if len(self._toll) else 0)
        copy_price = float(self._copy_prices[obj])
        pinned = self._members(data.pinned, obj)
        in_incumbent = pinned if self._placement is None else self._members(self._placement, obj)
        cost, price, allowed = self._copy_costs(obj)

        offers = rate @ np.maximum(fees[:, None] - access, 0) + copy_price
        bids = offers - price
        paid = rate @ fees + copy_price * int(data.min_copies[obj])
        fee_bound = paid - bids[pinned | (allowed & (bids > 0))].sum()
        budget = self._object_bounds[obj] + self._cutoff_slack
        budget += ERROR_PER_TERM * (len(rate) + len(bids)) * (paid + offers.sum() + abs(budget))
        slack = budget - fee_bound

        held = pinned | (in_incumbent & (bids > slack))
        free = np.flatnonzero(~held & (in_incumbent | (allowed & (bids >= -slack))))
        return FixedCopies(held, free, in_incumbent, cost, price, bids, budget, slack)

    def reduce(self, obj: int) -> ReducedSubproblem:
        """Return the object's subproblem, without the copies and assignments that are ruled out."""
        data = self._data
        pairs = slice(*data.demand_indptr[obj : obj + 2])
        rate, fees, clients = data.rate[pairs], self._fees[pairs], data.client[pairs]
        access, origin = data.access[clients], data.origin[clients]
        copy_price, min_copies = float(self._copy_prices[obj]), int(data.min_copies[obj])
        held, free, in_incumbent, cost, price, bids, budget, slack = self.fix_copies(obj)

        # Rule out ways to serve a client, except those that cost what it pays in the incumbent.
        served = np.minimum(origin, access[:, in_incumbent].min(axis=1, initial=np.inf))
        fallback = np.minimum(origin, access[:, held].min(axis=1, initial=np.inf))
        access = access[:, free]
        excess = rate[:, None] * np.maximum(access - fees[:, None], 0) + np.maximum(-bids[free], 0)
        possible = (excess <= slack) | (in_incumbent[free] & (access == served[:, None]))
        access[~possible | (access >= fallback[:, None])] = np.inf
        fallback[(rate * (fallback - fees) > slack) & (fallback > served)] = np.inf

        # A copy that can serve no client is of use only for `min_copies`.
        needed = max(min_copies - int(held.sum()), 0)
        useful = np.isfinite(access).any(axis=0) | (needed > 0)
        free = free[useful]
        return ReducedSubproblem(
            held=np.flatnonzero(held),
            held_cost=float(cost[held].sum()),
            free=free,
            cost=cost[free],
            price=price[free],
            in_incumbent=None if self._placement is None else in_incumbent[free],
            rate=rate,
            fees=fees,
            access=access[:, useful],
            fallback=fallback,
            needed=needed,
            copy_price=copy_price,
            budget=float(budget - price[held].sum()),
        )

    def _copy_costs(self, obj: int) -> tuple[Floats, Floats, Bools]:
        """Return, by cache, the cost f of a copy, f + λ · usage, and whether the copy is allowed."""
        data = self._data
        caches = slice(len(data.capacity))
        size = data.size[obj]
        kept = self._members(data.current, obj)
        entries = slice(*data.placement_cost_indptr[obj : obj + 2])
        placement_cost = np.zeros(len(kept))
        placement_cost[data.placement_cost_cache[entries]] = data.placement_cost[entries]
        cost, price = (
            size * np.where(kept, unit_costs.kept[caches], unit_costs.new[caches]) + placement_cost
            for unit_costs in (self._unpriced, self._priced)
        )
        fits = size <= np.where(kept, self._unpriced.largest_kept[caches], self._unpriced.largest_new[caches])
        return cost, price, fits & ~self._members(data.forbidden, obj)

    def _members(self, placement: Bits, obj: int) -> Bools:
        """Return, by cache, whether the placement has a copy of the object there."""
        members: Bools = as_mask(placement[obj : obj + 1], len(self._data.capacity))[0]
        return members
