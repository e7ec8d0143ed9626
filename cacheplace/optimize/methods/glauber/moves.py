"""The moves of an anneal. Each compares the placement with one other, at Glauber's odds exp(−β·Φ).

The paper's step evaluates every object, which is slow on a long tail. It also moves a sole copy only by way
of a far more expensive placement, so here two caches may swap copies in one step.
"""

import numpy as np

from cacheplace.arrays import Bits, Floats, Ints
from cacheplace.kernels.bitset import assign, count, differences, has
from cacheplace.kernels.jit import inlined, kernel
from cacheplace.kernels.random import RngState, random_below, uniform
from cacheplace.kernels.threads import is_set
from cacheplace.optimize.game.chain import Chain, held_in, marginal_value, record_move, set_action
from cacheplace.optimize.game.marginal_value import copy_cost
from cacheplace.optimize.game.placement_state import (
    EMPTY,
    GameData,
    PlacementState,
    fetched,
    fits,
    pairs_of,
    shortfall,
)

# A move whose odds are below exp(−12) is rejected without a random draw.
MAX_EXPONENT = 12.0
# The share of the steps that propose a swap, and the most copies that one tries in return. Tuned.
SWAP_SHARE = 0.35
MAX_SWAP_PARTNERS = 8
# The target of a swap is the nearest of some random caches. One more is drawn for each so many caches in the
# network, up to a limit. Tuned.
CACHES_PER_DRAW, MAX_EXTRA_DRAWS = 16, 16


@kernel
def anneal(
    game: GameData, chain: Chain, betas: Floats, steps: Ints, before: Bits, turnover: Floats, halt: Ints
) -> None:
    """Take the given steps at each β, and record in `turnover` the share of the copies that changed there.

    `before` is scratch space for a placement.
    """
    placement = chain.state.placement
    caches = len(game.data.capacity)
    for level in range(len(betas)):
        for obj in range(len(placement)):
            assign(before[obj], placement[obj])
        for _ in range(steps[level]):
            if is_set(halt):
                return
            chain.steps[0] += 1
            if uniform(chain.rng_state) < SWAP_SHARE:
                delta = _swap(game, chain, betas[level], random_below(chain.rng_state, caches))
            else:
                delta = _replace(game, chain, betas[level], random_below(chain.rng_state, caches))
            if delta:
                record_move(chain, delta)
        changed = copies = 0
        for obj in range(len(placement)):
            changed += differences(before[obj], placement[obj])
            copies += count(before[obj]) + count(placement[obj])
        turnover[level] = changed / max(copies, 1)


@inlined
def _accepts(rng_state: RngState, beta: float, delta: float) -> bool:
    """Return true with probability 1 / (1 + exp(β·Δ)), where Δ is the change in Φ."""
    return bool(beta * delta < MAX_EXPONENT and uniform(rng_state) * (1 + np.exp(beta * delta)) < 1)


@inlined
def _replace(game: GameData, chain: Chain, beta: float, cache: int) -> float:
    """Propose to add a copy, evicting as many as that needs, or to drop one. Return the change in Φ."""
    data = game.data
    filled = chain.filled[cache]
    new = random_below(chain.rng_state, len(data.size))
    slot = random_below(chain.rng_state, filled)
    if has(chain.state.placement[new], cache):
        new = EMPTY
        delta = space = budget = 0.0
    else:
        delta = -marginal_value(game, chain, new, cache)
        space, budget = shortfall(data, chain.state, new, cache)
    evicted = 0
    while max(space, budget) > 0 or (new == EMPTY and not evicted):
        if evicted == filled or beta * delta > MAX_EXPONENT:
            return 0.0
        old = held_in(chain, cache, slot - evicted if evicted <= slot else filled + slot - evicted)
        space -= data.size[old]
        budget -= fetched(data, old, cache)
        delta += marginal_value(game, chain, old, cache)
        evicted += 1
    if not _accepts(chain.rng_state, beta, delta):
        return 0.0
    # Evict from the highest slot down, since the last copy moves into a slot that is emptied.
    wrapped = max(evicted - slot - 1, 0)
    for gone in range(evicted):
        set_action(game, chain, cache, filled - 1 - gone if gone < wrapped else slot + wrapped - gone, EMPTY)
    set_action(game, chain, cache, chain.filled[cache], new)
    return delta


@inlined
def _swap(game: GameData, chain: Chain, beta: float, source: int) -> float:
    """Propose to move a copy to another cache, for one of its copies or none. Return the change in Φ."""
    data = game.data
    rng_state, state = chain.rng_state, chain.state
    slot = random_below(rng_state, chain.filled[source])
    outgoing = held_in(chain, source, slot)
    if outgoing == EMPTY:
        return 0.0
    target = _cache_near_a_client(game, rng_state, outgoing)
    if has(state.placement[outgoing], target):
        return 0.0
    outgoing_delta = _move_delta(game, state, outgoing, source, target)
    partners = min(chain.filled[target] + 1, MAX_SWAP_PARTNERS) if beta * outgoing_delta < MAX_EXPONENT else 0
    for _ in range(partners):
        target_slot = random_below(rng_state, chain.filled[target] + 1)
        incoming = held_in(chain, target, target_slot)
        if fits(data, state, target, outgoing, incoming) and fits(data, state, source, incoming, outgoing):
            incoming_delta = 0 if incoming == EMPTY else _move_delta(game, state, incoming, target, source)
            delta = outgoing_delta + incoming_delta
            if _accepts(rng_state, beta, delta):
                set_action(game, chain, source, slot, incoming)
                set_action(game, chain, target, target_slot, outgoing)
                return delta
    return 0.0


@inlined
def _cache_near_a_client(game: GameData, rng_state: RngState, obj: int) -> int:
    """Return, of a few random caches, the nearest to a random client of the object."""
    data = game.data
    caches = len(data.capacity)
    first, last = data.demand_indptr[obj], data.demand_indptr[obj + 1]
    nearest = random_below(rng_state, caches)
    if first < last:
        costs = game.by_client[data.client[first + random_below(rng_state, last - first)]]
        for _ in range(min(caches // CACHES_PER_DRAW, MAX_EXTRA_DRAWS)):
            cache = random_below(rng_state, caches)
            nearest = cache if costs[cache] < costs[nearest] else nearest
    return nearest


@inlined
def _move_delta(game: GameData, state: PlacementState, obj: int, source: int, target: int) -> float:
    """Return the change in Φ if the object's copy moved from the source cache to the target."""
    data = game.data
    costs = game.by_cache[target]
    delta = copy_cost(data, obj, target) - copy_cost(data, obj, source)
    for pair in pairs_of(data, obj):
        nearest, fallback = state.nearest[pair], state.fallback[pair]
        without = fallback if state.server[pair] == source else nearest
        delta += data.rate[pair] * (min(without, costs[data.client[pair]]) - nearest)
    return delta
