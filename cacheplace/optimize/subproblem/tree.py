"""The search tree of one object's branch and bound, and the rules that its root and its nodes share."""

from typing import NamedTuple

import numpy as np

from cacheplace.arrays import Bits, Bools, Floats, Ints, Singles
from cacheplace.kernels.bitset import assign, exclude, include
from cacheplace.kernels.heap import Heap, new_heap
from cacheplace.kernels.jit import inlined
from cacheplace.kernels.simd import LANES, lanes_above, load_vector, padded_array, store_vector
from cacheplace.model.problem import ProblemData
from cacheplace.optimize.subproblem.dual_bound import Bids, Node, new_bids
from cacheplace.optimize.subproblem.facility_location import Subproblem, max_clients, new_set
from cacheplace.optimize.subproblem.recording import Recorder, new_recorder, record_branch
from cacheplace.optimize.subproblem.subgradient import AscentState, new_ascent_state

# One thread's open nodes take up to this much memory, within these limits on their number.
TREE_BYTES = 128 * 2**20
MIN_NODES, MAX_NODES = 16, 200_000

# The values from here on are tuned. None of them can make a bound invalid.
# Below the root, a cache is in the active set while it has a fraction of a copy, or its bid is negative by
# less than this share of its opening cost.
NODE_ACTIVE_MARGIN = 0.03
# Steps are scaled for the gap, but for at most this share of the upper bound. A wider gap comes from poor
# fees or from a weak relaxation, and longer steps close neither.
MAX_STEP_GAP = 0.01
# The vector operations that a node takes beside its bids.
NODE_FIXED_WORK = 1500
# The float32 ascent must pass the cutoff by this share, so that the float64 bound is likely to pass it too.
FLOAT32_CUTOFF_MARGIN = 2e-7
# The gap that a pruned node may leave open is between these shares of the upper bound.
MIN_PRUNING_GAP, MAX_PRUNING_GAP = 1e-11, 2e-4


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
def pruning_cutoff(budget: BranchingBudget, upper: float) -> float:
    """Return the bound at which a node is pruned, because its gap is not worth the work of a node."""
    gap_worth_one_node = NODE_FIXED_WORK / budget.work_per_gap
    return upper - min(max(gap_worth_one_node, MIN_PRUNING_GAP * upper), MAX_PRUNING_GAP * upper)


@inlined
def float32_cutoff(cutoff: float) -> float:
    return cutoff + FLOAT32_CUTOFF_MARGIN * abs(cutoff)


@inlined
def choose_active_set(sub: Subproblem, bids: Bids, node: Node, margin: float) -> None:
    """Make active the free caches that have a fraction of a copy, or a bid within the margin."""
    for word in range(len(node.free)):
        wanted = 0
        for at in range(64 * word, min(64 * word + 64, len(node.fraction)), LANES):
            lanes = lanes_above(load_vector(bids.bid, at), -margin * load_vector(sub.exact_opening_cost, at))
            wanted |= (lanes | lanes_above(load_vector(node.fraction, at), 0)) << (at & 63)
        node.active[word] = wanted & node.free[word]


@inlined
def split_node(sub: Subproblem, tree: Tree, slot: int, sibling_slot: int, cache: int) -> None:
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
