"""Make a placement fit, and then let each object use whatever room is left."""

import numpy as np

from cacheplace.arrays import Bits, Floats, Ints
from cacheplace.kernels.bitset import assign, count, differences, has, members
from cacheplace.kernels.jit import inlined, kernel
from cacheplace.kernels.threads import is_set
from cacheplace.model.problem import Model
from cacheplace.model.resources import Tariff, occupy, set_prices, set_room
from cacheplace.optimize.state.context import Run
from cacheplace.optimize.subproblem.facility_location import exact_cost, pose
from cacheplace.optimize.subproblem.local_search import descend, finish, start
from cacheplace.optimize.subproblem.workspace import Desk

MOST_SWEEPS = 60


def make_fit(run: Run, placement: Bits, prices: Floats) -> bool:
    """Charge a premium for overload, and raise it wherever overload stays. Returns whether none is left.

    No object ever gives up a copy that it needs, so one with no origin pushes others out instead.
    """
    load, limit = run.resources.load(placement), run.resources.limit
    premiums, tariff = np.full(len(limit), 0.02 * run.level(prices)), run.resources.tariff(prices)
    for sweep in range(MOST_SWEEPS):
        if (load <= limit).all() or run.stop.flag[0]:
            break
        order = run.rng.permutation(len(placement))
        _shed(run.desks[0], tariff, prices, premiums, limit, sweep % 3 == 2, order, placement, load)
        premiums *= np.where(load > limit, run.rng.uniform(1.5, 3, len(limit)), 1.5)
    return bool((load <= limit).all())


def use_spare_room(run: Run, placement: Bits) -> None:
    """Let each object in turn move to wherever there is room, if that lowers its cost."""
    room = run.resources.limit - run.resources.load(placement)
    tariff, most_room = (
        run.resources.tariff(np.zeros(len(room))),
        float(room[: len(run.model.capacity)].max()),
    )
    _settle(run.desks[0], tariff, placement, room, most_room, run.stop.flag)


@inlined
def _in_overload(model: Model, limit: Floats, load: Floats, obj: int, copies: Bits) -> bool:
    for cache in members(copies):
        budget = len(model.capacity) + cache
        if load[cache] > limit[cache]:
            return True
        if budget < len(load) and load[budget] > limit[budget] and not has(model.current[obj], cache):
            return True
    return False


@kernel
def _shed(
    desk: Desk,
    tariff: Tariff,
    prices: Floats,
    premium: Floats,
    limit: Floats,
    pushing: bool,
    order: Ints,
    placement: Bits,
    load: Floats,
) -> None:
    """Unless `pushing`, an object moves only to where there is room, so that overload cannot run around."""
    model, search, asked, caches = desk.model, desk.search, desk.prices, len(desk.model.capacity)
    for obj in order:
        if not _in_overload(model, limit, load, obj, placement[obj]):
            continue
        occupy(model, load, obj, placement[obj], -1)
        for r in range(len(load)):
            overhang = min(max((load[r] - limit[r]) / model.size[obj] + 1, 0), 1)
            asked[r] = prices[r] + premium[r] * overhang
            if overhang > 0 and not pushing and not has(placement[obj], r if r < caches else r - caches):
                asked[r] = np.inf
        set_prices(model, tariff, asked)
        sub = pose(model, desk.costs, desk.sheet, tariff, obj)
        start(sub, search, placement[obj])
        descend(sub, search)
        if finish(sub, search.copies) < np.inf:
            assign(placement[obj], search.copies)
        occupy(model, load, obj, placement[obj], 1)


@kernel
def _settle(desk: Desk, tariff: Tariff, placement: Bits, room: Floats, most_room: float, halt: Ints) -> None:
    model, search = desk.model, desk.search
    for obj in range(len(placement)):
        if model.size[obj] > most_room or is_set(halt):
            continue
        copies = placement[obj]
        occupy(model, room, obj, copies, 1)
        set_room(model, tariff, room)
        sub = pose(model, desk.costs, desk.sheet, tariff, obj)
        start(sub, search, copies)
        descend(sub, search)
        moved = differences(search.copies, copies) and count(search.copies) >= sub.min_copies
        if moved and finish(sub, search.copies) < exact_cost(sub, copies):
            assign(copies, search.copies)
        occupy(model, room, obj, copies, -1)
