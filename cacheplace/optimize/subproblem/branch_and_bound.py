"""A lower bound on one object's subproblem, by best-first branch and bound on whether a cache holds a copy.

Fees alone prove no more than the LP relaxation, which is about 1% short of the optimum. Each node is bounded
by subgradient ascent, and then tightened by reduced-cost fixing. The node with the lowest bound is always
explored next, so the bound is valid, and as strong as it can be, wherever the search is cut off.

Costs and bounds are in the instance's units. `upper` is the cost of the best known set.
"""

from typing import NamedTuple

import numpy as np

from cacheplace.arrays import Bits, Bools, Floats, Ints, Singles
from cacheplace.kernels.bitset import assign, clear, count, differences, exclude, include, members
from cacheplace.kernels.heap import Heap, min_key, new_heap, pop, push
from cacheplace.kernels.jit import inlined, routine
from cacheplace.kernels.simd import (
    LANES,
    broadcast,
    if_below,
    lanes_above,
    larger,
    load_vector,
    padded_array,
    smaller,
    smallest,
    store_vector,
    total,
)
from cacheplace.kernels.threads import is_set
from cacheplace.model.problem import ProblemData
from cacheplace.optimize.subproblem.dual_bound import (
    Bids,
    Node,
    evaluate_node,
    evaluate_root,
    gather_exact_costs,
    lanes_of,
    new_bids,
)
from cacheplace.optimize.subproblem.facility_location import (
    Subproblem,
    access_vector,
    exact_cost,
    gather_access_costs,
    max_clients,
    new_set,
)
from cacheplace.optimize.subproblem.local_search import (
    NO_CACHE,
    LocalSearch,
    complete_and_evaluate,
    local_search,
)
from cacheplace.optimize.subproblem.recording import (
    Recorder,
    is_full,
    is_recording,
    new_recorder,
    record_branch,
    record_node,
    round_fees,
)
from cacheplace.optimize.subproblem.subgradient import (
    AscentPlan,
    AscentState,
    estimate_root,
    new_ascent_state,
    subgradient_ascent,
)

# One thread's open nodes take up to this much memory, within these limits on their number.
TREE_BYTES = 128 * 2**20
MIN_NODES, MAX_NODES = 16, 200_000

# The values from here on are tuned. None of them can make a bound invalid.
# A cache is in the active set while it has a fraction of a copy, or its bid is negative by less than a share
# of its opening cost: the first at the root, and the second below it.
ROOT_ACTIVE_MARGIN = 0.1
NODE_ACTIVE_MARGIN = 0.03
# The root's fractions start at this for each copy of the best known set.
INITIAL_FRACTION = 0.2
# Each ascent at the root has this many steps. The first has this fee step, each later one this share of the
# last one's, and none less than the third value.
ROOT_STEPS = 16
ROOT_FEE_STEP = 10.0
ROOT_FEE_STEP_DECAY = 0.35
MIN_ROOT_FEE_STEP = 1.5
# After this many ascents, the root ends at one that closes less than this share of the gap.
MIN_ROOT_ASCENTS = 2
MIN_ROOT_GAIN = 0.5
# Steps are scaled for the gap, but for at most this share of the upper bound. A wider gap comes from poor
# fees or from a weak relaxation, and longer steps close neither. Where the relaxation is very weak, a node's
# steps may still be scaled for the second share of the root's gap.
MAX_STEP_GAP, WEAK_ROOT_GAP_SHARE = 0.01, 0.11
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
# The float32 ascent must pass the cutoff by this share, so that the float64 bound is likely to pass it too.
FLOAT32_CUTOFF_MARGIN = 2e-7
# The gap that a pruned node may leave open is between these shares of the upper bound.
MIN_PRUNING_GAP, MAX_PRUNING_GAP = 1e-11, 2e-4

# The primal heuristic rounds up the fractions above this. It improves that set by local search at one node
# in so many, and wherever the set costs at most this share more than the best.
HEURISTIC_FRACTION = 0.33
HEURISTIC_INTERVAL = 60
HEURISTIC_RANGE = 0.002
# A set is evaluated exactly if its float32 cost is within this share of the upper bound.
HEURISTIC_MARGIN = 1e-6

# A cache's branching score is √fraction·(FULL_FRACTION − fraction)·(BASE_DEMAND + the weight it would serve).
FULL_FRACTION = 1.2
BASE_DEMAND = 1.5

# The model of work, in vector operations. A node and a bid each have a fixed part. A float64 bid counts as
# several float32 ones, and a local search as several bids of every cache.
NODE_FIXED_WORK = 1500
BID_FIXED_WORK = 3
EXACT_BID_WORK = 3
LOCAL_SEARCH_WORK = 8


