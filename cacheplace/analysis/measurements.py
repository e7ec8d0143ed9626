"""A placement on its problem, with the measurements that several reports share.

`model.objective` computes Φ for the solvers. This module computes it again with NumPy alone, so that a
process which only makes reports never loads numba. A change to the costs must be made in both.
"""

import math
from functools import cached_property

import numpy as np

from cacheplace.analysis.network import Network, Routes
from cacheplace.arrays import Bits, Bools, Floats, Ints
from cacheplace.model.placement import list_copies
from cacheplace.model.problem import Problem, ProblemData


class MeasuredPlacement:
    """A placement and its measurements, each of which is computed when it is first needed."""

    def __init__(self, problem: Problem, copies: Bits, network: Network | None = None) -> None:
        self.problem = problem
        self.data = problem.data
        self.copies = copies
        self.network = network or Network(problem)

    def with_copies(self, copies: Bits) -> "MeasuredPlacement":
        """Return another placement on the same problem."""
        return MeasuredPlacement(self.problem, copies, self.network)

    @cached_property
    def holdings(self) -> list[Ints]:
        """The objects in each cache."""
        return list_holdings(self.data, self.copies)

    @cached_property
    def routes(self) -> Routes:
        """The source and the fallback of each demand pair."""
        return self.network.route(self.data.demand_indptr, self.data.client, self.holdings)

    @cached_property
    def stored(self) -> Floats:
        """The total size that each cache holds."""
        return _sizes_by_cache(self.data, self.copies)

    @cached_property
    def fetched(self) -> Floats:
        """The total size that each cache adds to `current`."""
        return _sizes_by_cache(self.data, self.copies & ~self.data.current)

    @cached_property
    def placement_costs(self) -> Floats:
        """The cost of each cache's copies."""
        caches, objects = list_copies(self.copies)
        costs = copy_costs(self.data, caches, objects)
        return np.array([costs[part].sum() for part in positions_by_cache(self.data, caches)])

    @cached_property
    def access_cost(self) -> float:
        """The cost of all requests, which is infinite if one is unserved."""
        return float((self.data.rate * self.routes.cost).sum())

    @property
    def phi(self) -> float:
        return self.access_cost + float(self.placement_costs.sum())

    @property
    def unserved_requests(self) -> float:
        return float(self.data.rate[np.isinf(self.routes.cost)].sum())


def positions_by_cache(data: ProblemData, caches: Ints) -> list[Ints]:
    """Return, for each cache, the positions at which it appears in `caches`."""
    ends = np.bincount(caches, minlength=len(data.capacity)).cumsum()
    return np.split(np.argsort(caches, kind="stable"), ends[:-1])


def list_holdings(data: ProblemData, copies: Bits) -> list[Ints]:
    """Return the objects in each cache."""
    caches, objects = list_copies(copies)
    return [objects[part] for part in positions_by_cache(data, caches)]


def holds(placement: Bits, caches: Ints, objects: Ints) -> Bools:
    """Return whether the placement has each of these copies."""
    found: Bools = (placement[objects, caches >> 6] >> (caches & 63)) & 1 == 1
    return found


def copy_costs(data: ProblemData, caches: Ints, objects: Ints) -> Floats:
    """Return the cost f of each of these copies.

    f = placement_cost + size × storage_cost + size × fill_cost. A copy in `current` has no fill cost.
    """
    fill_cost = np.where(holds(data.current, caches, objects), 0, data.fill_cost[caches])
    costs: Floats = data.size[objects] * (data.storage_cost[caches] + fill_cost)
    if len(data.placement_cost):
        width = len(data.capacity)
        cells = (
            np.repeat(np.arange(len(data.size)) * width, np.diff(data.placement_cost_indptr))
            + data.placement_cost_cache
        )
        wanted = objects * width + caches
        at = np.searchsorted(cells, wanted).clip(max=len(cells) - 1)
        costs += np.where(cells[at] == wanted, data.placement_cost[at], 0)
    return costs


def finite_or_none(number: float) -> float | None:
    """Return the number, or None if it is not finite, since JSON has no infinity."""
    return float(number) if math.isfinite(number) else None


def _sizes_by_cache(data: ProblemData, copies: Bits) -> Floats:
    return np.array([math.fsum(data.size[objects].tolist()) for objects in list_holdings(data, copies)])
