"""What a copy is worth, given the other copies of its object: how much lower Φ is with it than without.

    worth(i,ℓ) = saving − price = Σ_j w_jℓ·(d(j,ℓ) − c_ij)⁺ − f_iℓ,   with d taken without that copy

A player's cost is a constant less the worth of what it holds (Lemma 2.1), so worths decide every move.
"""

import numpy as np

from cacheplace.arrays import Floats
from cacheplace.kernels.bitset import count, has, members
from cacheplace.kernels.jit import inlined, routine
from cacheplace.kernels.simd import LANES, larger, load_vector, store_vector
from cacheplace.model.problem import ProblemData
from cacheplace.optimize.game.position import GameData, PlacementState, fetched, pairs_of

# A move must gain this share of the sums behind it. Less could be rounding, and could go round in circles.
TOLERANCE = 1e-12


@inlined
def at_least(saved: float, paid: float) -> float:
    """The least that a copy is worth, whatever the rounding."""
    return saved * (1 - TOLERANCE) - paid * (1 + TOLERANCE)


@inlined
def at_most(saved: float, paid: float) -> float:
    return saved * (1 + TOLERANCE) - paid * (1 - TOLERANCE)


@inlined
def price(data: ProblemData, obj: int, cache: int) -> float:
    """f; infinite for a copy that is forbidden."""
    if has(data.forbidden[obj], cache):
        return np.inf
    cost = data.size[obj] * data.storage_cost[cache] + fetched(data, obj, cache) * data.fill_cost[cache]
    # The charges are in the order of the caches, so a full row needs no search.
    end = data.placement_cost_indptr[obj + 1]
    low = max(data.placement_cost_indptr[obj], end - len(data.capacity) + cache)
    high = min(data.placement_cost_indptr[obj] + cache, end - 1)
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if data.placement_cost_cache[middle] < cache else (low, middle)
    return float(
        cost + data.placement_cost[low] if low < end and data.placement_cost_cache[low] == cache else cost
    )


@inlined
def saving(game: GameData, position: PlacementState, obj: int, cache: int) -> float:
    """What this copy saves, or would save."""
    data, costs, copies = game.data, game.by_cache[cache], position.placement[obj]
    saved = game.penalty if count(copies) - has(copies, cache) < data.min_copies[obj] else 0.0
    if has(copies, cache):
        for pair in pairs_of(data, obj):
            rise = data.rate[pair] * (position.fallback[pair] - position.nearest[pair])
            saved += rise * (position.server[pair] == cache)
    else:
        for pair in pairs_of(data, obj):
            saved += data.rate[pair] * max(position.nearest[pair] - costs[data.client[pair]], 0.0)
    return saved


@routine
def add_losses(game: GameData, position: PlacementState, obj: int, row: Floats) -> None:
    """To the cell of each cache that holds the object, add the `saving` of its copy."""
    data, copies = game.data, position.placement[obj]
    for pair in pairs_of(data, obj):
        row[position.server[pair]] += data.rate[pair] * (position.fallback[pair] - position.nearest[pair])
    if count(copies) <= data.min_copies[obj]:
        for cache in members(copies):
            row[cache] += game.penalty


@routine
def add_gains(game: GameData, position: PlacementState, obj: int, row: Floats) -> None:
    """To the cell of each other cache, add the `saving` of a copy there."""
    data, copies = game.data, position.placement[obj]
    for at in range(0, len(row), LANES):
        gains = load_vector(row, at)
        for pair in pairs_of(data, obj):
            costs = load_vector(game.by_client[data.client[pair]], at)
            gains += data.rate[pair] * larger(position.nearest[pair] - costs, 0)
        store_vector(row, at, gains)
    if count(copies) < data.min_copies[obj]:
        for cache in range(len(data.capacity)):
            row[cache] += 0 if has(copies, cache) else game.penalty
