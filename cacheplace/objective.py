"""Φ and feasibility, in float64 and straight from the instance. Everything reported is measured here.

    Φ = Σ_jℓ w_jℓ·d(j,ℓ) + Σ over copies of f_iℓ

where d(j,ℓ) is the cheapest way for client j to get object ℓ.
"""

from typing import NamedTuple

import numpy as np

from cacheplace.arrays import Bits, Floats
from cacheplace.copies import copy_counts
from cacheplace.kernels.bits import has, members
from cacheplace.kernels.jit import inlined, kernel
from cacheplace.problem import Model
from cacheplace.screening import usable


class Measures(NamedTuple):
    """What a placement costs (infinite if a request goes unserved), and what it asks of each cache."""

    access_cost: float
    placement_cost: float
    stored: Floats
    fetched: Floats

    @property
    def phi(self) -> float:
        return self.access_cost + self.placement_cost


def measure(model: Model, placement: Bits) -> Measures:
    costs, sums = np.zeros((2, len(model.size))), np.zeros((2, len(model.capacity), 2))
    _measure(model, placement, costs, sums)
    stored, fetched = sums.sum(axis=2)
    return Measures(float(costs[0].sum()), float(costs[1].sum()), stored, fetched)


def is_feasible(model: Model, placement: Bits, measures: Measures) -> bool:
    return bool(
        np.isfinite(measures.phi)
        and (measures.stored <= usable(model, model.capacity)).all()
        and (measures.fetched <= usable(model, model.fill_budget)).all()
        and not (model.pinned & ~placement).any()
        and not (model.forbidden & placement).any()
        and (copy_counts(placement) >= model.min_copies).all()
    )


@kernel
def _measure(model: Model, placement: Bits, costs: Floats, sums: Floats) -> None:
    for obj in range(len(model.size)):
        copies, size = placement[obj], model.size[obj]
        for pair in range(model.first_pair[obj], model.first_pair[obj + 1]):
            client = model.client[pair]
            nearest = model.origin[client]
            for cache in members(copies):
                nearest = min(nearest, model.access[client, cache])
            costs[0, obj] += model.rate[pair] * nearest
        for cache in members(copies):
            costs[1, obj] += size * model.storage_cost[cache]
            _accumulate(sums[0, cache], size)
            if not has(model.current[obj], cache):
                costs[1, obj] += size * model.fill_cost[cache]
                _accumulate(sums[1, cache], size)
        for at in range(model.first_charge[obj], model.first_charge[obj + 1]):
            if has(copies, model.charge_cache[at]):
                costs[1, obj] += model.charge[at]


@inlined
def _accumulate(running: Floats, term: float) -> None:
    """Add to a sum and keep its rounding error beside it, so that a million sizes add up truly."""
    larger, smaller = max(running[0], term), min(running[0], term)
    running[0] = larger + smaller
    running[1] += smaller - (running[0] - larger)
