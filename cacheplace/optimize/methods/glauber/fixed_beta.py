"""The paper's chain, at a β that the caller fixes."""

from cacheplace.kernels.random import new_seed
from cacheplace.optimize.game.chain import count_slots, new_actions, new_chain, walk
from cacheplace.optimize.game.position import new_game_data, new_placement_state
from cacheplace.optimize.game.response import run_best_response
from cacheplace.optimize.game.threshold import beta_threshold
from cacheplace.optimize.methods.glauber.initial_placement import first_placement
from cacheplace.optimize.state.context import SolveContext
from cacheplace.optimize.state.glauber_stats import GlauberStats
from cacheplace.optimize.state.steps import SolverSteps

# An iteration reads at most about this many worths or demand pairs, which takes under a second.
MOST_WORK = 100_000_000


class Steady:
    """One chain, which offers the best placement that it has visited."""

    def __init__(self, context: SolveContext, beta: float) -> None:
        self._context, self._beta, self._game = context, beta, new_game_data(context)
        slots = count_slots(context)
        self._stats = GlauberStats(beta_threshold(self._game, slots))
        context.glauber_stats.append(self._stats)
        position = new_placement_state(context, self._game, first_placement(context))
        if context.incumbent.placement is None:
            # A hot chain might never come upon a placement that serves every request.
            run_best_response(context, self._game, position)
        self._chain = new_chain(self._game, position, slots, new_seed(context.rng))
        players, objects = int(slots.sum()), len(context.data.size)
        work = 30 + objects + (0 if len(self._chain.worths) else len(context.data.rate))
        self._longest = min(MOST_WORK // work + 1, 100 * players**2 * objects + 1000)
        self._length = min(10 * players + 1000, self._longest)

    def iterate(self) -> SolverSteps:
        """Twice as many steps as the last time."""
        context, chain = self._context, self._chain
        before = int(chain.steps[0])
        walk(self._game, chain, self._beta, self._length, new_actions(self._game), context.halt)
        self._stats.add(int(chain.steps[0]) - before, self._beta, self._beta)
        self._length = min(2 * self._length, self._longest)
        context.incumbent.offer(chain.best, "glauber")
        context.incumbent.offer(chain.position.placement, "glauber")
        yield None
