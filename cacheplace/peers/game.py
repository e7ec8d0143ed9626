"""The game among peers: rounds in which every cache proposes better responses, with or without noise.

Φ is a sum over objects, so moves that touch different objects do not affect each other. Each object's bidder
lets one cache change it in a round. The outcome is then that of the caches taking turns.
"""

import math

import numpy as np

from cacheplace.arrays import are_whole
from cacheplace.model.tolerances import SIZE_ALLOWANCE
from cacheplace.peers.bidder import Bidder
from cacheplace.peers.collectives import Group, Steps
from cacheplace.peers.responses import Move, better_moves, overflow

# Over so many rounds, the temperature falls between these shares of the mean value of a unit of size. An
# object's noise grows with its size, or small ones would be placed at random. Tuned.
ANNEALING_ROUNDS, FIRST_TEMPERATURE, LAST_TEMPERATURE = 300, 0.15, 0.02


class Play:
    """One member's part, as a cache and as the bidder of its objects, whose `placement` this changes."""

    def __init__(self, group: Group, bidder: Bidder, rng: np.random.Generator) -> None:
        self._group, self._bidder, self._rng = group, bidder, rng
        # After the last round: what a unit of this cache's room is worth, and the sums of what it holds.
        self.price = self._held_value = self._stored = 0.0
        self.rounds = 0

    def descend(self) -> Steps[float]:
        """Play until no cache can gain, which is a Nash equilibrium. Return its Φ."""
        while True:
            has_moves = yield from self._round(0)
            costs, unsettled = yield from self._group.gather(self._bidder.cost(), has_moves)
            if not unsettled.any():
                return math.fsum(costs)

    def anneal(self) -> Steps[None]:
        """Play with noise that falls from round to round. `descend` must come first, to set the scale."""
        values, sizes = yield from self._group.gather(self._held_value, self._stored)
        mean_value = math.fsum(values) / (math.fsum(sizes) or 1)
        for share in np.geomspace(FIRST_TEMPERATURE, LAST_TEMPERATURE, ANNEALING_ROUNDS).tolist():
            yield from self._round(share * mean_value)

    def _round(self, temperature: float) -> Steps[bool]:
        """Play one round, and return whether this cache wanted to move."""
        group, bidder = self._group, self._bidder
        self.rounds += 1

        # 1. Each bidder tells each cache what its objects are worth there. A copy has a negative size.
        values = bidder.marginal_values()
        obj, cache = np.nonzero((values > 0) | bidder.placement)
        signed_size = np.where(bidder.placement[obj, cache], -1, 1) * bidder.size[obj]
        key, value, signed_size = yield from group.exchange(
            cache, obj * group.size + group.rank, values[obj, cache], signed_size
        )
        obj, owner = np.divmod(key.astype(np.int64), group.size)

        # 2. The cache proposes its moves. Gumbel noise turns the best choice into a logit choice.
        size, held = np.abs(signed_size), signed_size < 0
        room = bidder.sites.capacity[group.rank] * (1 if are_whole(size) else 1 + SIZE_ALLOWANCE)
        density = value / size
        best_lacking = density[~held & (size <= room)].max(initial=0)
        # A small object may be worth much for its size, and still not pay for the large copy that must go.
        self.price = float(density[held].clip(0).min(initial=best_lacking))
        # A sole copy with no origin behind it is worth a penalty, which says nothing about the scale.
        is_ordinary = held & (value < bidder.penalty / 2)
        self._held_value, self._stored = value[is_ordinary].sum(), size[is_ordinary].sum()
        if temperature:
            value = value + temperature * size * self._rng.gumbel(size=len(value))
        dropped = overflow(value, size, held, room)
        moves = [Move([at], math.inf) for at in dropped] or better_moves(value, size, held, room)
        flips = np.array([at for move in moves for at in move.flips], np.int64)
        move_of = np.repeat(np.arange(len(moves)), [len(move.flips) for move in moves])
        priority = np.array([move.gain for move in moves])[move_of]
        proposals = yield from group.exchange(owner[flips], obj[flips], priority, group.rank, move_of)

        # 3. Each object goes to the move that gains most, so the best move of all always gets its objects.
        asked, priority, proposer, move_number = proposals
        order = np.lexsort((proposer, -priority, asked))
        refused = np.delete(order, np.unique(asked[order], return_index=True)[1])
        [blocked] = yield from group.exchange(proposer[refused], move_number[refused])

        # 4. The cache makes the moves that nobody refused.
        flips = flips[~np.isin(move_of, blocked)]
        changes = yield from group.exchange(owner[flips], obj[flips], group.rank)
        bidder.placement[tuple(changes.astype(np.int64))] ^= True
        return bool(moves)
