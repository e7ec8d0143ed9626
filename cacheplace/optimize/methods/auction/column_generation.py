"""Column generation, in which pricing passes and price updates take turns.

A pricing pass adds columns to the pools. A price update then maximises the smoothed dual of the restricted
master over those pools, within the trust region.
"""

import math
from itertools import count

from cacheplace.arrays import Bits
from cacheplace.kernels.random import new_seed
from cacheplace.optimize.methods.auction.dual_newton import maximize_dual
from cacheplace.optimize.methods.auction.greedy import fill_greedily
from cacheplace.optimize.methods.auction.pricing import NOISE_OFFSETS, PricingParams, find_columns
from cacheplace.optimize.methods.auction.repair import make_fit, use_spare_capacity
from cacheplace.optimize.methods.auction.restricted_master import (
    MASTER_MARGIN,
    RestrictedMaster,
    build_master,
)
from cacheplace.optimize.methods.auction.rounding import round_master
from cacheplace.optimize.methods.auction.trust_region import PriceTrustRegion
from cacheplace.optimize.state.context import SolveContext
from cacheplace.optimize.state.steps import SolverSteps
from cacheplace.optimize.subproblem.column_pool import ColumnPools

# The smoothed dual gives weight to columns whose reduced cost per unit of size is a few times the smoothing.
# Pricing looks this many times the smoothing beyond the trust region, a little past `MASTER_MARGIN`. Tuned.
PRICING_MARGIN = 8


class ColumnGeneration:
    """The column pools and the prices, with the steps that improve each from the other.

    An object whose pool is empty starts its search from its copies in `first_columns`.
    """

    def __init__(
        self, context: SolveContext, pools: ColumnPools, trust_region: PriceTrustRegion, first_columns: Bits
    ) -> None:
        self.trust_region = trust_region
        self._context = context
        self._pools = pools
        self._first_columns = first_columns
        self._price_noise = context.rng.uniform(-1, 1, len(trust_region.prices) + NOISE_OFFSETS)

    def update_prices(self, planned_passes: int, perturbations: float, rounding_window: float) -> SolverSteps:
        """Price columns and move the prices in turns, until the prices have converged.

        Only the planned passes perturb the local search, so that any further ones are quick.
        """
        context, trust_region = self._context, self.trust_region
        stop, incumbent = context.stop, context.incumbent
        for passes in count(1):
            self.price_columns(perturbations if passes <= planned_passes else 0.0, rounding_window)
            yield None
            master = self.build_master()
            if trust_region.record_pricing(master.value, master.usage):
                step, gain = maximize_dual(context, master, *trust_region.box, trust_region.smoothing)
                trust_region.move(step, gain, stop.iterations)
            # Once half of the time has gone, the first bound matters more than better prices.
            bound_is_overdue = incumbent.lagrangian is None and stop.seconds > stop.seconds_left
            proved_gap = incumbent.gap if incumbent.lagrangian else math.inf
            if bound_is_overdue or trust_region.has_converged(passes - planned_passes, proved_gap):
                return

    def price_columns(self, perturbations: float, rounding_window: float) -> None:
        """Run one pricing pass over all objects, at the present prices."""
        context, trust_region = self._context, self.trust_region
        params = PricingParams(
            prices=trust_region.prices,
            unit_costs=context.resources.unit_costs(trust_region.prices),
            radius=trust_region.radius,
            price_range=float(trust_region.radius.mean()) + PRICING_MARGIN * trust_region.smoothing,
            rounding_window=rounding_window,
            price_noise=self._price_noise,
            perturbations=perturbations,
            seed=new_seed(context.rng),
        )
        context.threads.for_each_object(
            find_columns, context.workspaces, self._pools, params, self._first_columns
        )

    def build_master(self) -> RestrictedMaster:
        """Return the restricted master of the columns that matter anywhere in the trust region."""
        region = self.trust_region
        margin = MASTER_MARGIN * region.smoothing
        return build_master(self._context, self._pools, region.prices, region.radius, margin, 0.0)

    def place(self, rounding_temperature: float, effort: float) -> tuple[Bits, bool]:
        """Round the columns to a placement and repair it. Return it, and whether it is within the limits."""
        context, region = self._context, self.trust_region
        placement = round_master(
            context, self._pools, region.prices, region.smoothing, rounding_temperature, effort
        )
        if fits := make_fit(context, placement, region.prices):
            fill_greedily(context, placement)
            use_spare_capacity(context, placement)
        return placement, fits
