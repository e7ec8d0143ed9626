"""Glauber dynamics: each step picks a player uniformly, which takes each action with odds exp(−β·cost).

Here β is the inverse temperature, and not a fee. A cache has as many slots as the most objects that it could
hold. A slot may take any object that fits and that the cache lacks, or nothing. The odds of nothing are
multiplied by the number of slots that would then be empty. That makes the stationary distribution over
placements proportional to exp(−β·Φ), whatever the sizes. With one slot in each cache this is the paper's
chain, with the empty action added.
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
from cacheplace.optimize.game.marginal_value import add_gains, add_losses, copy_cost, saving
from cacheplace.optimize.game.placement_state import EMPTY, GameData, PlacementState, fits, flip
from cacheplace.optimize.state.context import SearchContext

# Up to this many marginal values (4 MB) are kept in a table. Beyond that, each is computed when it is needed.
MAX_TABLE_SIZE = 2**19
# Odds below exp(−40) count as 0, since they are below the resolution of a random number.
MAX_EXPONENT = 40.0
# A slot is counted if its object exceeds the capacity by no more than this share, which could be rounding.
SLOT_SIZE_ALLOWANCE = 1e-9
# The best placement is copied at most once in (its number of words) / this many steps, so that copying a
# large one does not slow the chain.
SNAPSHOT_WORDS_PER_STEP = 16
# The cells of `Chain.tracker`: Φ now and at `best`, both less Φ at the start, and the first step at which
# `best` may be replaced again.
TRACKER_CELLS = 3
CURRENT_PHI, BEST_PHI, NEXT_SNAPSHOT = range(TRACKER_CELLS)


class Chain(NamedTuple):
    """The state of one Markov chain. Change its placement only through `set_action`."""

    state: PlacementState
    # The slots of cache i are first_slot[i] up to first_slot[i + 1]. The first filled[i] hold something.
    first_slot: Ints
    filled: Ints
    slots: Indices
    # Object × cache: the marginal value and the cost f of each copy. They have no rows on a large instance.
    values: Floats
    copy_costs: Floats
    # The best placement that was recorded, and the figures that decide when to replace it.
    best: Bits
    tracker: Floats
    steps: Ints  # one cell
    rng_state: RngState


class Actions(NamedTuple):
    """The marginal value and the odds of each action of one slot. The value is −∞ if the action is not open.

    There is an entry for each object, and a last one for `EMPTY`, whose value is 0.
    """

    values: Floats
    odds: Floats


def new_actions(game: GameData) -> Actions:
    return Actions(*np.zeros((2, len(game.data.size) + 1)))


def count_slots(context: SearchContext) -> Ints:
    """Return the number of players in each cache. A pinned copy is not a player."""
    room = context.resources.unpinned[context.data.layout.capacities]
    return np.searchsorted(
        np.sort(context.data.size).cumsum(), room * (1 + SLOT_SIZE_ALLOWANCE), side="right"
    )


def new_chain(game: GameData, state: PlacementState, slot_counts: Ints, seed: int) -> Chain:
    """Return a chain that starts from this state, and changes it in place."""
    caches, objects = len(slot_counts), len(game.data.size)
    first_slot = np.r_[0, slot_counts.cumsum()]
    filled, slots = _assign_slots(state.placement & ~game.data.pinned, first_slot)
    table_rows = objects if objects * game.by_client.shape[1] <= MAX_TABLE_SIZE else 0
    chain = Chain(
        state=state,
        first_slot=first_slot,
        filled=filled,
        slots=slots,
        values=padded_array((table_rows, caches), np.float64),
        copy_costs=padded_array((table_rows, caches), np.float64),
        best=state.placement.copy(),
        tracker=padded_array(TRACKER_CELLS, np.float64),
        steps=padded_array(1, np.int64),
        rng_state=new_rng_state(seed),
    )
    _fill_tables(game, chain)
    return chain


def _assign_slots(copies: Bits, first_slot: Ints) -> tuple[Ints, Indices]:
    """Put each cache's copies in its first slots. Return the chain's `filled` and `slots`."""
    caches = len(first_slot) - 1
    cache, obj = list_copies(copies)
    held = np.bincount(cache, minlength=caches)
    filled = padded_array(caches, np.int64)
    filled[:caches] = held
    slots = np.empty(first_slot[-1], np.uint32)
    places = np.arange(len(obj)) + (first_slot[:-1] - (held.cumsum() - held)).repeat(held)
    slots[places] = obj[np.argsort(cache, kind="stable")]
    return filled, slots


@kernel
def _fill_tables(game: GameData, chain: Chain) -> None:
    for obj in range(len(chain.copy_costs)):
        for cache in range(len(game.data.capacity)):
            chain.copy_costs[obj, cache] = copy_cost(game.data, obj, cache)
        _tabulate(game, chain.state, obj, chain.copy_costs[obj], chain.values[obj])


@routine
def _tabulate(game: GameData, state: PlacementState, obj: int, copy_costs: Floats, values: Floats) -> None:
    """Fill in one object's marginal value at every cache."""
    for at in range(0, len(values), LANES):
        store_vector(values, at, 0 - load_vector(copy_costs, at))
    add_gains(game, state, obj, values)
    add_losses(game, state, obj, values)


