"""The auction among peers: each cache sets its own price, objects bid, and their bounds add up."""

import math

import numpy as np

from cacheplace.arrays import Floats
from cacheplace.model.placement import as_mask
from cacheplace.model.tolerances import SIZE_ALLOWANCE, safe_difference
from cacheplace.optimize.lagrangian.bound_pass import BoundPlan
from cacheplace.optimize.methods.auction.pricing import PricingEffort
from cacheplace.optimize.methods.auction.shard import Shard
from cacheplace.optimize.methods.auction.trust_region import PriceTrustRegion
from cacheplace.optimize.state.context import SolveContext, serial_context
from cacheplace.optimize.state.incumbent import Incumbent
from cacheplace.optimize.state.stopping import StoppingRule
from cacheplace.peers.bidder import Bidder
from cacheplace.peers.collectives import Group, Steps
from cacheplace.schema import Options

# All these values are tuned. Over the rounds, the smoothing falls between these shares of the mean price.
ROUNDS, FIRST_SMOOTHING, LAST_SMOOTHING = 80, 0.15, 0.004
# A price moves by at most this multiple of that share, of itself plus the mean price.
RADIUS_PER_SMOOTHING = 1.5
# All caches move at once, so each takes this share of its Newton step, and the second share of its last step.
DAMPING, MOMENTUM = 0.5, 0.5
# The mean price counts as at least this share of the first, so that steps do not vanish where room is free.
MIN_PRICE_SHARE = 1e-3
EFFORT = PricingEffort(perturbations=0.3, resizes=True)
# The work on the bound: the ascents at a root, and the vector operations for each mean object's cost of gap.
ROOT_ASCENTS, WORK_PER_GAP = 6, 3e7


class Auction:
    """One member's part. A new copy costs its cache's `fill_cost` more for each unit of size."""

    def __init__(self, group: Group, bidder: Bidder, fill_cost: Floats, seed: int) -> None:
        self._group, self._bidder, self._seed = group, bidder, seed
        self._capacity = bidder.sites.capacity * (1 + SIZE_ALLOWANCE)
        self._shard = self._new_shard(fill_cost)
        self._min_capacity_value = 0.0
        self.rounds = 0

    def find_prices(self, prices: Floats, phi: float) -> Steps[Floats]:
        """Return prices at which the bids about fill each cache, from those of an equilibrium of this Φ.

        A cache takes a Newton step on its own price. That is slow where all prices are too high or too low,
        so all are also scaled by a factor that each member computes from the same published figures.
        """
        rank, last_step = self._group.rank, 0.0
        self._min_capacity_value = MIN_PRICE_SHARE * (math.fsum(prices * self._bidder.sites.capacity) or phi)
        for share in np.geomspace(FIRST_SMOOTHING, LAST_SMOOTHING, ROUNDS).tolist():
            self.rounds += 1
            region = self._region(prices, share)
            demand, slope, common_slope = yield from self._group.add_up(*self._bids(region))
            price, radius, excess = prices[rank], region.radius[rank], demand - self._capacity[rank]
            step = _within(DAMPING * excess, slope, radius) + MOMENTUM * last_step
            last_step = max(step, -price)
            own = price + last_step, price * excess, price * common_slope
            prices, excesses, slopes = yield from self._group.gather(*own)
            prices *= 1 + _within(DAMPING * math.fsum(excesses), math.fsum(slopes), share)
        return prices

    def draw(self, prices: Floats, smoothing: float) -> None:
        """Draw the bidder's placement at the prices of `find_prices`. It may overfill some caches."""
        region = self._region(prices, smoothing)
        self._bids(region)
        self._shard.draw(region)
        self._bidder.placement = as_mask(self._shard.candidate, self._group.size)

    def bound(self, prices: Floats, phi: float) -> Steps[float]:
        """Return the Lagrangian bound at prices that all members share, with no fill cost."""
        shard, objects = self._new_shard(0 * prices), len(self._bidder.size) * self._group.size
        own = 0.0
        if objects and phi:
            region = PriceTrustRegion.at(prices, self._capacity, phi)
            shard.candidate = self._shard.candidate
            shard.price_columns(region, EFFORT)
            work = WORK_PER_GAP * objects / phi
            own = shard.compute_bound(BoundPlan(prices, ROOT_ASCENTS, work, work, work, 0), 1).by_branching
        [bounds] = yield from self._group.gather(own)
        return max(safe_difference(math.fsum(bounds), math.fsum(prices * self._capacity)), 0)

    def _region(self, prices: Floats, share: float) -> PriceTrustRegion:
        radius = RADIUS_PER_SMOOTHING * share
        region = PriceTrustRegion.at(prices, self._capacity, self._min_capacity_value, radius)
        region.smoothing = share * region.mean_price
        return region

    def _bids(self, region: PriceTrustRegion) -> tuple[Floats, Floats, Floats]:
        """Return the demand for each cache's room, and how fast it falls with its price and with all."""
        self._shard.price_columns(region, EFFORT)
        self._shard.build_master(region)
        _, demand, hessian = self._shard.evaluate_dual(region, 0 * region.prices)
        return demand, hessian.diagonal(), hessian @ region.prices

    def _new_shard(self, fill_cost: Floats) -> Shard:
        data, options = self._bidder.problem_data(fill_cost), Options()
        search = serial_context(data, self._seed)
        resources, stop = search.resources.with_limit(self._capacity), StoppingRule(options, math.inf, None)
        shard = Shard(
            SolveContext(data, resources, search.threads, search.rng, options, stop, Incumbent(data))
        )
        shard.candidate = data.current.copy()
        return shard


def _within(excess: float, slope: float, radius: float) -> float:
    """Return the step that removes this excess at this slope, cut to the radius."""
    return excess / slope if abs(excess) < radius * slope else radius * float(np.sign(excess))
