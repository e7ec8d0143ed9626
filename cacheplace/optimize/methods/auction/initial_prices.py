"""The first prices of a cold start, by online updates.

Objects choose their copies one after another, and each price follows its resource's usage as they do. That
balances the caches within a pass. Prices that moved only between passes would send every object to whichever
cache was cheapest in the last one.
"""

from dataclasses import dataclass
from queue import SimpleQueue
from typing import NamedTuple

import numpy as np

from cacheplace.arrays import Bits, Floats, Ints
from cacheplace.kernels.bitset import assign
from cacheplace.kernels.jit import kernel
from cacheplace.kernels.threads import is_set
from cacheplace.model.resources import UnitCosts, add_usage, set_prices
from cacheplace.optimize.state.context import SearchContext, SolveContext
from cacheplace.optimize.subproblem.facility_location import build_subproblem
from cacheplace.optimize.subproblem.local_search import local_search, start_search
from cacheplace.optimize.subproblem.workspace import Workspace


@dataclass(frozen=True)
class InitialPriceParams:
    """How the first prices move, and when they are good enough. All are tuned."""

    # A full cache starts at this share of its best rejected density plus the mean of all caches' densities.
    density_share: float = 0.3
    # Overuse by a whole limit raises a price by `slope` × (the price + `mean_price_share` × the mean price).
    slope: int = 2
    mean_price_share: float = 0.2
    # Over one pass, a base price takes up this multiple of that rise. It is spread over at least so many
    # objects, so that no single one moves it far.
    drift: int = 2
    min_drift_objects: int = 10

    # The prices have converged, after `min_passes`, when the mean price changes by less than `tolerance`.
    # The change in the pass before counts too, divided by `last_rise_divisor`.
    min_passes: int = 3
    max_passes: int = 19
    tolerance: float = 0.02
    last_rise_divisor: int = 4
    # Once a third of the time has gone, this many passes must do.
    min_passes_when_late: int = 2

    # Momentum builds up while the mean price changes by more than this share of its last change, in the same
    # direction. Otherwise it is divided by `momentum_divisor`.
    steady_share: float = 0.5
    momentum_divisor: int = 4
    # The bounds on the step that momentum adds, as multiples of the mean price.
    min_momentum_step: float = -0.5
    max_momentum_step: int = 2


PARAMS = InitialPriceParams()


class OnlinePrices(NamedTuple):
    """By resource, price = base + slope × overuse, where the base drifts toward the price."""

    base: Floats
    slope: Floats
    overuse: Floats
    price: Floats


def initial_prices(context: SolveContext, placement: Bits, best_rejected_density: Floats) -> Floats:
    """Return rough prices, starting from greedy's results. The placement is changed to suit the prices."""
    stop, limit = context.stop, context.resources.limit
    prices = _prices_from_greedy(context, placement, best_rejected_density)
    momentum = last_rise = 0.0
    for passes in range(1, PARAMS.max_passes + 1):
        mean = context.mean_price(prices)
        prices = _online_price_pass(context, placement, prices)
        rise = context.mean_price(prices) / mean - 1

        # An error in the mean price matters most where λ · limit far exceeds the cost itself.
        sensitivity = (1 + momentum) * max(1, mean * limit.sum() / (context.incumbent.phi or 1))
        change = max(abs(rise), abs(last_rise) / PARAMS.last_rise_divisor)
        converged = passes >= PARAMS.min_passes and change * sensitivity < PARAMS.tolerance
        late = passes >= PARAMS.min_passes_when_late and 2 * stop.seconds > stop.seconds_left
        if context.halt[0] or late or converged:
            break

        # Where few objects can give up a copy, the mean price moves slowly, so a steady move is extrapolated.
        is_steady = rise * last_rise > PARAMS.steady_share * last_rise**2
        momentum = 2 * momentum + 1 if is_steady else momentum // PARAMS.momentum_divisor
        step = np.clip(momentum * rise, PARAMS.min_momentum_step, PARAMS.max_momentum_step)
        prices = np.maximum(prices + step * mean * (prices > 0), 0)
        last_rise = rise
    return prices


def _prices_from_greedy(context: SearchContext, placement: Bits, best_rejected_density: Floats) -> Floats:
    """Return a price for each cache that is full and had to reject a copy, and 0 for all other resources."""
    data, limit = context.data, context.resources.limit
    is_full = (limit - context.resources.usage(placement) < data.size.max()) & (limit < data.size.sum())
    is_scarce = (best_rejected_density > 0) & is_full[data.layout.capacities]
    density = best_rejected_density + best_rejected_density.mean()
    prices = np.zeros(len(limit))
    prices[data.layout.capacities] = PARAMS.density_share * density * is_scarce
    return prices


def _online_price_pass(context: SearchContext, placement: Bits, prices: Floats) -> Floats:
    """Let every object choose its copies again, in random blocks. Return the mean of the blocks' prices."""
    limit, num_blocks = context.resources.limit, context.num_blocks
    overuse = context.resources.usage(placement) - limit
    scale = prices + PARAMS.mean_price_share * context.mean_price(prices)
    slope = PARAMS.slope * scale / np.maximum(limit, context.data.size.min())
    idle_workspaces: SimpleQueue[Workspace] = SimpleQueue()
    for workspace in context.workspaces:
        idle_workspaces.put(workspace)

    def update_block(order: Ints) -> Floats:
        online = OnlinePrices(prices.copy(), slope, overuse.copy(), np.empty(len(limit)))
        unit_costs = context.resources.unit_costs(prices)
        drift = PARAMS.drift / max(len(order), PARAMS.min_drift_objects)
        workspace = idle_workspaces.get()
        _update_online(workspace, unit_costs, online, drift, num_blocks, order, placement, context.halt)
        idle_workspaces.put(workspace)
        return online.base

    orders = np.array_split(context.rng.permutation(len(placement)), num_blocks)
    mean_prices: Floats = np.mean(context.threads.map(update_block, orders), axis=0)
    return mean_prices


@kernel
def _update_online(
    workspace: Workspace,
    unit_costs: UnitCosts,
    online: OnlinePrices,
    drift: float,
    num_blocks: int,
    order: Ints,
    placement: Bits,
    halt: Ints,
) -> None:
    """Update the prices and then one object's copies, for each object of a block in turn.

    The other blocks are assumed to move as this one does, so each change in usage counts `num_blocks` times.
    """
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
        start_search(sub, search, placement[obj])
        local_search(sub, search)
        add_usage(data, overuse, obj, placement[obj], -num_blocks)
        assign(placement[obj], search.copies)
        add_usage(data, overuse, obj, placement[obj], num_blocks)
