"""The bound at given prices. Objects meet only through the prices, so their bounds add up:

optimum ≥ Σ_ℓ (the least that ℓ can cost, rent included) − prices · limit
"""

import numpy as np

from cacheplace.arrays import Floats, Singles
from cacheplace.kernels.bitset import assign
from cacheplace.kernels.jit import inlined, kernel
from cacheplace.kernels.threads import BatchQueue, is_set, take_batch
from cacheplace.model.resources import UnitCosts, resource_cost
from cacheplace.optimize.lagrangian.schedule import ROOT_STEPS, BoundSchedule
from cacheplace.optimize.state.bound import LagrangianBound, ObjectBounds
from cacheplace.optimize.state.context import SolveContext
from cacheplace.optimize.subproblem.branch_and_bound import (
    BranchingBudget,
    Tree,
    branch,
    cutoff,
    new_tree,
    node_at,
    open_root,
)
from cacheplace.optimize.subproblem.column_pool import (
    ColumnPools,
    add_column,
    best_slot,
    has_column,
    pool_at_prices,
)
from cacheplace.optimize.subproblem.facility_location import Subproblem, build_subproblem, exact_cost
from cacheplace.optimize.subproblem.local_search import LocalSearch, start, update_move_tables
from cacheplace.optimize.subproblem.subgradient import first_fees, prepare
from cacheplace.optimize.subproblem.workspace import Workspace

UNSET = -1
FEWEST_STEPS = 10
# The pace is checked after about this many objects; less often where threads must meet for it.
STRETCH, SHARED_STRETCH = 300, 3000


class BoundSolver:
    """Proves again and again, and offers each proof to the run."""

    def __init__(self, context: SolveContext, pools: ColumnPools) -> None:
        self._context, self._pools = context, pools
        self._last: LagrangianBound | None = None
        self.schedule = BoundSchedule.of(context.data)

    def compute_bound(self, prices: Floats, dual: float, *, most_steps: int = ROOT_STEPS) -> None:
        """`dual` is about what these prices could prove."""
        context, schedule, last = self._context, self.schedule, self._last
        schedule.increase_budget(context.incumbent, context.stop.target_gap, dual)
        if last and schedule.prefers_old_prices(context.incumbent, dual):
            prices = last.prices
        self._last = lagrangian = compute_bound(
            context, self._pools, prices, last, schedule.work_per_gap, min(most_steps, schedule.root_steps)
        )
        schedule.bound, schedule.subproblem_gap = lagrangian.bound, lagrangian.subproblem_gap
        context.incumbent.offer_lagrangian(lagrangian)


def compute_bound(
    context: SolveContext,
    pools: ColumnPools,
    prices: Floats,
    last: LagrangianBound | None,
    work_per_gap: float,
    root_steps: int,
) -> LagrangianBound:
    """Go on from the last proof's fees, and from its bounds if its prices are these. Better sets are listed.

    Objects left out would spoil the bound, so when time is short all are proved less well.
    """
    data, objects = context.data, len(context.data.size)
    fees = last.fees.copy() if last else np.full(len(data.rate), UNSET, np.float32)
    resumed = last is not None and np.array_equal(last.prices, prices)
    object_bounds = ObjectBounds(
        *(np.array(last.object_bounds) if last and resumed else np.full((4, objects), -np.inf))
    )
    thread_states, unit_costs, haste = (
        [(workspace, new_tree(data)) for workspace in context.workspaces],
        context.resources.unit_costs(prices),
        1.0,
    )
    stretches = min(objects // (STRETCH if context.threads.size == 1 else SHARED_STRETCH) + 1, 64)
    for stretch in range(stretches):
        started = context.stop.seconds
        budget = BranchingBudget(
            max(int(root_steps * haste), FEWEST_STEPS), work_per_gap * haste**3, context.halt
        )
        arguments = (pools, prices, unit_costs, budget, fees, object_bounds)
        context.threads.for_each_object(
            _compute_bound, thread_states, *arguments, batches=slice(stretch, None, stretches)
        )
        needed = (context.stop.seconds - started) * (stretches - stretch - 1) + 1e-9
        haste = min(max(haste * 0.8 * context.stop.seconds_left / needed, 0.01), 1)
    return LagrangianBound(
        prices,
        float((prices * context.resources.limit).sum()),
        fees,
        context.access_costs.scale,
        object_bounds,
    )


@kernel
def _compute_bound(
    queue: BatchQueue,
    thread_state: tuple[Workspace, Tree],
    pools: ColumnPools,
    prices: Floats,
    unit_costs: UnitCosts,
    budget: BranchingBudget,
    fees: Singles,
    object_bounds: ObjectBounds,
) -> None:
    """After a halt it still visits the objects that have no bound yet, but only to evaluate their fees."""
    workspace, tree = thread_state
    data = workspace.data
    for _ in queue.starts:
        for obj in take_batch(queue):
            known = object_bounds.by_branching[obj]
            if known > -np.inf and is_set(budget.halt):
                continue
            sub = build_subproblem(data, workspace.costs, workspace.buffers, unit_costs, obj)
            pool = pool_at_prices(data, pools, prices, obj, workspace.values)
            assign(tree.best, pool.copies[best_slot(pool)])
            upper = exact_cost(sub, tree.best)
            if known < cutoff(sub, budget, upper):
                own_fees = fees[data.demand_indptr[obj] : data.demand_indptr[obj + 1]]
                _start_fees(sub, workspace.search, tree, own_fees)
                bound, copy_price = open_root(sub, tree, budget, upper)
                if bound > object_bounds.by_fees[obj]:
                    object_bounds.by_fees[obj], object_bounds.copy_price[obj] = bound, copy_price
                    for e in range(len(own_fees)):
                        own_fees[e] = tree.fees[e]
                if not is_set(budget.halt):
                    bound, upper = branch(sub, workspace.search, tree, budget, bound, upper)
                known = max(known, bound, 0)
            if not has_column(pool, tree.best):
                its_resource_cost = resource_cost(data, prices, obj, tree.best)
                add_column(pool, tree.best, upper - its_resource_cost, its_resource_cost)
            object_bounds.by_branching[obj], object_bounds.value[obj] = known, upper


@inlined
def _start_fees(sub: Subproblem, search: LocalSearch, tree: Tree, last_fees: Singles) -> None:
    fees = node_at(sub, tree, 0).fees
    start(sub, search, tree.best)
    prepare(sub, tree.ascent)
    if len(last_fees) and last_fees[0] == UNSET:
        update_move_tables(sub, search)
        first_fees(sub, search, fees)
    else:
        for e in range(len(fees)):
            fees[e] = min(last_fees[e], sub.ceiling[e]) if e < len(last_fees) else 0
