"""Between plans of equal cost, keep what is already there, and fetch nothing that saves nothing."""

import numpy as np

from cacheplace.arrays import Bits, Floats, Ints
from cacheplace.kernels.bitset import assign, clear, count, exclude, has, include, members
from cacheplace.kernels.jit import inlined, kernel, routine
from cacheplace.model.objective import access_cost, placement_cost
from cacheplace.model.problem import ProblemData
from cacheplace.model.resources import add_usage
from cacheplace.optimize.state.context import SolveContext

# Sums of the same terms in another order differ by less than this share.
SAME = 1e-15
# How many moves may be tried, since this runs after the deadline.
MOST_TRIES = 500_000


def minimize_churn(context: SolveContext) -> None:
    if context.incumbent.placement is not None:
        placement = context.incumbent.placement.copy()
        room = context.resources.limit - context.resources.usage(placement)
        sets = np.zeros((2, placement.shape[1]), np.int64)
        _drop_idle_copies(context.data, placement, room, sets[0])
        changed = np.flatnonzero((context.data.current & ~placement).any(axis=1))
        _restore_copies(context.data, changed, placement, room, sets[0])
        if not np.array_equal(placement, context.incumbent.placement):
            context.incumbent.offer(placement)


@kernel
def _drop_idle_copies(data: ProblemData, placement: Bits, room: Floats, useful: Bits) -> None:
    for obj in range(len(placement)):
        copies = placement[obj]
        clear(useful)
        for pair in range(data.demand_indptr[obj], data.demand_indptr[obj + 1]):
            access, nearest, server = data.access[data.client[pair]], data.origin[data.client[pair]], -1
            for cache in members(copies):
                if access[cache] < nearest:
                    nearest, server = access[cache], cache
            if server >= 0:
                include(useful, server)
        for cache in members(copies):
            if (
                not has(useful, cache)
                and _is_optional(data, obj, cache)
                and count(copies) > data.min_copies[obj]
            ):
                _change(data, placement, room, obj, cache, -1)


@kernel
def _restore_copies(data: ProblemData, objects: Ints, placement: Bits, room: Floats, trial: Bits) -> None:
    """Put an evicted copy back in the place of a new one, or else as it is, wherever that costs nothing."""
    tries = 0
    for obj in objects:
        for old in members(data.current[obj]):
            if has(placement[obj], old) or has(data.forbidden[obj], old) or tries > MOST_TRIES:
                continue
            for new in members(placement[obj]):
                tries += 1
                if _is_optional(data, obj, new) and _is_free(data, placement, obj, new, old, trial):
                    if room[old] < data.size[obj]:
                        tries += _make_room(data, objects, placement, room, obj, new, old, trial)
                    if room[old] >= data.size[obj]:
                        _change(data, placement, room, obj, new, old)
                        break
            fits = room[old] >= data.size[obj] and not has(placement[obj], old)
            if fits and _is_free(data, placement, obj, -1, old, trial):
                _change(data, placement, room, obj, -1, old)


@routine
def _make_room(
    data: ProblemData, objects: Ints, placement: Bits, room: Floats, obj: int, new: int, old: int, trial: Bits
) -> int:
    """Move a newcomer out of `old` and into the place that `obj` leaves in `new`. Returns the tries."""
    size, budget, tries = data.size[obj], data.layout.fill_start + new, len(objects) // 50
    for other in objects:
        if not has(placement[other], old) or has(placement[other], new) or has(data.forbidden[other], new):
            continue
        more = data.size[other] - size
        in_budget = not data.layout.has_fill_budgets or more <= room[budget] or has(data.current[other], new)
        if in_budget and -room[old] <= more <= room[new] and _is_optional(data, other, old):
            tries += 1
            if _is_free(data, placement, other, old, new, trial):
                _change(data, placement, room, other, old, new)
                break
    return tries


@inlined
def _is_optional(data: ProblemData, obj: int, cache: int) -> bool:
    """Whether a copy here would have to be fetched, and need not be."""
    return not has(data.current[obj], cache) and not has(data.pinned[obj], cache)


@routine
def _is_free(data: ProblemData, placement: Bits, obj: int, drop: int, add: int, trial: Bits) -> bool:
    assign(trial, placement[obj])
    before = access_cost(data, obj, trial) + placement_cost(data, obj, trial)
    include(trial, add)
    if drop >= 0:
        exclude(trial, drop)
    return access_cost(data, obj, trial) + placement_cost(data, obj, trial) <= before * (1 + SAME)


@routine
def _change(data: ProblemData, placement: Bits, room: Floats, obj: int, drop: int, add: int) -> None:
    add_usage(data, room, obj, placement[obj], 1)
    if drop >= 0:
        exclude(placement[obj], drop)
    if add >= 0:
        include(placement[obj], add)
    add_usage(data, room, obj, placement[obj], -1)
