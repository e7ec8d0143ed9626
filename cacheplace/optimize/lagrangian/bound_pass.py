"""The Lagrangian bound at given prices λ ≥ 0.

Once the capacities and fill budgets are relaxed, the objects are independent, and their bounds add up:

    optimum ≥ L(λ) = Σ_ℓ min over sets S of [cost_ℓ(S) + λ · usage_ℓ(S)] − λ · limit

Each minimum is a facility-location problem, and any lower bound on it keeps the sum valid. A "pass" bounds
every object's problem once, by subgradient ascent and then by branch and bound.
"""

import math
from typing import NamedTuple

import numpy as np

from cacheplace.arrays import Floats, Ints, Singles
from cacheplace.kernels.bitset import assign
from cacheplace.kernels.jit import inlined, kernel
from cacheplace.kernels.random import GOLDEN_RATIO
from cacheplace.kernels.threads import BatchQueue, is_set, take_batch
from cacheplace.model.problem import concatenated_ranges
from cacheplace.model.resources import UnitCosts, resource_cost
from cacheplace.optimize.lagrangian.recording import Recording
from cacheplace.optimize.state.bound import LagrangianBound, ObjectBounds
from cacheplace.optimize.state.context import SolveContext
from cacheplace.optimize.subproblem.branch_and_bound import branch
from cacheplace.optimize.subproblem.column_pool import (
    ColumnPools,
    add_column,
    best_slot,
    has_column,
    pool_at_prices,
)
from cacheplace.optimize.subproblem.facility_location import Subproblem, build_subproblem, exact_cost
from cacheplace.optimize.subproblem.local_search import LocalSearch, start_search, update_move_tables
from cacheplace.optimize.subproblem.recording import Places, end_tree, start_tree
from cacheplace.optimize.subproblem.root import bound_root
from cacheplace.optimize.subproblem.subgradient import initial_fees, set_step_shares
from cacheplace.optimize.subproblem.tree import BranchingBudget, Tree, new_tree, node_at, pruning_cutoff
from cacheplace.optimize.subproblem.workspace import Workspace

# The fee of a demand pair that no pass has visited yet. A real fee is never negative.
UNSET_FEE = -1
# A pass is split into chunks, whose sizes are in these proportions. The first are small so that the budget is
# soon right, and the last so that the pass ends close to the gap that it is allowed.
CHUNK_SIZES = np.array([1, 2, 4, 8, 14, 14, 10, 6, 3, 2])
# A chunk with fewer objects says little about the others, and keeps threads waiting.
MIN_CHUNK_OBJECTS = 150
# The subproblem gap that a pass leaves is about proportional to work_per_gap ** −GAP_EXPONENT. From one chunk
# to the next, the budget changes by at most this factor. Tuned.
GAP_EXPONENT = 0.7
MAX_BUDGET_CHANGE = 4
# That model is asked for no more than this factor of reduction, so that its power cannot overflow.
MAX_GAP_REDUCTION = 1e3
# The remaining chunks are planned to take this share of the time that is left, and to do at least this share
# of their full work. Tuned.
TIME_SHARE = 0.8
MIN_WORK_FRACTION = 0.01
# When time is short, branching is cut by this power of the work fraction, so it gives way first. Tuned.
BRANCHING_CUT_EXPONENT = 3
# This is added to an estimate of time, so that one can divide by it.
MIN_SECONDS = 1e-9


class BoundPlan(NamedTuple):
    """The prices of a pass, and how much work it may do.

    Branch and bound leaves an object once it has spent `work_per_gap` for each unit of the object's remaining
    gap. Those gaps add up to the "subproblem gap". The pass changes that budget as it goes, within the limits
    given, so as to end with a subproblem gap of `allowed_gap`.
    """

    prices: Floats
    root_ascents: int
    work_per_gap: float
    min_work_per_gap: float
    max_work_per_gap: float
    allowed_gap: float


def compute_bound(
    context: SolveContext,
    pools: ColumnPools,
    plan: BoundPlan,
    last: LagrangianBound | None,
    time_share: float = 1,
    shards: int = 1,
) -> tuple[LagrangianBound, float]:
    """Run one pass, and return its bound and its last budget. Better columns that it finds go into the pools.

    It starts from the fees of the `last` pass, and also from its bounds if the prices are the same. The sum
    needs every object, so when its share of the time is short, each gets less work, and none is left out.
    If the solve records a proof, these objects have their share, among so many shards, of the room for it.
    """
    data, stop, prices = context.data, context.stop, plan.prices
    fees = last.fees.copy() if last else np.full(len(data.rate), UNSET_FEE, np.float32)
    same = last if last is not None and np.array_equal(last.prices, prices) else None
    object_bounds = _known_object_bounds(same, len(data.size))
    recording = Recording(context, same and same.trees, shards)
    thread_states = [
        (workspace, new_tree(data, recorder))
        for workspace, recorder in zip(context.workspaces, recording.recorders, strict=True)
    ]
    unit_costs = context.resources.unit_costs(prices)

    batch_indptr = context.threads.batch_indptr
    batches_left = len(batch_indptr) - 1
    control = _BudgetControl(plan)
    work_fraction, max_work_per_gap = 1.0, math.inf
    seconds_for_others = (1 - time_share) * stop.seconds_left if time_share < 1 else 0
    for batches in _chunks(context):
        started = stop.seconds
        budget = BranchingBudget(
            root_ascents=math.ceil(plan.root_ascents * work_fraction),
            work_per_gap=min(control.work_per_gap * work_fraction**BRANCHING_CUT_EXPONENT, max_work_per_gap),
            halt=context.halt,
        )
        arguments = (pools, prices, unit_costs, budget, fees, object_bounds, recording.places)
        context.threads.for_each_object(_bound_objects, thread_states, *arguments, batches=batches)
        batches_left -= len(batches)
        if not batches_left or object_bounds.subproblem_gap <= plan.allowed_gap:
            break
        objects = concatenated_ranges(batch_indptr[batches], batch_indptr[batches + 1])
        gap = float((object_bounds.value[objects] - object_bounds.by_branching[objects]).sum())
        control.record(gap, budget.work_per_gap, len(batches), batches_left)
        factor = recording.affordable_factor(batches_left / len(batches))
        max_work_per_gap = budget.work_per_gap * max(factor, 1 / MAX_BUDGET_CHANGE)
        seconds_needed = (stop.seconds - started) * batches_left / len(batches) + MIN_SECONDS
        affordable_fraction = (
            work_fraction * TIME_SHARE * (stop.seconds_left - seconds_for_others) / seconds_needed
        )
        work_fraction = min(max(affordable_fraction, MIN_WORK_FRACTION), 1)

    limit_value = float((prices * context.resources.limit).sum())
    trees = recording.finish(object_bounds.by_branching)
    lagrangian = LagrangianBound(prices, limit_value, fees, context.access_costs.scale, object_bounds, trees)
    return lagrangian, control.work_per_gap


