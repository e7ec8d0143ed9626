"""Repair: remove the overuse that rounding has left, and then let each object use any spare capacity."""

import numpy as np

from cacheplace.arrays import Bits, Floats, Ints
from cacheplace.kernels.bitset import assign, exclude, has, members
from cacheplace.kernels.jit import inlined, kernel
from cacheplace.kernels.threads import is_set
from cacheplace.model.problem import ProblemData, requests_by_object
from cacheplace.model.resources import UnitCosts, add_usage, cache_of, pinned_usage, set_prices, set_room
from cacheplace.optimize.state.context import SearchContext
from cacheplace.optimize.subproblem.facility_location import build_subproblem
from cacheplace.optimize.subproblem.local_search import (
    complete_and_evaluate,
    improve_copies,
    local_search,
    start_search,
)
from cacheplace.optimize.subproblem.workspace import Workspace

# Repair gives up after this many sweeps over the objects. Tuned, like the values below.
MAX_SWEEPS = 60
# The first penalty for overuse, as a share of the mean price.
INITIAL_PENALTY = 0.02
# After each sweep every penalty grows by the first factor. That of an overused resource grows by a random
# factor up to the second, so that no two stay tied.
MIN_PENALTY_GROWTH, MAX_PENALTY_GROWTH = 1.5, 3
# In one sweep of this many, an object may move into a full cache, from which others must then leave.
DISPLACING_PERIOD = 3


def make_fit(context: SearchContext, placement: Bits, prices: Floats) -> bool:
    """Move copies under a rising penalty for overuse. Return whether the placement is within the limits.

    No object ever gives up a copy that it needs, so one with no origin displaces others instead.
    """
    limit = context.resources.limit
    usage = context.resources.usage(placement)
    penalties = np.full(len(limit), INITIAL_PENALTY * context.mean_price(prices))
    unit_costs = context.resources.unit_costs(prices)
    for sweep in range(1, MAX_SWEEPS + 1):
        if (usage <= limit).all() or context.halt[0]:
            break
        order = context.rng.permutation(len(placement))
        may_displace = sweep % DISPLACING_PERIOD == 0
        _move_off_overused(
            context.workspaces[0], unit_costs, prices, penalties, limit, may_displace, order, placement, usage
        )
        random_growth = context.rng.uniform(MIN_PENALTY_GROWTH, MAX_PENALTY_GROWTH, len(limit))
        penalties *= np.where(usage > limit, random_growth, MIN_PENALTY_GROWTH)
    return bool((usage <= limit).all())


def trim_to_fit(context: SearchContext, placement: Bits) -> None:
    """Drop copies, of the objects with the fewest requests for their size, until every limit holds.

    This is for when there is no time for `make_fit`. It may drop a copy that an object needs.
    """
    data, resources = context.data, context.resources
    order = np.argsort(-requests_by_object(data) / data.size)
    _keep_what_fits(data, order, placement, resources.limit - pinned_usage(data))


@kernel
def _keep_what_fits(data: ProblemData, order: Ints, placement: Bits, room: Floats) -> None:
    for obj in order:
        for word in range(placement.shape[1]):
            for bit in members(placement[obj, word] & ~data.pinned[obj, word]):
                cache = 64 * word + bit
                budget = data.layout.fill_start + cache
                is_fetched = data.layout.has_fill_budgets and not has(data.current[obj], cache)
                if data.size[obj] > room[cache] or (is_fetched and data.size[obj] > room[budget]):
                    exclude(placement[obj], cache)
                    continue
                room[cache] -= data.size[obj]
                if is_fetched:
                    room[budget] -= data.size[obj]


def use_spare_capacity(context: SearchContext, placement: Bits) -> None:
    """Let each object in turn move its copies to wherever they fit, if that lowers its cost."""
    unused = context.resources.limit - context.resources.usage(placement)
    unit_costs = context.resources.unit_costs(np.zeros(len(unused)))
    max_unused = float(unused[context.data.layout.capacities].max())
    _improve_objects(context.workspaces[0], unit_costs, placement, unused, max_unused, context.halt)


@inlined
def _is_overused(data: ProblemData, limit: Floats, usage: Floats, obj: int, copies: Bits) -> bool:
    """Return whether any of these copies uses a resource that is over its limit."""
    for cache in members(copies):
        budget = data.layout.fill_start + cache
        if usage[cache] > limit[cache]:
            return True
        if (
            data.layout.has_fill_budgets
            and usage[budget] > limit[budget]
            and not has(data.current[obj], cache)
        ):
            return True
    return False


@kernel
def _move_off_overused(
    workspace: Workspace,
    unit_costs: UnitCosts,
    prices: Floats,
    penalties: Floats,
    limit: Floats,
    may_displace: bool,
    order: Ints,
    placement: Bits,
    usage: Floats,
) -> None:
    """Run local search on each object that uses an overused resource, at prices with penalties.

    A resource costs its price, plus its penalty times the share of the object that would not fit. Unless
    `may_displace`, an object moves only to where it fits, so that overuse is not passed back and forth.
    """
    data, search = workspace.data, workspace.search
    penalized = workspace.prices
    for obj in order:
        if not _is_overused(data, limit, usage, obj, placement[obj]):
            continue
        add_usage(data, usage, obj, placement[obj], -1)
        for r in range(data.layout.load_start):
            share_over = min(max((usage[r] - limit[r]) / data.size[obj] + 1, 0), 1)
            penalized[r] = prices[r] + penalties[r] * share_over
            if share_over > 0 and not may_displace and not has(placement[obj], cache_of(data.layout, r)):
                penalized[r] = np.inf
        set_prices(data, unit_costs, penalized)
        sub = build_subproblem(data, workspace.costs, workspace.buffers, unit_costs, obj)
        start_search(sub, search, placement[obj])
        local_search(sub, search)
        if complete_and_evaluate(sub, search.copies) < np.inf:
            assign(placement[obj], search.copies)
        add_usage(data, usage, obj, placement[obj], 1)


@kernel
def _improve_objects(
    workspace: Workspace,
    unit_costs: UnitCosts,
    placement: Bits,
    unused: Floats,
    max_unused: float,
    halt: Ints,
) -> None:
    """Run local search on each object, at prices of 0 and within the capacity that the others leave."""
    data, search = workspace.data, workspace.search
    for obj in range(len(placement)):
        if data.size[obj] > max_unused or is_set(halt):
            continue
        copies = placement[obj]
        add_usage(data, unused, obj, copies, 1)
        set_room(data, unit_costs, unused)
        sub = build_subproblem(data, workspace.costs, workspace.buffers, unit_costs, obj)
        improve_copies(sub, search, copies)
        add_usage(data, unused, obj, copies, -1)
