"""Between plans of equal cost, keep what is already there, and fetch nothing that saves nothing."""

import numpy as np

from cacheplace.arrays import Bits, Floats, Ints
from cacheplace.kernels.bitset import assign, clear, count, exclude, has, include, members
from cacheplace.kernels.jit import inlined, kernel, routine
from cacheplace.model.objective import access_cost, placement_cost
from cacheplace.model.problem import Model
from cacheplace.model.resources import occupy
from cacheplace.optimize.state.context import Run

# Sums of the same terms in another order differ by less than this share.
SAME = 1e-15
# How many moves may be tried, since this runs after the deadline.
MOST_TRIES = 500_000


def keep_what_is_there(run: Run) -> None:
    if run.best.placement is not None:
        placement = run.best.placement.copy()
        room = run.resources.limit - run.resources.load(placement)
        sets = np.zeros((2, placement.shape[1]), np.int64)
        _drop_idle_copies(run.model, placement, room, sets[0])
        changed = np.flatnonzero((run.model.current & ~placement).any(axis=1))
        _restore_copies(run.model, changed, placement, room, sets[0])
        if not np.array_equal(placement, run.best.placement):
            run.best.offer(placement)


@kernel
def _drop_idle_copies(model: Model, placement: Bits, room: Floats, useful: Bits) -> None:
    for obj in range(len(placement)):
        copies = placement[obj]
        clear(useful)
        for pair in range(model.first_pair[obj], model.first_pair[obj + 1]):
            access, nearest, server = model.access[model.client[pair]], model.origin[model.client[pair]], -1
            for cache in members(copies):
                if access[cache] < nearest:
                    nearest, server = access[cache], cache
            if server >= 0:
                include(useful, server)
        for cache in members(copies):
            if (
                not has(useful, cache)
                and _is_optional(model, obj, cache)
                and count(copies) > model.min_copies[obj]
            ):
                _change(model, placement, room, obj, cache, -1)


@kernel
def _restore_copies(model: Model, objects: Ints, placement: Bits, room: Floats, trial: Bits) -> None:
    """Put an evicted copy back in the place of a new one, or else as it is, wherever that costs nothing."""
    tries = 0
    for obj in objects:
        for old in members(model.current[obj]):
            if has(placement[obj], old) or has(model.forbidden[obj], old) or tries > MOST_TRIES:
                continue
            for new in members(placement[obj]):
                tries += 1
                if _is_optional(model, obj, new) and _is_free(model, placement, obj, new, old, trial):
                    if room[old] < model.size[obj]:
                        tries += _make_room(model, objects, placement, room, obj, new, old, trial)
                    if room[old] >= model.size[obj]:
                        _change(model, placement, room, obj, new, old)
                        break
            fits = room[old] >= model.size[obj] and not has(placement[obj], old)
            if fits and _is_free(model, placement, obj, -1, old, trial):
                _change(model, placement, room, obj, -1, old)


@routine
def _make_room(
    model: Model, objects: Ints, placement: Bits, room: Floats, obj: int, new: int, old: int, trial: Bits
) -> int:
    """Move a newcomer out of `old` and into the place that `obj` leaves in `new`. Returns the tries."""
    size, budget, tries = model.size[obj], len(model.capacity) + new, len(objects) // 50
    for other in objects:
        if not has(placement[other], old) or has(placement[other], new) or has(model.forbidden[other], new):
            continue
        more = model.size[other] - size
        in_budget = budget >= len(room) or more <= room[budget] or has(model.current[other], new)
        if in_budget and -room[old] <= more <= room[new] and _is_optional(model, other, old):
            tries += 1
            if _is_free(model, placement, other, old, new, trial):
                _change(model, placement, room, other, old, new)
                break
    return tries


@inlined
def _is_optional(model: Model, obj: int, cache: int) -> bool:
    """Whether a copy here would have to be fetched, and need not be."""
    return not has(model.current[obj], cache) and not has(model.pinned[obj], cache)


@routine
def _is_free(model: Model, placement: Bits, obj: int, drop: int, add: int, trial: Bits) -> bool:
    assign(trial, placement[obj])
    before = access_cost(model, obj, trial) + placement_cost(model, obj, trial)
    include(trial, add)
    if drop >= 0:
        exclude(trial, drop)
    return access_cost(model, obj, trial) + placement_cost(model, obj, trial) <= before * (1 + SAME)


@routine
def _change(model: Model, placement: Bits, room: Floats, obj: int, drop: int, add: int) -> None:
    occupy(model, room, obj, placement[obj], 1)
    if drop >= 0:
        exclude(placement[obj], drop)
    if add >= 0:
        include(placement[obj], add)
    occupy(model, room, obj, placement[obj], -1)