class _BudgetControl:
    """The budget with which the remaining chunks would leave just the gap that is still allowed."""

    def __init__(self, plan: BoundPlan) -> None:
        self._plan = plan
        self.work_per_gap = plan.work_per_gap
        self._gap_left = plan.allowed_gap
        self._batches = 0
        # The gap that the chunks so far would have left at the plan's first budget.
        self._gap_at_first_budget = 0.0

    def record(self, gap: float, work_per_gap: float, batches: int, batches_left: int) -> None:
        """Take in the gap that a chunk of so many batches left at this budget."""
        plan = self._plan
        self._gap_left -= gap
        self._batches += batches
        self._gap_at_first_budget += max(gap, 0) * (work_per_gap / plan.work_per_gap) ** GAP_EXPONENT
        expected_gap = self._gap_at_first_budget * batches_left / self._batches
        wanted = predicted_budget(plan.work_per_gap, expected_gap, self._gap_left)
        lowest = max(self.work_per_gap / MAX_BUDGET_CHANGE, plan.min_work_per_gap)
        highest = min(self.work_per_gap * MAX_BUDGET_CHANGE, plan.max_work_per_gap)
        self.work_per_gap = min(max(wanted, lowest), highest)


def predicted_budget(work_per_gap: float, gap: float, allowed_gap: float) -> float:
    """Return the budget that would leave `allowed_gap`, if this one leaves `gap`. It may be infinite."""
    if not gap < MAX_GAP_REDUCTION * allowed_gap:
        return math.inf
    return work_per_gap * math.pow(max(gap, 0) / allowed_gap, 1 / GAP_EXPONENT)


def _chunks(context: SolveContext) -> list[Ints]:
    """Return the batches of each chunk. They are from all over the catalogue, so one predicts the others."""
    num_batches = len(context.threads.batch_indptr) - 1
    order = np.argsort(np.arange(num_batches) * GOLDEN_RATIO % 1)
    shares = CHUNK_SIZES.cumsum()[:-1] / CHUNK_SIZES.sum()
    ends, last = [], 0.0
    for share in shares:
        if min(share - last, 1 - share) * len(context.data.size) >= MIN_CHUNK_OBJECTS:
            ends.append(math.ceil(share * num_batches))
            last = share
    return [np.sort(batches) for batches in np.split(order, ends) if len(batches)]


def _known_object_bounds(last: LagrangianBound | None, objects: int) -> ObjectBounds:
    """Return a copy of the bounds of a pass at the same prices, or with none, bounds of −∞."""
    if last is not None:
        return ObjectBounds(*np.array(last.object_bounds))
    by_fees, by_branching, value, copy_price = np.zeros((len(ObjectBounds._fields), objects))
    return ObjectBounds(by_fees - np.inf, by_branching - np.inf, value, copy_price)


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
    places: Places,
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
            if known_bound < pruning_cutoff(budget, upper):
                own_fees = fees[data.demand_indptr[obj] : data.demand_indptr[obj + 1]]
                _start_root(sub, workspace.search, tree, own_fees)
                bound, copy_price = bound_root(sub, tree, budget, upper, False)
                start_tree(tree.recorder, places, obj, copy_price, tree.solutions[: len(own_fees)])
                # Only the root's fees are kept, for the certificate and as the next pass's start.
                if bound > object_bounds.by_fees[obj]:
                    object_bounds.by_fees[obj], object_bounds.copy_price[obj] = bound, copy_price
                    for j in range(len(own_fees)):
                        own_fees[j] = tree.solutions[j]
                if not is_set(budget.halt):
                    bound, upper = branch(sub, workspace.search, tree, budget, bound, upper)
                end_tree(tree.recorder, places, obj, len(own_fees), max(bound, 0) > known_bound)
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
    set_step_shares(sub, tree.ascent)
    if len(last_fees) and last_fees[0] == UNSET_FEE:
        update_move_tables(sub, search)
        initial_fees(sub, search, fees)
    else:
        for j in range(len(fees)):
            fees[j] = min(last_fees[j], sub.max_fee[j]) if j < len(last_fees) else 0
