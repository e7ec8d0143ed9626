"""Quick checks that show, without solving, that an instance has no feasible placement."""

from collections.abc import Iterator

import numpy as np

from cacheplace.errors import Fault
from cacheplace.inputs.bandwidth import too_little_bandwidth
from cacheplace.inputs.rule_conflicts import (
    pins_beyond_limits,
    pins_that_are_banned,
    requests_ruled_out,
    too_few_caches,
)
from cacheplace.model.problem import Problem, pair_objects, usable
from cacheplace.wording import figure, quoted


def infeasibility_faults(problem: Problem) -> Iterator[Fault]:
    """Yield the faults of the first check that fails. Later checks would only say the same again."""
    for check in (
        _clients_without_source,
        _too_little_capacity,
        _too_little_capacity_in_reach,
        pins_that_are_banned,
        pins_beyond_limits,
        too_few_caches,
        requests_ruled_out,
        too_little_bandwidth,
    ):
        faults = check(problem)
        if (first := next(faults, None)) is not None:
            yield first
            yield from faults
            return


def _clients_without_source(problem: Problem) -> Iterator[Fault]:
    """Yield a fault for each client that has demand, but neither an origin nor a cache within reach."""
    data = problem.data
    no_source = np.isinf(data.origin) & np.isinf(data.access).all(axis=1)
    if not no_source.any():
        return
    for client in np.unique(data.client[no_source[data.client]]):
        name = quoted(problem.client_ids[client])
        yield Fault("access_cost", f"lets client {name} reach no cache, and it has no origin_cost")


def _too_little_capacity(problem: Problem) -> Iterator[Fault]:
    """Yield a fault if all the caches together cannot hold the objects that have to be cached."""
    data = problem.data
    if np.isfinite(data.origin).all():
        return
    needed = data.size[np.unique(pair_objects(data)[np.isinf(data.origin)[data.client]])].sum()
    if needed > usable(data, data.capacity).sum():
        yield Fault(
            "caches",
            f"have a total capacity of {figure(data.capacity.sum())}, but with no origin "
            f"they must hold every requested object, which takes {figure(needed)}",
        )


def _too_little_capacity_in_reach(problem: Problem) -> Iterator[Fault]:
    """Yield faults for clients with no origin whose objects do not fit in the caches that they reach."""
    data = problem.data
    if np.isfinite(data.origin).all():
        return
    objects = pair_objects(data)
    in_reach = np.where(np.isfinite(data.access), data.capacity, 0)
    usable_in_reach = usable(data, in_reach)
    no_origin = np.isinf(data.origin)
    for pair in np.flatnonzero(
        no_origin[data.client] & (data.size[objects] > usable_in_reach.max(axis=1)[data.client])
    ):
        client, obj = data.client[pair], objects[pair]
        yield Fault(
            "demand",
            f"of client {quoted(problem.client_ids[client])}, which has no origin, includes object "
            f"{quoted(problem.object_ids[obj])} of size {figure(data.size[obj])}, but the largest "
            f"cache in its reach has a capacity of {figure(in_reach[client].max())}",
        )
    needed = np.bincount(data.client, data.size[objects], len(data.origin))
    for client in np.flatnonzero(no_origin & (needed > usable_in_reach.sum(axis=1))):
        yield Fault(
            "demand",
            f"of client {quoted(problem.client_ids[client])}, which has no origin, takes "
            f"{figure(needed[client])}, but the caches in its reach have a total capacity of "
            f"{figure(in_reach[client].sum())}",
        )
