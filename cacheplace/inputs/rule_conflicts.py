"""Finds rules that contradict each other, or that leave an object with no cache to go to."""

from collections.abc import Iterator

import numpy as np

from cacheplace.arrays import Bits, Floats
from cacheplace.errors import Fault
from cacheplace.model.placement import add_copies, copy_counts, held_by, list_copies, no_copies
from cacheplace.model.problem import Problem, ProblemData, pair_objects, usable
from cacheplace.wording import counted, figure, place, quoted


def pins_that_are_banned(problem: Problem) -> Iterator[Fault]:
    """Yield a fault for each copy that is both pinned and forbidden."""
    for cache, obj in zip(*list_copies(problem.data.pinned & problem.data.forbidden), strict=True):
        cause = f"has object {quoted(problem.object_ids[obj])}, which is also forbidden there"
        yield Fault(place("pinned", problem.cache_ids[cache]), cause)


def pins_beyond_limits(problem: Problem) -> Iterator[Fault]:
    """Yield a fault for each cache whose pins alone exceed its capacity or its fill budget."""
    data = problem.data
    for pins, limit, cause in (
        (data.pinned, data.capacity, "takes {}, but the cache's capacity is {}"),
        (
            data.pinned & ~data.current,
            data.fill_budget,
            "needs {} fetched, but the fill_budget is {}",
        ),
    ):
        taken = _total_sizes(data, pins)
        for cache in np.flatnonzero(taken > usable(data, limit)):
            where = place("pinned", problem.cache_ids[cache])
            yield Fault(where, cause.format(figure(taken[cache]), figure(limit[cache])))


def too_few_caches(problem: Problem) -> Iterator[Fault]:
    """Yield faults if `min_copies` needs more caches, or more capacity, than there is."""
    data = problem.data
    if not data.min_copies.any():
        return
    caches = copy_counts(_allowed(data))
    for obj in np.flatnonzero(data.min_copies > caches):
        yield Fault(
            f"objects[{obj}].min_copies",
            f"is {data.min_copies[obj]:,}, but object {quoted(problem.object_ids[obj])} "
            f"is allowed, and fits, in {counted(int(caches[obj]), 'cache')}",
        )
    needed = float(data.size @ np.maximum(data.min_copies, copy_counts(data.pinned)))
    if needed > usable(data, data.capacity).sum():
        yield Fault(
            "caches",
            f"have a total capacity of {figure(data.capacity.sum())}, "
            f"but min_copies and pins take {figure(needed)}",
        )


def requests_ruled_out(problem: Problem) -> Iterator[Fault]:
    """Yield a fault for each request with no origin whose object is allowed in no cache within reach."""
    data = problem.data
    pairs = np.flatnonzero(np.isinf(data.origin)[data.client])
    if not len(pairs) or not (
        data.pinned.any() or data.forbidden.any() or np.isfinite(data.fill_budget).any()
    ):
        return
    in_reach = no_copies(*data.access.shape)
    for cache, costs in enumerate(data.access.T):
        add_copies(in_reach, cache, np.flatnonzero(np.isfinite(costs)))
    clients, objects = data.client[pairs], pair_objects(data)[pairs]
    for pair in np.flatnonzero(~(_allowed(data)[objects] & in_reach[clients]).any(axis=1)):
        yield Fault(
            "demand",
            f"of client {quoted(problem.client_ids[clients[pair]])}, which has no origin, includes object "
            f"{quoted(problem.object_ids[objects[pair]])}, but bans, pins or fill budgets keep it out of "
            "every cache in that client's reach",
        )


def _total_sizes(data: ProblemData, placement: Bits) -> Floats:
    caches, objects = list_copies(placement)
    return np.bincount(caches, data.size[objects], len(data.capacity)).astype(np.float64)


def _allowed(data: ProblemData) -> Bits:
    """Return the copies that are not banned, and that are pinned or fit beside the pins."""
    free = usable(data, data.capacity) - _total_sizes(data, data.pinned)
    budget = usable(data, data.fill_budget) - _total_sizes(data, data.pinned & ~data.current)
    allowed = data.pinned.copy()
    for cache in range(len(free)):
        can_get = (data.size <= budget[cache]) | held_by(data.current, cache)
        add_copies(allowed, cache, np.flatnonzero(can_get & (data.size <= free[cache])))
    return allowed & ~data.forbidden
