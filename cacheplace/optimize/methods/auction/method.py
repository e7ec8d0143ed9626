"""The `auction` method: Lagrangian relaxation of the limits, solved by column generation.

Relaxing the capacities and fill budgets, with one multiplier ("price") each, leaves an independent
uncapacitated facility-location problem for every object. A column is one object's set of copies.
Load limits are relaxed in the same way: their prices add up to a toll on each route. `Auction.iterate` has
the steps of an iteration.
"""

import math
from dataclasses import dataclass, field
from enum import StrEnum
from itertools import count

import numpy as np

from cacheplace.arrays import Floats
from cacheplace.model.tolerances import safe_difference
from cacheplace.optimize.lagrangian.bound_pass import BoundPlan
from cacheplace.optimize.lagrangian.schedule import BoundSchedule
from cacheplace.optimize.methods.auction.column_generation import price_columns, update_prices
from cacheplace.optimize.methods.auction.diving import round_columns
from cacheplace.optimize.methods.auction.effort import INITIAL_EFFORT, INITIAL_PERTURBATIONS, SearchEffort
from cacheplace.optimize.methods.auction.initial_prices import (
    ROUGH_GREEDY_TOLERANCE,
    balance_prices,
    region_from_sample,
    sample_size,
    start_greedily,
    with_first_tolls,
)
from cacheplace.optimize.methods.auction.packing import is_worth_packing
from cacheplace.optimize.methods.auction.relief import RELIEF_GAP
from cacheplace.optimize.methods.auction.shard import Shard
from cacheplace.optimize.methods.auction.shards import Shards, WholeProblem
from cacheplace.optimize.methods.auction.trust_region import (
    CONVERGED_GAIN,
    LARGE_CONVERGED_GAIN,
    WIDE_GAP,
    PriceTrustRegion,
)
from cacheplace.optimize.methods.auction.warm_start import implied_prices
from cacheplace.optimize.state.context import SolveContext
from cacheplace.optimize.state.steps import Event, SolverSteps

# The first pass of branch and bound and the rounding after it take up to this multiple of the time before.
# Under load limits the prices take longer, and so the multiple is the second.
TIME_FOR_BOUND, LOADED_TIME_FOR_BOUND = 6, 0.7
# Under load limits, rounding loses more and a second try costs more. So the first pass aims at only this
# share of the target gap. Tuned.
LOADED_TARGET_SHARE = 0.5
# A first placement is poor if it costs more than this multiple of the dual. Tuned.
POOR_DRAW_RATIO = 1.15


class Phase(StrEnum):
    """The parts of an iteration. The values are stored with a distributed job."""

    PRICES = "prices"
    BOUND = "bound"
    PLACEMENT = "placement"


@dataclass
class AuctionState:
    """All that the loop needs, beside the shards and the incumbent, to go on from the start of a phase."""

    schedule: BoundSchedule
    phase: Phase = Phase.PRICES
    region: PriceTrustRegion | None = None
    effort: SearchEffort = field(default_factory=SearchEffort)
    has_tried_greedy: bool = False
    # The lowest Φ that repacking has given.
    packed_phi: float = math.inf


def auction(context: SolveContext) -> SolverSteps:
    """Run iterations of the auction without end."""
    return Auction(context).iterate_forever()


