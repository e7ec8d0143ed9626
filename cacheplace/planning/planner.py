"""Plans for a window from the windows before it, with the reactive share that did best in a backtest."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple, Self

from cacheplace.arrays import Bits
from cacheplace.demand.forecasting import Demand, rolling_forecasts
from cacheplace.errors import InvalidInputError, SolveError, TooLargeError
from cacheplace.planning.instances import WindowInstance
from cacheplace.planning.loads import cost_within_limits, load_meter, peak_use, planned_routes
from cacheplace.planning.network import Scenario
from cacheplace.planning.solver import Solver
from cacheplace.reports.traces import Backtest, BacktestCandidate, PolicyReplay
from cacheplace.schema import Result
from cacheplace.simulate.lru import LruCaches
from cacheplace.simulate.planned_routes import PlannedRoutes
from cacheplace.simulate.simulation import Simulation
from cacheplace.simulate.trimming import trimmed_to_fit

# The reactive shares to choose from. They are closer near 0, where a little LRU can do much.
SHARES = (0.0, 0.05, 0.1, 0.2, 0.4, 0.6, 0.8, 1.0)
# The search starts here, and moves for as long as the next share does better.
FIRST_SHARE = 0.1
# With nothing to test on, half is left to LRU. That limits the loss if planning does not suit the traffic.
UNTESTED_SHARE = 0.5
# Each window of a backtest costs a solve for each share. Four are enough that one odd day does not decide.
BACKTEST_WINDOWS = 4
# Before those, LRU fills its caches on this many more.
WARM_UP_WINDOWS = 7
# A plan must save this share of LRU's cost, or else it is not worth its fill traffic.
MIN_SAVING = 0.01


class Placed(NamedTuple):
    """A window's planned copies, and their routing if load limits change it."""

    copies: Bits
    routes: PlannedRoutes | None = None

    @classmethod
    def of(cls, instance: WindowInstance, result: Result) -> Self:
        return cls(instance.scenario.as_bits(result.placement or {}), planned_routes(instance, result))


