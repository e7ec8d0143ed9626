"""Best response: caches make the moves by which they gain. Each lowers Φ, so it ends in an equilibrium."""

import math
from typing import NamedTuple

import numpy as np

from cacheplace.arrays import Bools, Floats, Ints
from cacheplace.kernels.bitset import has, members
from cacheplace.kernels.jit import inlined, kernel, routine
from cacheplace.kernels.simd import LANES, lane_array, store
from cacheplace.model.problem import Model
from cacheplace.optimize.game.deviations import Holdings, find_deviations, promising
from cacheplace.optimize.game.position import Board, Position, fetched, flip, shortfall
from cacheplace.optimize.game.worth import add_gains, at_least, at_most, price, saving
from cacheplace.optimize.state.context import Run

# Best response goes on this long after the solve is told to stop, unless one pass would take much of that.
GRACE_SECONDS = 0.25
LARGEST_WITH_GRACE = 10**8
# How many objects are placed between two looks at the clock.
BATCH = 2000
NONE = -1


class Lineup(NamedTuple):
    """The copies of cache i are first[i] up to end[i], from the least worth per unit of size up.

    `density` is that of the first. A worth is out of date once its object has `moved`. A copy that is
    dropped, or found to have risen in worth, leaves the line.
    """

    first: Ints
    end: Ints
    density: Floats
    obj: Ints
    worth: Floats
    moved: Bools


def settle(run: Run, board: Board, position: Position, deadline: float = math.inf) -> bool:
    """Take a position that fits to a Nash equilibrium, in which no new copy is worth nothing.

    Returns False if the deadline, or the end of the solve, came first.
    """
    model, stop, row = run.model, run.stop, lane_array(len(run.model.capacity), np.float64)
    grace = GRACE_SECONDS if len(model.rate) * len(model.capacity) <= LARGEST_WITH_GRACE else 0
    deadline = max(deadline, stop.seconds + grace)

    def is_late() -> bool:
        nonlocal deadline
        if stop.flag[0]:
            deadline = min(deadline, stop.seconds + grace)
        return stop.seconds >= deadline

    while not is_late():
        holdings, wanted = find_deviations(run.team, board, position)
        lineup = _line_up(model, holdings)
        _drop_worthless(board, position, lineup)
        order = np.flatnonzero(wanted)
        order = order[np.argsort(-wanted[order] / model.size[order], kind="stable")]
        for at in range(0, len(order) + 1, BATCH):
            if at and is_late():
                return False
            _offer_round(board, position, lineup, order[at : at + BATCH], row)
        if not lineup.moved.any():
            return True
    return False


def _line_up(model: Model, holdings: Holdings) -> Lineup:
    caches, objects = len(model.capacity), len(model.size)
    obj = np.repeat(np.arange(objects), np.diff(holdings.first))
    order = np.lexsort((holdings.worth / model.size[obj], holdings.cache))
    first = np.searchsorted(holdings.cache[order], np.arange(caches + 1))
    density, moved = lane_array(caches, np.float64), np.zeros(objects, np.bool_)
    return Lineup(first[:-1].copy(), first[1:], density, obj[order], holdings.worth[order], moved)


@routine
def _worth_now(board: Board, position: Position, lineup: Lineup, cache: int, at: int) -> float:
    obj = lineup.obj[at]
    if lineup.moved[obj]:
        return at_most(saving(board, position, obj, cache), price(board.model, obj, cache))
    return float(lineup.worth[at])


@inlined
def _leave_line(model: Model, lineup: Lineup, cache: int, at: int) -> None:
    for behind in range(at, lineup.first[cache], -1):
        lineup.obj[behind], lineup.worth[behind] = lineup.obj[behind - 1], lineup.worth[behind - 1]
    lineup.first[cache] = first = lineup.first[cache] + 1
    if first < lineup.end[cache]:
        lineup.density[cache] = lineup.worth[first] / model.size[lineup.obj[first]]


@inlined
def _move(board: Board, position: Position, lineup: Lineup, obj: int, cache: int) -> None:
    flip(board, position, obj, cache)
    lineup.moved[obj] = True


@kernel
def _drop_worthless(board: Board, position: Position, lineup: Lineup) -> None:
    model = board.model
    for cache in range(len(model.capacity)):
        for at in range(lineup.first[cache], lineup.end[cache]):
            if lineup.worth[at] > 0:
                first = lineup.first[cache]
                lineup.density[cache] = lineup.worth[first] / model.size[lineup.obj[first]]
                break
            obj, worth = lineup.obj[at], _worth_now(board, position, lineup, cache, at)
            if worth < 0 or (worth == 0 and not has(model.current[obj], cache)):
                _move(board, position, lineup, obj, cache)
            if worth != 0 or not has(model.current[obj], cache):
                _leave_line(model, lineup, cache, at)


@inlined
def _make_room(board: Board, position: Position, lineup: Lineup, obj: int, cache: int, worth: float) -> bool:
    """Whether the object fits, if need be once a copy that is worth less has been dropped."""
    model = board.model
    space, budget = shortfall(model, position, obj, cache)
    if max(space, budget) <= 0:
        return True
    for at in range(lineup.first[cache], lineup.end[cache]):
        old = lineup.obj[at]
        if lineup.worth[at] * (max(space, budget) / model.size[old]) > worth:
            break
        if lineup.worth[at] < worth and model.size[old] >= space and fetched(model, old, cache) >= budget:
            gains = _worth_now(board, position, lineup, cache, at) < worth
            _leave_line(model, lineup, cache, at)
            if gains:
                _move(board, position, lineup, old, cache)
                return True
    return False


@kernel
def _offer_round(board: Board, position: Position, lineup: Lineup, objects: Ints, row: Floats) -> None:
    """Offer each object to the caches, from where it is worth most down, until none wants it."""
    model = board.model
    for obj in objects:
        taken = True
        while taken:
            for at in range(0, len(row), LANES):
                store(row, at, 0)
            add_gains(board, position, obj, row)
            taken = False
            while not taken:
                best, most = NONE, 0.0
                for at in range(0, len(row), LANES):
                    for lane in members(promising(position, lineup.density, model.size[obj], row, at)):
                        if row[at + lane] > most:
                            worth = at_least(row[at + lane], price(model, obj, at + lane))
                            if worth > most:
                                best, most = at + lane, worth
                if best == NONE:
                    break
                row[best], taken = 0, _make_room(board, position, lineup, obj, best, most)
                if taken:
                    _move(board, position, lineup, obj, best)
