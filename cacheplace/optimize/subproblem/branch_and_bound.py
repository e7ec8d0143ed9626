"""Prove one object's cost by branch and bound: a cache either holds a copy or it does not.

Fees alone prove no more than the linear relaxation, which is about 1% short. The node with the lowest
bound is always split next, so the proof is valid, and as strong as it can be, wherever it is cut off.
"""

from typing import NamedTuple

import numpy as np

from cacheplace.arrays import Bits, Ints, Singles
from cacheplace.kernels.bitset import assign, clear, count, differences, exclude, has, include, members
from cacheplace.kernels.heap import Heap, lowest, new_heap, pop, push
from cacheplace.kernels.jit import inlined, routine
from cacheplace.kernels.simd import LANES, broadcast, if_below, load_vector, padded_array, store_vector, total
from cacheplace.kernels.threads import is_set
from cacheplace.model.problem import ProblemData
from cacheplace.optimize.subproblem.facility_location import (
    Subproblem,
    column,
    exact_cost,
    most_clients,
    new_set,
)
from cacheplace.optimize.subproblem.local_search import NO_CACHE, LocalSearch, finish, local_search
from cacheplace.optimize.subproblem.subgradient import Ascent, Node, evaluate, new_ascent, raise_fees

TREE_BYTES = 64 * 2**20
MOST_NODES = 200_000
# A cache is in the running while its bid falls short by less than this share of its price.
SHORTFALL = 0.15
ROOT_PACE = 0.25
NODE_STEPS, NODE_PACE = 24, 0.5
# Steps aim past the best known cost by this share of the gap, or they would never quite reach it.
OVERSHOOT = 0.5
# No node is dropped while it leaves open more than this share of the object's cost.
LOOSEST = 2e-4
NODES_PER_SEARCH = 10


class Tree(NamedTuple):
    """The nodes that wait, by slot, and the best set found."""

    ascent: Ascent
    waiting: Heap
    unused: Ints
    sets: Bits
    fees: Singles
    best: Bits


class BranchingBudget(NamedTuple):
    """Work is counted in vector operations. An object gets `work_per_gap` of them for each unit of its gap."""

    root_steps: int
    work_per_gap: float
    halt: Ints


