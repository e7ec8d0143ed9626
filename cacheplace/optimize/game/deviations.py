"""The profitable deviations of a cache: to drop one copy, to add one, or to exchange one for another.

A placement that has none is a Nash equilibrium. Finding them takes two passes over the objects. The first
finds the marginal value of each copy, and the second that of each copy that could be added.
"""

from typing import NamedTuple

import numpy as np

from cacheplace.arrays import Floats, Ints
from cacheplace.kernels.bitset import has, members
from cacheplace.kernels.jit import inlined, kernel
from cacheplace.kernels.simd import LANES, lanes_above, larger, load_vector, padded_array, store_vector
from cacheplace.kernels.threads import BatchQueue, ThreadPool, take_batch
from cacheplace.model.placement import copy_counts
from cacheplace.model.problem import ProblemData
from cacheplace.model.tolerances import MIN_MOVE_GAIN
from cacheplace.optimize.game.marginal_value import (
    add_gains,
    add_losses,
    copy_cost,
    value_at_least,
    value_at_most,
)
from cacheplace.optimize.game.placement_state import SPACE, GameData, PlacementState, shortfall


class CopyValues(NamedTuple):
    """The cache, the saving and the marginal value of every copy in a placement.

    The copies of object ℓ are first[ℓ] up to first[ℓ + 1]. A pinned copy has an infinite value.
    """

    first: Ints
    cache: Ints
    saving: Floats
    value: Floats


class EvictionFrontier(NamedTuple):
    """Pareto fronts of the copies that each cache could evict, by size and marginal value.

    A front runs from large copies to small ones, and each has a lower value than all before it. Front 2i is
    over all copies of cache i. Front 2i + 1 is over its new copies, since only they free fill budget. The
    entries of a front are first[front] up to end[front]. `density` is each cache's lowest value per unit of
    size.
    """

    first: Ints
    end: Ints
    size: Floats
    value: Floats
    density: Floats


class Deviations(NamedTuple):
    """The values of the copies that are there, and of those that a cache would gain by adding.

    `entry_value` is by object: its highest marginal value at a cache that would gain by taking it, or else 0.
    """

    held_copies: CopyValues
    entry_value: Floats

    @property
    def exist(self) -> bool:
        """Whether any cache can gain, so that the placement is not an equilibrium."""
        return bool((self.held_copies.value < 0).any() or self.entry_value.any())


def evaluate_copies(threads: ThreadPool, game: GameData, state: PlacementState) -> CopyValues:
    """Return the saving and the marginal value of every copy."""
    first = np.r_[0, copy_counts(state.placement).cumsum()]
    held_copies = CopyValues(first, np.empty(first[-1], np.int64), *np.empty((2, first[-1])))
    threads.for_each_object(_evaluate_copies, _scratch_rows(threads, game), game, state, held_copies)
    return held_copies


def find_deviations(
    threads: ThreadPool, game: GameData, state: PlacementState, *, stop_at_first: bool = False
) -> Deviations:
    """Return the profitable deviations. With `stop_at_first`, only `exist` is meaningful."""
    held_copies = evaluate_copies(threads, game, state)
    frontier = _eviction_frontier(game.data, held_copies)
    entry_value = np.zeros(len(game.data.size))
    threads.for_each_object(
        _find_entry_values, _scratch_rows(threads, game), game, state, frontier, stop_at_first, entry_value
    )
    return Deviations(held_copies, entry_value)


def _eviction_frontier(data: ProblemData, held_copies: CopyValues) -> EvictionFrontier:
    caches = len(data.capacity)
    # Each of a cache's two fronts has space for all of its copies, and starts empty.
    starts = np.r_[0, np.bincount(held_copies.cache, minlength=caches).repeat(2).cumsum()]
    frontier = EvictionFrontier(
        first=starts,
        end=starts.copy(),
        size=np.empty(starts[-1]),
        value=np.empty(starts[-1]),
        density=padded_array(caches, np.float64, np.inf),
    )
    _fill_frontier(data, held_copies, np.argsort(-data.size), frontier)
    return frontier


