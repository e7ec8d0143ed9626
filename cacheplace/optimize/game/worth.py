"""What a copy is worth, given the other copies of its object: how much lower Φ is with it than without.

    worth(i,ℓ) = saving − price = Σ_j w_jℓ·(d(j,ℓ) − c_ij)⁺ − f_iℓ,   with d taken without that copy

A player's cost is a constant less the worth of what it holds (Lemma 2.1), so worths decide every move.
"""

import numpy as np

from cacheplace.arrays import Floats
from cacheplace.kernels.bitset import count, has, members
from cacheplace.kernels.jit import inlined, routine
from cacheplace.kernels.simd import LANES, larger, load, store
from cacheplace.model.problem import Model
from cacheplace.optimize.game.position import Board, Position, fetched, pairs_of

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
def price(model: Model, obj: int, cache: int) -> float:
    """f; infinite for a copy that is forbidden."""
    if has(model.forbidden[obj], cache):
        return np.inf
    cost = model.size[obj] * model.storage_cost[cache] + fetched(model, obj, cache) * model.fill_cost[cache]
    # The charges are in the order of the caches, so a full row needs no search.
    end = model.first_charge[obj + 1]
    low = max(model.first_charge[obj], end - len(model.capacity) + cache)
    high = min(model.first_charge[obj] + cache, end - 1)
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if model.charge_cache[middle] < cache else (low, middle)
    return float(cost + model.charge[low] if low < end and model.charge_cache[low] == cache else cost)


@inlined
def saving(board: Board, position: Position, obj: int, cache: int) -> float:
    """What this copy saves, or would save."""
    model, costs, copies = board.model, board.by_cache[cache], position.placement[obj]
    saved = board.penalty if count(copies) - has(copies, cache) < model.min_copies[obj] else 0.0
    if has(copies, cache):
        for pair in pairs_of(model, obj):
            rise = model.rate[pair] * (position.fallback[pair] - position.nearest[pair])
            saved += rise * (position.server[pair] == cache)
    else:
        for pair in pairs_of(model, obj):
            saved += model.rate[pair] * max(position.nearest[pair] - costs[model.client[pair]], 0.0)
    return saved


@routine
def add_losses(board: Board, position: Position, obj: int, row: Floats) -> None:
    """To the cell of each cache that holds the object, add the `saving` of its copy."""
    model, copies = board.model, position.placement[obj]
    for pair in pairs_of(model, obj):
        row[position.server[pair]] += model.rate[pair] * (position.fallback[pair] - position.nearest[pair])
    if count(copies) <= model.min_copies[obj]:
        for cache in members(copies):
            row[cache] += board.penalty


@routine
def add_gains(board: Board, position: Position, obj: int, row: Floats) -> None:
    """To the cell of each other cache, add the `saving` of a copy there."""
    model, copies = board.model, position.placement[obj]
    for at in range(0, len(row), LANES):
        gains = load(row, at)
        for pair in pairs_of(model, obj):
            costs = load(board.by_client[model.client[pair]], at)
            gains += model.rate[pair] * larger(position.nearest[pair] - costs, 0)
        store(row, at, gains)
    if count(copies) < model.min_copies[obj]:
        for cache in range(len(model.capacity)):
            row[cache] += 0 if has(copies, cache) else board.penalty
