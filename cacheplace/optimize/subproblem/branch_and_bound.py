"""A lower bound on one object's subproblem, by best-first branch and bound on whether a cache holds a copy.

Fees alone prove no more than the LP relaxation, which is about 1% short of the optimum. Each node is bounded
by subgradient ascent, and then tightened by reduced-cost fixing. The node with the lowest bound is always
explored next, so the bound is valid, and as strong as it can be, wherever the search is cut off.

Costs and bounds are in the instance's units. `upper` is the cost of the best known set.
"""

import numpy as np

from cacheplace.kernels.bitset import assign, count, members
from cacheplace.kernels.heap import min_key, pop, push
from cacheplace.kernels.jit import inlined, routine
from cacheplace.kernels.simd import (
    LANES,
    broadcast,
    if_below,
    lanes_above,
    larger,
    load_vector,
    smaller,
    smallest,
    total,
)
from cacheplace.kernels.threads import is_set
from cacheplace.optimize.subproblem.dual_bound import Bids, Node, evaluate_node, gather_exact_costs, lanes_of
from cacheplace.optimize.subproblem.facility_location import (
    Subproblem,
    access_vector,
    exact_cost,
    gather_access_costs,
)
from cacheplace.optimize.subproblem.local_search import NO_CACHE, LocalSearch
from cacheplace.optimize.subproblem.primal_heuristic import (
    HEURISTIC_INTERVAL,
    improve_rounded,
    round_fractions,
)
from cacheplace.optimize.subproblem.recording import is_full, is_recording, record_node, round_fees
from cacheplace.optimize.subproblem.subgradient import AscentPlan, subgradient_ascent
from cacheplace.optimize.subproblem.tree import (
    MAX_STEP_GAP,
    NODE_ACTIVE_MARGIN,
    NODE_FIXED_WORK,
    BranchingBudget,
    Tree,
    choose_active_set,
    float32_cutoff,
    node_at,
    pruning_cutoff,
    split_node,
)

# All of these values are tuned. None of them can make a bound invalid.
# Where the relaxation is very weak, a node's steps may be scaled for this share of the root's gap, even if
# that is beyond `MAX_STEP_GAP`.
WEAK_ROOT_GAP_SHARE = 0.11
# Below the root, this share of the root's gap is added, so that steps do not vanish with the gap.
ROOT_GAP_SHARE = 0.35
# The steps and the fee step of a node in which a cache was opened, and of one in which it was closed.
OPENED_STEPS = 13
OPENED_FEE_STEP = 4.5
CLOSED_STEPS = 11
CLOSED_FEE_STEP = 3.3
# A node's ascent is repeated if the bids of inactive caches account for more than this share of the distance
# from the bound to the cutoff. A node gets at most `MAX_ASCENTS` ascents.
REPEAT_ASCENT_SHARE = 0.07
MAX_ASCENTS = 3

# A cache's branching score is √fraction·(FULL_FRACTION − fraction)·(BASE_DEMAND + the weight it would serve).
FULL_FRACTION = 1.2
BASE_DEMAND = 1.5

# The model of work, in vector operations. A bid has a fixed part. A float64 bid counts as several float32
# ones, and a local search as several bids of every cache.
BID_FIXED_WORK = 3
EXACT_BID_WORK = 3
LOCAL_SEARCH_WORK = 8


@inlined
def _bid_work(sub: Subproblem) -> int:
    return BID_FIXED_WORK + len(sub.weight) // LANES


@routine
def _bound_node(sub: Subproblem, tree: Tree, slot: int, gap: float, cutoff: float) -> tuple[float, int]:
    """Improve the node's fees, and return their bound and the work done.

    The ascent does not see inactive caches, so it is repeated if their bids turn out to spoil the bound.
    """
    node = node_at(sub, tree, slot)
    fee_step = OPENED_FEE_STEP if tree.was_opened[slot] else CLOSED_FEE_STEP
    steps = OPENED_STEPS if tree.was_opened[slot] else CLOSED_STEPS
    bound, work = 0.0, 0
    for _ in range(MAX_ASCENTS):
        plan = AscentPlan(gap, float32_cutoff(cutoff), tree.copy_price[slot], fee_step, steps)
        num_bids = subgradient_ascent(sub, tree.ascent, node, plan) + EXACT_BID_WORK * count(node.free)
        work += NODE_FIXED_WORK + num_bids * _bid_work(sub)
        if is_recording(tree.recorder):
            round_fees(tree.recorder, node.fees[: len(sub.client)])
        bound, tree.copy_price[slot] = evaluate_node(sub, tree.bids, node)
        bound_lost = 0.0
        for word in range(len(node.free)):
            for bit in members(node.free[word] & ~node.active[word]):
                bound_lost += max(tree.bids.bid[64 * word + bit], 0)
        if bound >= cutoff or bound_lost <= REPEAT_ASCENT_SHARE * (cutoff - bound):
            break
        choose_active_set(sub, tree.bids, node, NODE_ACTIVE_MARGIN)
    return bound, work


