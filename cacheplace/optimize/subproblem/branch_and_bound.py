"""A lower bound on one object's subproblem, by best-first branch and bound on whether a cache holds a copy.

Fees alone prove no more than the LP relaxation, which is about 1% short of the optimum. Each node is bounded
by subgradient ascent, and then tightened by reduced-cost fixing. The node with the lowest bound is always
explored next, so the bound is valid, and as strong as it can be, wherever the search is cut off.

Costs and bounds are in the instance's units. `upper` is the cost of the best known set.
"""

from typing import NamedTuple

import numpy as np

from cacheplace.arrays import Bits, Ints, Singles
from cacheplace.kernels.bitset import assign, clear, count, differences, exclude, has, include, members
from cacheplace.kernels.heap import Heap, min_key, new_heap, pop, push
from cacheplace.kernels.jit import inlined, routine
from cacheplace.kernels.simd import LANES, broadcast, if_below, load_vector, padded_array, store_vector, total
from cacheplace.kernels.threads import is_set
from cacheplace.model.problem import ProblemData
from cacheplace.optimize.subproblem.facility_location import (
    Subproblem,
    access_vector,
    exact_cost,
    max_clients,
    new_set,
)
from cacheplace.optimize.subproblem.local_search import (
    NO_CACHE,
    LocalSearch,
    complete_and_evaluate,
    local_search,
)
from cacheplace.optimize.subproblem.subgradient import (
    AscentState,
    Node,
    evaluate_fees,
    new_ascent_state,
    subgradient_ascent,
)

# One thread's open nodes take about this much memory, within these limits on their number.
TREE_BYTES = 64 * 2**20
MIN_NODES, MAX_NODES = 16, 200_000

# The values from here on are tuned. None of them can make a bound invalid.
# A cache is in the active set while its bid is negative by less than this share of its opening cost.
ACTIVE_MARGIN = 0.15
# The ascent is repeated if the bids of inactive caches account for more than this share of the distance from
# the bound to the cutoff. A node gets at most `MAX_ASCENTS` ascents.
REPEAT_ASCENT_SHARE = 0.03
MAX_ASCENTS = 6
# The first step scale of an ascent. A node below the root starts from its parent's fees, and takes few steps.
ROOT_STEP_SCALE = 0.25
NODE_STEP_SCALE = 0.5
NODE_STEPS = 24
# The Polyak target exceeds the upper bound by this share of the gap, or steps would never quite reach it.
OVERSHOOT = 0.5
# The first fees may be poor, so for the root's target the bound counts as at least this share of `upper`.
ROOT_BOUND_SHARE = 0.99
# Below the root, the target is higher by this share of `upper`, so that steps do not vanish with the gap.
MIN_OVERSHOOT = 1e-6
# The float32 ascent must pass the cutoff by this share, so that the float64 bound is likely to pass it too.
FLOAT32_CUTOFF_MARGIN = 2e-7
# The gap that a pruned node may leave open is between these shares of the upper bound.
MIN_PRUNING_GAP, MAX_PRUNING_GAP = 1e-11, 2e-4

# The primal heuristic runs at one node in this many. It starts from the caches that win more than this share
# of the steps, and its set is evaluated exactly if the float32 cost is within this margin of the upper bound.
HEURISTIC_INTERVAL = 10
HEURISTIC_WIN_SHARE = 0.45
HEURISTIC_MARGIN = 1e-6

# A cache's branching score is win_share·(FULL_WIN_SHARE − win_share)·(BASE_DEMAND + the weight it would
# serve). The first constant is above 1, so that a cache that always wins ranks above one that never does.
FULL_WIN_SHARE = 1.01
BASE_DEMAND = 7

# The model of work, in vector operations. A node has a fixed part, and evaluates this many pairs of a client
# and a cache in one operation. A bid has a fixed part too. The heuristic counts as several nodes.
NODE_FIXED_WORK = 200
PAIRS_PER_OPERATION = 4
BID_FIXED_WORK = 2
HEURISTIC_WORK_IN_NODES = 4


