"""Simulated annealing on several chains side by side, with best response for the best of them."""

import math
from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from cacheplace.arrays import Bits, Floats, Ints
from cacheplace.kernels.random import new_seed
from cacheplace.model.placement import copy_counts
from cacheplace.optimize.game.chain import BEST_PHI, CURRENT_PHI, Chain, count_slots, new_chain
from cacheplace.optimize.game.deviations import evaluate_copies
from cacheplace.optimize.game.placement_state import PlacementState, new_game_data, new_placement_state
from cacheplace.optimize.game.response import run_best_response
from cacheplace.optimize.game.threshold import beta_threshold
from cacheplace.optimize.methods.auction.relief import relieve_overloads
from cacheplace.optimize.methods.auction.trust_region import WIDE_GAP
from cacheplace.optimize.methods.glauber.initial_placement import first_placement
from cacheplace.optimize.methods.glauber.moves import anneal
from cacheplace.optimize.methods.glauber.schedule import LEVELS, CoolingSchedule
from cacheplace.optimize.state.context import SolveContext
from cacheplace.optimize.state.glauber_stats import GlauberStats
from cacheplace.optimize.state.steps import Event, SolverSteps

# With `max_iterations` the answer must not depend on the threads, so neither may the number of chains.
REPEATABLE_CHAINS = 4
# Chains beyond the first keep routes for at most this many demand pairs in all, which is about 1 GB.
MAX_ROUTES = 50_000_000
# A chain takes at least this many steps between two looks at the clock.
MIN_BATCH_STEPS = 100_000
# The first estimate of a step's time, which is also added to each measurement so that none is 0.
MIN_SECONDS_PER_STEP = 1e-9
# An anneal leaves time for best response: this multiple of what it took last, and a little more. Tuned.
RESPONSE_TIME_FACTOR, RESPONSE_EXTRA_SECONDS = 1.5, 0.01
# The worth of a sole copy may show only how expensive the origin is. So the typical worth is at most this
# multiple of Φ per copy. Tuned.
MAX_WORTH_FACTOR = 2
# The typical worth is at least this, so that every β is finite.
MIN_WORTH = 1e-290


