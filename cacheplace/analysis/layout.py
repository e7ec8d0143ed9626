"""A placement on its problem, with the measurements that several reports share."""

import math
from functools import cached_property

import numpy as np

from cacheplace.analysis.network import Network, Routes
from cacheplace.arrays import Bits, Bools, Floats, Ints
from cacheplace.model.placement import list_copies
from cacheplace.model.problem import Problem, ProblemData


class Layout:
    """Each measurement is made when it is first needed."""

    def __init__(self, problem: Problem, copies: Bits, network: Network | None = None) -> None:
        self.problem, self.data, self.copies = problem, problem.data, copies
        self.network = network or Network(problem)

    def instead(self, copies: Bits) -> "Layout":
        """Another placement on the same problem."""
        return Layout(self.problem, copies, self.network)

    @cached_property
    def holdings(self) -> list[Ints]:
        return list_holdings(self.data, self.copies)

    @cached_property
    def routes(self) -> Routes:
        return self.network.route(self.data.demand_indptr, self.data.client, self.holdings)

    @cached_property
    def stored(self) -> Floats:
        return _sizes_by_cache(self.data, self.copies)

    @cached_property
    def fetched(self) -> Floats:
        return _sizes_by_cache(self.data, self.copies & ~self.data.current)

    @cached_property
    def placement_costs(self) -> Floats:
        """By cache, the cost of its copies."""
        caches, objects = list_copies(self.copies)
        costs = copy_costs(self.data, caches, objects)
        return np.array([costs[part].sum() for part in by_cache(self.data, caches)])

    @cached_property
    def access_cost(self) -> float:
        return float((self.data.rate * self.routes.cost).sum())

    @property
    def phi(self) -> float:
        return self.access_cost + float(self.placement_costs.sum())

    @property
    def unserved_requests(self) -> float:
        return float(self.data.rate[np.isinf(self.routes.cost)].sum())


def by_cache(data: ProblemData, caches: Ints) -> list[Ints]:
    """For each cache, the positions at which it stands in this list."""
    ends = np.bincount(caches, minlength=len(data.capacity)).cumsum()
    return np.split(np.argsort(caches, kind="stable"), ends[:-1])


def list_holdings(data: ProblemData, copies: Bits) -> list[Ints]:
    """By cache, its objects."""
    caches, objects = list_copies(copies)
    return [objects[part] for part in by_cache(data, caches)]


def holds(placement: Bits, caches: Ints, objects: Ints) -> Bools:
    """Whether the placement has each of these copies."""
    found: Bools = (placement[objects, caches >> 6] >> (caches & 63)) & 1 == 1
    return found


def copy_costs(data: ProblemData, caches: Ints, objects: Ints) -> Floats:
    """f = placement_cost + size × storage_cost + size × fill_cost, the last unless it is in `current`."""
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


def finite(number: float) -> float | None:
    """JSON has no infinity."""
    return float(number) if math.isfinite(number) else None


def _sizes_by_cache(data: ProblemData, copies: Bits) -> Floats:
    return np.array([math.fsum(data.size[objects].tolist()) for objects in list_holdings(data, copies)])
