"""Glauber dynamics: a player is picked uniformly, and takes each action with odds exp(−β·cost).

A cache has as many slots as the most objects that it could hold. A slot may take any object that fits and
that the cache lacks, or nothing. The odds of nothing are multiplied by the number of slots that would then
be empty, which makes the stationary law ∝ exp(−β·Φ) over placements, whatever the sizes. With one slot in
each cache this is the paper's chain, with the empty action added.
"""

from typing import NamedTuple

import numpy as np

from cacheplace.arrays import Bits, Floats, Indices, Ints
from cacheplace.kernels.bitset import assign
from cacheplace.kernels.jit import inlined, kernel, routine
from cacheplace.kernels.random import Chance, below, new_chance, uniform
from cacheplace.kernels.simd import LANES, lane_array, load, store
from cacheplace.kernels.threads import is_set
from cacheplace.model.placement import list_copies
from cacheplace.optimize.game.position import EMPTY, Board, Position, fits, flip
from cacheplace.optimize.game.worth import add_gains, add_losses, price, saving
from cacheplace.optimize.state.context import Run

# Up to this many worths are kept in a table. Beyond it each is worked out when it is needed.
LARGEST_TABLE = 2**19
# exp(−40) is below the resolution of a random number.
HOPELESS = 40.0
NOW, LOWEST, NEXT_LOOK = range(3)


class Chain(NamedTuple):
    position: Position
    # The slots of cache i are first_slot[i] up to first_slot[i + 1]. The first filled[i] hold something.
    first_slot: Ints
    filled: Ints
    slots: Indices
    # Object × cache, with no rows on a large instance.
    worths: Floats
    prices: Floats
    # The best placement seen; Φ now and there, both less a constant; and the step of the next comparison.
    best: Bits
    log: Floats
    steps: Ints  # one cell
    chance: Chance


class Actions(NamedTuple):
    """Each object and, last, EMPTY: its worth to one slot (−∞ if the slot cannot take it), and its odds."""

    worths: Floats
    odds: Floats


def new_actions(board: Board) -> Actions:
    return Actions(*np.zeros((2, len(board.model.size) + 1)))


def count_slots(run: Run) -> Ints:
    """By cache. A pinned copy is no player."""
    room = run.resources.unpinned[: len(run.model.capacity)]
    return np.searchsorted(np.sort(run.model.size).cumsum(), room * (1 + 1e-9), side="right")


def new_chain(board: Board, position: Position, slot_counts: Ints, seed: int) -> Chain:
    model, caches = board.model, len(slot_counts)
    first_slot = np.r_[0, slot_counts.cumsum()]
    cache, obj = list_copies(position.placement & ~model.pinned)
    filled, slots = lane_array(caches, np.int64), np.empty(first_slot[-1], np.uint32)
    filled[:caches] = held = np.bincount(cache, minlength=caches)
    places = np.arange(len(obj)) + (first_slot[:-1] - (held.cumsum() - held)).repeat(held)
    slots[places] = obj[np.argsort(cache, kind="stable")]
    rows = len(model.size) if len(model.size) * board.by_client.shape[1] <= LARGEST_TABLE else 0
    tables = lane_array((rows, caches), np.float64), lane_array((rows, caches), np.float64)
    best, log = position.placement.copy(), lane_array(3, np.float64)
    chain = Chain(
        position, first_slot, filled, slots, *tables, best, log, lane_array(1, np.int64), new_chance(seed)
    )
    _fill_tables(board, chain)
    return chain


@kernel
def _fill_tables(board: Board, chain: Chain) -> None:
    for obj in range(len(chain.prices)):
        for cache in range(len(board.model.capacity)):
            chain.prices[obj, cache] = price(board.model, obj, cache)
        _tabulate(board, chain.position, obj, chain.prices[obj], chain.worths[obj])


@routine
def _tabulate(board: Board, position: Position, obj: int, prices: Floats, worths: Floats) -> None:
    for at in range(0, len(worths), LANES):
        store(worths, at, 0 - load(prices, at))
    add_gains(board, position, obj, worths)
    add_losses(board, position, obj, worths)


