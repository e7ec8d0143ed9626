"""Rounds of the auction: call for bids, move the prices, and round to a placement."""

import math
from itertools import count

from cacheplace.arrays import Bits
from cacheplace.kernels.random import new_seed
from cacheplace.optimize.methods.auction.dual_newton import maximize_dual
from cacheplace.optimize.methods.auction.greedy import fill_greedily
from cacheplace.optimize.methods.auction.pricing import PricingParams, bid
from cacheplace.optimize.methods.auction.repair import make_fit, use_spare_room
from cacheplace.optimize.methods.auction.restricted_master import RestrictedMaster, build_master
from cacheplace.optimize.methods.auction.rounding import round_master
from cacheplace.optimize.methods.auction.trust_region import PriceTrustRegion
from cacheplace.optimize.state.context import SolveContext
from cacheplace.optimize.state.steps import SolverSteps
from cacheplace.optimize.subproblem.column_pool import ColumnPools


class ColumnGeneration:
    def __init__(
        self, context: SolveContext, pools: ColumnPools, trust_region: PriceTrustRegion, opening: Bits
    ) -> None:
        self._context, self._pools, self.trust_region, self._opening = context, pools, trust_region, opening
        self._price_noise = context.rng.uniform(-1, 1, len(trust_region.prices) + 4099)

    def update_prices(self, rounds: int, perturbations: float, allowance: float) -> SolverSteps:
        """Hold these rounds of bids, and quick ones after them for as long as the prices are far off."""
        context, trust_region, stop, incumbent = (
            self._context,
            self.trust_region,
            self._context.stop,
            self._context.incumbent,
        )
        for held in count(1):
            self.price_columns(perturbations if held <= rounds else 0.0, allowance)
            yield None
            master = self.build_master()
            if trust_region.record_pricing(master.value, master.usage):
                trust_region.move(
                    *maximize_dual(context, master, *trust_region.box, trust_region.smoothing),
                    stop.iterations,
                )
            late = incumbent.lagrangian is None and stop.seconds > stop.seconds_left
            if late or trust_region.has_converged(
                held - rounds, incumbent.gap if incumbent.lagrangian else math.inf
            ):
                return

    def price_columns(self, perturbations: float, allowance: float) -> None:
        context, prices, radius = self._context, self.trust_region.prices, self.trust_region.radius
        reach, unit_costs = (
            float(radius.mean()) + 8 * self.trust_region.smoothing,
            context.resources.unit_costs(prices),
        )
        call = PricingParams(
            prices,
            unit_costs,
            radius,
            reach,
            allowance,
            self._price_noise,
            perturbations,
            new_seed(context.rng),
        )
        context.threads.for_each_object(bid, context.workspaces, self._pools, call, self._opening)

    def build_master(self) -> RestrictedMaster:
        trust_region = self.trust_region
        return build_master(
            self._context,
            self._pools,
            trust_region.prices,
            trust_region.radius,
            6 * trust_region.smoothing,
            0.0,
        )

    def place(self, rounding_temperature: float, effort: float) -> tuple[Bits, bool]:
        """A placement at the present prices, and whether it fits."""
        context, prices = self._context, self.trust_region.prices
        placement = round_master(
            context, self._pools, prices, self.trust_region.smoothing, rounding_temperature, effort
        )
        if fits := make_fit(context, placement, prices):
            fill_greedily(context, placement)
            use_spare_room(context, placement)
        return placement, fits
