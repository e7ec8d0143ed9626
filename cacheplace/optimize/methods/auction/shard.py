"""A shard: some of the objects, their state between rounds, and the steps that the auction asks of them.

Objects meet only through the prices. So a step takes prices, or a share of the limits, and returns sums over
the shard's objects.
"""

from typing import NamedTuple

import numpy as np

from cacheplace.arrays import Bits, Floats
from cacheplace.model.objective import measure
from cacheplace.model.problem import ProblemData, select_objects
from cacheplace.model.resources import pinned_usage
from cacheplace.optimize.lagrangian.bound_pass import BoundPlan, compute_bound
from cacheplace.optimize.methods.auction.core import CorePart, choose_core, draw_columns
from cacheplace.optimize.methods.auction.dual_newton import DualModel, evaluate_smoothed_dual
from cacheplace.optimize.methods.auction.greedy import fill_greedily
from cacheplace.optimize.methods.auction.heavy_objects import FixedObjects, HeavyStage, choose_heavy_columns
from cacheplace.optimize.methods.auction.load_master import build_load_master
from cacheplace.optimize.methods.auction.online_prices import OnlinePass, online_pass
from cacheplace.optimize.methods.auction.packing import repack
from cacheplace.optimize.methods.auction.pricing import PricingEffort, price_columns
from cacheplace.optimize.methods.auction.repair import make_fit, trim_to_fit, use_spare_capacity
from cacheplace.optimize.methods.auction.restricted_master import (
    MASTER_MARGIN,
    RestrictedMaster,
    build_master,
    merge_blocks,
)
from cacheplace.optimize.methods.auction.sampling import draw_sample, sampling_weights
from cacheplace.optimize.methods.auction.trust_region import PriceTrustRegion
from cacheplace.optimize.methods.auction.warm_start import best_savings
from cacheplace.optimize.state.bound import LagrangianBound
from cacheplace.optimize.state.context import SolveContext
from cacheplace.optimize.subproblem.assignment import new_assignment, update_column_costs
from cacheplace.optimize.subproblem.column_pool import ColumnPools, new_column_pools


class Description(NamedTuple):
    """What the auction must know of a shard's objects. All but the last two add up over shards."""

    objects: int
    pairs: int
    size: float
    requests: float
    sampling_weight: float
    min_copies: int
    pinned_usage: Floats
    min_size: float
    max_size: float

    @property
    def mean_size(self) -> float:
        return self.size / self.objects if self.objects else 1.0


class BestColumns(NamedTuple):
    """The value (cost + λ · usage) and the usage of every object's best column."""

    value: float
    usage: Floats


class BoundReport(NamedTuple):
    """The sums of a pass's `ObjectBounds`, and the budget with which it ended."""

    by_branching: float
    by_fees: float
    value: float
    work_per_gap: float


