"""The steps of an anneal. Each weighs the placement against one other, at Glauber's odds exp(−β·Φ).

The paper's step weighs every object, which is slow on a long tail. It also moves a sole copy only by way
of a far dearer placement, so here two caches may trade copies in one step.
"""

import numpy as np

from cacheplace.arrays import Bits, Floats, Ints
from cacheplace.kernels.bitset import assign, count, differences, has
from cacheplace.kernels.jit import inlined, kernel
from cacheplace.kernels.random import RngState, random_below, uniform
from cacheplace.kernels.threads import is_set
from cacheplace.optimize.game.chain import Chain, exchange, held_in, record, worth
from cacheplace.optimize.game.position import (
    EMPTY,
    GameData,
    PlacementState,
    fetched,
    fits,
    pairs_of,
    shortfall,
)
from cacheplace.optimize.game.worth import price

# A move whose odds are below exp(−12) is refused without a draw.
STEEPEST = 12.0
SHARE_OF_TRADES = 0.35
MOST_PARTNERS = 8


@kernel
def cool(
    game: GameData, chain: Chain, betas: Floats, steps: Ints, before: Bits, turnover: Floats, halt: Ints
) -> None:
    """Take so many steps at each β, and note the share of the copies that changed there."""
    placement, caches = chain.position.placement, len(game.data.capacity)
    for level in range(len(betas)):
        for obj in range(len(placement)):
            assign(before[obj], placement[obj])
        for _ in range(steps[level]):
            if is_set(halt):
                return
            chain.steps[0] += 1
            if uniform(chain.rng_state) < SHARE_OF_TRADES:
                rise = _trade(game, chain, betas[level], random_below(chain.rng_state, caches))
            else:
                rise = _replace(game, chain, betas[level], random_below(chain.rng_state, caches))
            if rise:
                record(chain, rise)
        changed, copies = 0, 0
        for obj in range(len(placement)):
            changed += differences(before[obj], placement[obj])
            copies += count(before[obj]) + count(placement[obj])
        turnover[level] = changed / max(copies, 1)


@inlined
def _accepts(rng_state: RngState, beta: float, rise: float) -> bool:
    return bool(beta * rise < STEEPEST and uniform(rng_state) * (1 + np.exp(beta * rise)) < 1)


@inlined
def _replace(game: GameData, chain: Chain, beta: float, cache: int) -> float:
    """Add a copy in place of as many as it needs, or drop one. Returns the rise in Φ, or 0."""
    data, filled = game.data, chain.filled[cache]
    new, slot = random_below(chain.rng_state, len(data.size)), random_below(chain.rng_state, filled)
    if has(chain.position.placement[new], cache):
        new, rise, space, budget = EMPTY, 0.0, 0.0, 0.0
    else:
        rise = -worth(game, chain, new, cache)
        space, budget = shortfall(data, chain.position, new, cache)
    evicted = 0
    while max(space, budget) > 0 or (new == EMPTY and not evicted):
        if evicted == filled or beta * rise > STEEPEST:
            return 0.0
        old = held_in(chain, cache, slot - evicted if evicted <= slot else filled + slot - evicted)
        space, budget = space - data.size[old], budget - fetched(data, old, cache)
        rise += worth(game, chain, old, cache)
        evicted += 1
    if not _accepts(chain.rng_state, beta, rise):
        return 0.0
    # From the highest slot down, since the last copy moves into a slot that is emptied.
    wrapped = max(evicted - slot - 1, 0)
    for gone in range(evicted):
        exchange(game, chain, cache, filled - 1 - gone if gone < wrapped else slot + wrapped - gone, EMPTY)
    exchange(game, chain, cache, chain.filled[cache], new)
    return rise


@inlined
def _trade(game: GameData, chain: Chain, beta: float, here: int) -> float:
    """Send a copy to another cache, for one of its copies or for nothing. Returns the rise in Φ, or 0."""
    data, rng_state, position = game.data, chain.rng_state, chain.position
    slot = random_below(rng_state, chain.filled[here])
    ours = held_in(chain, here, slot)
    if ours == EMPTY:
        return 0.0
    there = _near_a_client(game, rng_state, ours)
    if has(position.placement[ours], there):
        return 0.0
    outward = _rise_on_moving(game, position, ours, here, there)
    for _ in range(min(chain.filled[there] + 1, MOST_PARTNERS) if beta * outward < STEEPEST else 0):
        their_slot = random_below(rng_state, chain.filled[there] + 1)
        theirs = held_in(chain, there, their_slot)
        if fits(data, position, there, ours, theirs) and fits(data, position, here, theirs, ours):
            rise = outward + (0 if theirs == EMPTY else _rise_on_moving(game, position, theirs, there, here))
            if _accepts(rng_state, beta, rise):
                exchange(game, chain, here, slot, theirs)
                exchange(game, chain, there, their_slot, ours)
                return rise
    return 0.0


@inlined
def _near_a_client(game: GameData, rng_state: RngState, obj: int) -> int:
    """Of a few caches drawn at random, the nearest to one of the object's clients."""
    data, caches = game.data, len(game.data.capacity)
    first, last, nearest = (
        data.demand_indptr[obj],
        data.demand_indptr[obj + 1],
        random_below(rng_state, caches),
    )
    if first < last:
        costs = game.by_client[data.client[first + random_below(rng_state, last - first)]]
        for _ in range(min(caches // 16, 16)):
            cache = random_below(rng_state, caches)
            nearest = cache if costs[cache] < costs[nearest] else nearest
    return nearest


@inlined
def _rise_on_moving(game: GameData, position: PlacementState, obj: int, source: int, target: int) -> float:
    data, costs = game.data, game.by_cache[target]
    rise = price(data, obj, target) - price(data, obj, source)
    for pair in pairs_of(data, obj):
        nearest, fallback = position.nearest[pair], position.fallback[pair]
        without = fallback if position.server[pair] == source else nearest
        rise += data.rate[pair] * (min(without, costs[data.client[pair]]) - nearest)
    return rise