class Auction:
    """The auction's loop over a set of shards, by default the whole problem.

    Without `placing` it offers only bounds, for a method that finds its own placements.
    """

    def __init__(
        self,
        context: SolveContext,
        shards: Shards | None = None,
        state: AuctionState | None = None,
        *,
        placing: bool = True,
    ) -> None:
        self._context = context
        self._shards = shards or WholeProblem(context)
        self._placing = placing
        self.state = state or AuctionState(
            BoundSchedule.of(self._shards.total.pairs, context.data.layout.caches)
        )
        self.schedule = self.state.schedule

    def iterate_forever(self) -> SolverSteps:
        while True:
            yield from self.iterate()
            yield Event.ITERATION_END

    def iterate(self) -> SolverSteps:
        """Run one iteration, or what is left of it. Each searches harder than the one before."""
        context, state, effort = self._context, self.state, self.state.effort
        incumbent, target_gap = context.incumbent, context.stop.target_gap
        is_first = state.region is None
        warm_region = self._warm_start() if is_first else None
        region = state.region = state.region or warm_region or self._cold_start()

        # 1. Generate columns and update the prices, in turns, until the prices have converged.
        if state.phase is Phase.PRICES:
            if is_first and not warm_region:
                yield from self._first_rounds(region)
            else:
                yield from self._converge(region, 0.0 if is_first else effort.perturbations)
            state.phase = Phase.BOUND
            yield Event.PHASE_END

        # 2. Bound every subproblem at those prices.
        if state.phase is Phase.BOUND:
            self._raise_bound(region)
            region.forget_dual()
            state.phase = Phase.PLACEMENT
            yield Event.PHASE_END

        # 3. Branching has found new columns, so update the prices again. Then round to a placement.
        yield from self._converge(region, 0.0)
        phi = self._round(region, effort.level)
        yield Event.ENABLE_GAP_STOP
        yield None

        # 4. Close what is left of the gap, where that is quick.
        if self.schedule.could_close_the_gap(incumbent, target_gap):
            self._raise_bound(region)
            yield None
        if self._placing:
            yield from self._improve_placement(phi, region.dual)

        # 5. Raise the effort for the next iteration.
        effort.increase(incumbent.phi - region.dual, len(region.prices), context.rng)
        state.phase = Phase.PRICES

    def _cold_start(self) -> PriceTrustRegion:
        """Find the first prices, and give the shards candidates that suit them."""
        shards = self._shards
        if count := sample_size(shards):
            # Where objects must have copies, a draw that is trimmed to fit is seldom feasible.
            needs_copies = shards.total.min_copies or np.isinf(self._context.data.origin).any()
            if needs_copies and self._context.incumbent.phi == math.inf:
                self._offer_rough_greedy()
            region = region_from_sample(shards, count)
        else:
            assert isinstance(shards, WholeProblem)  # Several shards always start from a sample.
            prices = balance_prices(shards, self._offer_greedy())
            region = shards.region_at(with_first_tolls(shards, prices))
        self._context.incumbent.offer_prices(region.prices)
        return region

    def _warm_start(self) -> PriceTrustRegion | None:
        """Start at the prices that the incumbent implies. Return None if it is not good enough for that."""
        context, shards = self._context, self._shards
        if context.incumbent.phi == math.inf or context.data.layout.has_load_limits:
            return None
        shards.start_from_incumbent()
        layout, savings = context.data.layout, np.max(shards.map(Shard.best_savings), axis=0)
        if (prices := implied_prices(savings, shards.limit[layout.capacities])) is None:
            shards.map(Shard.start_from_pins)
            return None
        # A placement that is this good needs few fills, so their budgets start free.
        prices = layout.join(prices, np.zeros(len(prices)))
        context.incumbent.offer_prices(prices)
        return shards.region_at(prices)

    def _offer_greedy(self) -> Floats:
        """Offer greedy's placement, and return the prices that it suggests."""
        self.state.has_tried_greedy = True
        prices = start_greedily(self._shards)
        if self._placing:
            self._shards.offer_placement()
        return prices

    def _offer_rough_greedy(self) -> None:
        """Offer the placement of a greedy that takes its copies in a rough order, and so is far quicker."""
        if self._placing:
            start_greedily(self._shards, ROUGH_GREEDY_TOLERANCE)
            self._shards.offer_placement()
            self._shards.map(Shard.start_from_pins)

    def _first_rounds(self, region: PriceTrustRegion) -> SolverSteps:
        """Get a placement and a bound as soon as can be, and then let the prices converge."""
        context, incumbent = self._context, self._context.incumbent
        self._generate_columns(region, 0.0, resizes=False)
        if incumbent.phi == math.inf and self._draw(region) == math.inf:
            self._round(region, INITIAL_EFFORT)
        # Trimming loses much where it has to drop large objects, and greedy then does better.
        is_poor = POOR_DRAW_RATIO * abs(region.dual) < incumbent.phi < math.inf
        if is_poor and not self.state.has_tried_greedy:
            self._offer_rough_greedy()
        yield None
        if self.schedule.needs_quick_pass:
            self._run_pass(self.schedule.plan_quick_pass(incumbent, region.prices, region.dual))
            region.forget_dual()
            if incumbent.gap <= context.stop.target_gap:
                yield Event.ENABLE_GAP_STOP
            yield None
        yield from self._converge(region, 0.0 if self.schedule.needs_quick_pass else INITIAL_PERTURBATIONS)
        # If the solve may be stopped in the pass that follows, it needs a good placement now.
        multiple = LOADED_TIME_FOR_BOUND if incumbent.routed_costs else TIME_FOR_BOUND
        may_run_out = not context.repeatable and context.stop.seconds_left < multiple * context.stop.seconds
        if may_run_out:
            self._round(region, INITIAL_EFFORT)
        elif self.schedule.takes_seconds and not incumbent.routed_costs:
            self._draw(region)

    def _generate_columns(self, region: PriceTrustRegion, perturbations: float, *, resizes: bool) -> None:
        """Run a pricing pass, and then update the prices."""
        price_columns(self._shards, region, perturbations, self.state.effort.rounding_window, resizes=resizes)
        if not self._context.halt[0]:
            update_prices(self._shards, region)
        if routed := self._context.incumbent.routed_costs:
            routed.likely_prices = self._context.resources.load_prices(region.prices)

    def _converge(self, region: PriceTrustRegion, perturbations: float) -> SolverSteps:
        """Generate columns until the prices have converged. A large problem's first pass alone perturbs."""
        stop, incumbent, schedule = self._context.stop, self._context.incumbent, self.schedule
        has_bound = schedule.prices is not None
        for extra_passes in count():
            self._generate_columns(region, perturbations, resizes=True)
            perturbations *= not schedule.needs_quick_pass
            yield None
            # Once half of the time has gone, the first bound matters more than better prices.
            bound_is_overdue = not has_bound and stop.seconds > stop.seconds_left
            proved_gap = incumbent.gap if has_bound else math.inf
            max_gain = LARGE_CONVERGED_GAIN if schedule.takes_seconds and not has_bound else CONVERGED_GAIN
            if bound_is_overdue or region.has_converged(extra_passes, proved_gap, max_gain):
                return

    def _raise_bound(self, region: PriceTrustRegion) -> None:
        """Run the pass of branch and bound that the schedule plans."""
        context, schedule = self._context, self.schedule
        target_gap = context.stop.target_gap
        if context.incumbent.routed_costs and schedule.prices is None:
            target_gap *= LOADED_TARGET_SHARE
        plan = schedule.plan_pass(context.incumbent, target_gap, region.prices, region.dual)
        schedule.prices = plan.prices
        schedule.bound, schedule.subproblem_gap, schedule.work_per_gap = self._run_pass(plan)

    def _run_pass(self, plan: BoundPlan) -> tuple[float, float, float]:
        """Offer the bound of a pass. Return it, the subproblem gap, and the budget at its end."""
        shards = self._shards
        shard_plan = plan._replace(allowed_gap=plan.allowed_gap / shards.count)
        reports = shards.map(Shard.compute_bound, shard_plan, shards.count)
        bounds, by_fees, values, budgets = zip(*reports, strict=True)
        limit_value = float((plan.prices * shards.limit).sum())
        bound = safe_difference(math.fsum(bounds), limit_value)
        shards.offer_bound(plan.prices, math.fsum(bounds), math.fsum(by_fees), limit_value)
        self._context.incumbent.raise_if_infeasible()
        return bound, math.fsum(values) - math.fsum(bounds), float(np.median(budgets))

    def _draw(self, region: PriceTrustRegion) -> float:
        """Draw a column for each object, drop the copies that do not fit, and offer that. Return its Φ."""
        if not self._placing:
            return math.inf
        if not self._context.halt[0]:
            self._shards.map(Shard.draw, region)
        self._shards.map_within_shares(Shard.trim_to_fit)
        return self._shards.offer_placement()

    def _round(self, region: PriceTrustRegion, effort: float) -> float:
        """Round the columns to a placement, and offer it. Return its Φ, or infinity if there is none."""
        if not self._placing or self._context.halt[0]:
            return math.inf
        fits = round_columns(self._shards, region, self.state.effort.rounding_temperature, effort)
        return self._shards.offer_placement() if fits else math.inf

    def _improve_placement(self, candidate_phi: float, dual: float) -> SolverSteps:
        """Try what is too slow for a solve that rounding alone finishes: repacking, and greedy."""
        shards, incumbent = self._shards, self._context.incumbent
        if incumbent.routed_costs:
            # Repacking and greedy would upset the loads, unless they follow the routing.
            if candidate_phi == math.inf or incumbent.phi - dual > RELIEF_GAP * abs(dual):
                shards.relieve_overloads()
                yield None
            return
        if candidate_phi < math.inf:
            yield from self._repack(candidate_phi, dual)
        if incumbent.phi - dual > WIDE_GAP * abs(dual) and not self.state.has_tried_greedy:
            self._offer_greedy()
            yield None
        # The incumbent may be greedy's or another method's, and so still be loosely packed.
        if incumbent.phi < self.state.packed_phi:
            shards.start_from_incumbent()
            yield from self._repack(incumbent.phi, dual)

    def _repack(self, phi: float, dual: float) -> SolverSteps:
        """Offer the candidate, which costs `phi`, after each cache has solved its knapsack problem."""
        shards = self._shards
        if (
            is_worth_packing(phi, dual, self._context.stop.target_gap, self.state.effort.level)
            and shards.total.min_size < shards.total.max_size
        ):
            shards.map_within_shares(Shard.repack)
            self.state.packed_phi = min(self.state.packed_phi, shards.offer_placement())
            yield None
