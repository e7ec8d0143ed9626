"""The Lagrangian bound at given prices λ ≥ 0.

Once the capacities and fill budgets are relaxed, the objects are independent, and their bounds add up:

    optimum ≥ L(λ) = Σ_ℓ min over sets S of [cost_ℓ(S) + λ · usage_ℓ(S)] − λ · limit

Each minimum is a facility-location problem, and any lower bound on it keeps the sum valid. A "pass" bounds
every object's problem once, by subgradient ascent and then by branch and bound.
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
    bound_root,
    branch,
    new_tree,
    node_at,
    pruning_cutoff,
)
from cacheplace.optimize.subproblem.column_pool import (
    ColumnPools,
    add_column,
    best_slot,
    has_column,
    pool_at_prices,
)
from cacheplace.optimize.subproblem.facility_location import Subproblem, build_subproblem, exact_cost
from cacheplace.optimize.subproblem.local_search import LocalSearch, start_search, update_move_tables
from cacheplace.optimize.subproblem.subgradient import initial_fees, set_step_metric
from cacheplace.optimize.subproblem.workspace import Workspace

# The fee of a demand pair that no pass has visited yet. A real fee is never negative.
UNSET_FEE = -1
# The ascent at a root takes at least this many steps, however short the time is.
MIN_ROOT_STEPS = 10
# A pass is split into chunks, and the clock is read after each. With several threads a chunk has more
# objects, because all threads wait for the slowest at its end.
SERIAL_CHUNK_OBJECTS, PARALLEL_CHUNK_OBJECTS = 300, 3000
MAX_CHUNKS = 64
# The remaining chunks are planned to take this share of the time that is left, and to do at least this share
# of their full work. Tuned.
TIME_SHARE = 0.8
MIN_WORK_FRACTION = 0.01
# When time is short, branching is cut by this power of the work fraction, so it gives way first. Tuned.
BRANCHING_CUT_EXPONENT = 3
# This is added to an estimate of time, so that one can divide by it.
MIN_SECONDS = 1e-9


class BoundSolver:
    """The passes of one solve. Each continues from the last, with the budget that `schedule` gives it."""

    def __init__(self, context: SolveContext, pools: ColumnPools) -> None:
        self._context = context
        self._pools = pools
        self._last: LagrangianBound | None = None
        self.schedule = BoundSchedule.of(context.data)

    def compute_bound(self, prices: Floats, dual: float, *, max_root_steps: int = ROOT_STEPS) -> None:
        """Run one pass, and offer its bound to the incumbent.

        `dual` estimates the bound that these prices could give. If that is hardly better than the last
        pass's, the pass stays at the last prices.
        """
        context, schedule = self._context, self.schedule
        last = self._last
        schedule.increase_budget(context.incumbent, context.stop.target_gap, dual)
        if last and schedule.prefers_old_prices(context.incumbent, dual):
            prices = last.prices
        self._last = lagrangian = compute_bound(
            context,
            self._pools,
            prices,
            last,
            schedule.work_per_gap,
            min(max_root_steps, schedule.root_steps),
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
    """Run one pass at these prices, and return its bound. Better columns that it finds go into the pools.

    It starts from the fees of the `last` pass, and also from its bounds if the prices are the same. The sum
    needs every object, so when time is short each gets less work, and none is left out.
    """
    data = context.data
    fees = last.fees.copy() if last else np.full(len(data.rate), UNSET_FEE, np.float32)
    object_bounds = _known_object_bounds(last, prices, len(data.size))
    thread_states = [(workspace, new_tree(data)) for workspace in context.workspaces]
    unit_costs = context.resources.unit_costs(prices)

    chunks = _count_chunks(context)
    work_fraction = 1.0
    for chunk in range(chunks):
        started = context.stop.seconds
        budget = BranchingBudget(
            root_steps=max(int(root_steps * work_fraction), MIN_ROOT_STEPS),
            work_per_gap=work_per_gap * work_fraction**BRANCHING_CUT_EXPONENT,
            halt=context.halt,
        )
        arguments = (pools, prices, unit_costs, budget, fees, object_bounds)
        # A chunk takes batches from all over the catalogue, so that its time predicts that of the others.
        batches = slice(chunk, None, chunks)
        context.threads.for_each_object(_bound_objects, thread_states, *arguments, batches=batches)
        seconds_needed = (context.stop.seconds - started) * (chunks - chunk - 1) + MIN_SECONDS
        affordable_fraction = work_fraction * TIME_SHARE * context.stop.seconds_left / seconds_needed
        work_fraction = min(max(affordable_fraction, MIN_WORK_FRACTION), 1)

    limit_value = float((prices * context.resources.limit).sum())
    return LagrangianBound(prices, limit_value, fees, context.access_costs.scale, object_bounds)


def _known_object_bounds(last: LagrangianBound | None, prices: Floats, objects: int) -> ObjectBounds:
    """Return a copy of the last pass's bounds if it had these prices, and otherwise bounds of −∞."""
    if last is not None and np.array_equal(last.prices, prices):
        return ObjectBounds(*np.array(last.object_bounds))
    return ObjectBounds(*np.full((len(ObjectBounds._fields), objects), -np.inf))


