"""The `auction` method: Lagrangian decomposition by object, solved by column generation.

Relaxing the capacities and fill budgets, with one multiplier ("price") each, leaves an independent
uncapacitated facility-location problem for every object. A column is one object's set of copies.
`Auction.iterate` has the steps of an iteration.
"""

import math
from collections.abc import Generator

import numpy as np

from cacheplace.arrays import Bits, Floats
from cacheplace.optimize.lagrangian.bound_solver import BoundSolver
from cacheplace.optimize.lagrangian.schedule import ROOT_STEPS
from cacheplace.optimize.methods.auction.column_generation import ColumnGeneration
from cacheplace.optimize.methods.auction.effort import (
    INITIAL_EFFORT,
    INITIAL_PERTURBATIONS,
    INITIAL_PRICING_PASSES,
    SearchEffort,
)
from cacheplace.optimize.methods.auction.greedy import fill_greedily
from cacheplace.optimize.methods.auction.initial_prices import initial_prices
from cacheplace.optimize.methods.auction.packing import is_worth_packing, repack
from cacheplace.optimize.methods.auction.trust_region import PriceTrustRegion
from cacheplace.optimize.methods.auction.warm_start import implied_prices
from cacheplace.optimize.state.context import SolveContext
from cacheplace.optimize.state.steps import Event, SolverSteps
from cacheplace.optimize.subproblem.column_pool import new_column_pools

# After a warm start the best columns are known, so the fees need fewer steps and branching can start sooner.
WARM_START_ROOT_STEPS = 70


def auction(context: SolveContext) -> SolverSteps:
    """Run iterations of the auction without end."""
    search = Auction(context)
    while True:
        yield from search.iterate()
        yield Event.ITERATION_END


class Auction:
    """The state that the auction keeps between iterations.

    Without `placing` it offers only bounds, for a method that finds its own placements.
    """

    def __init__(self, context: SolveContext, *, placing: bool = True) -> None:
        self._context = context
        self._placing = placing
        self._pools = new_column_pools(context.data)
        self._bound_solver = BoundSolver(context, self._pools)
        self._generation: ColumnGeneration | None = None
        self._effort = SearchEffort()
        # Whether the incumbent is good enough that a better bound alone may end the solve.
        self._has_good_incumbent = False
        self._packed_phi = math.inf

    def iterate(self) -> SolverSteps:
        """Run one iteration, which searches harder than the one before."""
        context, effort, bound_solver = self._context, self._effort, self._bound_solver
        incumbent = context.incumbent
        root_steps = ROOT_STEPS

        # 1. Generate columns and update the prices, in turns, until the prices have converged.
        if generation := self._generation:
            yield from generation.update_prices(1, effort.perturbations, effort.rounding_window)
        elif generation := (yield from self._warm_start()):
            root_steps = WARM_START_ROOT_STEPS
        else:
            generation = yield from self._cold_start()
        self._generation = generation
        trust_region = generation.trust_region

        # 2. Bound every subproblem at those prices; again if the first was a probe, or may have been close.
        bound_solver.compute_bound(trust_region.prices, trust_region.dual, max_root_steps=root_steps)
        incumbent.raise_if_infeasible()
        yield None
        schedule = bound_solver.schedule
        is_close = self._has_good_incumbent and schedule.could_close_the_gap(
            incumbent, context.stop.target_gap
        )
        if schedule.is_probe or is_close:
            bound_solver.compute_bound(trust_region.prices, trust_region.dual)
            yield None

        # 3. Branching has found new columns, so update the prices again. Then round to a placement.
        yield from generation.update_prices(1, 0.0, effort.rounding_window)
        self._place(generation, effort.level)
        yield from self._enable_gap_stop()

        # 4. Raise the effort for the next iteration.
        effort.increase(incumbent.phi - trust_region.dual, len(trust_region.prices), context.rng)

    def _warm_start(self) -> Generator[Event | None, None, ColumnGeneration | None]:
        """Start from the prices that the incumbent implies. Return None if it is not good enough for that."""
        placement = self._context.incumbent.placement
        if placement is None:
            return None
        yield None
        prices = implied_prices(self._context, placement)
        if prices is None:
            return None
        generation = self._generation_at(prices, placement)
        yield from generation.update_prices(1, 0.0, 0.0)
        yield from self._enable_gap_stop()
        return generation

    def _cold_start(self) -> Generator[Event | None, None, ColumnGeneration]:
        """Start from greedy's placement, find the first prices, and round to a better placement."""
        context = self._context
        incumbent, target_gap = context.incumbent, context.stop.target_gap
        placement = context.data.pinned.copy()
        best_rejected_density = fill_greedily(context, placement)
        if self._placing:
            incumbent.offer(placement, "auction")
        yield None
        if self._placing and incumbent.placement is not None and incumbent.gap <= target_gap:
            self._repack(incumbent.placement.copy(), incumbent.phi, dual=0)
        prices = initial_prices(context, placement, best_rejected_density)
        generation = self._generation_at(prices, placement)
        incumbent.offer_initial_prices(prices)
        if incumbent.gap <= target_gap:
            yield from self._enable_gap_stop()
        yield from generation.update_prices(INITIAL_PRICING_PASSES, INITIAL_PERTURBATIONS, 0.0)
        self._place(generation, INITIAL_EFFORT)
        yield None
        return generation

    def _enable_gap_stop(self) -> SolverSteps:
        """Let the target gap stop the solve, now that there are prices and a placement that suits them."""
        self._has_good_incumbent = True
        yield Event.ENABLE_GAP_STOP

    def _generation_at(self, prices: Floats, start: Bits) -> ColumnGeneration:
        context = self._context
        trust_region = PriceTrustRegion.at(prices, context.resources.limit, context.min_capacity_value)
        return ColumnGeneration(context, self._pools, trust_region, start)

    def _place(self, generation: ColumnGeneration, effort: float) -> None:
        """Round the columns to a placement, and offer it."""
        incumbent, dual = self._context.incumbent, generation.trust_region.dual
        if not self._placing or self._context.halt[0]:
            return
        placement, fits = generation.place(self._effort.rounding_temperature, effort)
        if fits:
            self._repack(placement, incumbent.offer(placement, "auction"), dual)
        # The incumbent may be greedy's or another method's, and so still be loosely packed.
        if incumbent.placement is not None and incumbent.phi < self._packed_phi:
            self._repack(incumbent.placement.copy(), incumbent.phi, dual)

    def _repack(self, placement: Bits, phi: float, dual: float) -> None:
        """Offer the placement after each cache has solved its knapsack problem, if that may pay."""
        context = self._context
        if is_worth_packing(phi, dual, context.stop.target_gap) and np.ptp(context.data.size) > 0:
            repack(context, placement)
            self._packed_phi = min(self._packed_phi, context.incumbent.offer(placement, "auction"))