class Shard:
    """The context has the shard's objects, and the limits of the whole problem."""

    def __init__(self, context: SolveContext, pools: ColumnPools | None = None) -> None:
        self.context = context
        self.pools = pools or new_column_pools(context.data)
        # The placement that is being built. An object whose pool is empty starts its search from here.
        self.candidate: Bits = context.data.pinned.copy()
        self.last_bound: LagrangianBound | None = None
        # The share of the time left that a step may take, which is less if other shards wait for their turn.
        self.time_share = 1.0
        self._master: RestrictedMaster | None = None
        self._core = np.arange(0)
        self._fixed = FixedObjects(self.pools)

    def describe(self) -> Description:
        data = self.context.data
        return Description(
            objects=len(data.size),
            pairs=len(data.rate),
            size=float(data.size.sum()),
            requests=float(data.rate.sum()),
            sampling_weight=float(sampling_weights(data).sum()),
            min_copies=int(data.min_copies.sum()),
            pinned_usage=pinned_usage(data),
            min_size=float(data.size.min(initial=np.inf)),
            max_size=float(data.size.max(initial=0)),
        )

    # The first prices.

    def sample(self, probability_per_weight: float) -> ProblemData:
        return draw_sample(self.context.data, probability_per_weight, self.context.rng)

    def online_pass(self, start: OnlinePass) -> Floats:
        return online_pass(self.context.at_prices(start.prices), self.candidate, start)

    def best_savings(self) -> Floats:
        return best_savings(self.context, self.candidate)

    # Column generation.

    def price_columns(self, region: PriceTrustRegion, effort: PricingEffort) -> None:
        if len(self._fixed.objects):
            self._fixed.add_copies(self.context.at_prices(region.prices), region.prices)
        self.charge_tolls(region.prices)
        with self._fixed.unchanged():
            price_columns(self.context, self.pools, self.candidate, region, effort)

    def build_master(self, region: PriceTrustRegion) -> BestColumns:
        """Keep the restricted master of the columns that matter anywhere in the trust region."""
        margin = MASTER_MARGIN * region.smoothing
        self._master = None  # The old one is freed first, since it may be large.
        if self.context.data.layout.has_load_limits:
            self._master = build_load_master(
                self.context,
                self.pools,
                region.prices,
                region.radius,
                margin,
                adds_copies=not len(self._fixed.objects),
            )
        else:
            self._master = build_master(self.context, self.pools, region.prices, region.radius, margin, 0.0)
        return BestColumns(self._master.value, self._master.usage)

    def evaluate_dual(self, region: PriceTrustRegion, shift: Floats) -> DualModel:
        """Return the model of the shard's part of the smoothed dual, after `build_master`."""
        assert self._master is not None
        return evaluate_smoothed_dual(self.context, self._master, shift, region.smoothing)

    def compute_bound(self, plan: BoundPlan, shards: int) -> BoundReport:
        self.charge_tolls(plan.prices)
        self.last_bound, work_per_gap = compute_bound(
            self.context, self.pools, plan, self.last_bound, self.time_share, shards
        )
        by_fees, by_branching, value, _ = (float(part.sum()) for part in self.last_bound.object_bounds)
        return BoundReport(by_branching, by_fees, value, work_per_gap)

    def charge_tolls(self, prices: Floats) -> None:
        """Drop the master, which new prices outdate. With load limits, make the costs include their tolls."""
        self._master = None
        if self.context.data.layout.has_load_limits:
            context = self.context = self.context.at_prices(prices)
            assignments = [new_assignment(context.data, context.toll) for _ in range(context.threads.size)]
            context.threads.for_each_object(update_column_costs, assignments, self.pools)

    # The candidate placement.

    def usage(self) -> Floats:
        return self.context.resources.usage(self.candidate)

    def cost(self) -> float:
        return measure(self.context.data, self.candidate).phi

    def start_from_pins(self) -> None:
        self.candidate = self.context.data.pinned.copy()

    def draw(self, region: PriceTrustRegion) -> None:
        """Draw a candidate from the pools."""
        self.charge_tolls(region.prices)
        self.candidate = draw_columns(self.context, self.pools, region).placement

    def fix_heavy_objects(self, stage: HeavyStage) -> int:
        """Leave the heavy objects one column each, until `split_off_core`. Return how many there were."""
        if self._master is None:
            self.build_master(stage.region)
        assert self._master is not None
        shift = stage.region.prices - self._master.prices
        objects, slots = choose_heavy_columns(merge_blocks(self._master.blocks), shift, stage)
        self._fixed.fix(objects, slots)
        return len(objects)

    def split_off_core(self, region: PriceTrustRegion, count: int) -> CorePart:
        """Draw a candidate from the pools, and hand over this many objects, whose copies are left open."""
        self.charge_tolls(region.prices)
        context = self.context
        draw = draw_columns(context, self.pools, region)
        core = choose_core(draw.reduced_cost, context.data.size, count)
        self._core = core = core[~np.isin(core, self._fixed.objects)]
        self._fixed.release()
        self.candidate = draw.placement
        self.candidate[core] = 0
        return CorePart(select_objects(context.data, core), self.pools.select(core), self.usage())

    def place_core(self, copies: Bits) -> None:
        """Complete the candidate with the copies of the objects that `split_off_core` handed over."""
        self.candidate[self._core] = copies

    def fill_greedily(self, share: Floats, tolerance: float) -> Floats:
        return fill_greedily(self.context.with_limit(share), self.candidate, tolerance)

    def make_fit(self, share: Floats, prices: Floats) -> bool:
        """Repair the candidate, and return whether it is within the share. If so, fill what is left."""
        context = self.context.with_limit(share)
        if fits := make_fit(context, self.candidate, prices):
            fill_greedily(context, self.candidate)
            use_spare_capacity(context, self.candidate)
        return fits

    def trim_to_fit(self, share: Floats) -> None:
        trim_to_fit(self.context.with_limit(share), self.candidate)

    def repack(self, share: Floats) -> None:
        repack(self.context.with_limit(share), self.candidate)
