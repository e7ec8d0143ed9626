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
from cacheplace.model.problem import Model, usable


class Measures(NamedTuple):
    """What a placement costs: infinitely much, if a request goes unserved."""

    access_cost: float
    placement_cost: float

    @property
    def phi(self) -> float:
        return self.access_cost + self.placement_cost


def measure(model: Model, placement: Bits) -> Measures:
    costs = np.zeros((2, len(model.size)))
    _measure(model, placement, costs)
    return Measures(float(costs[0].sum()), float(costs[1].sum()))


def loads(model: Model, placement: Bits) -> tuple[Floats, Floats]:
    """By cache: the size of all its copies, and of those that it must fetch."""
    sums = np.zeros((2, len(model.capacity), 2))
    _add_up_sizes(model, placement, sums)
    stored, fetched = sums.sum(axis=2)
    return stored, fetched


def is_feasible(model: Model, placement: Bits, measures: Measures) -> bool:
    stored, fetched = loads(model, placement)
    return bool(
        np.isfinite(measures.phi)
        and (stored <= usable(model, model.capacity)).all()
        and (fetched <= usable(model, model.fill_budget)).all()
        and not (model.pinned & ~placement).any()
        and not (model.forbidden & placement).any()
        and (copy_counts(placement) >= model.min_copies).all()
    )


@kernel
def _measure(model: Model, placement: Bits, costs: Floats) -> None:
    for obj in range(len(model.size)):
        costs[0, obj] = access_cost(model, obj, placement[obj])
        costs[1, obj] = placement_cost(model, obj, placement[obj])


@inlined
def access_cost(model: Model, obj: int, copies: Bits) -> float:
    cost = 0.0
    for pair in range(model.first_pair[obj], model.first_pair[obj + 1]):
        access, nearest = model.access[model.client[pair]], model.origin[model.client[pair]]
        for cache in members(copies):
            nearest = access[cache] if access[cache] < nearest else nearest
        cost += model.rate[pair] * nearest
    return cost


@inlined
def placement_cost(model: Model, obj: int, copies: Bits) -> float:
    cost = 0.0
    for cache in members(copies):
        cost += model.size[obj] * model.storage_cost[cache]
        if not has(model.current[obj], cache):
            cost += model.size[obj] * model.fill_cost[cache]
    for at in range(model.first_charge[obj], model.first_charge[obj + 1]):
        if has(copies, model.charge_cache[at]):
            cost += model.charge[at]
    return cost


@kernel
def _add_up_sizes(model: Model, placement: Bits, sums: Floats) -> None:
    for obj in range(len(model.size)):
        for cache in members(placement[obj]):
            _accumulate(sums[0, cache], model.size[obj])
            if not has(model.current[obj], cache):
                _accumulate(sums[1, cache], model.size[obj])


@inlined
def _accumulate(running: Floats, term: float) -> None:
    """Add to a sum and keep its rounding error beside it, so that a million sizes add up truly."""
    larger, smaller = max(running[0], term), min(running[0], term)
    running[0] = larger + smaller
    running[1] += smaller - (running[0] - larger)
