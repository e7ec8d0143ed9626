"""Local search on a class of large objects, where an imbalance costs what an `AnnealSchedule` says.

An anneal can choose only among the columns that the pools have. Here each object in turn is offered every
cache, at what its copy would add to the cost of that cache's imbalance.
"""

import numpy as np

from cacheplace.arrays import Bits, Floats
from cacheplace.kernels.jit import kernel
from cacheplace.model.resources import UnitCosts, add_usage, set_prices
from cacheplace.optimize.methods.auction.rounding import AnnealSchedule, imbalance_cost
from cacheplace.optimize.state.context import SearchContext
from cacheplace.optimize.subproblem.facility_location import build_subproblem
from cacheplace.optimize.subproblem.local_search import improve_copies
from cacheplace.optimize.subproblem.workspace import Workspace

# Later sweeps over the objects seldom move any. Tuned.
MAX_SWEEPS = 3


def respond_to_imbalance(context: SearchContext, schedule: AnnealSchedule, placement: Bits) -> None:
    """Move the placement's copies while that lowers the sum of its cost and its imbalance's."""
    overuse = context.resources.usage(placement) - context.resources.limit
    _respond(
        context.workspaces[0], context.resources.unit_costs(schedule.prices), schedule, placement, overuse
    )


@kernel
def _respond(
    workspace: Workspace, unit_costs: UnitCosts, schedule: AnnealSchedule, placement: Bits, overuse: Floats
) -> None:
    data, search, prices = workspace.data, workspace.search, workspace.prices
    for _ in range(MAX_SWEEPS):
        has_moved = False
        for obj in range(len(placement)):
            size, copies = data.size[obj], placement[obj]
            add_usage(data, overuse, obj, copies, -1)
            for r in range(len(prices)):
                rise = imbalance_cost(schedule, np.inf, r, overuse[r] + size)
                rise -= imbalance_cost(schedule, np.inf, r, overuse[r])
                prices[r] = max(schedule.prices[r] + rise / size, 0)
            set_prices(data, unit_costs, prices)
            sub = build_subproblem(data, workspace.costs, workspace.buffers, unit_costs, obj)
            has_moved |= improve_copies(sub, search, copies)
            add_usage(data, overuse, obj, copies, 1)
        if not has_moved:
            return
