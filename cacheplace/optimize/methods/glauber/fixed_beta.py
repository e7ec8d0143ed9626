"""The paper's chain, at a β that the caller fixes."""

from cacheplace.kernels.random import new_seed
from cacheplace.optimize.game.chain import count_slots, new_actions, new_chain, take_glauber_steps
from cacheplace.optimize.game.placement_state import new_game_data, new_placement_state
from cacheplace.optimize.game.response import run_best_response
from cacheplace.optimize.game.threshold import beta_threshold
from cacheplace.optimize.methods.auction.relief import relieve_overloads
from cacheplace.optimize.methods.glauber.initial_placement import first_placement
from cacheplace.optimize.state.context import SolveContext
from cacheplace.optimize.state.glauber_stats import GlauberStats
from cacheplace.optimize.state.steps import SolverSteps

# An iteration reads at most about this many worths or demand pairs, which takes under a second.
MAX_WORK = 100_000_000
# The fixed cost of a step, in the same unit. Tuned, like the values below.
STEP_OVERHEAD = 30
# The first iteration takes this many steps for each player. No iteration takes more than the second number
# times players² × objects, which is ample for a small instance. Both get `BASE_STEPS` more.
INITIAL_STEPS_PER_PLAYER, MAX_STEPS_FACTOR = 10, 100
BASE_STEPS = 1000


class FixedBetaChain:
    """One chain, which offers the best placement that it has visited."""

    def __init__(self, context: SolveContext, beta: float) -> None:
        self._context = context
        self._beta = beta
        self._game = new_game_data(context)
        slots = count_slots(context)
        self._stats = GlauberStats(beta_threshold(self._game, slots))
        context.glauber_stats.append(self._stats)
        state = new_placement_state(context, self._game, first_placement(context))
        if context.incumbent.placement is None:
            # At a low β, the chain might never reach a placement that serves every request.
            run_best_response(context, self._game, state)
        self._chain = new_chain(self._game, state, slots, new_seed(context.rng))

        players = int(slots.sum())
        objects = len(context.data.size)
        # With no table of worths, a step also reads every demand pair.
        work_per_step = STEP_OVERHEAD + objects + (0 if len(self._chain.values) else len(context.data.rate))
        ample_steps = MAX_STEPS_FACTOR * players**2 * objects + BASE_STEPS
        self._max_steps = min(MAX_WORK // work_per_step + 1, ample_steps)
        self._steps = min(INITIAL_STEPS_PER_PLAYER * players + BASE_STEPS, self._max_steps)

    def iterate(self) -> SolverSteps:
        """Take twice as many steps as the last time, and offer the best placement and the last."""
        context, chain = self._context, self._chain
        if context.incumbent.routed_costs:
            # The tolls have moved, and with them every cost that the chain has noted.
            self._game = new_game_data(context.at_prices(context.incumbent.prices))
            state = new_placement_state(context, self._game, chain.state.placement)
            chain = self._chain = new_chain(self._game, state, count_slots(context), new_seed(context.rng))
        before = int(chain.steps[0])
        take_glauber_steps(self._game, chain, self._beta, self._steps, new_actions(self._game), context.halt)
        self._stats.add(int(chain.steps[0]) - before, self._beta, self._beta)
        self._steps = min(2 * self._steps, self._max_steps)
        context.incumbent.offer(chain.best, "glauber")
        context.incumbent.offer(chain.state.placement, "glauber")
        if context.incumbent.routed_costs and context.incumbent.placement is None:
            relieve_overloads(context, chain.best, "glauber")
        yield None
