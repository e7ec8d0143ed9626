"""Which source serves each client of an object, tolls included, and what that makes its columns cost.

An object's columns differ in a few copies. So one of them is assigned in full, and the others from that.
"""

from typing import NamedTuple

import numpy as np

from cacheplace.arrays import Bits, Floats, Ints
from cacheplace.kernels.bitset import has, members
from cacheplace.kernels.jit import inlined, kernel, routine
from cacheplace.kernels.simd import padded_array
from cacheplace.kernels.threads import BatchQueue, take_batch
from cacheplace.model.objective import placement_cost
from cacheplace.model.problem import ProblemData
from cacheplace.optimize.subproblem.column_pool import ColumnPools
from cacheplace.optimize.subproblem.facility_location import max_clients, new_set


class Assignment(NamedTuple):
    """One thread's assignment of one object's clients to a set of copies."""

    data: ProblemData
    toll: Floats
    # By the object's client: its source, which for the origin is the number of caches, and what it pays.
    source: Ints
    cost: Floats
    copies: Bits
    # The copies of another set that this one lacks.
    added: Bits


def new_assignment(data: ProblemData, toll: Floats) -> Assignment:
    clients = max_clients(data)
    source, cost = padded_array(clients, np.int64), padded_array(clients, np.float64)
    return Assignment(data, toll, source, cost, new_set(data), new_set(data))


@routine
def assign_clients(assignment: Assignment, obj: int, copies: Bits) -> None:
    """Give each of the object's clients the cheapest of these copies and its origin."""
    data = assignment.data
    for word in range(len(copies)):
        assignment.copies[word] = copies[word]
    for j in range(data.demand_indptr[obj + 1] - data.demand_indptr[obj]):
        client = data.client[data.demand_indptr[obj] + j]
        assignment.source[j], assignment.cost[j] = _cheapest(
            assignment, obj, client, copies, data.layout.caches, data.origin[client]
        )


@inlined
def compare_with(assignment: Assignment, copies: Bits) -> None:
    """Prepare for `reassigned` with these copies."""
    for word in range(len(copies)):
        assignment.added[word] = copies[word] & ~assignment.copies[word]


@inlined
def reassigned(assignment: Assignment, obj: int, j: int, copies: Bits) -> tuple[int, float]:
    """Return the source and the cost of the object's client j, if it had these copies instead."""
    data, source = assignment.data, assignment.source[j]
    client = data.client[data.demand_indptr[obj] + j]
    if source == data.layout.caches or has(copies, source):
        return _cheapest(assignment, obj, client, assignment.added, source, assignment.cost[j])
    return _cheapest(assignment, obj, client, copies, data.layout.caches, data.origin[client])


@inlined
def _cheapest(
    assignment: Assignment, obj: int, client: int, copies: Bits, source: int, cost: float
) -> tuple[int, float]:
    """Return the cheapest of these copies and the given source, with its cost."""
    access, toll = assignment.data.access[client], assignment.toll[client]
    size = assignment.data.request_size[obj]
    for cache in members(copies):
        tolled = access[np.uint64(cache)] + size * toll[np.uint64(cache)]
        source = cache if tolled < cost else source
        cost = tolled if tolled < cost else cost
    return source, cost


@kernel
def update_column_costs(queue: BatchQueue, assignment: Assignment, pools: ColumnPools) -> None:
    """Set the cost of every column to what it is with the assignment's tolls."""
    data = assignment.data
    for _ in queue.starts:
        for obj in take_batch(queue):
            rate = data.rate[data.demand_indptr[obj] : data.demand_indptr[obj + 1]]
            assign_clients(assignment, obj, pools.copies[obj, 0])
            for slot in range(pools.cost.shape[1]):
                if pools.cost[obj, slot] < np.inf:
                    copies = pools.copies[obj, slot]
                    compare_with(assignment, copies)
                    cost = placement_cost(data, obj, copies)
                    for j in range(len(rate)):
                        cost += rate[j] * reassigned(assignment, obj, j, copies)[1]
                    pools.cost[obj, slot] = cost
