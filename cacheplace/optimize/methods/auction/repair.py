"""Make a placement fit, and then let each object use whatever room is left."""

import numpy as np

from cacheplace.arrays import Bits, Floats, Ints
from cacheplace.kernels.bitset import assign, count, differences, has, members
from cacheplace.kernels.jit import inlined, kernel
from cacheplace.kernels.threads import is_set
from cacheplace.model.problem import ProblemData
from cacheplace.model.resources import UnitCosts, add_usage, cache_of, set_prices, set_room
from cacheplace.optimize.state.context import SearchContext
from cacheplace.optimize.subproblem.facility_location import build_subproblem, exact_cost
from cacheplace.optimize.subproblem.local_search import finish, local_search, start
from cacheplace.optimize.subproblem.workspace import Workspace

MOST_SWEEPS = 60


def make_fit(context: SearchContext, placement: Bits, prices: Floats) -> bool:
    """Charge a premium for overload, and raise it wherever overload stays. Returns whether none is left.

    No object ever gives up a copy that it needs, so one with no origin pushes others out instead.
    """
    usage, limit = context.resources.usage(placement), context.resources.limit
    premiums, unit_costs = (
        np.full(len(limit), 0.02 * context.mean_price(prices)),
        context.resources.unit_costs(prices),
    )
    for sweep in range(MOST_SWEEPS):
        if (usage <= limit).all() or context.halt[0]:
            break
        order = context.rng.permutation(len(placement))
        _shed(
            context.workspaces[0],
            unit_costs,
            prices,
            premiums,
            limit,
            sweep % 3 == 2,
            order,
            placement,
            usage,
        )
        premiums *= np.where(usage > limit, context.rng.uniform(1.5, 3, len(limit)), 1.5)
    return bool((usage <= limit).all())


def use_spare_room(context: SearchContext, placement: Bits) -> None:
    """Let each object in turn move to wherever there is room, if that lowers its cost."""
    room = context.resources.limit - context.resources.usage(placement)
    unit_costs, most_room = (
        context.resources.unit_costs(np.zeros(len(room))),
        float(room[context.data.layout.capacities].max()),
    )
    _settle(context.workspaces[0], unit_costs, placement, room, most_room, context.halt)


@inlined
def _is_overused(data: ProblemData, limit: Floats, usage: Floats, obj: int, copies: Bits) -> bool:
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
def _shed(
    workspace: Workspace,
    unit_costs: UnitCosts,
    prices: Floats,
    premium: Floats,
    limit: Floats,
    pushing: bool,
    order: Ints,
    placement: Bits,
    usage: Floats,
) -> None:
    """Unless `pushing`, an object moves only to where there is room, so that overload cannot run around."""
    data, search, asked = workspace.data, workspace.search, workspace.prices
    for obj in order:
        if not _is_overused(data, limit, usage, obj, placement[obj]):
            continue
        add_usage(data, usage, obj, placement[obj], -1)
        for r in range(len(usage)):
            overhang = min(max((usage[r] - limit[r]) / data.size[obj] + 1, 0), 1)
            asked[r] = prices[r] + premium[r] * overhang
            if overhang > 0 and not pushing and not has(placement[obj], cache_of(data.layout, r)):
                asked[r] = np.inf
        set_prices(data, unit_costs, asked)
        sub = build_subproblem(data, workspace.costs, workspace.buffers, unit_costs, obj)
        start(sub, search, placement[obj])
        local_search(sub, search)
        if finish(sub, search.copies) < np.inf:
            assign(placement[obj], search.copies)
        add_usage(data, usage, obj, placement[obj], 1)


@kernel
def _settle(
    workspace: Workspace, unit_costs: UnitCosts, placement: Bits, room: Floats, most_room: float, halt: Ints
) -> None:
    data, search = workspace.data, workspace.search
    for obj in range(len(placement)):
        if data.size[obj] > most_room or is_set(halt):
            continue
        copies = placement[obj]
        add_usage(data, room, obj, copies, 1)
        set_room(data, unit_costs, room)
        sub = build_subproblem(data, workspace.costs, workspace.buffers, unit_costs, obj)
        start(sub, search, copies)
        local_search(sub, search)
        moved = differences(search.copies, copies) and count(search.copies) >= sub.min_copies
        if moved and finish(sub, search.copies) < exact_cost(sub, copies):
            assign(copies, search.copies)
        add_usage(data, room, obj, copies, -1)