def _scratch_rows(threads: ThreadPool, game: GameData) -> list[Floats]:
    """Return a row of zeros for each thread, with an entry for each cache."""
    return [padded_array(len(game.data.capacity), np.float64) for _ in range(threads.size)]


@inlined
def promising_lanes(state: PlacementState, density: Floats, size: float, gains: Floats, at: int) -> int:
    """Return a bit mask of the 16 caches from `at` on that might gain by taking an object of this size.

    This is a quick filter. The saving must exceed the capacity that is lacking times the cache's lowest value
    per unit of size.
    """
    lacking = size - load_vector(state.room[SPACE], at)
    min_loss = larger((1 - MIN_MOVE_GAIN) * load_vector(density, at) * lacking, 0)
    return int(lanes_above(load_vector(gains, at), min_loss))


@kernel
def _evaluate_copies(
    queue: BatchQueue, row: Floats, game: GameData, state: PlacementState, held_copies: CopyValues
) -> None:
    data = game.data
    for _ in queue.starts:
        for obj in take_batch(queue):
            add_losses(game, state, obj, row)
            at = held_copies.first[obj]
            for cache in members(state.placement[obj]):
                value = value_at_most(row[cache], copy_cost(data, obj, cache))
                held_copies.cache[at] = cache
                held_copies.saving[at] = row[cache]
                row[cache] = 0
                held_copies.value[at] = np.inf if has(data.pinned[obj], cache) else value
                at += 1


@kernel
def _fill_frontier(
    data: ProblemData, held_copies: CopyValues, largest_first: Ints, frontier: EvictionFrontier
) -> None:
    for obj in largest_first:
        for at in range(held_copies.first[obj], held_copies.first[obj + 1]):
            cache = held_copies.cache[at]
            value = max(held_copies.value[at], 0)
            size = data.size[obj]
            frontier.density[cache] = min(frontier.density[cache], value / size)
            for front in range(2 * cache, 2 * cache + 2 - has(data.current[obj], cache)):
                end = frontier.end[front]
                if end == frontier.first[front] or value < frontier.value[end - 1]:
                    frontier.size[end], frontier.value[end] = size, value
                    frontier.end[front] = end + 1


@inlined
def _cheapest_eviction(frontier: EvictionFrontier, cache: int, space: float, fill: float) -> float:
    """Return the lowest value of one copy whose eviction frees this much capacity and fill budget.

    It is 0 if nothing needs to be freed, and infinite if no single copy is enough.
    """
    needed = max(space, fill)
    front = 2 * cache + (fill > 0)
    if needed <= 0:
        return 0.0
    low, high = frontier.first[front], frontier.end[front]
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if frontier.size[middle] >= needed else (low, middle)
    return float(frontier.value[low - 1]) if low > frontier.first[front] else np.inf


@kernel
def _find_entry_values(
    queue: BatchQueue,
    row: Floats,
    game: GameData,
    state: PlacementState,
    frontier: EvictionFrontier,
    stop_at_first: bool,
    entry_value: Floats,
) -> None:
    """Find each object's highest marginal value at a cache where that exceeds the eviction it needs."""
    data = game.data
    for _ in queue.starts:
        for obj in take_batch(queue):
            add_gains(game, state, obj, row)
            for at in range(0, len(row), LANES):
                for lane in members(promising_lanes(state, frontier.density, data.size[obj], row, at)):
                    cache = at + lane
                    if row[cache] > entry_value[obj]:
                        value = value_at_least(row[cache], copy_cost(data, obj, cache))
                        space, fill = shortfall(data, state, obj, cache)
                        if value > max(entry_value[obj], _cheapest_eviction(frontier, cache, space, fill)):
                            entry_value[obj] = value
                store_vector(row, at, 0)
            if stop_at_first and entry_value[obj]:
                return
