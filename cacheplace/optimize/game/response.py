"""Best-response dynamics: caches make profitable moves until none is left.

Each move lowers Φ, so they end in a Nash equilibrium. A pass finds all deviations, drops the copies that are
of no use, and offers the other objects to the caches, by descending marginal value per unit of size.
"""

import math
from typing import NamedTuple

import numpy as np

from cacheplace.arrays import Bools, Floats, Ints
from cacheplace.kernels.bitset import has, members
from cacheplace.kernels.jit import inlined, kernel, routine
from cacheplace.kernels.simd import LANES, padded_array, store_vector
from cacheplace.model.problem import ProblemData
from cacheplace.optimize.game.deviations import CopyValues, find_deviations, promising_lanes
from cacheplace.optimize.game.marginal_value import (
    add_gains,
    copy_cost,
    saving,
    value_at_least,
    value_at_most,
)
from cacheplace.optimize.game.placement_state import GameData, PlacementState, fetched, flip, shortfall
from cacheplace.optimize.state.context import SolveContext

# Best response goes on for this long after the solve is told to stop. It gets no such time if demand pairs ×
# caches is above `MAX_WORK_WITH_GRACE`, because one pass would then take much of it.
GRACE_SECONDS = 0.25
MAX_WORK_WITH_GRACE = 10**8
# The clock is read each time that this many objects have been offered.
OBJECTS_PER_CLOCK_CHECK = 2000
NO_CACHE = -1


class EvictionOrder(NamedTuple):
    """Each cache's candidates for eviction, by ascending marginal value per unit of size.

    Those of cache i are first[i] up to end[i], and density[i] is the value per unit of size of the first. A
    stored value is out of date once its object has `moved`. A copy stops being a candidate when it is
    dropped, or when its value is found to have risen.
    """

    first: Ints
    end: Ints
    density: Floats
    obj: Ints
    value: Floats
    moved: Bools


def run_best_response(
    context: SolveContext, game: GameData, state: PlacementState, deadline: float = math.inf
) -> bool:
    """Move from a placement that fits to a Nash equilibrium in which every new copy has a positive value.

    The state is changed in place. Return False if the deadline, or the end of the solve, came first.
    """
    data, stop = context.data, context.stop
    row = padded_array(len(data.capacity), np.float64)
    grace = GRACE_SECONDS if len(data.rate) * len(data.capacity) <= MAX_WORK_WITH_GRACE else 0
    deadline = max(deadline, stop.seconds + grace)

    def is_late() -> bool:
        nonlocal deadline
        if context.halt[0]:
            deadline = min(deadline, stop.seconds + grace)
        return stop.seconds >= deadline

    while not is_late():
        held_copies, entry_value = find_deviations(context.threads, game, state)
        evictions = _eviction_order(data, held_copies)
        _drop_useless_copies(game, state, evictions)
        objects = np.flatnonzero(entry_value)
        objects = objects[np.argsort(-entry_value[objects] / data.size[objects], kind="stable")]
        for at in range(0, len(objects) + 1, OBJECTS_PER_CLOCK_CHECK):
            if at and is_late():
                return False
            _offer_objects(game, state, evictions, objects[at : at + OBJECTS_PER_CLOCK_CHECK], row)
        if not evictions.moved.any():
            return True
    return False


def _eviction_order(data: ProblemData, held_copies: CopyValues) -> EvictionOrder:
    caches, objects = len(data.capacity), len(data.size)
    obj = np.repeat(np.arange(objects), np.diff(held_copies.first))
    order = np.lexsort((held_copies.value / data.size[obj], held_copies.cache))
    first = np.searchsorted(held_copies.cache[order], np.arange(caches + 1))
    return EvictionOrder(
        first=first[:-1].copy(),
        end=first[1:],
        density=padded_array(caches, np.float64),
        obj=obj[order],
        value=held_copies.value[order],
        moved=np.zeros(objects, np.bool_),
    )


