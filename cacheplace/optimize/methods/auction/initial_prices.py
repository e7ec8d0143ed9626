"""Rough prices to open the market with.

Objects buy their copies one after another, and each price follows its resource's load as they go. That
evens out the caches within a pass, where prices that move only between passes send every object to
whichever cache was cheapest last.
"""

from queue import SimpleQueue
from typing import NamedTuple

import numpy as np

from cacheplace.arrays import Bits, Floats, Ints
from cacheplace.kernels.bitset import assign
from cacheplace.kernels.jit import kernel
from cacheplace.kernels.threads import is_set
from cacheplace.model.resources import UnitCosts, add_usage, set_prices
from cacheplace.optimize.state.context import SolveContext
from cacheplace.optimize.subproblem.facility_location import build_subproblem
from cacheplace.optimize.subproblem.local_search import local_search, start
from cacheplace.optimize.subproblem.workspace import Workspace

MOST_PASSES = 20


class OnlinePrices(NamedTuple):
    """By resource: price = base + slope × overload, where the base drifts toward the price."""

    base: Floats
    slope: Floats
    overuse: Floats
    price: Floats


def initial_prices(context: SolveContext, placement: Bits, best_rejected_density: Floats) -> Floats:
    """Start from greedy's placement and the bids that lost there. The placement follows the prices."""
    limit, parts = context.resources.limit, context.num_blocks
    prices, caches = np.zeros(len(limit)), context.data.layout.capacities
    full = limit - context.resources.usage(placement) < context.data.size.max()
    short = (best_rejected_density > 0) & (full & (limit < context.data.size.sum()))[caches]
    prices[caches] = 0.3 * (best_rejected_density + best_rejected_density.mean()) * short
    workspaces: SimpleQueue[Workspace] = SimpleQueue()
    for workspace in context.workspaces:
        workspaces.put(workspace)

    def haggle(order: Ints) -> Floats:
        online, workspace = (
            OnlinePrices(prices.copy(), slope, overuse.copy(), np.empty(len(limit))),
            workspaces.get(),
        )
        drift = 2 / max(len(order), 10)
        _haggle(
            workspace,
            context.resources.unit_costs(prices),
            online,
            drift,
            parts,
            order,
            placement,
            context.halt,
        )
        workspaces.put(workspace)
        return online.base

    haste, last_rise = 0.0, 0.0
    for passes in range(1, MOST_PASSES):
        level, overuse = context.mean_price(prices), context.resources.usage(placement) - limit
        slope = 2 * (prices + 0.2 * level) / np.maximum(limit, context.data.size.min())
        orders = np.array_split(context.rng.permutation(len(placement)), parts)
        prices = np.mean(context.threads.map(haggle, orders), axis=0)
        rise = context.mean_price(prices) / level - 1
        # The level matters most where the rent far exceeds the cost itself.
        stakes = (1 + haste) * max(1, level * limit.sum() / (context.incumbent.phi or 1))
        late = passes >= 2 and 2 * context.stop.seconds > context.stop.seconds_left
        if context.halt[0] or late or (passes >= 3 and max(abs(rise), abs(last_rise) / 4) * stakes < 0.02):
            break
        # Where few objects can give way, the level creeps; so it is pushed on while it keeps its course.
        haste = 2 * haste + 1 if rise * last_rise > 0.5 * last_rise**2 else haste // 4
        prices = np.maximum(prices + np.clip(haste * rise, -0.5, 2) * level * (prices > 0), 0)
        last_rise = rise
    return prices


@kernel
def _haggle(
    workspace: Workspace,
    unit_costs: UnitCosts,
    online: OnlinePrices,
    drift: float,
    parts: int,
    order: Ints,
    placement: Bits,
    halt: Ints,
) -> None:
    """One part of the catalogue, which takes it that the other parts move as it does."""
    data, search = workspace.data, workspace.search
    base, slope, overuse, price = online
    for obj in order:
        if is_set(halt):
            return
        for r in range(len(price)):
            base[r] = max(base[r] + drift * slope[r] * overuse[r], 0)
            price[r] = max(base[r] + slope[r] * overuse[r], 0)
        set_prices(data, unit_costs, price)
        sub = build_subproblem(data, workspace.costs, workspace.buffers, unit_costs, obj)
        start(sub, search, placement[obj])
        local_search(sub, search)
        add_usage(data, overuse, obj, placement[obj], -parts)
        assign(placement[obj], search.copies)
        add_usage(data, overuse, obj, placement[obj], parts)
