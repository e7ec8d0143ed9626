"""The bound at the root of one object's search tree, where nothing is decided but the pins."""

import numpy as np

from cacheplace.kernels.bitset import assign, clear, exclude, members
from cacheplace.kernels.jit import inlined, routine
from cacheplace.kernels.simd import LANES, broadcast, lanes_above, load_vector, store_vector
from cacheplace.kernels.threads import is_set
from cacheplace.optimize.subproblem.dual_bound import Node, evaluate_root
from cacheplace.optimize.subproblem.facility_location import Subproblem
from cacheplace.optimize.subproblem.subgradient import AscentPlan, estimate_root, subgradient_ascent
from cacheplace.optimize.subproblem.tree import (
    MAX_STEP_GAP,
    NODE_ACTIVE_MARGIN,
    BranchingBudget,
    Tree,
    choose_active_set,
    float32_cutoff,
    node_at,
    pruning_cutoff,
)

# All of these values are tuned. None of them can make a bound invalid.
# The margin of the first ascent's active set. It then shrinks to that of the other nodes.
ROOT_ACTIVE_MARGIN = 0.1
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


@routine
def bound_root(
    sub: Subproblem, tree: Tree, budget: BranchingBudget, upper: float, resumes: bool
) -> tuple[float, float]:
    """Improve the fees in slot 0, with nothing decided but the pins. Return their bound and μ.

    If it `resumes`, the slot also has the fractions of an earlier ascent. Every ascent is then taken, with
    short steps, which comes closer to the linear relaxation than branching needs.
    """
    root = _reset_root(sub, tree, resumes)
    cutoff = float32_cutoff(pruning_cutoff(budget, upper))
    fee_step, margin = MIN_ROOT_FEE_STEP if resumes else ROOT_FEE_STEP, ROOT_ACTIVE_MARGIN
    last_estimate = -np.inf
    for ascents in range(0 if is_set(budget.halt) else budget.root_ascents):
        estimate, copy_price = estimate_root(sub, tree.ascent, tree.bids, root)
        gap = upper - estimate
        has_stalled = ascents >= MIN_ROOT_ASCENTS and abs(estimate - last_estimate) < MIN_ROOT_GAIN * gap
        if estimate >= cutoff or gap <= 0 or (has_stalled and not resumes):
            break
        choose_active_set(sub, tree.bids, root, margin)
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
