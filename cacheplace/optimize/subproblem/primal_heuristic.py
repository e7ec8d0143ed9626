"""Better sets of copies during branch and bound, by rounding a node's fractions and searching from there."""

import numpy as np

from cacheplace.kernels.bitset import assign, count, differences, include, members
from cacheplace.kernels.jit import inlined, routine
from cacheplace.kernels.simd import LANES, broadcast, load_vector, smaller, total
from cacheplace.optimize.subproblem.dual_bound import Node
from cacheplace.optimize.subproblem.facility_location import Subproblem, access_vector, gather_access_costs
from cacheplace.optimize.subproblem.local_search import LocalSearch, complete_and_evaluate, local_search
from cacheplace.optimize.subproblem.tree import Tree

# All of these values are tuned.
# The primal heuristic rounds up the fractions above this. It improves that set by local search at one node
# in so many, and wherever the set costs at most this share more than the best.
HEURISTIC_FRACTION = 0.33
HEURISTIC_INTERVAL = 60
HEURISTIC_RANGE = 0.002
# A set is evaluated exactly if its float32 cost is within this share of the upper bound.
HEURISTIC_MARGIN = 1e-6


@inlined
def round_fractions(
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
def improve_rounded(sub: Subproblem, search: LocalSearch, tree: Tree, upper: float) -> float:
    """Run local search from `search.copies`. Return the upper bound, which may be lower."""
    assign(tree.tried, search.copies)
    estimate = local_search(sub, search) * sub.unit
    if estimate < upper * (1 + HEURISTIC_MARGIN) and differences(search.copies, tree.best):
        cost = complete_and_evaluate(sub, search.copies)
        if cost < upper and count(search.copies) >= sub.min_copies:
            assign(tree.best, search.copies)
            return cost
    return upper