@routine
def _current_value(
    game: GameData, state: PlacementState, evictions: EvictionOrder, cache: int, at: int
) -> float:
    """Return a candidate's marginal value, which is computed again if its object has moved."""
    obj = evictions.obj[at]
    if evictions.moved[obj]:
        return value_at_most(saving(game, state, obj, cache), copy_cost(game.data, obj, cache))
    return float(evictions.value[at])


@inlined
def _remove_candidate(data: ProblemData, evictions: EvictionOrder, cache: int, at: int) -> None:
    """Remove a candidate from the order, by shifting those before it up by one."""
    for index in range(at, evictions.first[cache], -1):
        evictions.obj[index], evictions.value[index] = evictions.obj[index - 1], evictions.value[index - 1]
    evictions.first[cache] = first = evictions.first[cache] + 1
    if first < evictions.end[cache]:
        evictions.density[cache] = evictions.value[first] / data.size[evictions.obj[first]]


@inlined
def _flip_and_mark(
    game: GameData, state: PlacementState, evictions: EvictionOrder, obj: int, cache: int
) -> None:
    flip(game, state, obj, cache)
    evictions.moved[obj] = True


@kernel
def _drop_useless_copies(game: GameData, state: PlacementState, evictions: EvictionOrder) -> None:
    """Drop the copies whose value is negative, and the new ones whose value is 0. Set `density`."""
    data = game.data
    for cache in range(len(data.capacity)):
        for at in range(evictions.first[cache], evictions.end[cache]):
            if evictions.value[at] > 0:
                first = evictions.first[cache]
                evictions.density[cache] = evictions.value[first] / data.size[evictions.obj[first]]
                break
            obj = evictions.obj[at]
            value = _current_value(game, state, evictions, cache, at)
            if value < 0 or (value == 0 and not has(data.current[obj], cache)):
                _flip_and_mark(game, state, evictions, obj, cache)
            if value != 0 or not has(data.current[obj], cache):
                _remove_candidate(data, evictions, cache, at)


@inlined
def _evict_to_fit(
    game: GameData, state: PlacementState, evictions: EvictionOrder, obj: int, cache: int, value: float
) -> bool:
    """Return whether the object fits, after evicting one copy of a lower value if that is needed."""
    data = game.data
    space, fill = shortfall(data, state, obj, cache)
    if max(space, fill) <= 0:
        return True
    for at in range(evictions.first[cache], evictions.end[cache]):
        old = evictions.obj[at]
        # Later copies have a higher value per unit of size, so none of them can free enough for less.
        if evictions.value[at] * (max(space, fill) / data.size[old]) > value:
            break
        if evictions.value[at] < value and data.size[old] >= space and fetched(data, old, cache) >= fill:
            is_profitable = _current_value(game, state, evictions, cache, at) < value
            _remove_candidate(data, evictions, cache, at)
            if is_profitable:
                _flip_and_mark(game, state, evictions, old, cache)
                return True
    return False


@kernel
def _offer_objects(
    game: GameData, state: PlacementState, evictions: EvictionOrder, objects: Ints, row: Floats
) -> None:
    """Add copies of each object, at the cache where its value is highest first, until no cache gains."""
    data = game.data
    for obj in objects:
        taken = True
        while taken:
            for at in range(0, len(row), LANES):
                store_vector(row, at, 0)
            add_gains(game, state, obj, row)
            taken = False
            while not taken:
                best_cache, best_value = NO_CACHE, 0.0
                for at in range(0, len(row), LANES):
                    for lane in members(promising_lanes(state, evictions.density, data.size[obj], row, at)):
                        if row[at + lane] > best_value:
                            value = value_at_least(row[at + lane], copy_cost(data, obj, at + lane))
                            if value > best_value:
                                best_cache, best_value = at + lane, value
                if best_cache == NO_CACHE:
                    break
                row[best_cache] = 0
                taken = _evict_to_fit(game, state, evictions, obj, best_cache, best_value)
                if taken:
                    _flip_and_mark(game, state, evictions, obj, best_cache)