@routine
def _compute_marginal_value(game: GameData, state: PlacementState, obj: int, cache: int) -> float:
    return saving(game, state, obj, cache) - copy_cost(game.data, obj, cache)


@inlined
def marginal_value(game: GameData, chain: Chain, obj: int, cache: int) -> float:
    """Return the marginal value of this copy, from the table if there is one."""
    if len(chain.values):
        return float(chain.values[np.uint64(obj), np.uint64(cache)])
    return _compute_marginal_value(game, chain.state, obj, cache)


@inlined
def held_in(chain: Chain, cache: int, slot: int) -> int:
    """Return the object in this slot of the cache, or `EMPTY`."""
    return int(chain.slots[chain.first_slot[cache] + slot]) if slot < chain.filled[cache] else EMPTY


@routine
def set_action(game: GameData, chain: Chain, cache: int, slot: int, new: int) -> None:
    """Make this slot hold `new`, which may be `EMPTY`.

    The filled slots stay at the front: the cache's last copy moves into the slot, and `new` goes after them.
    """
    old = held_in(chain, cache, slot)
    first = chain.first_slot[cache]
    if old != EMPTY:
        chain.filled[cache] -= 1
        chain.slots[first + slot] = chain.slots[first + chain.filled[cache]]
    if new != EMPTY:
        chain.slots[first + chain.filled[cache]] = new
        chain.filled[cache] += 1
    for obj in (old, new):
        if obj != EMPTY:
            flip(game, chain.state, obj, cache)
            if len(chain.values):
                _tabulate(game, chain.state, obj, chain.copy_costs[obj], chain.values[obj])


@inlined
def record_move(chain: Chain, rise: float) -> None:
    """Add a move's rise in Φ to the tracker, and copy the placement if it is the best and a copy is due."""
    tracker = chain.tracker
    step = chain.steps[0]
    tracker[CURRENT_PHI] += rise
    if tracker[CURRENT_PHI] < tracker[BEST_PHI] and step >= tracker[NEXT_SNAPSHOT]:
        tracker[BEST_PHI] = tracker[CURRENT_PHI]
        tracker[NEXT_SNAPSHOT] = step + chain.best.size // SNAPSHOT_WORDS_PER_STEP
        for obj in range(len(chain.best)):
            assign(chain.best[obj], chain.state.placement[obj])


@kernel
def evaluate_actions(
    game: GameData, chain: Chain, cache: int, slot: int, beta: float, actions: Actions
) -> float:
    """Fill in the values and odds of this slot's actions, and return the sum of the odds.

    The odds are relative to the best action's, so none overflows and their sum is at least 1.
    """
    values, odds = actions
    old = held_in(chain, cache, slot)
    best = 0.0
    for obj in range(len(game.data.size)):
        is_open = obj == old or fits(game.data, chain.state, cache, obj, old)
        values[obj] = marginal_value(game, chain, obj, cache) if is_open else -np.inf
        best = max(best, values[obj])
    slots = chain.first_slot[cache + 1] - chain.first_slot[cache]
    filled = chain.filled[cache]
    odds[EMPTY] = total_odds = (slots - filled + (slot < filled)) * np.exp(-beta * best)
    for obj in range(len(game.data.size)):
        # At β = 0 this is NaN for an action that is not open. NaN fails the test, so the odds are 0.
        exponent = beta * (best - values[obj])
        odds[obj] = np.exp(-exponent) if exponent < MAX_EXPONENT else 0
        total_odds += odds[obj]
    return float(total_odds)


@kernel
def take_glauber_steps(
    game: GameData, chain: Chain, beta: float, steps: int, actions: Actions, halt: Ints
) -> None:
    """Take this many Glauber steps at a fixed β, unless `halt` is set first."""
    for _ in range(steps if chain.first_slot[-1] else 0):
        if is_set(halt):
            return
        chain.steps[0] += 1
        player = random_below(chain.rng_state, chain.first_slot[-1])
        # Binary search for the cache that has this slot.
        cache, end = 0, len(chain.first_slot) - 1
        while end - cache > 1:
            middle = (cache + end) >> 1
            cache, end = (middle, end) if chain.first_slot[middle] <= player else (cache, middle)
        slot = player - chain.first_slot[cache]
        new = EMPTY
        draw = uniform(chain.rng_state) * evaluate_actions(game, chain, cache, slot, beta, actions)
        for obj in range(len(game.data.size)):
            draw -= actions.odds[obj]
            if draw < 0:
                new = obj
                break
        old = held_in(chain, cache, slot)
        if new != old:
            set_action(game, chain, cache, slot, new)
            record_move(chain, actions.values[old] - actions.values[new])