@routine
def _work_out(board: Board, position: Position, obj: int, cache: int) -> float:
    return saving(board, position, obj, cache) - price(board.model, obj, cache)


@inlined
def worth(board: Board, chain: Chain, obj: int, cache: int) -> float:
    if len(chain.worths):
        return float(chain.worths[np.uint64(obj), np.uint64(cache)])
    return _work_out(board, chain.position, obj, cache)


@inlined
def held_in(chain: Chain, cache: int, slot: int) -> int:
    return int(chain.slots[chain.first_slot[cache] + slot]) if slot < chain.filled[cache] else EMPTY


@routine
def exchange(board: Board, chain: Chain, cache: int, slot: int, new: int) -> None:
    """Give this slot another action. If that is EMPTY, the cache's last copy moves up into the slot."""
    old, first = held_in(chain, cache, slot), chain.first_slot[cache]
    if old != EMPTY:
        chain.filled[cache] -= 1
        chain.slots[first + slot] = chain.slots[first + chain.filled[cache]]
    if new != EMPTY:
        chain.slots[first + chain.filled[cache]] = new
        chain.filled[cache] += 1
    for obj in (old, new):
        if obj != EMPTY:
            flip(board, chain.position, obj, cache)
            if len(chain.worths):
                _tabulate(board, chain.position, obj, chain.prices[obj], chain.worths[obj])


@inlined
def record(chain: Chain, rise: float) -> None:
    """Note a change in Φ. A large placement is not copied so often that it would slow the chain."""
    log, step = chain.log, chain.steps[0]
    log[NOW] += rise
    if log[NOW] < log[LOWEST] and step >= log[NEXT_LOOK]:
        log[LOWEST], log[NEXT_LOOK] = log[NOW], step + chain.best.size // 16
        for obj in range(len(chain.best)):
            assign(chain.best[obj], chain.position.placement[obj])


@kernel
def weigh(board: Board, chain: Chain, cache: int, slot: int, beta: float, actions: Actions) -> float:
    """Fill in the actions of this slot, and return the sum of their odds.

    The odds are relative to the best action's, so none overflows and their sum is at least 1.
    """
    (worths, odds), old, best = actions, held_in(chain, cache, slot), 0.0
    for obj in range(len(board.model.size)):
        is_open = obj == old or fits(board.model, chain.position, cache, obj, old)
        worths[obj] = worth(board, chain, obj, cache) if is_open else -np.inf
        best = max(best, worths[obj])
    slots, filled = chain.first_slot[cache + 1] - chain.first_slot[cache], chain.filled[cache]
    odds[EMPTY] = all_odds = (slots - filled + (slot < filled)) * np.exp(-beta * best)
    for obj in range(len(board.model.size)):
        # At β = 0 this is NaN for a closed action, which fails the test as it should.
        handicap = beta * (best - worths[obj])
        odds[obj] = np.exp(-handicap) if handicap < HOPELESS else 0
        all_odds += odds[obj]
    return float(all_odds)


@kernel
def walk(board: Board, chain: Chain, beta: float, steps: int, actions: Actions, halt: Ints) -> None:
    """Take Glauber steps."""
    for _ in range(steps if chain.first_slot[-1] else 0):
        if is_set(halt):
            return
        chain.steps[0] += 1
        player, cache, end = below(chain.chance, chain.first_slot[-1]), 0, len(chain.first_slot) - 1
        while end - cache > 1:
            middle = (cache + end) >> 1
            cache, end = (middle, end) if chain.first_slot[middle] <= player else (cache, middle)
        slot, new = player - chain.first_slot[cache], EMPTY
        draw = uniform(chain.chance) * weigh(board, chain, cache, slot, beta, actions)
        for obj in range(len(board.model.size)):
            draw -= actions.odds[obj]
            if draw < 0:
                new = obj
                break
        old = held_in(chain, cache, slot)
        if new != old:
            exchange(board, chain, cache, slot, new)
            record(chain, actions.worths[old] - actions.worths[new])