class Planner:
    """Makes plans at ever later points of a trace.

    Every method takes `known`, the number of the trace's windows that have passed, and reads only those.
    `known` must not be under the constructor's, and must never fall.
    """

    def __init__(
        self, scenario: Scenario, solver: Solver, known: int, on_solve: Callable[[float], None]
    ) -> None:
        self._scenario = scenario
        self._solver = solver
        self._on_solve = on_solve
        data = scenario.problem.data
        # With these rules a plan depends on the one before, so a backtest has to make its plans in a chain.
        self._is_chained = bool(data.layout.has_fill_budgets or data.fill_cost.any())
        self._next_known = max(known - BACKTEST_WINDOWS - 1, 1)
        self._rolling = rolling_forecasts(scenario.history, self._next_known)
        self._forecasts: dict[int, Demand] = {}
        self._sizes_after = lru_cache(BACKTEST_WINDOWS + 2)(scenario.sizes_after)
        self._unchained_plans: dict[tuple[int, float], Placed] = {}

    def instance(
        self, known: int, share: float, current: Bits, *, limits_fill: bool = True
    ) -> WindowInstance:
        """Return the instance for the window after these."""
        while self._next_known <= known:
            self._forecasts[self._next_known] = next(self._rolling)
            self._forget(self._next_known - BACKTEST_WINDOWS - 2)
            self._next_known += 1
        sizes = self._sizes_after(known)
        return WindowInstance(self._scenario, self._forecasts[known], sizes, share, current, limits_fill)

    def choose_share(self, known: int, given: float | None = None) -> tuple[float, Backtest | None]:
        """Return the reactive share for the next window, and its backtest if there is a window to test on."""
        if known < 2:
            return UNTESTED_SHARE if given is None else given, None
        lru = self._replay(known, None)
        trials: dict[float, PolicyReplay | None] = {}

        origin_cost = self._origin_cost_of_traffic(known)

        def cost(share: float) -> float:
            if share not in trials:
                trials[share] = self._try(known, share)
            return cost_within_limits(trial, origin_cost) if (trial := trials[share]) else math.inf

        share = _descend(cost) if given is None else given
        pays = cost(share) <= (1 - MIN_SAVING) * cost_within_limits(lru, origin_cost)
        if not pays and given is None and cost(1.0) < math.inf:
            share = 1.0
        tried = {share: trial for share, trial in sorted(trials.items()) if trial}
        return share, _summary(share, tried, lru) if share in tried else None

    def _origin_cost_of_traffic(self, known: int) -> float:
        """Return what a unit of the last known window's traffic would cost at the origin."""
        window = self._scenario.history.windows[known - 1]
        traffic = float((window.requests * self._sizes_after(known)[window.obj]).sum())
        return float((window.requests * self._scenario.topology.origin[window.site]).sum()) / (traffic or 1)

    def _try(self, known: int, share: float) -> PolicyReplay | None:
        """Return a share's backtest, or None if the share leaves too little room for the rules."""
        try:
            return self._replay(known, share)
        except TooLargeError:
            raise
        except InvalidInputError:
            return None
        except SolveError as error:
            if error.code == "too_large":
                raise
            return None

    def _replay(self, known: int, share: float | None) -> PolicyReplay:
        """Replay the latest known windows, each with a plan from those before it, or under LRU alone."""
        scenario = self._scenario
        sizes = self._sizes_after(known)
        topology = scenario.topology._replace(size=sizes)
        caches = LruCaches(topology)
        simulation = Simulation(caches, scenario.requests.seconds, load_meter(scenario))
        first_counted = max(known - BACKTEST_WINDOWS, 1)
        # One more window is planned but not counted, so that filling the caches from nothing is not either.
        first_planned = max(first_counted - 1, 1)
        placed, fill_bytes = None, 0.0
        for passed in range(max(first_counted - WARM_UP_WINDOWS, 0), known):
            if share is not None and passed >= first_planned:
                placed = self._backtest_plan(passed, share, placed)
                copies = trimmed_to_fit(topology, placed.copies, self._sizes_after(passed))
                fill_bytes = caches.install(copies, placed.routes)
            window = scenario.requests.windows[passed]
            simulation.play(window, counts=passed >= first_counted, fill_bytes=fill_bytes)
        return simulation.figures()

    def _backtest_plan(self, known: int, share: float, previous: Placed | None) -> Placed:
        if self._is_chained and previous is not None:
            return self._solve(self.instance(known, share, previous.copies))
        if (known, share) not in self._unchained_plans:
            instance = self.instance(known, share, self._scenario.no_copies(), limits_fill=False)
            self._unchained_plans[known, share] = self._solve(instance)
        return self._unchained_plans[known, share]

    def _solve(self, instance: WindowInstance) -> Placed:
        self._on_solve(instance.reactive_share)
        instance = replace(instance, always_prune=True)
        return Placed.of(instance, self._solver.solve(instance, self._solver.backtest_options).result)

    def _forget(self, known: int) -> None:
        self._forecasts.pop(known, None)
        for key in [key for key in self._unchained_plans if key[0] == known]:
            del self._unchained_plans[key]


def _descend(cost: Callable[[float], float]) -> float:
    """Return the best share that can be reached from the first, down or up, without the cost ever rising.

    A share that the rules exclude costs infinitely much, as do all above it.
    """
    first = SHARES.index(FIRST_SHARE)
    lowest = highest = first
    while lowest > 0 and cost(SHARES[lowest - 1]) <= cost(SHARES[lowest]):
        lowest -= 1
    if cost(SHARES[lowest]) >= cost(FIRST_SHARE):
        while highest + 1 < len(SHARES) and cost(SHARES[highest + 1]) <= cost(SHARES[highest]) < math.inf:
            highest += 1
    return min(SHARES[lowest], SHARES[highest], key=cost)


def _summary(share: float, trials: dict[float, PolicyReplay], lru: PolicyReplay) -> Backtest:
    chosen = trials[share]
    return Backtest(
        windows=len(lru.windows),
        start=lru.windows[0].start,
        requests=lru.requests,
        mean_cost=chosen.mean_cost,
        fill_bytes=chosen.fill_bytes,
        lru_mean_cost=lru.mean_cost,
        saving=1 - chosen.mean_cost / lru.mean_cost if lru.mean_cost else 0,
        candidates=[
            BacktestCandidate(
                reactive_share=each,
                mean_cost=trial.mean_cost,
                fill_bytes=trial.fill_bytes,
                peak_use=peak_use(trial),
            )
            for each, trial in trials.items()
        ],
    )
