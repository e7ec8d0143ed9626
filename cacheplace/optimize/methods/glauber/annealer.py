"""Simulated annealing: chains that cool side by side, and best response for the best of them."""

import math
from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from cacheplace.arrays import Bits, Floats, Ints
from cacheplace.kernels.random import new_seed
from cacheplace.model.placement import copy_counts
from cacheplace.optimize.game.chain import LOWEST, NOW, Chain, count_slots, new_chain
from cacheplace.optimize.game.deviations import appraise
from cacheplace.optimize.game.position import PlacementState, new_game_data, new_placement_state
from cacheplace.optimize.game.response import run_best_response
from cacheplace.optimize.game.threshold import beta_threshold
from cacheplace.optimize.methods.glauber.initial_placement import first_placement
from cacheplace.optimize.methods.glauber.moves import cool
from cacheplace.optimize.methods.glauber.schedule import LEVELS, Schedule
from cacheplace.optimize.state.context import SolveContext
from cacheplace.optimize.state.glauber_stats import GlauberStats
from cacheplace.optimize.state.steps import Event, SolverSteps

# With `max_iterations` the answer must not depend on the threads, so neither may the number of chains.
REPEATABLE_CHAINS = 4
# Chains beyond the first keep routes for at most this many demand pairs in all, which is about 1 GB.
MOST_ROUTES = 50_000_000
# A chain takes at least this many steps between two looks at the clock.
LEG_STEPS = 100_000


class Annealer:
    """Each anneal reheats the run's best placement, and is twice as long as the one before."""

    def __init__(self, context: SolveContext) -> None:
        self._context, self._game = context, new_game_data(context)
        self._slots = count_slots(context)
        self._stats = GlauberStats(beta_threshold(self._game, self._slots))
        context.glauber_stats.append(self._stats)
        self._schedule = Schedule(len(context.data.size) * len(context.data.capacity))
        wanted = context.threads.size if not context.repeatable else REPEATABLE_CHAINS
        self._chains = min(wanted, 1 + MOST_ROUTES // (len(context.data.rate) + 1))
        # The last best response: where it ended, whether that is an equilibrium, and how long it took.
        self._attempt: Bits | None = None
        self._settled, self._seconds_to_settle = False, 0.0
        self._seconds_per_step = 1e-9

    def iterate(self, seconds: float = math.inf) -> SolverSteps:
        """One whole anneal on each chain, cut down if it would outlast `seconds` or the time limit.

        The first starts with best response, from greedy if the run has no placement. So does one that
        follows a best response that was cut off.
        """
        context, stop = self._context, self._context.stop
        deadline = stop.seconds + min(seconds, stop.seconds_left)
        if not self._settled:
            yield from self._then_settle([None], partial(self._position, self._start()), deadline)
        cold_by = deadline - 1.5 * self._seconds_to_settle - 0.01
        if not self._slots.any() or context.halt[0] or stop.seconds > cold_by:
            return
        start = self._start()
        positions = [self._position(start) for _ in range(self._chains)]
        betas = 1 / (self._typical_worth(positions[0]) * LEVELS)
        chains = [
            new_chain(self._game, position, self._slots, new_seed(context.rng)) for position in positions
        ]
        affordable = (cold_by - stop.seconds) / self._seconds_per_step
        plan = self._schedule.next_plan(int(copy_counts(start).sum()), affordable)
        yield from self._then_settle(self._cool(chains, betas, plan, cold_by), partial(self._lowest, chains))

    def _start(self) -> Bits:
        if self._context.incumbent.placement is None and self._attempt is not None:
            return self._attempt
        return first_placement(self._context)

    def _position(self, placement: Bits) -> PlacementState:
        return new_placement_state(self._context, self._game, placement)

    def _typical_worth(self, position: PlacementState) -> float:
        """With no feasible placement yet, the chains must be hot enough to trade one fault for another."""
        context = self._context
        if context.incumbent.placement is None:
            return self._game.penalty
        worths = appraise(context.threads, self._game, position).worth
        # The worth of a sole copy may say only how dear the origin is.
        at_most = 2 * context.incumbent.phi / max(len(worths), 1)
        return float(np.clip(np.median(np.r_[worths[worths > 0], at_most]), 1e-290, max(at_most, 1e-290)))

    def _cool(self, chains: list[Chain], betas: Floats, plan: Floats, deadline: float) -> SolverSteps:
        context, stop = self._context, self._context.stop
        turnover, level = np.zeros((len(chains), len(plan))), int(np.argmax(plan > 0))
        while not context.halt[0]:
            started, ahead = stop.seconds, plan[level:].cumsum()
            haste = np.clip((deadline - started) / (self._seconds_per_step * ahead[-1]), 0, 1)
            leg = slice(level, level + 1 + int(np.searchsorted(ahead, LEG_STEPS)))
            take_leg = partial(self._take_leg, betas[leg], np.ceil(haste * plan[leg]).astype(np.int64))
            if steps := sum(context.threads.map(take_leg, zip(chains, turnover[:, leg], strict=True))):
                self._stats.add(steps, float(betas[level]), float(betas[leg][-1]))
                self._seconds_per_step = (stop.seconds - started) * len(chains) / steps + 1e-9
            if leg.stop >= len(plan):
                break
            level = leg.stop
            yield None
        if context.incumbent.placement is not None:
            self._schedule.learn(turnover.mean(axis=0))

    def _take_leg(self, betas: Floats, steps: Ints, task: tuple[Chain, Floats]) -> int:
        chain, turnover = task
        before = int(chain.steps[0])
        cool(self._game, chain, betas, steps, np.empty_like(chain.best), turnover, self._context.halt)
        return int(chain.steps[0]) - before

    def _lowest(self, chains: list[Chain]) -> PlacementState:
        """The lowest that any chain has been; or, if none got below its start, the lowest end."""
        chain = min(chains, key=lambda chain: (chain.log[LOWEST], chain.log[NOW]))
        if chain.log[LOWEST] < min(chain.log[NOW], 0):
            return self._position(chain.best)
        return chain.position

    def _then_settle(
        self, steps: Iterable[Event | None], outcome: Callable[[], PlacementState], deadline: float = math.inf
    ) -> SolverSteps:
        """Best response follows the steps, also when the solve stops at one of them."""
        try:
            yield from steps
        except GeneratorExit:
            if self._context.stop.reason is not None:
                self._settle(outcome(), deadline)
            raise
        self._settle(outcome(), deadline)
        yield None

    def _settle(self, position: PlacementState, deadline: float) -> None:
        context, started = self._context, self._context.stop.seconds
        self._settled = run_best_response(context, self._game, position, deadline)
        context.incumbent.offer(position.placement, "glauber")
        self._attempt, self._seconds_to_settle = position.placement, context.stop.seconds - started
