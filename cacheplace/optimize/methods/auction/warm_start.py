"""A warm start: the prices that a good placement implies, so that a good plan need not be found again.

At the right prices no object gains by moving a copy from cache r to cache i. So price_i − price_r is at least
what the best such move would save, and at most what the best move back would cost. Adding and dropping are
moves from and to an extra cache, "nowhere", whose price is 0. The prices are fitted to the midpoints of those
intervals by weighted least squares, in which a narrow interval counts most.
"""

import numpy as np

from cacheplace.arrays import Bits, Floats, Singles
from cacheplace.kernels.bitset import count, has, members
from cacheplace.kernels.jit import inlined, kernel
from cacheplace.kernels.threads import BatchQueue, take_batch
from cacheplace.model.resources import UnitCosts
from cacheplace.optimize.state.context import SearchContext
from cacheplace.optimize.subproblem.facility_location import FORBIDDEN_COST, build_subproblem
from cacheplace.optimize.subproblem.local_search import start_search, update_move_tables
from cacheplace.optimize.subproblem.workspace import Workspace

# A placement counts as good if the intervals of the prices themselves are, on average, narrower than this
# share of the prices. Tuned.
MAX_RELATIVE_WIDTH = 0.25
# This share of the mean price is added to each width, so that no interval gets an infinite weight. Tuned.
MIN_RELATIVE_WIDTH = 0.002
# The extra cache has the last row and the last column of the table of savings.
NOWHERE = -1


def implied_prices(savings: Floats, limit: Floats) -> Floats | None:
    """Return the capacities' prices from `best_savings`, or None if the placement is too poor for any."""
    savings = savings.copy()
    # A cache that no object wants to enter is free. One that can drop nothing is priced by its best addition.
    by_adding = savings[NOWHERE] = np.maximum(savings[NOWHERE], 0)
    by_dropping = savings[:, NOWHERE]
    savings[:, NOWHERE] = np.where((by_adding > 0) & (by_dropping > -np.inf), by_dropping, -by_adding)
    is_known = np.isfinite(savings + savings.T)
    capacity_value = float((savings[NOWHERE, :NOWHERE] * limit).sum())
    savings = np.where(is_known, savings, 0)
    width = np.abs(savings + savings.T)
    if not (width[NOWHERE, :NOWHERE] * limit).sum() < MAX_RELATIVE_WIDTH * capacity_value:
        return None

    # The normal equations of the fit are those of a weighted graph Laplacian.
    weight = is_known / (width * (limit.sum() / capacity_value) + MIN_RELATIVE_WIDTH) ** 2
    laplacian = np.diag(weight.sum(axis=0)) - weight
    midpoints = (weight * (savings - savings.T) / 2).sum(axis=0)
    prices: Floats = np.maximum(np.linalg.solve(laplacian[:NOWHERE, :NOWHERE], midpoints[:NOWHERE]), 0)
    return prices


def best_savings(context: SearchContext, placement: Bits) -> Floats:
    """Return, by source and target, the most that moving one copy saves per unit of size, or −∞."""
    caches = len(context.data.capacity)
    tables = [np.full((caches + 1, caches + 1), -np.inf) for _ in context.workspaces]
    thread_states = list(zip(context.workspaces, tables, strict=True))
    unit_costs = context.resources.unit_costs(np.zeros(context.data.layout.length))
    context.threads.for_each_object(_best_moves, thread_states, unit_costs, placement)
    savings: Floats = np.max(tables, axis=0)
    return savings


@kernel
def _best_moves(
    queue: BatchQueue, thread_state: tuple[Workspace, Floats], unit_costs: UnitCosts, placement: Bits
) -> None:
    """Raise each entry of the thread's table of savings to the best move of these objects."""
    workspace, savings = thread_state
    data, search = workspace.data, workspace.search
    for _ in queue.starts:
        for obj in take_batch(queue):
            sub = build_subproblem(data, workspace.costs, workspace.buffers, unit_costs, obj)
            start_search(sub, search, placement[obj])
            update_move_tables(sub, search)
            per_size = sub.unit / data.size[obj]
            _record_moves(savings[NOWHERE], search.net_gain, search.gain, 0, 0, per_size)
            for cache in members(search.copies):
                if not has(sub.pinned, cache):
                    saving = sub.opening_cost[cache] - search.loss[cache]
                    _record_moves(savings[cache], search.net_gain, search.extra[cache], 1, saving, per_size)
                    if count(search.copies) > sub.min_copies:
                        savings[cache, NOWHERE] = max(savings[cache, NOWHERE], saving * per_size)


@inlined
def _record_moves(
    best: Floats, gain: Singles, extra: Singles, times: int, saving: float, per_size: float
) -> None:
    """Raise `best` to what a move to each allowed cache saves. `times` is 1 for a swap, and 0 for an add."""
    for cache in range(len(best) - 1):
        if gain[cache] > -FORBIDDEN_COST / 2:
            best[cache] = max(best[cache], (gain[cache] + times * extra[cache] + saving) * per_size)
