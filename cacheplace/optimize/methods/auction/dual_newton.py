"""Move the prices until demand for each resource meets its limit.

Objects that are almost indifferent make demand jump. So each is taken to pick an option with probability
∝ exp(−loss / (heat × size)), which makes the dual

    D(prices) = Σ_ℓ softmin over ℓ's options of (cost + rent) − prices · limit

smooth and concave. Its gradient is the expected overload, and Newton's method finds its top in a few steps.
The heat falls as the prices settle.
"""

from typing import NamedTuple

import numpy as np

from cacheplace.arrays import Floats, Ints
from cacheplace.kernels.jit import inlined, kernel
from cacheplace.optimize.methods.auction.restricted_master import MasterBlock, RestrictedMaster
from cacheplace.optimize.state.context import SearchContext
from cacheplace.optimize.subproblem.workspace import MAX_POOL_SIZE

# An option that loses this many times the heat is as good as never picked.
NEGLIGIBLE = 10.0
NEWTON_STEPS = 12
SWEEPS = 200


class DualModel(NamedTuple):
    """D, its gradient and minus its Hessian."""

    dual: float
    gradient: Floats
    curvature: Floats


def maximize_dual(
    context: SearchContext, master: RestrictedMaster, low: Floats, high: Floats, smoothing: float
) -> tuple[Floats, float]:
    """The change in prices, between `low` and `high`, that best clears the market, and what it adds to D."""
    shift = np.zeros(len(low))
    demand = evaluate_smoothed_dual(context, master, shift, smoothing)
    enough = 0.02 * smoothing * float(context.data.size.mean()) * len(low)
    damping, before = 1.0, demand.dual
    for _ in range(NEWTON_STEPS):
        step = np.zeros(len(low))
        # Where nobody is indifferent there is no curvature, and only the damping limits the step.
        stiffness = damping * np.abs(demand.gradient) / np.maximum(high - low, smoothing)
        promise = _newton_step(
            demand.curvature, stiffness, demand.gradient.copy(), low - shift, high - shift, step
        )
        if promise < enough or context.halt[0]:
            return shift + step, demand.dual + promise - before
        trial = evaluate_smoothed_dual(context, master, shift + step, smoothing)
        if trial.dual > demand.dual:
            damping *= 0.3 if trial.dual - demand.dual > 0.5 * promise else 1.5
            shift, demand = shift + step, trial
        else:
            damping *= 6
    return shift, demand.dual - before


def evaluate_smoothed_dual(
    context: SearchContext, master: RestrictedMaster, shift: Floats, smoothing: float
) -> DualModel:
    """At the market's prices plus `shift`."""
    resources = len(shift)

    def of_part(block: MasterBlock) -> DualModel:
        usage, curvature = np.zeros(resources), np.zeros((resources, resources))
        room = np.empty(MAX_POOL_SIZE), np.zeros(resources), np.empty(len(block.resource), np.int64)
        return DualModel(_add_block_terms(block, shift, smoothing, usage, curvature, *room), usage, curvature)

    overuse = master.usage - context.resources.limit
    duals, changes, curvatures = zip(*context.threads.map(of_part, master.parts), strict=True)
    dual = sum(duals) + float((shift * overuse).sum())
    return DualModel(dual, sum(changes, overuse), sum(curvatures[1:], curvatures[0]))


@inlined
def _shifted_loss(block: MasterBlock, shift: Floats, bidder: int, option: int) -> float:
    resource_cost = 0.0
    for change in range(block.first_change[option], block.first_change[option + 1]):
        resource_cost += block.sign[change] * shift[block.resource[change]]
    return float(block.loss[option] + block.size[bidder] * resource_cost)


@kernel
def _add_block_terms(
    block: MasterBlock,
    shift: Floats,
    smoothing: float,
    usage: Floats,
    curvature: Floats,
    odds: Floats,
    mean: Floats,
    touched: Ints,
) -> float:
    """Add the expected changes to `usage`, and their covariance over the heat to `curvature`."""
    dual = 0.0
    for bidder in range(len(block.obj)):
        first, size = block.first_option[bidder], block.size[bidder]
        options, least, all_odds = block.first_option[bidder + 1] - first, np.inf, 0.0
        for option in range(options):
            odds[option] = _shifted_loss(block, shift, bidder, first + option)
            least = min(least, odds[option])
        for option in range(options):
            excess = (odds[option] - least) * (1 / (smoothing * size))
            odds[option] = 1.0 if excess == 0 else np.exp(-excess) if excess < NEGLIGIBLE else 0.0
            all_odds += odds[option]
        dual += least - (smoothing * size * np.log(all_odds) if all_odds > 1 else 0)
        weight, moved = size / smoothing if all_odds > 1 else 0.0, 0
        for option in range(1, options):
            share = odds[option] / all_odds
            if share > 0:
                changes = range(block.first_change[first + option], block.first_change[first + option + 1])
                for change in changes:
                    resource, flow = block.resource[change], share * block.sign[change]
                    touched[moved] = resource
                    moved += mean[resource] == 0
                    mean[resource] += flow
                    for other in changes:
                        curvature[resource, block.resource[other]] += weight * flow * block.sign[other]
        for resource in touched[:moved]:
            usage[resource] += size * mean[resource]
            for other in touched[:moved]:
                curvature[resource, other] -= weight * mean[resource] * mean[other]
        for resource in touched[:moved]:
            mean[resource] = 0
    return dual


@kernel
def _newton_step(
    curvature: Floats, stiffness: Floats, slope: Floats, low: Floats, high: Floats, step: Floats
) -> float:
    """Maximise slope·x − x·(curvature + stiffness)·x / 2 in a box, by coordinates. Returns the gain."""
    gain = 0.0
    for _ in range(SWEEPS):
        before = gain
        for r in range(len(step)):
            bend = max(curvature[r, r], 0) + stiffness[r]
            pull = slope[r] - stiffness[r] * step[r]
            move = min(max(step[r] + pull / bend, low[r]), high[r]) - step[r] if bend > 0 else 0.0
            if move != 0:
                step[r] += move
                gain += move * (pull - move * bend / 2)
                row = curvature[r]
                for other in range(len(step)):
                    slope[other] -= move * row[other]
        if gain - before <= 1e-5 * gain:
            break
    return gain
