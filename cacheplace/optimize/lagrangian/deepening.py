"""The bound where the subproblems are too hard to solve, as with many caches and unrelated access costs.

The auction's prices suit the best known columns. A bound from unfinished branching is closer to the linear
relaxation, and so is higher at the prices of that relaxation, which are found first. Each pass then proves
that no set is below a ceiling, which it puts as far above each object's root bound as the time allows. The
work grows exponentially with that rise, so the passes before the last cost little, and predict the last.
"""

import math

import numpy as np

from cacheplace.arrays import Floats
from cacheplace.model.placement import as_mask
from cacheplace.optimize.lagrangian.object_solver import ObjectSolver, ThreadState
from cacheplace.optimize.state.bound import LagrangianBound, ObjectBounds
from cacheplace.optimize.state.context import SolveContext
from cacheplace.optimize.state.steps import SolverSteps
from cacheplace.optimize.subproblem.tree import BranchingBudget

# All of these values are tuned.
# It is used where the subproblems' open gaps are this share of the bound. Each object costs a call from
# Python, which limits their number.
MIN_SUBPROBLEM_GAP_SHARE = 0.03
MAX_OBJECTS = 1000
# The prices take this many subgradient steps, whose length falls between these shares of the mean price.
PRICE_STEPS = 60
FIRST_PRICE_STEP, LAST_PRICE_STEP = 0.2, 0.02
# A step counts overuse up to this multiple of the limit. The fees' steps aim this share of each object's gap
# above its bound.
MAX_EXCESS = 10
CEILING_SHARE = 0.3
# The prices may take this share of the time that is left.
PRICE_TIME_SHARE = 0.2
# The fees get this many ascents for each of those, and the second number at the root of a pass.
FEE_ASCENTS, ROOT_ASCENTS = 2, 12
# Branching makes copies worth more than in the relaxation. So prices are raised by this share of the gap.
MARKUP = 0.35
# The first rise is this share of the object's gap. The next is at most this many times as large.
FIRST_RISE_SHARE = 0.08
MAX_RISE_GROWTH = 2
# The time is taken to grow e-fold with this share of the first rise, until two passes have measured it, and
# with at most the second share.
FIRST_SCALE_SHARE, MAX_SCALE_SHARE = 0.4, 1
# A pass is planned to be this many times as long as the last. It takes all the time if the one after it
# could not be the second number of times as long again.
PASS_GROWTH, MIN_PASS_GROWTH = 5, 2.5
# A pass plans to use this share of its time.
PASS_TIME_SHARE = 0.97


def has_hard_subproblems(context: SolveContext) -> bool:
    """Return whether objects compete for room, and branching has left their subproblems wide open."""
    incumbent = context.incumbent
    return (
        incumbent.placement is not None
        and incumbent.lagrangian is not None
        and incumbent.lagrangian.subproblem_gap > MIN_SUBPROBLEM_GAP_SHARE * incumbent.lower_bound
        and 1 < len(context.data.size) <= MAX_OBJECTS
        and bool(incumbent.prices.any())
        and not context.data.layout.has_load_limits
        and not context.options.proof
    )


