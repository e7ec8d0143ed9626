"""The decomposition as a part of `auto`: a search for placements, with the ascent of the bound beside it."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from cacheplace.arrays import Floats
from cacheplace.optimize.lagrangian.object_solver import ObjectSolver
from cacheplace.optimize.methods.decomposition.ascent import Ascent
from cacheplace.optimize.methods.decomposition.consensus import Consensus
from cacheplace.optimize.state.context import SolveContext
from cacheplace.optimize.state.steps import SolverSteps
from cacheplace.optimize.subproblem.tree import BranchingBudget

# Each task keeps about 50 bytes for every pair of an object and a cache, so these limit the memory.
MAX_PAIRS = 2_000_000
MAX_TASKS = 4
# With `max_iterations` the answer must not depend on the threads, so neither may the number of tasks.
MIN_TASKS = 2

# The values from here on are tuned.
# The first run has this many steps, and each is longer by the factor, up to a limit. A repeatable solve has a
# lower one, because no clock shortens its runs.
FIRST_RUN_STEPS = 128
RUN_GROWTH = 3
MAX_RUN_STEPS, MAX_REPEATABLE_RUN_STEPS = 30_000, 1000
# A run plans to end within this share of its time, which leaves the rest for repacking.
RUN_TIME_SHARE = 0.93
# The tasks pause after this many batches, so that progress is reported.
BATCHES_PER_PAUSE = 16
# The first multipliers are price × size, moved by this share of each bid, but by no more than the second
# share of the gap for each cache. The fees of those bids get this many ascents at the prices.
BID_SHARE, MAX_SHIFT_SHARE = 0.4, 0.5
BID_ROOT_ASCENTS = 1


def can_decompose(context: SolveContext) -> bool:
    """Return whether there is a placement to start from, objects compete for room, and the arrays fit."""
    data, incumbent = context.data, context.incumbent
    return (
        incumbent.placement is not None
        and incumbent.lagrangian is not None
        and incumbent.gap > 0
        and len(data.size) > 1
        and not data.layout.has_load_limits
        and len(data.size) * len(data.capacity) <= MAX_PAIRS
        and bool(incumbent.prices[data.layout.capacities].any())
    )


class Decomposition:
    """The state between runs. It starts from the incumbent's prices, and needs `can_decompose`.

    With `bounding` one task raises the bound. That cannot pass the auction's if all sizes are the same.
    """

    def __init__(self, context: SolveContext, *, bounding: bool) -> None:
        data, incumbent = context.data, context.incumbent
        self._context = context
        gap_per_cache = (incumbent.phi - incumbent.lower_bound) / len(data.capacity)
        fill_prices = incumbent.prices.copy()
        fill_prices[data.layout.capacities] = 0
        self._multiplier = _initial_multipliers(context, gap_per_cache)
        self._ascent = Ascent(context, self._multiplier, fill_prices, gap_per_cache) if bounding else None
        tasks = MIN_TASKS if context.repeatable else min(context.threads.size, MAX_TASKS)
        self._searches = [
            Consensus(context, fill_prices, gap_per_cache) for _ in range(max(tasks - bounding, 1))
        ]
        self._steps = FIRST_RUN_STEPS

    def iterate(self, seconds: float = math.inf) -> SolverSteps:
        """Make one run on each search, longer than the last if these seconds and the time limit allow."""
        context, ascent = self._context, self._ascent
        stop, incumbent = context.stop, context.incumbent
        deadline = stop.seconds + RUN_TIME_SHARE * min(seconds, stop.seconds_left)
        for search in self._searches:
            search.start(
                ascent.split.multiplier if ascent else self._multiplier,
                ascent.split.objects.pools if ascent else None,
                self._steps,
                math.inf if context.repeatable else deadline,
            )
        max_steps = MAX_REPEATABLE_RUN_STEPS if context.repeatable else MAX_RUN_STEPS
        self._steps = min(RUN_GROWTH * self._steps, max_steps)
        while running := [search for search in self._searches if search.is_running]:
            self._advance(running)
            for search in running:
                if not search.is_running or context.halt[0]:
                    incumbent.offer(search.placement, "auction")
            if ascent:
                incumbent.offer_bound(ascent.bound)
            yield None

    def _advance(self, searches: list[Consensus]) -> None:
        """Take some batches of each task, side by side."""
        context = self._context
        # By search: the batches that it took, once it has paused.
        batches: list[int] = []

        def search_for_a_while(search: Consensus) -> None:
            taken = 0
            try:
                while search.is_running and taken < BATCHES_PER_PAUSE:
                    search.advance()
                    taken += 1
            finally:
                batches.append(taken)

        def ascend_meanwhile(ascent: Ascent) -> None:
            while len(batches) < len(searches) and not context.halt[0]:
                ascent.advance()

        tasks: list[Callable[[], None]] = [partial(search_for_a_while, search) for search in searches]
        in_turns = context.repeatable or context.threads.size == 1
        if self._ascent and not in_turns:
            tasks.append(partial(ascend_meanwhile, self._ascent))
        context.threads.map(lambda task: task(), tasks)
        if self._ascent and in_turns:
            for _ in range(max(batches)):
                if not context.halt[0]:
                    self._ascent.advance()


def _initial_multipliers(context: SolveContext, gap_per_cache: float) -> Floats:
    """Return price × size, raised where an object would pay more for the copy, and lowered where less.

    At price × size itself every object earns the same for each unit of room, so the knapsacks are all ties.
    """
    data, prices = context.data, context.incumbent.prices
    solver = ObjectSolver(context, data, context.threads.size)
    budget = BranchingBudget(BID_ROOT_ASCENTS, math.inf, context.halt)
    solver.solve_all(context.resources.unit_costs(prices), budget, branching=False)
    max_shift = MAX_SHIFT_SHARE * gap_per_cache
    shift = np.clip(BID_SHARE * solver.results.bid.astype(np.float64), -max_shift, max_shift)
    multiplier: Floats = np.maximum(np.outer(data.size, prices[data.layout.capacities]) + shift, 0)
    return multiplier
