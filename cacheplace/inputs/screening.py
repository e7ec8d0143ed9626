"""Reasons, visible without solving, why an instance has no feasible placement."""

from collections.abc import Iterator

import numpy as np

from cacheplace.errors import Fault
from cacheplace.inputs.rules import (
    pins_beyond_limits,
    pins_that_are_banned,
    requests_ruled_out,
    too_few_caches,
)
from cacheplace.model.problem import Problem, pair_objects, usable
from cacheplace.wording import figure, quoted


def contradictions(problem: Problem) -> Iterator[Fault]:
    """The faults of the first kind that there is: later kinds would only say the same again."""
    for check in (
        _stranded_clients,
        _lack_of_room,
        _lack_of_room_in_reach,
        pins_that_are_banned,
        pins_beyond_limits,
        too_few_caches,
        requests_ruled_out,
    ):
        faults = check(problem)
        if (first := next(faults, None)) is not None:
            yield first
            yield from faults
            return


def _stranded_clients(problem: Problem) -> Iterator[Fault]:
    model = problem.model
    stranded = np.isinf(model.origin) & np.isinf(model.access).all(axis=1)
    if not stranded.any():
        return
    for client in np.unique(model.client[stranded[model.client]]):
        name = quoted(problem.client_ids[client])
        yield Fault("access_cost", f"lets client {name} reach no cache, and it has no origin_cost")


def _lack_of_room(problem: Problem) -> Iterator[Fault]:
    model = problem.model
    if np.isfinite(model.origin).all():
        return
    needed = model.size[np.unique(pair_objects(model)[np.isinf(model.origin)[model.client]])].sum()
    if needed > usable(model, model.capacity).sum():
        yield Fault(
            "caches",
            f"have a total capacity of {figure(model.capacity.sum())}, but with no origin "
            f"they must hold every requested object, which takes {figure(needed)}",
        )


def _lack_of_room_in_reach(problem: Problem) -> Iterator[Fault]:
    model = problem.model
    if np.isfinite(model.origin).all():
        return
    objects = pair_objects(model)
    in_reach = np.where(np.isfinite(model.access), model.capacity, 0)
    room = usable(model, in_reach)
    no_origin = np.isinf(model.origin)
    for pair in np.flatnonzero(
        no_origin[model.client] & (model.size[objects] > room.max(axis=1)[model.client])
    ):
        client, obj = model.client[pair], objects[pair]
        yield Fault(
            "demand",
            f"of client {quoted(problem.client_ids[client])}, which has no origin, includes object "
            f"{quoted(problem.object_ids[obj])} of size {figure(model.size[obj])}, but the largest "
            f"cache in its reach has a capacity of {figure(in_reach[client].max())}",
        )
    needed = np.bincount(model.client, model.size[objects], len(model.origin))
    for client in np.flatnonzero(no_origin & (needed > room.sum(axis=1))):
        yield Fault(
            "demand",
            f"of client {quoted(problem.client_ids[client])}, which has no origin, takes "
            f"{figure(needed[client])}, but the caches in its reach have a total capacity of "
            f"{figure(in_reach[client].sum())}",
        )
