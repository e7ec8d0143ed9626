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
from cacheplace.kernels.random import RngState, new_rng_state, random_below, uniform
from cacheplace.kernels.simd import LANES, load_vector, padded_array, store_vector
from cacheplace.kernels.threads import is_set
from cacheplace.model.placement import list_copies
from cacheplace.optimize.game.position import EMPTY, GameData, PlacementState, fits, flip
from cacheplace.optimize.game.worth import add_gains, add_losses, price, saving
from cacheplace.optimize.state.context import SearchContext

# Up to this many worths are kept in a table. Beyond it each is worked out when it is needed.
LARGEST_TABLE = 2**19
# exp(−40) is below the resolution of a random number.
HOPELESS = 40.0
NOW, LOWEST, NEXT_LOOK = range(3)


class Chain(NamedTuple):
    position: PlacementState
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
    rng_state: RngState


class Actions(NamedTuple):
    """Each object and, last, EMPTY: its worth to one slot (−∞ if the slot cannot take it), and its odds."""

    worths: Floats
    odds: Floats


def new_actions(game: GameData) -> Actions:
    return Actions(*np.zeros((2, len(game.data.size) + 1)))


def count_slots(context: SearchContext) -> Ints:
    """By cache. A pinned copy is no player."""
    room = context.resources.unpinned[context.data.layout.capacities]
    return np.searchsorted(np.sort(context.data.size).cumsum(), room * (1 + 1e-9), side="right")


def new_chain(game: GameData, position: PlacementState, slot_counts: Ints, seed: int) -> Chain:
    data, caches = game.data, len(slot_counts)
    first_slot = np.r_[0, slot_counts.cumsum()]
    cache, obj = list_copies(position.placement & ~data.pinned)
    filled, slots = padded_array(caches, np.int64), np.empty(first_slot[-1], np.uint32)
    filled[:caches] = held = np.bincount(cache, minlength=caches)
    places = np.arange(len(obj)) + (first_slot[:-1] - (held.cumsum() - held)).repeat(held)
    slots[places] = obj[np.argsort(cache, kind="stable")]
    rows = len(data.size) if len(data.size) * game.by_client.shape[1] <= LARGEST_TABLE else 0
    tables = padded_array((rows, caches), np.float64), padded_array((rows, caches), np.float64)
    best, log = position.placement.copy(), padded_array(3, np.float64)
    chain = Chain(
        position,
        first_slot,
        filled,
        slots,
        *tables,
        best,
        log,
        padded_array(1, np.int64),
        new_rng_state(seed),
    )
    _fill_tables(game, chain)
    return chain


@kernel
def _fill_tables(game: GameData, chain: Chain) -> None:
    for obj in range(len(chain.prices)):
        for cache in range(len(game.data.capacity)):
            chain.prices[obj, cache] = price(game.data, obj, cache)
        _tabulate(game, chain.position, obj, chain.prices[obj], chain.worths[obj])


@routine
def _tabulate(game: GameData, position: PlacementState, obj: int, prices: Floats, worths: Floats) -> None:
    for at in range(0, len(worths), LANES):
        store_vector(worths, at, 0 - load_vector(prices, at))
    add_gains(game, position, obj, worths)
    add_losses(game, position, obj, worths)


@routine
def _work_out(game: GameData, position: PlacementState, obj: int, cache: int) -> float:
    return saving(game, position, obj, cache) - price(game.data, obj, cache)


@inlined
def worth(game: GameData, chain: Chain, obj: int, cache: int) -> float:
    if len(chain.worths):
        return float(chain.worths[np.uint64(obj), np.uint64(cache)])
    return _work_out(game, chain.position, obj, cache)


@inlined
def held_in(chain: Chain, cache: int, slot: int) -> int:
    return int(chain.slots[chain.first_slot[cache] + slot]) if slot < chain.filled[cache] else EMPTY


@routine
def exchange(game: GameData, chain: Chain, cache: int, slot: int, new: int) -> None:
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
            flip(game, chain.position, obj, cache)
            if len(chain.worths):
                _tabulate(game, chain.position, obj, chain.prices[obj], chain.worths[obj])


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
def weigh(game: GameData, chain: Chain, cache: int, slot: int, beta: float, actions: Actions) -> float:
    """Fill in the actions of this slot, and return the sum of their odds.

    The odds are relative to the best action's, so none overflows and their sum is at least 1.
    """
    (worths, odds), old, best = actions, held_in(chain, cache, slot), 0.0
    for obj in range(len(game.data.size)):
        is_open = obj == old or fits(game.data, chain.position, cache, obj, old)
        worths[obj] = worth(game, chain, obj, cache) if is_open else -np.inf
        best = max(best, worths[obj])
    slots, filled = chain.first_slot[cache + 1] - chain.first_slot[cache], chain.filled[cache]
    odds[EMPTY] = all_odds = (slots - filled + (slot < filled)) * np.exp(-beta * best)
    for obj in range(len(game.data.size)):
        # At β = 0 this is NaN for a closed action, which fails the test as it should.
        handicap = beta * (best - worths[obj])
        odds[obj] = np.exp(-handicap) if handicap < HOPELESS else 0
        all_odds += odds[obj]
    return float(all_odds)


@kernel
def walk(game: GameData, chain: Chain, beta: float, steps: int, actions: Actions, halt: Ints) -> None:
    """Take Glauber steps."""
    for _ in range(steps if chain.first_slot[-1] else 0):
        if is_set(halt):
            return
        chain.steps[0] += 1
        player, cache, end = random_below(chain.rng_state, chain.first_slot[-1]), 0, len(chain.first_slot) - 1
        while end - cache > 1:
            middle = (cache + end) >> 1
            cache, end = (middle, end) if chain.first_slot[middle] <= player else (cache, middle)
        slot, new = player - chain.first_slot[cache], EMPTY
        draw = uniform(chain.rng_state) * weigh(game, chain, cache, slot, beta, actions)
        for obj in range(len(game.data.size)):
            draw -= actions.odds[obj]
            if draw < 0:
                new = obj
                break
        old = held_in(chain, cache, slot)
        if new != old:
            exchange(game, chain, cache, slot, new)
            record(chain, actions.worths[old] - actions.worths[new])
