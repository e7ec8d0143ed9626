"""An exact method for tiny instances, which takes less time than HiGHS's process needs to start.

Objects choose their sets of copies one after another. A state is what the objects so far use of each
resource, with the lowest cost at which they can. It is dropped if it passes a limit, or if this Lagrangian
bound on its completions is above the incumbent's Φ:

    cost + λ · usage + Σ over the later objects of their lowest value at the prices λ − λ · limit
"""

from typing import NamedTuple

import numpy as np

from cacheplace.arrays import Bools, Floats, Ints
from cacheplace.errors import SolveError
from cacheplace.model.tolerances import BOUND_ALLOWANCE, OPTIMAL_GAP
from cacheplace.optimize.state.context import SolveContext

# These limits keep an attempt to some tens of milliseconds. A cell is a set of copies with a demand pair or a
# resource, or an extension of a state with a resource.
MAX_OBJECTS = 32
MAX_CELLS = 2_000_000


class Columns(NamedTuple):
    """One object's allowed sets of copies as bit masks, with each one's part of Φ and its usage."""

    copies: Ints
    cost: Floats
    usage: Floats


def solve_if_tiny(context: SolveContext) -> None:
    """Offer the optimal placement and its bound, unless that takes too much work.

    Raises `SolveError` if it proves the instance infeasible.
    """
    data, incumbent = context.data, context.incumbent
    objects, caches = len(data.size), len(data.capacity)
    cells_per_set = len(data.rate) + objects * data.layout.length
    if not 0 < objects <= MAX_OBJECTS or cells_per_set << caches > MAX_CELLS or incumbent.gap <= OPTIMAL_GAP:
        return
    if data.layout.has_load_limits:
        return
    columns = [_list_columns(context, obj) for obj in range(objects)]
    if (states := _final_states(context, columns)) is None:
        return
    cost, copies = states
    if len(cost):
        incumbent.offer(copies[cost.argmin()].reshape(objects, 1), "exact")
        incumbent.offer_bound(float(cost.min()) * (1 - BOUND_ALLOWANCE))
    elif incumbent.placement is None:
        raise SolveError(
            "infeasible", "no placement serves every request and keeps every limit: all were ruled out"
        )


def _list_columns(context: SolveContext, obj: int) -> Columns:
    """Return every set that keeps the object's own rules and serves all of its clients."""
    data = context.data
    caches = len(data.capacity)

    def members(masks: Ints) -> Bools:
        return (masks[:, None] >> np.arange(caches) & 1).astype(np.bool_)

    # Row m has each client's cost under the set whose mask is m.
    pairs = slice(*data.demand_indptr[obj : obj + 2])
    nearest = data.origin[None, data.client[pairs]]
    for access in data.access[data.client[pairs]].T:
        nearest = np.vstack((nearest, np.minimum(nearest, access)))
    masks = np.arange(len(nearest))
    held, new = members(masks), members(masks & ~data.current[obj])
    entries = slice(*data.placement_cost_indptr[obj : obj + 2])
    cost = nearest @ data.rate[pairs] + data.size[obj] * (held @ data.storage_cost + new @ data.fill_cost)
    cost += held[:, data.placement_cost_cache[entries]] @ data.placement_cost[entries]
    usage = data.size[obj] * (np.hstack((held, new)) if data.layout.has_fill_budgets else held)
    allowed = np.isfinite(cost) & (held.sum(axis=1) >= data.min_copies[obj])
    allowed &= (~masks & data.pinned[obj] == 0) & (masks & data.forbidden[obj] == 0)
    return Columns(masks[allowed], cost[allowed], usage[allowed])


def _final_states(context: SolveContext, columns: list[Columns]) -> tuple[Floats, Ints] | None:
    """Return the cost and the sets (state × object) of the states that are left, or None if too many."""
    prices = context.incumbent.prices
    # Both tests err toward keeping a state, so that rounding cannot lose the optimum.
    limit = context.resources.limit * (1 + MAX_OBJECTS * np.finfo(np.float64).eps)
    cutoff = (context.incumbent.phi + prices @ limit) * (1 + BOUND_ALLOWANCE)
    values = [column.cost + column.usage @ prices for column in columns]
    lowest = np.array([value.min(initial=np.inf) for value in values])

    cost, usage, copies = np.zeros(1), np.zeros((1, len(limit))), np.zeros((1, 0), np.int64)
    cells = 0
    for obj, (column, value) in enumerate(zip(columns, values, strict=True)):
        state_bound = cost + usage @ prices + lowest[obj + 1 :].sum()
        useful = np.flatnonzero(state_bound.min(initial=np.inf) + value <= cutoff)
        if len(cost) * len(useful) > MAX_CELLS:
            return None
        state, choice = np.nonzero(state_bound[:, None] + value[useful] <= cutoff)
        cells += len(state) * len(limit)
        if cells > MAX_CELLS:
            return None
        choice = useful[choice]
        cost, usage = cost[state] + column.cost[choice], usage[state] + column.usage[choice]
        kept = _cheapest_by_usage(cost, usage, np.flatnonzero((usage <= limit).all(axis=1)))
        cost, usage, copies = cost[kept], usage[kept], np.c_[copies[state[kept]], column.copies[choice[kept]]]
    return cost, copies


def _cheapest_by_usage(cost: Floats, usage: Floats, states: Ints) -> Ints:
    """Return, of these states, the cheapest one with each usage."""
    states = states[np.lexsort((cost[states], *usage[states].T))]
    is_first = np.ones(len(states), np.bool_)
    is_first[1:] = (usage[states[1:]] != usage[states[:-1]]).any(axis=1)
    return states[is_first]
