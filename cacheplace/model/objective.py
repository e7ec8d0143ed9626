"""Φ and feasibility, in float64 and straight from the instance. Everything reported is measured here.

    Φ = Σ_jℓ w_jℓ·d(j,ℓ) + Σ over copies of f_iℓ

where d(j,ℓ) is the cheapest way for client j to get object ℓ.
"""

from typing import NamedTuple

import numpy as np

from cacheplace.arrays import Bits, Floats
from cacheplace.kernels.bitset import has, members
from cacheplace.kernels.jit import inlined, kernel
from cacheplace.model.placement import copy_counts
from cacheplace.model.problem import ProblemData, usable


class PlacementCosts(NamedTuple):
    """What a placement costs: infinitely much, if a request goes unserved."""

    access_cost: float
    placement_cost: float

    @property
    def phi(self) -> float:
        return self.access_cost + self.placement_cost


def measure(data: ProblemData, placement: Bits) -> PlacementCosts:
    costs = np.zeros((2, len(data.size)))
    _measure(data, placement, costs)
    return PlacementCosts(float(costs[0].sum()), float(costs[1].sum()))


def stored_and_fetched(data: ProblemData, placement: Bits) -> tuple[Floats, Floats]:
    """By cache: the size of all its copies, and of those that it must fetch."""
    sums = np.zeros((2, len(data.capacity), 2))
    _add_up_sizes(data, placement, sums)
    stored, fetched = sums.sum(axis=2)
    return stored, fetched


def is_feasible(data: ProblemData, placement: Bits, costs: PlacementCosts) -> bool:
    stored, fetched = stored_and_fetched(data, placement)
    return bool(
        np.isfinite(costs.phi)
        and (stored <= usable(data, data.capacity)).all()
        and (fetched <= usable(data, data.fill_budget)).all()
        and not (data.pinned & ~placement).any()
        and not (data.forbidden & placement).any()
        and (copy_counts(placement) >= data.min_copies).all()
    )


@kernel
def _measure(data: ProblemData, placement: Bits, costs: Floats) -> None:
    for obj in range(len(data.size)):
        costs[0, obj] = access_cost(data, obj, placement[obj])
        costs[1, obj] = placement_cost(data, obj, placement[obj])


@inlined
def access_cost(data: ProblemData, obj: int, copies: Bits) -> float:
    cost = 0.0
    for pair in range(data.demand_indptr[obj], data.demand_indptr[obj + 1]):
        access, nearest = data.access[data.client[pair]], data.origin[data.client[pair]]
        for cache in members(copies):
            nearest = access[cache] if access[cache] < nearest else nearest
        cost += data.rate[pair] * nearest
    return cost


@inlined
def placement_cost(data: ProblemData, obj: int, copies: Bits) -> float:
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
def _accumulate(running: Floats, term: float) -> None:
    """Add to a sum and keep its rounding error beside it, so that a million sizes add up truly."""
    larger, smaller = max(running[0], term), min(running[0], term)
    running[0] = larger + smaller
    running[1] += smaller - (running[0] - larger)
