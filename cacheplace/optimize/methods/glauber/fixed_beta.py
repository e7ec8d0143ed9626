"""The paper's chain, at a β that the caller fixes."""

from cacheplace.kernels.random import new_seed
from cacheplace.optimize.game.chain import count_slots, new_actions, new_chain, walk
from cacheplace.optimize.game.position import new_board, new_position
from cacheplace.optimize.game.response import settle
from cacheplace.optimize.game.threshold import beta_threshold
from cacheplace.optimize.methods.glauber.initial_placement import first_placement
from cacheplace.optimize.state.context import Run, Steps
from cacheplace.optimize.state.glauber_stats import Tally

# An iteration reads at most about this many worths or demand pairs, which takes under a second.
MOST_WORK = 100_000_000


class Steady:
    """One chain, which offers the best placement that it has visited."""

    def __init__(self, run: Run, beta: float) -> None:
        self._run, self._beta, self._board = run, beta, new_board(run)
        slots = count_slots(run)
        self._tally = run.tally = Tally(beta_threshold(self._board, slots))
        position = new_position(run, self._board, first_placement(run))
        if run.best.placement is None:
            # A hot chain might never come upon a placement that serves every request.
            settle(run, self._board, position)
        self._chain = new_chain(self._board, position, slots, new_seed(run.rng))
        players, objects = int(slots.sum()), len(run.model.size)
        work = 30 + objects + (0 if len(self._chain.worths) else len(run.model.rate))
        self._longest = min(MOST_WORK // work + 1, 100 * players**2 * objects + 1000)
        self._length = min(10 * players + 1000, self._longest)

    def iterate(self) -> Steps:
        """Twice as many steps as the last time."""
        run, chain = self._run, self._chain
        before = int(chain.steps[0])
        walk(self._board, chain, self._beta, self._length, new_actions(self._board), run.stop.flag)
        self._tally.add(int(chain.steps[0]) - before, self._beta, self._beta)
        self._length = min(2 * self._length, self._longest)
        run.best.offer(chain.best)
        run.best.offer(chain.position.placement)
        yield