class Tree(NamedTuple):
    """One thread's search tree. Each node has a slot in the arrays, and the root's is slot 0."""

    ascent: AscentState
    # The slots of the nodes that wait to be explored, keyed by their parents' bounds.
    waiting: Heap
    # A stack of the slots that pruned nodes have released.
    released_slots: Ints
    # By slot: a node's three sets of caches, and its fees.
    sets: Bits
    fees: Singles
    # The best set of copies that is known. Its cost is the upper bound.
    best: Bits


class BranchingBudget(NamedTuple):
    """The limits on the work for one object.

    The ascent at the root takes up to `root_steps` steps. Branching may then use `work_per_gap` vector
    operations for each unit of the gap that remains.
    """

    root_steps: int
    work_per_gap: float
    halt: Ints


def new_tree(data: ProblemData) -> Tree:
    width = len(padded_array(max_clients(data), np.float32))
    words = data.pinned.shape[1]
    node_bytes = 4 * width + 3 * 8 * words  # The float32 fees, and three sets of int64 words.
    nodes = min(max(TREE_BYTES // node_bytes, MIN_NODES), MAX_NODES)
    return Tree(
        ascent=new_ascent_state(data),
        waiting=new_heap(nodes),
        released_slots=np.empty(nodes, np.int64),
        sets=np.empty((nodes, 3, words), np.int64),
        fees=np.empty(nodes * width, np.float32),
        best=new_set(data),
    )


@inlined
def node_at(sub: Subproblem, tree: Tree, slot: int) -> Node:
    """Return a view of the node in this slot."""
    sets = tree.sets[slot]
    width = len(sub.weight)
    return Node(sets[0], sets[1], sets[2], tree.fees[slot * width : (slot + 1) * width])


@inlined
def node_work(sub: Subproblem) -> int:
    """Return the work that a node takes besides the steps of its ascent."""
    return NODE_FIXED_WORK + len(sub.client) * len(sub.opening_cost) // PAIRS_PER_OPERATION


@inlined
def pruning_cutoff(sub: Subproblem, budget: BranchingBudget, upper: float) -> float:
    """Return the bound at which a node is pruned, because its gap is not worth the work of a node."""
    gap_worth_one_node = node_work(sub) / budget.work_per_gap
    return upper - min(max(gap_worth_one_node, MIN_PRUNING_GAP * upper), MAX_PRUNING_GAP * upper)


@routine
def bound_root(sub: Subproblem, tree: Tree, budget: BranchingBudget, upper: float) -> tuple[float, float]:
    """Improve the fees in slot 0, with nothing decided but the pins. Return their bound and μ."""
    root = node_at(sub, tree, 0)
    assign(root.open, sub.pinned)
    clear(root.free)
    for cache in range(len(sub.opening_cost)):
        if sub.exact_opening_cost[cache] < np.inf and not has(sub.pinned, cache):
            include(root.free, cache)
    bound, copy_price = evaluate_fees(sub, tree.ascent, root)
    if bound >= pruning_cutoff(sub, budget, upper) or is_set(budget.halt):
        return bound, copy_price
    clear(root.active)
    _extend_active_set(sub, tree.ascent, root)
    target = upper + OVERSHOOT * (upper - max(bound, ROOT_BOUND_SHARE * upper))
    bound, copy_price, _ = _bound_node(
        sub, tree.ascent, root, pruning_cutoff(sub, budget, upper), target, budget.root_steps, ROOT_STEP_SCALE
    )
    return bound, copy_price


@inlined
def _extend_active_set(sub: Subproblem, ascent: AscentState, node: Node) -> float:
    """Activate the free caches whose bids are high. Return what their bids took from the bound."""
    bound_lost = 0.0
    for cache in members(node.free):
        min_bid = -ACTIVE_MARGIN * sub.exact_opening_cost[cache]
        if ascent.bid[cache] >= min_bid and not has(node.active, cache):
            include(node.active, cache)
            bound_lost += max(ascent.bid[cache], 0)
    return bound_lost


@routine
def _bound_node(
    sub: Subproblem,
    ascent: AscentState,
    node: Node,
    cutoff: float,
    target: float,
    max_steps: int,
    step_scale: float,
) -> tuple[float, float, int]:
    """Improve the node's fees, and return the bound, μ and the work done.

    The ascent does not see inactive caches, so it is repeated if their bids turn out to spoil the bound.
    """
    work = 0
    bound, copy_price = 0.0, 0.0
    scaled_cutoff = (cutoff + FLOAT32_CUTOFF_MARGIN * abs(cutoff)) / sub.unit
    for _ in range(MAX_ASCENTS):
        bids = subgradient_ascent(sub, ascent, node, scaled_cutoff, target / sub.unit, max_steps, step_scale)
        work += node_work(sub) + bids * (BID_FIXED_WORK + len(sub.weight) // LANES)
        bound, copy_price = evaluate_fees(sub, ascent, node)
        if _extend_active_set(sub, ascent, node) <= REPEAT_ASCENT_SHARE * (cutoff - bound) or bound >= cutoff:
            break
    return bound, copy_price, work


@routine
def branch(
    sub: Subproblem, search: LocalSearch, tree: Tree, budget: BranchingBudget, bound: float, upper: float
) -> tuple[float, float]:
    """Run branch and bound after `bound_root`, which gave `bound`. Return the lower and the upper bound.

    If it finds a set that costs less than `upper`, it leaves that set in `tree.best`.
    """
    waiting, ascent = tree.waiting, tree.ascent
    waiting.length[0] = 0
    slot = 0
    # The number of slots that were ever used, and how many of those are released.
    num_used, num_released = 1, 0
    visited = 0
    work = 0
    # The lowest bound of all that was pruned or fixed away. The result cannot be higher.
    pruned_bound = np.inf
    # The bound at the node's own fees, to which its bids belong. `bound` is its parent's, if that is higher.
    own_bound = bound
    while True:
        # 1. Look for a better set, fix caches by their reduced costs, and choose one to branch on.
        node = node_at(sub, tree, slot)
        cache = NO_CACHE
        if bound < pruning_cutoff(sub, budget, upper):
            if visited % HEURISTIC_INTERVAL == 0:
                upper = _primal_heuristic(sub, search, tree, node, upper)
                work += HEURISTIC_WORK_IN_NODES * node_work(sub)
            pruned_bound = min(
                pruned_bound,
                _fix_by_reduced_cost(sub, ascent, node, own_bound, pruning_cutoff(sub, budget, upper)),
            )
            cache = _select_branching_cache(sub, ascent, node)
            if cache == NO_CACHE:  # Every cache is decided, so the node is one set.
                bound = exact_cost(sub, node.open) if count(node.open) >= sub.min_copies else np.inf
                if bound < upper:
                    upper = bound
                    assign(tree.best, node.open)

        # 2. Split the node in two. Prune it if there is nothing to branch on, or if the tree is full.
        if cache == NO_CACHE or (num_released == 0 and num_used == len(tree.released_slots)):
            pruned_bound = min(pruned_bound, bound)
            tree.released_slots[num_released] = slot
            num_released += 1
        else:
            sibling = tree.released_slots[num_released - 1] if num_released else num_used
            num_used += num_released == 0
            num_released = max(num_released - 1, 0)
            _split(node, node_at(sub, tree, sibling), cache)
            push(waiting, bound, slot)
            push(waiting, bound, sibling)

        # 3. Stop if no waiting node can raise the result, or if the remaining gap is not worth more work.
        waiting_bound = min_key(waiting)
        if (
            waiting_bound >= min(pruning_cutoff(sub, budget, upper), pruned_bound)
            or work > budget.work_per_gap * (upper - waiting_bound)
            or is_set(budget.halt)
        ):
            return min(waiting_bound, pruned_bound, upper), upper

        # 4. Take the node with the lowest bound, and improve its fees.
        slot = pop(waiting)
        visited += 1
        target = upper + OVERSHOOT * (upper - waiting_bound) + MIN_OVERSHOOT * upper
        own_bound, _, spent = _bound_node(
            sub,
            ascent,
            node_at(sub, tree, slot),
            pruning_cutoff(sub, budget, upper),
            target,
            NODE_STEPS,
            NODE_STEP_SCALE,
        )
        bound = max(own_bound, waiting_bound)
        work += spent


@routine
def _primal_heuristic(sub: Subproblem, search: LocalSearch, tree: Tree, node: Node, upper: float) -> float:
    """Round the relaxation and run local search from there. Return the upper bound, which may be lower.

    The caches whose bids often win are frequently close to a better set than the best known one.
    """
    assign(search.copies, node.open)
    for cache in members(node.active):
        if tree.ascent.win_share[cache] > HEURISTIC_WIN_SHARE:
            include(search.copies, cache)
    estimate = local_search(sub, search) * sub.unit
    if estimate < upper * (1 + HEURISTIC_MARGIN) and differences(search.copies, tree.best):
        cost = complete_and_evaluate(sub, search.copies)
        if cost < upper and count(search.copies) >= sub.min_copies:
            assign(tree.best, search.copies)
            return cost
    return upper


@inlined
def _fix_by_reduced_cost(
    sub: Subproblem, ascent: AscentState, node: Node, bound: float, cutoff: float
) -> float:
    """Decide each free cache for which the other choice would reach the cutoff.

    To open a cache whose bid is negative, or close one whose bid is positive, adds |bid| to the bound. Caches
    whose bids have fallen far leave the active set. Return the lowest bound among the choices ruled out.
    """
    ruled_out = np.inf
    for cache in members(node.free):
        bid = ascent.bid[cache]
        if bound + abs(bid) >= cutoff:
            ruled_out = min(ruled_out, bound + abs(bid))
            _decide(node, cache, bid > 0)
        elif bid < -ACTIVE_MARGIN * sub.exact_opening_cost[cache]:
            exclude(node.active, cache)
    return ruled_out


@inlined
def _decide(node: Node, cache: int, held: bool) -> None:
    """Fix a free cache as open if `held`, and as closed otherwise."""
    exclude(node.free, cache)
    exclude(node.active, cache)
    if held:
        include(node.open, cache)


@inlined
def _select_branching_cache(sub: Subproblem, ascent: AscentState, node: Node) -> int:
    """Return the most fractional free cache, weighted by the demand that it would serve.

    A cache is most fractional if its bid wins half of the steps. Return `NO_CACHE` if no cache is free.
    """
    choice, highest = NO_CACHE, -1.0
    for cache in members(node.free):
        score = ascent.win_share[cache] * (FULL_WIN_SHARE - ascent.win_share[cache])
        if score > 0:
            served = broadcast(np.float32(0))
            for at in range(0, len(sub.weight), LANES):
                served += if_below(
                    access_vector(sub, cache, at), load_vector(node.fees, at), load_vector(sub.weight, at), 0
                )
            score *= BASE_DEMAND + total(served)
        if score > highest:
            choice, highest = cache, score
    return choice


@inlined
def _split(node: Node, sibling: Node, cache: int) -> None:
    """Branch on the cache: close it in the node, and open it in `sibling`, which is otherwise a copy."""
    assign(sibling.open, node.open)
    assign(sibling.free, node.free)
    assign(sibling.active, node.active)
    for at in range(0, len(node.fees), LANES):
        store_vector(sibling.fees, at, load_vector(node.fees, at))
    _decide(node, cache, False)
    _decide(sibling, cache, True)
