"""Bounds on chosen objects' subproblems, for methods that set the costs and the effort themselves.

Unlike a pass of `bound_pass`, it reports each object's linear relaxation, and it can aim below an object's
best known value. Branch and bound then treats that "ceiling" as its upper bound. What it proves is still a
lower bound, and it proves it far sooner, because both the subgradient steps and reduced-cost fixing depend on
a target that is near.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeVar

import numpy as np

from cacheplace.arrays import Bits, Floats, Ints, Singles
from cacheplace.kernels.bitset import assign, count
from cacheplace.kernels.jit import kernel
from cacheplace.model.placement import list_copies
from cacheplace.model.problem import ProblemData
from cacheplace.model.resources import UnitCosts
from cacheplace.optimize.state.bound import ObjectBounds
from cacheplace.optimize.state.context import SolveContext
from cacheplace.optimize.subproblem.branch_and_bound import branch
from cacheplace.optimize.subproblem.facility_location import build_subproblem, exact_cost
from cacheplace.optimize.subproblem.local_search import complete_and_evaluate, local_search, start_search
from cacheplace.optimize.subproblem.root import INITIAL_FRACTION, bound_root
from cacheplace.optimize.subproblem.subgradient import set_step_shares
from cacheplace.optimize.subproblem.tree import BranchingBudget, Tree, new_tree, node_at, pruning_cutoff
from cacheplace.optimize.subproblem.workspace import Workspace, new_workspace

Task = TypeVar("Task")
ThreadState = tuple[Workspace, Tree]

# The objects are dealt into this many tasks, so that threads finish together.
NUM_TASKS = 32


class ObjectResults(NamedTuple):
    """What the last visit to each object found. The next visit starts from its `best` set and its fees."""

    bounds: ObjectBounds
    best: Bits
    fees: Singles
    # Object × cache, at the root: the bid, and an estimate of the copy's share in the linear relaxation.
    bid: Singles
    share: Singles


class ObjectSolver:
    """The subproblems of `data`, which may differ from the solve's in its placement costs.

    It starts from the incumbent's placement and Lagrangian bound, so both must exist. With one thread, it
    works in the caller's.
    """

    def __init__(self, context: SolveContext, data: ProblemData, threads: int) -> None:
        incumbent = context.incumbent
        assert incumbent.placement is not None
        assert incumbent.lagrangian is not None
        self._context = context
        self._data = data
        objects, caches = len(data.size), len(data.capacity)
        self.ceiling: Floats = np.full(objects, np.inf)
        self.results = ObjectResults(
            ObjectBounds(*np.zeros((len(ObjectBounds._fields), objects))),
            incumbent.placement.copy(),
            incumbent.lagrangian.fees.copy(),
            *np.zeros((2, objects, caches), np.float32),
        )
        self.results.share[list_copies(incumbent.placement)[::-1]] = INITIAL_FRACTION
        self._thread_states = [
            (new_workspace(data, context.access_costs), new_tree(data)) for _ in range(threads)
        ]

    def solve_all(self, unit_costs: UnitCosts, budget: BranchingBudget, *, branching: bool) -> None:
        """Visit every object. After a halt, the bounds come from the fees as they are."""
        objects = len(self._data.size)
        self.in_parallel(
            lambda state, first: self.solve(
                state, np.arange(first, objects, NUM_TASKS), unit_costs, budget, branching=branching
            ),
            range(min(NUM_TASKS, objects)),
        )

    def in_parallel(self, work: Callable[[ThreadState, Task], None], tasks: Iterable[Task]) -> None:
        """Share the tasks among the threads, each of which has a state to pass to `solve`."""
        waiting = iter(list(tasks))

        def take_tasks(state: ThreadState) -> None:
            for task in waiting:
                work(state, task)

        self._context.threads.map(take_tasks, self._thread_states)

    def solve(
        self,
        state: ThreadState,
        objects: Ints,
        unit_costs: UnitCosts,
        budget: BranchingBudget,
        *,
        branching: bool,
    ) -> None:
        """Visit these objects in the calling thread."""
        _solve_objects(*state, objects, unit_costs, budget, branching, self.ceiling, self.results)


@kernel
def _solve_objects(
    workspace: Workspace,
    tree: Tree,
    objects: Ints,
    unit_costs: UnitCosts,
    budget: BranchingBudget,
    branching: bool,
    ceiling: Floats,
    results: ObjectResults,
) -> None:
    data, search, bounds = workspace.data, workspace.search, results.bounds
    for obj in objects:
        sub = build_subproblem(data, workspace.costs, workspace.buffers, unit_costs, obj)
        assign(tree.best, results.best[obj])
        start_search(sub, search, tree.best)
        local_search(sub, search)
        value = exact_cost(sub, tree.best)
        found = complete_and_evaluate(sub, search.copies)
        if found < value and count(search.copies) >= sub.min_copies:
            assign(tree.best, search.copies)
            value = found

        own_fees = results.fees[data.demand_indptr[obj] : data.demand_indptr[obj + 1]]
        root = node_at(sub, tree, 0)
        for j in range(len(root.fees)):
            root.fees[j] = min(own_fees[j], sub.max_fee[j]) if j < len(own_fees) else 0
        for cache in range(len(root.fraction)):
            root.fraction[cache] = results.share[obj, cache] if cache < len(data.capacity) else 0
        set_step_shares(sub, tree.ascent)
        upper = min(value, ceiling[obj])
        bound, bounds.copy_price[obj] = bound_root(sub, tree, budget, upper, True)
        bounds.by_fees[obj] = bound
        for j in range(len(own_fees)):
            own_fees[j] = root.fees[j]
        is_open = bound < pruning_cutoff(budget, upper)
        for cache in range(len(data.capacity)):
            results.bid[obj, cache] = tree.bids.bid[cache]
            results.share[obj, cache] = root.fraction[cache]

        if branching and is_open:
            bound = max(bound, branch(sub, search, tree, budget, bound, upper)[0])
        bounds.by_branching[obj] = max(bound, 0)
        bounds.value[obj] = exact_cost(sub, tree.best)
        assign(results.best[obj], tree.best)
