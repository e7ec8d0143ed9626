"""The best placement, bound and duals so far. Each placement that is offered is checked in float64."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from cacheplace.arrays import Bits, Floats, are_whole
from cacheplace.errors import SolveError
from cacheplace.kernels.threads import ThreadPool
from cacheplace.model.chunks import cost_of_requests
from cacheplace.model.duals import DualValues
from cacheplace.model.objective import PlacementCosts, is_feasible, measure, stored_and_fetched
from cacheplace.model.problem import ProblemData, cost_of_every_copy, nearest_costs
from cacheplace.model.resources import Resources
from cacheplace.model.tolerances import BOUND_ALLOWANCE, SAME_COST, recorded_difference
from cacheplace.optimize.state.bound import LagrangianBound, new_duals
from cacheplace.optimize.state.routed_costs import RoutedCosts
from cacheplace.optimize.state.stopping import relative_gap
from cacheplace.schema import Method


class CostRange(NamedTuple):
    """What is known of Φ before any search. The costs of shards add up."""

    # Each request costs at least what its nearest source does.
    lowest: float
    # No feasible placement reaches this. It is doubled, so that rounding cannot matter.
    highest: float
    # Whether every term of Φ is a whole number, in which case a bound can be rounded up.
    is_whole: bool

    @classmethod
    def of(cls, data: ProblemData) -> Self:
        sources = np.c_[data.access, data.origin]
        farthest = sources.max(axis=1, initial=0, where=np.isfinite(sources))
        terms = [data.placement_cost, data.origin, data.access, data.rate]
        if data.storage_cost.any() or data.fill_cost.any():
            terms += [data.size, data.storage_cost, data.fill_cost]
        highest = 2 * (cost_of_requests(data, farthest) + cost_of_every_copy(data))
        # A pair that is split between sources may cost a fraction.
        is_whole = not data.layout.has_load_limits and all(map(are_whole, terms))
        return cls(cost_of_requests(data, nearest_costs(data)), highest, is_whole)


class Incumbent:
    """The one gate through which every placement and every bound reaches a result.

    Its attributes are for reading. They change only through its methods.
    """

    def __init__(
        self,
        data: ProblemData,
        on_placement: Callable[[Bits], None] | None = None,
        threads: ThreadPool | None = None,
        *,
        needs_proof: bool = False,
    ) -> None:
        self._needs_proof = needs_proof
        self._threads = threads
        self._data = data
        self._on_placement = on_placement
        self.placement: Bits | None = None
        self.costs: PlacementCosts | None = None
        self.phi = math.inf
        # The last method that lowered Φ, or None while the caller's own placement is the best.
        self.found_by: Method | None = None
        # The highest Lagrangian bound, and the prices that the result reports.
        self.lagrangian: LagrangianBound | None = None
        self.prices: Floats = np.zeros(data.layout.length)
        # The Lagrangian bound whose fees alone prove the most, which the certificate uses.
        self.best_fees: LagrangianBound | None = None
        # The one whose trees prove the most.
        self.recorded: LagrangianBound | None = None
        self.use_cost_range(CostRange.of(data))

    @cached_property
    def routed_costs(self) -> RoutedCosts | None:
        """What routes the placements, if there are load limits."""
        return RoutedCosts(self._data, self._threads) if self._data.layout.has_load_limits else None

    def use_cost_range(self, cost_range: CostRange) -> None:
        """Start from this range, as the leader of a distributed solve does from that of all the shards."""
        self.cost_range = cost_range
        self._welfare = cost_range.lowest
        self._bound = cost_range.lowest * (1 - BOUND_ALLOWANCE)
        self._recorded = recorded_difference(cost_range.lowest, 0)

    @property
    def lower_bound(self) -> float:
        return self._rounded(self._bound)

    @property
    def reported_bound(self) -> float:
        """The bound that progress and the result give. If a proof is asked for, it is what that bears out."""
        return self._rounded(self._recorded if self._needs_proof else self._bound)

    @property
    def reported_gap(self) -> float:
        return relative_gap(self.phi, self.reported_bound)

    def _rounded(self, bound: float) -> float:
        return min(float(math.ceil(bound)) if self.cost_range.is_whole else bound, self.phi)

    @property
    def gap(self) -> float:
        return relative_gap(self.phi, self.lower_bound)

    def offer(self, placement: Bits, found_by: Method | None = None) -> float:
        """Keep the placement if it is feasible and the best yet. Return its Φ, or infinity if infeasible.

        Of two placements that cost the same, the better one fetches less, or else evicts less.
        """
        costs = measure(self._data, placement, self._threads)
        if not is_feasible(self._data, placement, costs):
            return math.inf
        if self.routed_costs and (costs := self.routed_costs.measure(placement, costs)).phi == math.inf:
            return math.inf
        if self.placement is not None and abs(costs.phi - self.phi) <= SAME_COST * self.phi:
            better = self._churn(placement) < self._churn(self.placement)
        else:
            better = costs.phi < self.phi
        if better:
            if found_by is not None and costs.phi < self.phi:
                self.found_by = found_by
            self.placement, self.costs, self.phi = placement.copy(), costs, costs.phi
            if self._on_placement:
                self._on_placement(self.placement)
        return costs.phi

    def replace_costs(self, costs: PlacementCosts) -> None:
        """Take the costs of a better placement that shards hold, and have measured and found feasible."""
        self.costs, self.phi = costs, costs.phi

    def offer_bound(self, bound: float) -> None:
        """Keep a lower bound if it is the highest yet. It must already allow for rounding."""
        if self._bound < bound < math.inf:
            self._bound = bound

    def offer_recorded(self, bound: float) -> None:
        """Keep a bound that a proof can show, if it is the highest yet."""
        if self._recorded < bound < math.inf:
            self._recorded = bound

    def offer_lagrangian(self, lagrangian: LagrangianBound) -> None:
        """Keep whichever of a Lagrangian bound's value, prices and fees are the best yet."""
        self.offer_bound(lagrangian.bound)
        if self.lagrangian is None or lagrangian.bound > self.lagrangian.bound:
            self.lagrangian, self.prices = lagrangian, lagrangian.prices
        if lagrangian.trees is not None and (
            self.recorded is None or lagrangian.recorded_bound > self.recorded.recorded_bound
        ):
            self.recorded = lagrangian
            self.offer_recorded(lagrangian.recorded_bound)
        if lagrangian.welfare > self._welfare:
            self._welfare, self.best_fees = lagrangian.welfare, lagrangian._replace(trees=None)

    def offer_prices(self, prices: Floats) -> None:
        """Keep prices to report, until a Lagrangian bound gives better ones."""
        self.prices = prices

    def raise_if_infeasible(self) -> None:
        """Raise `SolveError` if the bound has passed the most that a feasible placement could cost."""
        if self.phi == math.inf and self._bound > self.cost_range.highest:
            lacking = "room or bandwidth" if self._data.layout.has_load_limits else "room"
            raise SolveError(
                "infeasible",
                "no placement serves every request and keeps every limit: "
                f"at any prices, the copies that are needed take more {lacking} than there is",
            )

    def duals(self, resources: Resources) -> DualValues:
        """Return the duals that give the best certificate."""
        return duals_of(resources, self.best_fees)

    def _churn(self, placement: Bits) -> tuple[float, float]:
        """Return the size that the placement fetches, and a number that grows with what it evicts."""
        stored, fetched = (float(sizes.sum()) for sizes in stored_and_fetched(self._data, placement))
        return fetched, fetched - stored


def duals_of(resources: Resources, best_fees: LagrangianBound | None) -> DualValues:
    """Return the duals of this bound. With none, each request pays what its nearest source costs."""
    if best_fees is None:
        data = resources.data
        fees = nearest_costs(data)[data.client]
        return new_duals(resources, fees, np.zeros(len(data.size)), np.zeros(data.layout.length))
    return best_fees.duals(resources)
