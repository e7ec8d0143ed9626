"""Rules that contradict each other, or that leave an object nowhere to go."""

from collections.abc import Iterator

import numpy as np

from cacheplace.arrays import Bits, Floats
from cacheplace.errors import Fault
from cacheplace.model.placement import add_copies, copy_counts, held_by, list_copies, no_copies
from cacheplace.model.problem import Model, Problem, pair_objects, usable
from cacheplace.wording import counted, figure, place, quoted


def pins_that_are_banned(problem: Problem) -> Iterator[Fault]:
    for cache, obj in zip(*list_copies(problem.model.pinned & problem.model.forbidden), strict=True):
        cause = f"has object {quoted(problem.object_ids[obj])}, which is also forbidden there"
        yield Fault(place("pinned", problem.cache_ids[cache]), cause)


def pins_beyond_limits(problem: Problem) -> Iterator[Fault]:
    model = problem.model
    for pins, room, cause in (
        (model.pinned, model.capacity, "takes {}, but the cache's capacity is {}"),
        (
            model.pinned & ~model.current,
            model.fill_budget,
            "needs {} fetched, but the fill_budget is {}",
        ),
    ):
        taken = _total_sizes(model, pins)
        for cache in np.flatnonzero(taken > usable(model, room)):
            where = place("pinned", problem.cache_ids[cache])
            yield Fault(where, cause.format(figure(taken[cache]), figure(room[cache])))


def too_few_caches(problem: Problem) -> Iterator[Fault]:
    model = problem.model
    if not model.min_copies.any():
        return
    caches = copy_counts(_allowed(model))
    for obj in np.flatnonzero(model.min_copies > caches):
        yield Fault(
            f"objects[{obj}].min_copies",
            f"is {model.min_copies[obj]:,}, but object {quoted(problem.object_ids[obj])} "
            f"is allowed, and fits, in {counted(int(caches[obj]), 'cache')}",
        )
    needed = float(model.size @ np.maximum(model.min_copies, copy_counts(model.pinned)))
    if needed > usable(model, model.capacity).sum():
        yield Fault(
            "caches",
            f"have a total capacity of {figure(model.capacity.sum())}, "
            f"but min_copies and pins take {figure(needed)}",
        )


def requests_ruled_out(problem: Problem) -> Iterator[Fault]:
    model = problem.model
    pairs = np.flatnonzero(np.isinf(model.origin)[model.client])
    if not len(pairs) or not (
        model.pinned.any() or model.forbidden.any() or np.isfinite(model.fill_budget).any()
    ):
        return
    in_reach = no_copies(*model.access.shape)
    for cache, costs in enumerate(model.access.T):
        add_copies(in_reach, cache, np.flatnonzero(np.isfinite(costs)))
    clients, objects = model.client[pairs], pair_objects(model)[pairs]
    for pair in np.flatnonzero(~(_allowed(model)[objects] & in_reach[clients]).any(axis=1)):
        yield Fault(
            "demand",
            f"of client {quoted(problem.client_ids[clients[pair]])}, which has no origin, includes object "
            f"{quoted(problem.object_ids[objects[pair]])}, but bans, pins or fill budgets keep it out of "
            "every cache in that client's reach",
        )


def _total_sizes(model: Model, placement: Bits) -> Floats:
    caches, objects = list_copies(placement)
    return np.bincount(caches, model.size[objects], len(model.capacity)).astype(np.float64)


def _allowed(model: Model) -> Bits:
    """The copies that are pinned, or that are not banned and fit beside the pins."""
    room = usable(model, model.capacity) - _total_sizes(model, model.pinned)
    budget = usable(model, model.fill_budget) - _total_sizes(model, model.pinned & ~model.current)
    allowed = model.pinned.copy()
    for cache in range(len(room)):
        can_get = (model.size <= budget[cache]) | held_by(model.current, cache)
        add_copies(allowed, cache, np.flatnonzero(can_get & (model.size <= room[cache])))
    return allowed & ~model.forbidden