class Deepening:
    """The prices, and each object's rise and the time that it took. Its decisions depend on the clock."""

    def __init__(self, context: SolveContext) -> None:
        objects = len(context.data.size)
        self._context = context
        self._solver = ObjectSolver(context, context.data, context.threads.size)
        self._prices = context.incumbent.prices
        self._proved = np.zeros(objects)
        # By object: the rise that its last pass aimed at, the seconds that it took, and the rise for which
        # the seconds grow e-fold.
        self._rise = np.zeros(objects)
        self._seconds = np.zeros(objects)
        self._scale = np.zeros(objects)
        self._max_scale = np.zeros(objects)
        self._pass_seconds = 0.0

    def find_prices(self) -> SolverSteps:
        """Move the prices to those of the linear relaxation by subgradient steps, and offer their bound."""
        context, solver = self._context, self._solver
        stop, bounds = context.stop, solver.results.bounds
        limit = context.resources.limit
        started, seconds = stop.seconds, PRICE_TIME_SHARE * stop.seconds_left
        progress = 0.0
        while progress < 1 and not context.halt[0]:
            self._solve_roots(FEE_ASCENTS)
            length = FIRST_PRICE_STEP * (LAST_PRICE_STEP / FIRST_PRICE_STEP) ** progress
            share = solver.results.share.astype(np.float64)
            excess = np.minimum((self._usage(share) - limit) / np.where(limit, limit, 1), MAX_EXCESS)
            prices = np.maximum(self._prices + length * context.mean_price(self._prices) * excess, 0)
            # A ceiling a little above the expected bound keeps the fees' steps short.
            expected = bounds.by_fees + self._price_of(share, prices - self._prices)
            solver.ceiling = np.maximum(expected, 0) + CEILING_SHARE * (bounds.value - bounds.by_fees)
            self._prices = prices
            progress = max(progress + 1 / PRICE_STEPS, (stop.seconds - started) / seconds)
            yield None
        self._solve_roots(ROOT_ASCENTS)
        self._offer(bounds.by_branching)
        self._prices = self._prices * (1 + MARKUP * context.incumbent.gap)
        solver.ceiling[:] = np.inf
        self._solve_roots(ROOT_ASCENTS)
        self._proved = bounds.by_branching.copy()
        self._max_scale = MAX_SCALE_SHARE * FIRST_RISE_SHARE * (bounds.value - bounds.by_fees)
        self._scale = FIRST_SCALE_SHARE / MAX_SCALE_SHARE * self._max_scale
        yield None

    @property
    def open_gap(self) -> float:
        """How much more the passes could prove at these prices."""
        return float((self._solver.results.bounds.value - self._proved).sum())

    def plan_pass(self, time_share: float) -> float:
        """Return the seconds for the next pass, if the passes get this share of the time that is left."""
        available = time_share * self._context.stop.seconds_left
        seconds = PASS_GROWTH * self._pass_seconds
        return available if (1 + MIN_PASS_GROWTH) * seconds > available else seconds

    def run_pass(self, seconds: float) -> SolverSteps:
        """Raise every open object's ceiling by what these seconds should prove, and offer the bound."""
        context, solver = self._context, self._solver
        stop, bounds = context.stop, solver.results.bounds
        started = stop.seconds
        deadline = started + PASS_TIME_SHARE * min(seconds, stop.seconds_left)
        unit_costs = context.resources.unit_costs(self._prices)
        budget = BranchingBudget(ROOT_ASCENTS, math.inf, context.halt)
        waiting = np.flatnonzero(bounds.value - self._proved > 1e-9 * bounds.value).tolist()

        def deepen(state: ThreadState, at: int) -> None:
            obj, began = waiting[at], stop.seconds
            # The time is divided again for each object, so errors of prediction do not add up.
            turns_left = max((len(waiting) - at + (context.threads.size - 1) / 2) / context.threads.size, 1)
            rise = self._next_rise(obj, (deadline - began) / turns_left)
            solver.ceiling[obj] = bounds.by_fees[obj] + rise
            solver.solve(state, np.array([obj]), unit_costs, budget, branching=True)
            self._record(obj, rise, stop.seconds - began)

        solver.in_parallel(deepen, range(len(waiting)))
        self._pass_seconds = stop.seconds - started
        self._offer(self._proved)
        yield None

    def _next_rise(self, obj: int, seconds: float) -> float:
        """Return the rise that should take this long."""
        bounds, rise = self._solver.results.bounds, float(self._rise[obj])
        if not rise:
            return FIRST_RISE_SHARE * float(bounds.value[obj] - bounds.by_fees[obj])
        growth = math.log(max(seconds / self._seconds[obj], 1))
        return min(rise + float(self._scale[obj]) * growth, MAX_RISE_GROWTH * rise)

    def _record(self, obj: int, rise: float, seconds: float) -> None:
        """Keep what a visit proved, and fit the growth of the time to it and the visit before."""
        self._proved[obj] = max(self._proved[obj], self._solver.results.bounds.by_branching[obj])
        if rise > self._rise[obj] > 0 and seconds > self._seconds[obj]:
            scale = (rise - self._rise[obj]) / math.log(seconds / self._seconds[obj])
            self._scale[obj] = min(scale, self._max_scale[obj])
        self._rise[obj], self._seconds[obj] = rise, seconds

    def _solve_roots(self, ascents: int) -> None:
        context = self._context
        budget = BranchingBudget(ascents, math.inf, context.halt)
        self._solver.solve_all(context.resources.unit_costs(self._prices), budget, branching=False)

    def _fetched(self, share: Floats) -> Floats:
        """Return the shares of the copies that are not in `current`."""
        data = self._context.data
        return share * ~as_mask(data.current, len(data.capacity))

    def _usage(self, share: Floats) -> Floats:
        """Return what these shares of copies use of each resource."""
        data = self._context.data
        return data.layout.join(data.size @ share, data.size @ self._fetched(share))

    def _price_of(self, share: Floats, prices: Floats) -> Floats:
        """Return, by object, λ · usage of these shares of copies."""
        data = self._context.data
        per_unit = share @ prices[data.layout.capacities]
        if data.layout.has_fill_budgets:
            per_unit += self._fetched(share) @ prices[data.layout.fill_budgets]
        return data.size * per_unit

    def _offer(self, proved: Floats) -> None:
        context, results = self._context, self._solver.results
        bounds = ObjectBounds(*np.array(results.bounds._replace(by_branching=proved)))
        limit_value = float(self._prices @ context.resources.limit)
        context.incumbent.offer_lagrangian(
            LagrangianBound(
                self._prices, limit_value, results.fees.copy(), context.access_costs.scale, bounds
            )
        )