class Annealer:
    """The state between anneals. Each starts from the incumbent, and is twice as long as the one before."""

    def __init__(self, context: SolveContext) -> None:
        data = context.data
        self._context = context
        self._game = new_game_data(context)
        self._slots = count_slots(context)
        self._stats = GlauberStats(beta_threshold(self._game, self._slots))
        context.glauber_stats.append(self._stats)
        self._schedule = CoolingSchedule(len(data.size) * len(data.capacity))
        wanted_chains = REPEATABLE_CHAINS if context.repeatable else context.threads.size
        self._num_chains = min(wanted_chains, 1 + MAX_ROUTES // (len(data.rate) + 1))
        self._seconds_per_step = MIN_SECONDS_PER_STEP
        # The last best response: where it ended, whether that is an equilibrium, and how long it took.
        self._last_placement: Bits | None = None
        self._at_equilibrium = False
        self._response_seconds = 0.0

    def iterate(self, seconds: float = math.inf) -> SolverSteps:
        """Run one whole anneal on each chain, with fewer steps if it would outlast `seconds` or the limit.

        The first starts with best response, from greedy if there is no incumbent. So does one that follows a
        best response that was cut off.
        """
        context, stop = self._context, self._context.stop
        deadline = stop.seconds + min(seconds, stop.seconds_left)
        if context.incumbent.routed_costs:
            self._game = new_game_data(context.at_prices(context.incumbent.prices))
        if not self._at_equilibrium:
            yield from self._then_best_response([None], partial(self._state_of, self._start()), deadline)
        anneal_deadline = deadline - RESPONSE_TIME_FACTOR * self._response_seconds - RESPONSE_EXTRA_SECONDS
        if not self._slots.any() or context.halt[0] or stop.seconds > anneal_deadline:
            return

        start = self._start()
        states = [self._state_of(start) for _ in range(self._num_chains)]
        betas = 1 / (self._typical_worth(states[0]) * LEVELS)
        chains = [new_chain(self._game, state, self._slots, new_seed(context.rng)) for state in states]
        affordable_steps = (anneal_deadline - stop.seconds) / self._seconds_per_step
        steps_by_level = self._schedule.next_steps(int(copy_counts(start).sum()), affordable_steps)
        annealing = self._anneal(chains, betas, steps_by_level, anneal_deadline)
        yield from self._then_best_response(annealing, partial(self._best_state, chains))

    def _start(self) -> Bits:
        """Return the incumbent. While there is none, go on from the last placement, though infeasible."""
        if self._context.incumbent.placement is None and self._last_placement is not None:
            return self._last_placement
        return first_placement(self._context)

    def _state_of(self, placement: Bits) -> PlacementState:
        return new_placement_state(self._context, self._game, placement)

    def _typical_worth(self, state: PlacementState) -> float:
        """Return the unit of the temperatures, which is the median worth of a copy."""
        context = self._context
        if context.incumbent.placement is None:
            # The chains must be able to exchange one violation for another.
            return self._game.penalty
        values = evaluate_copies(context.threads, self._game, state).value
        max_worth = MAX_WORTH_FACTOR * context.incumbent.phi / max(len(values), 1)
        median = np.median(np.r_[values[values > 0], max_worth])
        return float(np.clip(median, MIN_WORTH, max(max_worth, MIN_WORTH)))

    def _anneal(
        self, chains: list[Chain], betas: Floats, steps_by_level: Floats, deadline: float
    ) -> SolverSteps:
        """Take the chains through the levels in batches, each cut to the share of work that time allows."""
        context, stop = self._context, self._context.stop
        turnover = np.zeros((len(chains), len(betas)))
        level = int(np.argmax(steps_by_level > 0))
        while not context.halt[0]:
            started = stop.seconds
            steps_ahead = steps_by_level[level:].cumsum()
            work_fraction = np.clip((deadline - started) / (self._seconds_per_step * steps_ahead[-1]), 0, 1)
            batch = slice(level, level + 1 + int(np.searchsorted(steps_ahead, MIN_BATCH_STEPS)))
            batch_steps = np.ceil(work_fraction * steps_by_level[batch]).astype(np.int64)
            run_batch = partial(self._run_batch, betas[batch], batch_steps)
            if taken := sum(context.threads.map(run_batch, zip(chains, turnover[:, batch], strict=True))):
                self._stats.add(taken, float(betas[level]), float(betas[batch][-1]))
                self._seconds_per_step = (stop.seconds - started) * len(chains) / taken + MIN_SECONDS_PER_STEP
            if batch.stop >= len(betas):
                break
            level = batch.stop
            yield None
        if context.incumbent.placement is not None:
            self._schedule.adapt(turnover.mean(axis=0))

    def _run_batch(self, betas: Floats, steps: Ints, chain_and_turnover: tuple[Chain, Floats]) -> int:
        """Take one chain through these levels, and return the number of steps that it took."""
        chain, turnover = chain_and_turnover
        before = int(chain.steps[0])
        anneal(self._game, chain, betas, steps, np.empty_like(chain.best), turnover, self._context.halt)
        return int(chain.steps[0]) - before

    def _best_state(self, chains: list[Chain]) -> PlacementState:
        """Return the best state that any chain visited, or the best last state if none beat the start."""
        chain = min(chains, key=lambda chain: (chain.tracker[BEST_PHI], chain.tracker[CURRENT_PHI]))
        if chain.tracker[BEST_PHI] < min(chain.tracker[CURRENT_PHI], 0):
            return self._state_of(chain.best)
        return chain.state

    def _then_best_response(
        self, steps: Iterable[Event | None], outcome: Callable[[], PlacementState], deadline: float = math.inf
    ) -> SolverSteps:
        """Take the steps, and run best response from their outcome, even if the solve stops during them."""
        try:
            yield from steps
        except GeneratorExit:
            if self._context.stop.reason is not None:
                self._best_response(outcome(), deadline)
            raise
        self._best_response(outcome(), deadline)
        yield None

    def _best_response(self, state: PlacementState, deadline: float) -> None:
        context = self._context
        started = context.stop.seconds
        self._at_equilibrium = run_best_response(context, self._game, state, deadline)
        context.incumbent.offer(state.placement, "glauber")
        if context.incumbent.routed_costs and context.incumbent.gap > WIDE_GAP:
            relieve_overloads(context, state.placement, "glauber")
        self._last_placement = state.placement
        self._response_seconds = context.stop.seconds - started