def _count_chunks(context: SolveContext) -> int:
    chunk_objects = SERIAL_CHUNK_OBJECTS if context.threads.size == 1 else PARALLEL_CHUNK_OBJECTS
    return min(len(context.data.size) // chunk_objects + 1, MAX_CHUNKS)


@kernel
def _bound_objects(
    queue: BatchQueue,
    thread_state: tuple[Workspace, Tree],
    pools: ColumnPools,
    prices: Floats,
    unit_costs: UnitCosts,
    budget: BranchingBudget,
    fees: Singles,
    object_bounds: ObjectBounds,
) -> None:
    """Bound each object's subproblem, with its best column as the first upper bound.

    After a halt it still visits the objects that have no bound yet, but only to evaluate their fees.
    """
    workspace, tree = thread_state
    data = workspace.data
    for _ in queue.starts:
        for obj in take_batch(queue):
            known_bound = object_bounds.by_branching[obj]
            if known_bound > -np.inf and is_set(budget.halt):
                continue
            sub = build_subproblem(data, workspace.costs, workspace.buffers, unit_costs, obj)
            pool = pool_at_prices(data, pools, prices, obj, workspace.values)
            assign(tree.best, pool.copies[best_slot(pool)])
            upper = exact_cost(sub, tree.best)
            if known_bound < pruning_cutoff(sub, budget, upper):
                own_fees = fees[data.demand_indptr[obj] : data.demand_indptr[obj + 1]]
                _start_root(sub, workspace.search, tree, own_fees)
                bound, copy_price = bound_root(sub, tree, budget, upper)
                # Only the root's fees are kept, for the certificate and as the next pass's start.
                if bound > object_bounds.by_fees[obj]:
                    object_bounds.by_fees[obj], object_bounds.copy_price[obj] = bound, copy_price
                    for j in range(len(own_fees)):
                        own_fees[j] = tree.fees[j]
                if not is_set(budget.halt):
                    bound, upper = branch(sub, workspace.search, tree, budget, bound, upper)
                known_bound = max(known_bound, bound, 0)
            if not has_column(pool, tree.best):
                its_resource_cost = resource_cost(data, prices, obj, tree.best)
                add_column(pool, tree.best, upper - its_resource_cost, its_resource_cost)
            object_bounds.by_branching[obj] = known_bound
            object_bounds.value[obj] = upper


@inlined
def _start_root(sub: Subproblem, search: LocalSearch, tree: Tree, last_fees: Singles) -> None:
    """Prepare the search, and set the root's fees to the last pass's, or else from the best column."""
    fees = node_at(sub, tree, 0).fees
    start_search(sub, search, tree.best)
    set_step_metric(sub, tree.ascent)
    if len(last_fees) and last_fees[0] == UNSET_FEE:
        update_move_tables(sub, search)
        initial_fees(sub, search, fees)
    else:
        for j in range(len(fees)):
            fees[j] = min(last_fees[j], sub.max_fee[j]) if j < len(last_fees) else 0
