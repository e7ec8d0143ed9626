"""The prices that a good placement implies, so that a plan which is still right need not be found again.

No object wants to move a copy from cache r to cache i, so price_i − price_r is at least what the best such
move would save, and at most what the best move back would cost. Adding and dropping are moves from and to
a cache "nowhere", whose price is 0. The prices are fitted to the middles of those ranges.
"""

import numpy as np

from cacheplace.arrays import Bits, Floats, Singles
from cacheplace.kernels.bitset import count, has, members
from cacheplace.kernels.jit import inlined, kernel
from cacheplace.kernels.threads import BatchQueue, take_batch
from cacheplace.model.resources import UnitCosts
from cacheplace.optimize.state.context import SearchContext
from cacheplace.optimize.subproblem.facility_location import FORBIDDEN_PRICE, build_subproblem
from cacheplace.optimize.subproblem.local_search import start, update_move_tables
from cacheplace.optimize.subproblem.workspace import Workspace

# The ranges of the prices themselves may be this wide, on average, for the placement to count as good.
AGREEMENT = 0.25


def implied_prices(context: SearchContext, placement: Bits) -> Floats | None:
    """None if the placement is too far from the best to tell, or if fill budgets have a say."""
    limit, caches = context.resources.limit, len(context.data.capacity)
    if context.data.layout.has_fill_budgets:
        return None
    tables = [np.full((caches + 1, caches + 1), -np.inf) for _ in context.workspaces]
    unit_costs = context.resources.unit_costs(np.zeros(caches))
    context.threads.for_each_object(
        _best_moves, list(zip(context.workspaces, tables, strict=True)), unit_costs, placement
    )
    savings = np.max(tables, axis=0)
    # A cache that turns nobody away is free, and one that can drop nothing is priced by those it turns away.
    turned_away = savings[caches] = np.maximum(savings[caches], 0)
    savings[:, caches] = np.where(
        (turned_away > 0) & (savings[:, caches] > -np.inf), savings[:, caches], -turned_away
    )
    known = np.isfinite(savings + savings.T)
    savings = np.where(known, savings, 0)
    width, resource_cost = np.abs(savings + savings.T), float((turned_away[:-1] * limit).sum())
    if not (width[-1, :-1] * limit).sum() < AGREEMENT * resource_cost:
        return None
    weight = known / (width * (limit.sum() / resource_cost) + 0.002) ** 2
    laplacian = np.diag(weight.sum(axis=0)) - weight
    middles = (weight * (savings - savings.T) / 2).sum(axis=0)
    prices: Floats = np.maximum(np.linalg.solve(laplacian[:-1, :-1], middles[:-1]), 0)
    return prices


@kernel
def _best_moves(
    queue: BatchQueue, thread_state: tuple[Workspace, Floats], unit_costs: UnitCosts, placement: Bits
) -> None:
    """From × to: the most that moving one copy saves, per unit of size."""
    workspace, savings = thread_state
    data, search, nowhere = workspace.data, workspace.search, len(savings) - 1
    for _ in queue.starts:
        for obj in take_batch(queue):
            sub = build_subproblem(data, workspace.costs, workspace.buffers, unit_costs, obj)
            start(sub, search, placement[obj])
            update_move_tables(sub, search)
            per_size = sub.unit / data.size[obj]
            _note(savings[nowhere], search.net_gain, search.gain, 0, 0, per_size)
            for cache in members(search.copies):
                if not has(sub.pinned, cache):
                    saving = sub.price[cache] - search.loss[cache]
                    _note(savings[cache], search.net_gain, search.extra[cache], 1, saving, per_size)
                    if count(search.copies) > sub.min_copies:
                        savings[cache, nowhere] = max(savings[cache, nowhere], saving * per_size)


@inlined
def _note(best: Floats, gain: Singles, extra: Singles, times: int, saving: float, per_size: float) -> None:
    for cache in range(len(best) - 1):
        if gain[cache] > -FORBIDDEN_PRICE / 2:
            best[cache] = max(best[cache], (gain[cache] + times * extra[cache] + saving) * per_size)
