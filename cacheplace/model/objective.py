"""The objective Φ and the test of feasibility, in float64 and straight from the instance.

    Φ = Σ_jℓ w_jℓ·d(j,ℓ) + Σ over copies of f_iℓ

d(j,ℓ) is the cost of client j's cheapest source of object ℓ, and f_iℓ is the cost of a copy in cache i.

The solver measures every placement here before it can become the incumbent, so a result's Φ comes from here.
The reports and `evaluate` do not use this module: `cacheplace.analysis` computes the same in NumPy, so that
the API needs no numba. A change to Φ or to a constraint must be made in both.
"""

import math
from typing import NamedTuple

import numpy as np

from cacheplace.arrays import Bits, Floats
from cacheplace.kernels.bitset import has, members
from cacheplace.kernels.jit import inlined, kernel
from cacheplace.kernels.threads import ThreadPool
from cacheplace.model.chunks import object_chunks
from cacheplace.model.placement import copy_counts
from cacheplace.model.problem import ProblemData, select_objects, usable


class PlacementCosts(NamedTuple):
    """The two parts of Φ. The access cost is infinite if a request goes unserved."""

    access_cost: float
    placement_cost: float

    @property
    def phi(self) -> float:
        return self.access_cost + self.placement_cost


def measure(data: ProblemData, placement: Bits, threads: ThreadPool | None = None) -> PlacementCosts:
    """Return what the placement costs, whether or not it is feasible. The threads do not change the sums."""

    def measure_chunk(objects: slice) -> list[float]:
        costs = np.zeros((2, objects.stop - objects.start))
        _measure(select_objects(data, objects), placement[objects], costs)
        return [float(part.sum()) for part in costs]

    sums = (threads.map if threads else map)(measure_chunk, object_chunks(data))
    return PlacementCosts(*map(math.fsum, zip(*sums, strict=True)))


def stored_and_fetched(data: ProblemData, placement: Bits) -> tuple[Floats, Floats]:
    """Return, by cache, the size of all its copies and the size of those that it must fetch."""
    sums = np.zeros((2, len(data.capacity), 2))
    _add_up_sizes(data, placement, sums)
    stored, fetched = sums.sum(axis=2)
    return stored, fetched


def is_feasible(data: ProblemData, placement: Bits, costs: PlacementCosts) -> bool:
    """Return whether the placement, which has these costs, serves every request and keeps every rule."""
    stored, fetched = stored_and_fetched(data, placement)
    return bool(
        np.isfinite(costs.phi)
        and (stored <= usable(data, data.capacity)).all()
        and (fetched <= usable(data, data.fill_budget)).all()
        and keeps_rules(data, placement)
    )


def keeps_rules(data: ProblemData, placement: Bits) -> bool:
    """Return whether the placement has every pin, no forbidden copy, and each object's `min_copies`."""
    return not any(
        (data.pinned[objects] & ~placement[objects]).any()
        or (data.forbidden[objects] & placement[objects]).any()
        or (
            data.min_copies[objects].any()
            and (copy_counts(placement[objects]) < data.min_copies[objects]).any()
        )
        for objects in object_chunks(data)
    )


@kernel
def _measure(data: ProblemData, placement: Bits, costs: Floats) -> None:
    for obj in range(len(data.size)):
        costs[0, obj] = access_cost(data, obj, placement[obj])
        costs[1, obj] = placement_cost(data, obj, placement[obj])


@inlined
def access_cost(data: ProblemData, obj: int, copies: Bits) -> float:
    """Return Σ_j w_jℓ·d(j,ℓ) for one object with these copies."""
    cost = 0.0
    for pair in range(data.demand_indptr[obj], data.demand_indptr[obj + 1]):
        access = data.access[data.client[pair]]
        nearest = data.origin[data.client[pair]]
        for cache in members(copies):
            nearest = access[cache] if access[cache] < nearest else nearest
        cost += data.rate[pair] * nearest
    return cost


@inlined
def placement_cost(data: ProblemData, obj: int, copies: Bits) -> float:
    """Return Σ_i f_iℓ over these copies: storage, the fill if a copy is new, and its own placement cost."""
    cost = 0.0
    for cache in members(copies):
        cost += data.size[obj] * data.storage_cost[cache]
        if not has(data.current[obj], cache):
            cost += data.size[obj] * data.fill_cost[cache]
    for at in range(data.placement_cost_indptr[obj], data.placement_cost_indptr[obj + 1]):
        if has(copies, data.placement_cost_cache[at]):
            cost += data.placement_cost[at]
    return cost


@kernel
def _add_up_sizes(data: ProblemData, placement: Bits, sums: Floats) -> None:
    for obj in range(len(data.size)):
        for cache in members(placement[obj]):
            _accumulate(sums[0, cache], data.size[obj])
            if not has(data.current[obj], cache):
                _accumulate(sums[1, cache], data.size[obj])


@inlined
def _accumulate(total_and_error: Floats, term: float) -> None:
    """Add to a compensated (Neumaier) sum, so that rounding does not build up over a million sizes."""
    larger, smaller = max(total_and_error[0], term), min(total_and_error[0], term)
    total_and_error[0] = larger + smaller
    total_and_error[1] += smaller - (total_and_error[0] - larger)
