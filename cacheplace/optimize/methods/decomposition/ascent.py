"""The bound of the decomposition, by deflected subgradient ascent on the multipliers."""

import math

import numpy as np

from cacheplace.arrays import Floats
from cacheplace.kernels.simd import LANES
from cacheplace.model.tolerances import safe_difference
from cacheplace.optimize.lagrangian.object_solver import ObjectSolver
from cacheplace.optimize.methods.decomposition.knapsack import solve_knapsack
from cacheplace.optimize.methods.decomposition.split import (
    StepRule,
    new_split,
    restart,
    set_all_terms,
    take_steps,
)
from cacheplace.optimize.state.context import SolveContext
from cacheplace.optimize.subproblem.tree import BranchingBudget

# All of these values are tuned.
# The first step is this share of the gap for each cache. Steps shrink as 1 / √(1 + steps / DECAY_STEPS), and
# also as the time runs out, down to the last share of that.
FIRST_STEP_SHARE = 0.1
DECAY_STEPS = 50
FINAL_STEP_SHARE = 0.15
DEFLECTION = 0.7
# A knapsack may overlook a gain of this many steps' length, except in a bound.
TOLERANCE_STEPS = 1.0
# The steps use local search, and would learn to exploit the sets that it misses. Branch and bound finds those
# sets, so it runs after every few batches.
BATCH_STEPS = 8
BATCHES_PER_BOUND = 8
ROOT_ASCENTS = 6
# Branching may do the work of this many subgradient steps on every object, for a gap as wide as the first.
BRANCHING_STEPS = 10_000


class Ascent:
    """The ascent's state. `bound` is the highest lower bound on Φ that it has proved."""

    def __init__(
        self, context: SolveContext, multiplier: Floats, fill_prices: Floats, gap_per_cache: float
    ) -> None:
        data = context.data
        assert context.incumbent.placement is not None
        self.bound = -math.inf
        self.split = new_split(context, fill_prices, np.ones(len(data.size)))
        self._context = context
        self._gap_per_cache = gap_per_cache
        self._fill_value = float(fill_prices @ context.resources.limit)
        self._solver = ObjectSolver(context, self.split.workspace.data, threads=1)
        self._budget = BranchingBudget(
            ROOT_ASCENTS, BRANCHING_STEPS * (len(data.rate) + 1) / LANES / gap_per_cache, context.halt
        )
        self._batches = 0
        self._first_seconds_left = context.stop.seconds_left
        restart(self.split, multiplier, context.incumbent.placement)
        set_all_terms(self.split, self._rule())

    def advance(self) -> None:
        """Take a batch of steps, and compute the bound if that is due."""
        take_steps(self.split, self._rule(), BATCH_STEPS, self._context.halt)
        self._batches += 1
        # Early steps meet many sets that are not in the pools yet.
        if self._batches % BATCHES_PER_BOUND == 0 or self._batches.bit_count() == 1:
            self.bound = max(self.bound, self._compute_bound())

    def _rule(self) -> StepRule:
        length = FIRST_STEP_SHARE * self._gap_per_cache
        length /= math.sqrt(1 + self._batches * BATCH_STEPS / DECAY_STEPS)
        if not self._context.repeatable and self._first_seconds_left > 0:
            length *= max(self._context.stop.seconds_left / self._first_seconds_left, FINAL_STEP_SHARE)
        return StepRule(length, DEFLECTION, 0.0, TOLERANCE_STEPS * length)

    def _compute_bound(self) -> float:
        """Return the bound at the present multipliers, and give the objects the best sets that it finds."""
        objects, results = self.split.objects, self._solver.results
        results.best[:] = objects.wanted
        self._solver.solve_all(objects.unit_costs, self._budget, branching=True)
        is_better = (results.best != objects.wanted).any(axis=1)
        objects.wanted[:] = results.best
        objects.is_new[is_better] = objects.is_stale[is_better] = True
        return safe_difference(float(results.bounds.by_branching.sum()), self._revenue() + self._fill_value)

    def _revenue(self) -> float:
        """Return an upper bound on what the caches can earn."""
        caches = self.split.caches
        # The room is raised by what a sum of sizes can gain by rounding, so that no solution is lost.
        size_error = np.finfo(np.float64).eps * len(caches.size) * float(caches.size.sum())
        return math.fsum(
            solve_knapsack(caches.buffers, profit, caches.size, room + size_error, price, 0.0, chosen)[0]
            for profit, room, price, chosen in zip(
                caches.profit, caches.room, caches.price, caches.contents.copy(), strict=True
            )
        )