def new_tree(data: ProblemData) -> Tree:
    width, words = len(padded_array(most_clients(data), np.float32)), data.pinned.shape[1]
    nodes = min(max(TREE_BYTES // (4 * width + 24 * words), 16), MOST_NODES)
    sets, fees = np.empty((nodes, 3, words), np.int64), np.empty(nodes * width, np.float32)
    return Tree(new_ascent(data), new_heap(nodes), np.empty(nodes, np.int64), sets, fees, new_set(data))


@inlined
def node_at(sub: Subproblem, tree: Tree, slot: int) -> Node:
    sets, width = tree.sets[slot], len(sub.weight)
    return Node(sets[0], sets[1], sets[2], tree.fees[slot * width : (slot + 1) * width])


@inlined
def node_work(sub: Subproblem) -> int:
    """What a node costs beyond its steps."""
    return 200 + len(sub.client) * len(sub.price) // 4


@inlined
def cutoff(sub: Subproblem, budget: BranchingBudget, upper: float) -> float:
    """A node whose bound reaches this is not worth another look."""
    return upper - min(max(node_work(sub) / budget.work_per_gap, 1e-11 * upper), LOOSEST * upper)


@routine
def open_root(sub: Subproblem, tree: Tree, budget: BranchingBudget, upper: float) -> tuple[float, float]:
    """Raise the fees in slot 0, with nothing decided but the pins. Returns their bound and μ."""
    root = node_at(sub, tree, 0)
    assign(root.open, sub.pinned)
    clear(root.free)
    for cache in range(len(sub.price)):
        if sub.exact_price[cache] < np.inf and not has(sub.pinned, cache):
            include(root.free, cache)
    bound, copy_price = evaluate(sub, tree.ascent, root)
    if bound >= cutoff(sub, budget, upper) or is_set(budget.halt):
        return bound, copy_price
    clear(root.running)
    _admit(sub, tree.ascent, root)
    aim = upper + OVERSHOOT * (upper - max(bound, 0.99 * upper))
    bound, copy_price, _ = _relax(
        sub, tree.ascent, root, cutoff(sub, budget, upper), aim, budget.root_steps, ROOT_PACE
    )
    return bound, copy_price


@inlined
def _admit(sub: Subproblem, ascent: Ascent, node: Node) -> float:
    """Put the caches with high bids in the running. Returns what the newcomers' bids took from the bound."""
    taken = 0.0
    for cache in members(node.free):
        if ascent.bid[cache] >= -SHORTFALL * sub.exact_price[cache] and not has(node.running, cache):
            include(node.running, cache)
            taken += max(ascent.bid[cache], 0)
    return taken


@routine
def _relax(
    sub: Subproblem, ascent: Ascent, node: Node, enough: float, aim: float, steps: int, pace: float
) -> tuple[float, float, int]:
    """Raise the fees, again if caches outside the running spoil them. Returns the bound, μ and the work."""
    work, bound, copy_price = 0, 0.0, 0.0
    for _ in range(6):
        bids = raise_fees(
            sub, ascent, node, (enough + 2e-7 * abs(enough)) / sub.unit, aim / sub.unit, steps, pace
        )
        work += node_work(sub) + bids * (2 + len(sub.weight) // LANES)
        bound, copy_price = evaluate(sub, ascent, node)
        if _admit(sub, ascent, node) <= 0.03 * (enough - bound) or bound >= enough:
            break
    return bound, copy_price, work


@routine
def branch(
    sub: Subproblem, search: LocalSearch, tree: Tree, budget: BranchingBudget, bound: float, upper: float
) -> tuple[float, float]:
    """Go on from `open_root`. Returns the bound, and the cost of `tree.best` if that is below `upper`."""
    waiting, ascent = tree.waiting, tree.ascent
    waiting.length[0] = 0
    slot, used, spare, visited, work, pruned = 0, 1, 0, 0, 0, np.inf
    own_bound = bound
    while True:
        node = node_at(sub, tree, slot)
        cache = NO_CACHE
        if bound < cutoff(sub, budget, upper):
            if visited % NODES_PER_SEARCH == 0:
                upper = _follow_shares(sub, search, tree, node, upper)
                work += 4 * node_work(sub)
            pruned = min(pruned, _fix(sub, ascent, node, own_bound, cutoff(sub, budget, upper)))
            cache = _most_doubtful(sub, ascent, node)
            if cache == NO_CACHE:
                bound = exact_cost(sub, node.open) if count(node.open) >= sub.min_copies else np.inf
                if bound < upper:
                    upper = bound
                    assign(tree.best, node.open)
        if cache == NO_CACHE or (spare == 0 and used == len(tree.unused)):
            pruned = min(pruned, bound)
            tree.unused[spare] = slot
            spare += 1
        else:
            twin = tree.unused[spare - 1] if spare else used
            used, spare = used + (spare == 0), max(spare - 1, 0)
            _split(node, node_at(sub, tree, twin), cache)
            push(waiting, bound, slot)
            push(waiting, bound, twin)
        floor = lowest(waiting)
        if (
            floor >= min(cutoff(sub, budget, upper), pruned)
            or work > budget.work_per_gap * (upper - floor)
            or is_set(budget.halt)
        ):
            return min(floor, pruned, upper), upper
        slot, visited = pop(waiting), visited + 1
        aim = upper + OVERSHOOT * (upper - floor) + 1e-6 * upper
        own_bound, _, spent = _relax(
            sub, ascent, node_at(sub, tree, slot), cutoff(sub, budget, upper), aim, NODE_STEPS, NODE_PACE
        )
        bound, work = max(own_bound, floor), work + spent


@routine
def _follow_shares(sub: Subproblem, search: LocalSearch, tree: Tree, node: Node, upper: float) -> float:
    """Search from the caches whose bids usually win: the relaxation often points at a better set."""
    assign(search.copies, node.open)
    for cache in members(node.running):
        if tree.ascent.share[cache] > 0.45:
            include(search.copies, cache)
    if local_search(sub, search) * sub.unit < upper * (1 + 1e-6) and differences(search.copies, tree.best):
        cost = finish(sub, search.copies)
        if cost < upper and count(search.copies) >= sub.min_copies:
            assign(tree.best, search.copies)
            return cost
    return upper


@inlined
def _fix(sub: Subproblem, ascent: Ascent, node: Node, bound: float, enough: float) -> float:
    """Going against a bid adds its size to the bound. Decide the caches for which that is enough.

    Returns the lowest bound among the choices that this rules out.
    """
    ruled_out = np.inf
    for cache in members(node.free):
        bid = ascent.bid[cache]
        if bound + abs(bid) >= enough:
            ruled_out = min(ruled_out, bound + abs(bid))
            _decide(node, cache, bid > 0)
        elif bid < -SHORTFALL * sub.exact_price[cache]:
            exclude(node.running, cache)
    return ruled_out


@inlined
def _decide(node: Node, cache: int, held: bool) -> None:
    exclude(node.free, cache)
    exclude(node.running, cache)
    if held:
        include(node.open, cache)


@inlined
def _most_doubtful(sub: Subproblem, ascent: Ascent, node: Node) -> int:
    """The free cache whose bid wins about half of the time, and which would serve much demand."""
    choice, highest = NO_CACHE, -1.0
    for cache in members(node.free):
        doubt = ascent.share[cache] * (1.01 - ascent.share[cache])
        if doubt > 0:
            served = broadcast(np.float32(0))
            for at in range(0, len(sub.weight), LANES):
                served += if_below(
                    column(sub, cache, at), load_vector(node.fees, at), load_vector(sub.weight, at), 0
                )
            doubt *= 7 + total(served)
        if doubt > highest:
            choice, highest = cache, doubt
    return choice


@inlined
def _split(node: Node, twin: Node, cache: int) -> None:
    assign(twin.open, node.open)
    assign(twin.free, node.free)
    assign(twin.running, node.running)
    for at in range(0, len(node.fees), LANES):
        store_vector(twin.fees, at, load_vector(node.fees, at))
    _decide(node, cache, False)
    _decide(twin, cache, True)
