"""The marginal value of a copy: how much lower Φ is with it than without it, all else being equal.

    value(i,ℓ) = saving − copy cost = Σ_j w_jℓ·(d(j,ℓ) − c_ij)⁺ − f_iℓ,   with d taken without that copy

A player's cost is a constant less the marginal value of what it holds (Lemma 2.1), so these values decide
every move. A copy that `min_copies` needs also saves the penalty.
"""

import numpy as np

from cacheplace.arrays import Floats
from cacheplace.kernels.bitset import count, has, members
from cacheplace.kernels.jit import inlined, routine
from cacheplace.kernels.simd import LANES, larger, load_vector, store_vector
from cacheplace.model.problem import ProblemData
from cacheplace.model.tolerances import MIN_MOVE_GAIN
from cacheplace.optimize.game.placement_state import GameData, PlacementState, fetched, pairs_of


@inlined
def value_at_least(saved: float, paid: float) -> float:
    """Return saved − paid, lowered by more than rounding can have added. It is used for a copy to add."""
    return saved * (1 - MIN_MOVE_GAIN) - paid * (1 + MIN_MOVE_GAIN)


@inlined
def value_at_most(saved: float, paid: float) -> float:
    """Return saved − paid, raised by more than rounding can have taken. It is used for a copy to drop."""
    return saved * (1 + MIN_MOVE_GAIN) - paid * (1 - MIN_MOVE_GAIN)


@inlined
def copy_cost(data: ProblemData, obj: int, cache: int) -> float:
    """Return f_iℓ, the cost of this copy. It is infinite if the copy is forbidden."""
    if has(data.forbidden[obj], cache):
        return np.inf
    cost = data.size[obj] * data.storage_cost[cache] + fetched(data, obj, cache) * data.fill_cost[cache]
    # Binary search in the object's placement costs, which are sorted by cache. A cache can be only as far
    # from its own index as the row has entries missing, so a full row needs no search.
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
def saving(game: GameData, state: PlacementState, obj: int, cache: int) -> float:
    """Return the access cost and the penalty that this copy saves, or would save if it were added."""
    data = game.data
    costs = game.by_cache[cache]
    copies = state.placement[obj]
    saved = game.penalty if count(copies) - has(copies, cache) < data.min_copies[obj] else 0.0
    if has(copies, cache):
        for pair in pairs_of(data, obj):
            rise = data.rate[pair] * (state.fallback[pair] - state.nearest[pair])
            saved += rise * (state.server[pair] == cache)
    else:
        for pair in pairs_of(data, obj):
            saved += data.rate[pair] * max(state.nearest[pair] - costs[data.client[pair]], 0.0)
    return saved


@routine
def add_losses(game: GameData, state: PlacementState, obj: int, row: Floats) -> None:
    """Add the `saving` of each of the object's copies to its cache's entry in `row`."""
    data = game.data
    copies = state.placement[obj]
    for pair in pairs_of(data, obj):
        row[state.server[pair]] += data.rate[pair] * (state.fallback[pair] - state.nearest[pair])
    if count(copies) <= data.min_copies[obj]:
        for cache in members(copies):
            row[cache] += game.penalty


@routine
def add_gains(game: GameData, state: PlacementState, obj: int, row: Floats) -> None:
    """For each cache that lacks the object, add the `saving` of a copy there to its entry in `row`."""
    data = game.data
    copies = state.placement[obj]
    for at in range(0, len(row), LANES):
        gains = load_vector(row, at)
        for pair in pairs_of(data, obj):
            costs = load_vector(game.by_client[data.client[pair]], at)
            gains += data.rate[pair] * larger(state.nearest[pair] - costs, 0)
        store_vector(row, at, gains)
    if count(copies) < data.min_copies[obj]:
        for cache in range(len(data.capacity)):
            row[cache] += 0 if has(copies, cache) else game.penalty