@routine
def branch(
    sub: Subproblem, search: LocalSearch, tree: Tree, budget: BranchingBudget, bound: float, upper: float
) -> tuple[float, float]:
    """Run branch and bound after `bound_root`, which gave `bound`. Return the lower and the upper bound.

    If it finds a set that costs less than `upper`, it leaves that set in `tree.best`.
    """
    waiting, bids = tree.waiting, tree.bids
    waiting.length[0] = 0
    assign(tree.tried, tree.best)
    slot = 0
    # The number of slots that were ever used, and how many of those are released.
    num_used, num_released = 1, 0
    visited = 0
    work = 0
    # The lowest bound of all that was pruned or fixed away. The result cannot be higher.
    pruned_bound = np.inf
    # The bound at the node's own fees, to which its bids belong. `bound` is its parent's, if that is higher.
    own_bound = root_bound = bound
    while True:
        # 1. Look for a better set, fix caches by their reduced costs, and choose one to branch on.
        node = node_at(sub, tree, slot)
        cache = NO_CACHE
        if bound < pruning_cutoff(budget, upper):
            if round_fractions(sub, search, tree, node, upper, visited % HEURISTIC_INTERVAL == 0):
                upper = improve_rounded(sub, search, tree, upper)
                work += LOCAL_SEARCH_WORK * len(sub.opening_cost) * _bid_work(sub)
            cutoff = pruning_cutoff(budget, upper)
            pruned_bound = min(pruned_bound, _fix_by_reduced_cost(bids, node, own_bound, cutoff))
            choose_active_set(sub, bids, node, NODE_ACTIVE_MARGIN)
            cache = _select_branching_cache(sub, bids, node)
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
            split_node(sub, tree, slot, sibling, cache)
            push(waiting, max(bound, own_bound + bids.bid[cache]), slot)
            push(waiting, max(bound, own_bound - bids.bid[cache]), sibling)

        # 3. Stop if no waiting node can raise the result, or if the remaining gap is not worth more work.
        waiting_bound = min_key(waiting)
        if (
            waiting_bound >= min(pruning_cutoff(budget, upper), pruned_bound)
            or work + NODE_FIXED_WORK > budget.work_per_gap * (upper - waiting_bound)
            or is_set(budget.halt)
            or is_full(tree.recorder, len(sub.client))
        ):
            return min(waiting_bound, pruned_bound, upper), upper

        # 4. Take the node with the lowest bound, and improve its fees.
        if visited == 0:
            gather_exact_costs(sub, bids, node_at(sub, tree, sibling))
        slot = pop(waiting)
        visited += 1
        max_gap = max(MAX_STEP_GAP * upper, WEAK_ROOT_GAP_SHARE * (upper - root_bound))
        gap = min(upper - waiting_bound + ROOT_GAP_SHARE * (upper - root_bound), max_gap)
        own_bound, spent = _bound_node(sub, tree, slot, gap, pruning_cutoff(budget, upper))
        record_node(tree.recorder, tree.case[slot], tree.copy_price[slot], len(sub.client))
        bound = max(own_bound, waiting_bound)
        work += spent


@inlined
def _fix_by_reduced_cost(bids: Bids, node: Node, bound: float, cutoff: float) -> float:
    """Decide each free cache for which the other choice would reach the cutoff.

    To open a cache whose bid is negative, or close one whose bid is positive, adds |bid| to the bound. Return
    the lowest bound among the choices that were ruled out.
    """
    ruled_out = broadcast(np.inf)
    for at in range(0, len(node.fraction), LANES):
        word, shift = at >> 6, at & 63
        free = lanes_of(node.free, at)
        if free:
            bid = load_vector(bids.bid, at)
            other_bound = bound + larger(bid, 0 - bid)
            decided = free & lanes_above(other_bound, cutoff)
            node.free[word] &= ~(decided << shift)
            node.open[word] |= (decided & lanes_above(bid, 0)) << shift
            # Caches that are not free have stale bids. To count one can only lower the result to the cutoff.
            ruled_out = smaller(ruled_out, if_below(other_bound, cutoff, np.inf, other_bound))
    return max(float(smallest(ruled_out)), cutoff)


@inlined
def _select_branching_cache(sub: Subproblem, bids: Bids, node: Node) -> int:
    """Return the most fractional cache, weighted by the demand that it would serve.

    If none has a fraction, it is the free cache with the highest bid, or `NO_CACHE` if no cache is free.
    """
    choice, highest = NO_CACHE, 0.0
    for cache in members(node.active):
        fraction = node.fraction[cache]
        if fraction > 0:
            gather_access_costs(sub, cache)
            served = broadcast(np.float32(0))
            for at in range(0, len(sub.weight), LANES):
                served += if_below(
                    access_vector(sub, cache, at), load_vector(node.fees, at), load_vector(sub.weight, at), 0
                )
            score = np.sqrt(fraction) * (FULL_FRACTION - fraction) * (BASE_DEMAND + total(served))
            if score > highest:
                choice, highest = cache, score
    if choice == NO_CACHE:
        for cache in members(node.free):
            if choice == NO_CACHE or bids.bid[cache] > highest:
                choice, highest = cache, bids.bid[cache]
    return choice
