"""A pass in which objects choose their copies one after another, and each price follows its resource's usage.

That balances the caches within a pass. Prices that moved only between passes would send every object to
whichever cache was cheapest in the last one.
"""

import math
from dataclasses import dataclass
from queue import SimpleQueue
from typing import NamedTuple

import numpy as np

from cacheplace.arrays import Bits, Floats, Ints
from cacheplace.kernels.bitset import assign
from cacheplace.kernels.jit import kernel
from cacheplace.kernels.threads import is_set
from cacheplace.model.problem import requests_by_object
from cacheplace.model.resources import UnitCosts, add_usage, set_prices
from cacheplace.optimize.state.context import SearchContext
from cacheplace.optimize.subproblem.facility_location import build_subproblem
from cacheplace.optimize.subproblem.local_search import local_search, start_search
from cacheplace.optimize.subproblem.workspace import Workspace


@dataclass(frozen=True)
class OnlinePriceParams:
    """How the prices follow the usage. All are tuned."""

    # Overuse by a whole limit raises a price by `slope` × (the price + `mean_price_share` × the mean price).
    slope: float = 2
    mean_price_share: float = 0.2
    # Over one pass, a base price takes up this multiple of that rise. It is spread over at least so many
    # objects, so that no single one moves it far.
    drift: float = 2
    min_drift_objects: int = 10


PARAMS = OnlinePriceParams()


class OnlinePass(NamedTuple):
    """Where a pass starts. The arrays are by resource, and for the whole problem."""

    prices: Floats
    mean_price: float
    limit: Floats
    overuse: Floats
    # What the objects are expected to add to the usage. It is 0 unless they start with no copies, and are yet
    # to take their part of the limits.
    expected: Floats
    # The shard's blocks, which may be none, and the share of its objects that they take between them.
    num_blocks: int
    part: float
    # The other objects are assumed to move as a block's do, so each change in usage counts this many times.
    multiple: float


class OnlinePrices(NamedTuple):
    """By resource, price = base + slope × overuse, where the base drifts toward the price."""

    base: Floats
    slope: Floats
    overuse: Floats
    expected: Floats
    price: Floats
    drift: float
    multiple: float


def online_pass(context: SearchContext, placement: Bits, start: OnlinePass) -> Floats:
    """Let objects choose their copies again, in random blocks. Return the sum of the blocks' prices."""
    if not start.num_blocks:
        return np.zeros(len(start.prices))
    data, prices = context.data, start.prices
    scale = prices + PARAMS.mean_price_share * start.mean_price
    slope = PARAMS.slope * scale / np.maximum(start.limit, data.size.min(initial=np.inf))
    slope[data.layout.loads] = 0  # The pass does not follow the loads, so the tolls stay.
    # An object's copies grow about as the root of its requests for each unit of size.
    likely_usage = np.sqrt(requests_by_object(data)) * np.sqrt(data.size)
    idle_workspaces: SimpleQueue[Workspace] = SimpleQueue()
    for workspace in context.workspaces:
        idle_workspaces.put(workspace)

    def update_block(order: Ints) -> Floats:
        online = OnlinePrices(
            base=prices.copy(),
            slope=slope,
            overuse=start.overuse.copy(),
            expected=start.expected / (likely_usage[order].sum() or 1),
            price=prices.copy(),
            drift=PARAMS.drift / max(len(order), PARAMS.min_drift_objects),
            multiple=start.multiple,
        )
        unit_costs = context.resources.unit_costs(prices)
        workspace = idle_workspaces.get()
        _update_online(workspace, unit_costs, online, likely_usage, order, placement, context.halt)
        idle_workspaces.put(workspace)
        return online.base

    objects = context.rng.permutation(len(placement))[: math.ceil(start.part * len(placement))]
    orders = np.array_split(objects, start.num_blocks)
    total: Floats = np.sum(context.threads.map(update_block, orders), axis=0)
    return total


@kernel
def _update_online(
    workspace: Workspace,
    unit_costs: UnitCosts,
    online: OnlinePrices,
    likely_usage: Floats,
    order: Ints,
    placement: Bits,
    halt: Ints,
) -> None:
    """Update the prices and then one object's copies, for each object of a block in turn."""
    data, search = workspace.data, workspace.search
    base, slope, overuse, expected, price, drift, multiple = online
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
        add_usage(data, overuse, obj, placement[obj], -multiple)
        assign(placement[obj], search.copies)
        add_usage(data, overuse, obj, placement[obj], multiple)
        share = likely_usage[obj]
        for r in range(len(price)):
            overuse[r] -= share * expected[r]