class Tree(NamedTuple):
    """One thread's search tree. Each node has a slot in the arrays, and the root's is slot 0."""

    ascent: AscentState
    bids: Bids
    # The slots of the nodes that wait to be explored, keyed by the bounds that their parents give them.
    waiting: Heap
    # A stack of the slots that pruned nodes have released.
    released_slots: Ints
    # By slot: a node's three sets of caches, its fees and then its fractions, its parent's μ, and
    # whether its parent opened a cache for it.
    sets: Bits
    solutions: Singles
    copy_price: Floats
    was_opened: Bools
    # The best set of copies that is known. Its cost is the upper bound.
    best: Bits
    # The set from which the primal heuristic last searched.
    tried: Bits
    # Where the nodes are recorded for a proof, and by slot the case of that record for which a node stands.
    recorder: Recorder
    case: Ints


class BranchingBudget(NamedTuple):
    """The limits on the work for one object.

    The root gets up to `root_ascents` ascents. Branching may then use `work_per_gap` vector
    operations for each unit of the gap that remains.
    """

    root_ascents: int
    work_per_gap: float
    halt: Ints


def new_tree(data: ProblemData, recorder: Recorder | None = None) -> Tree:
    width = len(padded_array(max_clients(data), np.float32)) + len(
        padded_array(len(data.capacity), np.float32)
    )
    words = data.pinned.shape[1]
    node_bytes = 4 * width + 3 * 8 * words  # The float32 fees and fractions, and three sets of int64 words.
    nodes = min(max(TREE_BYTES // node_bytes, MIN_NODES), MAX_NODES)
    return Tree(
        ascent=new_ascent_state(data),
        bids=new_bids(data),
        waiting=new_heap(nodes),
        released_slots=np.empty(nodes, np.int64),
        sets=np.empty((nodes, 3, words), np.int64),
        solutions=padded_array(nodes * width, np.float32),
        copy_price=np.empty(nodes),
        was_opened=np.empty(nodes, np.bool_),
        best=new_set(data),
        tried=new_set(data),
        recorder=recorder or new_recorder(),
        case=np.empty(nodes, np.int64),
    )


@inlined
def node_at(sub: Subproblem, tree: Tree, slot: int) -> Node:
    """Return a view of the node in this slot."""
    sets = tree.sets[slot]
    start = slot * (len(sub.weight) + len(sub.opening_cost))
    fees_end = start + len(sub.weight)
    fractions = tree.solutions[fees_end : fees_end + len(sub.opening_cost)]
    return Node(sets[0], sets[1], sets[2], tree.solutions[start:fees_end], fractions)


@inlined
def _bid_work(sub: Subproblem) -> int:
    return BID_FIXED_WORK + len(sub.weight) // LANES


@inlined
def pruning_cutoff(budget: BranchingBudget, upper: float) -> float:
    """Return the bound at which a node is pruned, because its gap is not worth the work of a node."""
    gap_worth_one_node = NODE_FIXED_WORK / budget.work_per_gap
    return upper - min(max(gap_worth_one_node, MIN_PRUNING_GAP * upper), MAX_PRUNING_GAP * upper)


@inlined
def _float32_cutoff(cutoff: float) -> float:
    return cutoff + FLOAT32_CUTOFF_MARGIN * abs(cutoff)


@routine
def bound_root(
    sub: Subproblem, tree: Tree, budget: BranchingBudget, upper: float, resumes: bool
) -> tuple[float, float]:
    """Improve the fees in slot 0, with nothing decided but the pins. Return their bound and μ.

    If it `resumes`, the slot also has the fractions of an earlier ascent. Every ascent is then taken, with
    short steps, which comes closer to the linear relaxation than branching needs.
    """
    root = _reset_root(sub, tree, resumes)
    cutoff = _float32_cutoff(pruning_cutoff(budget, upper))
    fee_step, margin = MIN_ROOT_FEE_STEP if resumes else ROOT_FEE_STEP, ROOT_ACTIVE_MARGIN
    last_estimate = -np.inf
    for ascents in range(0 if is_set(budget.halt) else budget.root_ascents):
        estimate, copy_price = estimate_root(sub, tree.ascent, tree.bids, root)
        gap = upper - estimate
        has_stalled = ascents >= MIN_ROOT_ASCENTS and abs(estimate - last_estimate) < MIN_ROOT_GAIN * gap
        if estimate >= cutoff or gap <= 0 or (has_stalled and not resumes):
            break
        _choose_active_set(sub, tree.bids, root, margin)
        plan = AscentPlan(min(gap, MAX_STEP_GAP * upper), cutoff, copy_price, fee_step, ROOT_STEPS)
        subgradient_ascent(sub, tree.ascent, root, plan)
        fee_step = max(ROOT_FEE_STEP_DECAY * fee_step, MIN_ROOT_FEE_STEP)
        margin = max(ROOT_FEE_STEP_DECAY * margin, NODE_ACTIVE_MARGIN)
        last_estimate = estimate
    bound, tree.copy_price[0] = evaluate_root(sub, tree.bids, root)
    return bound, tree.copy_price[0]


@inlined
def _reset_root(sub: Subproblem, tree: Tree, keeps_fractions: bool) -> Node:
    """Return the root, with the pins open and every other allowed cache free. Its fees stay as they are."""
    root = node_at(sub, tree, 0)
    assign(root.open, sub.pinned)
    clear(root.free)
    clear(root.active)
    for at in range(0, len(root.fraction), LANES):
        store_vector(
            root.fraction, at, load_vector(root.fraction, at) if keeps_fractions else broadcast(np.float32(0))
        )
        root.free[at >> 6] |= lanes_above(np.inf, load_vector(sub.exact_opening_cost, at)) << (at & 63)
    for cache in members(sub.pinned):
        exclude(root.free, cache)
    for cache in members(tree.best):
        root.fraction[cache] = root.fraction[cache] if keeps_fractions else INITIAL_FRACTION
    return root


@inlined
def _choose_active_set(sub: Subproblem, bids: Bids, node: Node, margin: float) -> None:
    """Make active the free caches that have a fraction of a copy, or a bid within the margin."""
    for word in range(len(node.free)):
        wanted = 0
        for at in range(64 * word, min(64 * word + 64, len(node.fraction)), LANES):
            lanes = lanes_above(load_vector(bids.bid, at), -margin * load_vector(sub.exact_opening_cost, at))
            wanted |= (lanes | lanes_above(load_vector(node.fraction, at), 0)) << (at & 63)
        node.active[word] = wanted & node.free[word]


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
        plan = AscentPlan(gap, _float32_cutoff(cutoff), tree.copy_price[slot], fee_step, steps)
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
        _choose_active_set(sub, tree.bids, node, NODE_ACTIVE_MARGIN)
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
            if _round_fractions(sub, search, tree, node, upper, visited % HEURISTIC_INTERVAL == 0):
                upper = _improve_rounded(sub, search, tree, upper)
                work += LOCAL_SEARCH_WORK * len(sub.opening_cost) * _bid_work(sub)
            cutoff = pruning_cutoff(budget, upper)
            pruned_bound = min(pruned_bound, _fix_by_reduced_cost(bids, node, own_bound, cutoff))
            _choose_active_set(sub, bids, node, NODE_ACTIVE_MARGIN)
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
            _split(sub, tree, slot, sibling, cache)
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
def _round_fractions(
    sub: Subproblem, search: LocalSearch, tree: Tree, node: Node, upper: float, is_due: bool
) -> bool:
    """Put the rounded relaxation in `search.copies`, and return whether it is worth a local search."""
    copies = search.copies
    assign(copies, node.open)
    for cache in members(node.active):
        if node.fraction[cache] > HEURISTIC_FRACTION:
            include(copies, cache)
    if not (differences(copies, tree.best) and differences(copies, tree.tried)):
        return False
    if is_due:
        return True
    cost = 0.0
    for cache in members(copies):
        gather_access_costs(sub, cache)
        cost += sub.opening_cost[cache]
    access_cost = broadcast(np.float32(0))
    for at in range(0, len(sub.weight), LANES):
        nearest = load_vector(sub.max_fee, at)
        for cache in members(copies):
            nearest = smaller(nearest, access_vector(sub, cache, at))
        access_cost += load_vector(sub.weight, at) * nearest
    return bool((cost + total(access_cost)) * sub.unit < upper * (1 + HEURISTIC_RANGE))


@routine
def _improve_rounded(sub: Subproblem, search: LocalSearch, tree: Tree, upper: float) -> float:
    """Run local search from `search.copies`. Return the upper bound, which may be lower."""
    assign(tree.tried, search.copies)
    estimate = local_search(sub, search) * sub.unit
    if estimate < upper * (1 + HEURISTIC_MARGIN) and differences(search.copies, tree.best):
        cost = complete_and_evaluate(sub, search.copies)
        if cost < upper and count(search.copies) >= sub.min_copies:
            assign(tree.best, search.copies)
            return cost
    return upper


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


@inlined
def _split(sub: Subproblem, tree: Tree, slot: int, sibling_slot: int, cache: int) -> None:
    """Branch on the cache: close it in the node, and open it in the sibling, which is otherwise a copy."""
    node, sibling = node_at(sub, tree, slot), node_at(sub, tree, sibling_slot)
    exclude(node.free, cache)
    exclude(node.active, cache)
    assign(sibling.open, node.open)
    assign(sibling.free, node.free)
    assign(sibling.active, node.active)
    include(sibling.open, cache)
    for source, copy in ((node.fees, sibling.fees), (node.fraction, sibling.fraction)):
        for at in range(0, len(source), LANES):
            store_vector(copy, at, load_vector(source, at))
    tree.copy_price[sibling_slot] = tree.copy_price[slot]
    tree.was_opened[slot], tree.was_opened[sibling_slot] = False, True
    tree.case[slot] = record_branch(tree.recorder, cache)
    tree.case[sibling_slot] = tree.case[slot] + 1
