"""Placements from the decomposition, by ADMM with a penalty that rises until objects and caches agree.

Under a low penalty the multipliers can still move whole chains of copies. The more slowly it rises, the
better the placement tends to be. Nothing guarantees agreement, but what the caches grant always fits.
"""

import math

import numpy as np

from cacheplace.arrays import Bits, Floats
from cacheplace.kernels.random import new_seed
from cacheplace.kernels.threads import ThreadPool
from cacheplace.model.objective import measure
from cacheplace.model.placement import copy_counts
from cacheplace.optimize.methods.auction.packing import repack
from cacheplace.optimize.methods.auction.repair import make_fit
from cacheplace.optimize.methods.decomposition.split import (
    StepRule,
    new_split,
    restart,
    set_all_terms,
    take_steps,
)
from cacheplace.optimize.state.context import SearchContext, SolveContext
from cacheplace.optimize.subproblem.column_pool import ColumnPools

# All of these values are tuned.
# The penalty starts at this share of the gap for each cache, and grows by the factor over the planned steps.
FIRST_PENALTY_SHARE = 0.08
PENALTY_GROWTH = 15
# If the sides still disagree then, it grows faster by this factor, for this share of the steps more.
OVERTIME_SPEED = 4
OVERTIME_SHARE = 0.25
# A step's length and the knapsacks' tolerance, as shares of the penalty.
STEP_SHARE = 0.5
TOLERANCE_SHARE = 0.3
# An object's penalty is in proportion to this power of its size, so that small objects settle last.
SIZE_EXPONENT = 0.5
# The penalty is raised after each batch of steps.
BATCH_STEPS = 16


class Consensus:
    """A series of runs, which one thread can work on. It has random numbers of its own."""

    def __init__(self, context: SolveContext, fill_prices: Floats, gap_per_cache: float) -> None:
        data, placement = context.data, context.incumbent.placement
        assert placement is not None
        typical_size = np.exp(
            np.average(np.log(data.size), weights=copy_counts(placement) + 1 / len(data.size))
        )
        self._split = new_split(context, fill_prices, (data.size / typical_size) ** SIZE_EXPONENT)
        self._context = context
        threads = ThreadPool(1, data.demand_indptr, context.halt)
        self._serial = SearchContext(
            data, context.resources, threads, np.random.default_rng(new_seed(context.rng))
        )
        self._first_penalty = FIRST_PENALTY_SHARE * gap_per_cache
        self.is_running = False
        # The best that the caches have granted in this run. It may break a rule other than the capacities.
        self.placement: Bits = placement
        self._phi = math.inf
        # The share of the planned steps that the run has taken, and the share that one batch adds.
        self._progress = 0.0
        self._batch_share = 1.0
        self._deadline = math.inf

    def start(self, multiplier: Floats, pools: ColumnPools | None, steps: float, deadline: float) -> None:
        """Begin a run of about this many steps, or fewer if it would pass the deadline."""
        split, placement = self._split, self._context.incumbent.placement
        assert placement is not None
        noise = self._serial.rng.uniform(-1, 1, multiplier.shape) * split.weight[:, None]
        restart(split, np.maximum(multiplier + STEP_SHARE * self._first_penalty * noise, 0), placement)
        if pools is not None:
            split.objects.pools.copies[:], split.objects.pools.cost[:] = pools
        self.is_running = True
        self.placement = placement.copy()
        self._phi = math.inf
        self._progress = 0.0
        self._batch_share = BATCH_STEPS / steps
        self._deadline = deadline

    def advance(self) -> None:
        """Take a batch of steps, and finish the run if the sides agree or its steps are used up."""
        context, split = self._context, self._split
        started = context.stop.seconds
        exponent = self._progress + (OVERTIME_SPEED - 1) * max(self._progress - 1, 0)
        penalty = self._first_penalty * PENALTY_GROWTH**exponent
        rule = StepRule(STEP_SHARE * penalty, 0.0, penalty, TOLERANCE_SHARE * penalty)
        set_all_terms(split, rule)
        disagreements = take_steps(split, rule, BATCH_STEPS, context.halt)
        if (phi := measure(context.data, split.caches.granted).phi) <= self._phi:
            self._phi, self.placement = phi, split.caches.granted.copy()

        # The share of the time left that this batch took is the least share of the remaining run that it was.
        seconds = context.stop.seconds - started
        time_share = seconds / max(self._deadline - started, seconds) if seconds else 0
        self._progress += max(self._batch_share, time_share * (1 + OVERTIME_SHARE - self._progress))
        if disagreements == 0 or self._progress >= 1 + OVERTIME_SHARE or context.halt[0]:
            self._finish()

    def _finish(self) -> None:
        """Repair the placement if it passes a fill budget, which is only priced, and repack the caches."""
        self.is_running = False
        if make_fit(self._serial, self.placement, self._context.incumbent.prices):
            repack(self._serial, self.placement)
