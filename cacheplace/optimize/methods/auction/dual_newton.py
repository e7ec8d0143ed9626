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
from cacheplace.optimize.methods.auction.restricted_master import Market, Stalls
from cacheplace.optimize.state.context import Run
from cacheplace.optimize.subproblem.workspace import LONGEST_SHORTLIST

# An option that loses this many times the heat is as good as never picked.
NEGLIGIBLE = 10.0
NEWTON_STEPS = 12
SWEEPS = 200


class Demand(NamedTuple):
    """D, its gradient and minus its Hessian."""

    dual: float
    overload: Floats
    curvature: Floats


def clear(run: Run, market: Market, low: Floats, high: Floats, heat: float) -> tuple[Floats, float]:
    """The change in prices, between `low` and `high`, that best clears the market, and what it adds to D."""
    shift = np.zeros(len(low))
    demand = soft_demand(run, market, shift, heat)
    enough = 0.02 * heat * float(run.model.size.mean()) * len(low)
    damping, before = 1.0, demand.dual
    for _ in range(NEWTON_STEPS):
        step = np.zeros(len(low))
        # Where nobody is indifferent there is no curvature, and only the damping limits the step.
        stiffness = damping * np.abs(demand.overload) / np.maximum(high - low, heat)
        promise = _newton_step(
            demand.curvature, stiffness, demand.overload.copy(), low - shift, high - shift, step
        )
        if promise < enough or run.stop.flag[0]:
            return shift + step, demand.dual + promise - before
        trial = soft_demand(run, market, shift + step, heat)
        if trial.dual > demand.dual:
            damping *= 0.3 if trial.dual - demand.dual > 0.5 * promise else 1.5
            shift, demand = shift + step, trial
        else:
            damping *= 6
    return shift, demand.dual - before


def soft_demand(run: Run, market: Market, shift: Floats, heat: float) -> Demand:
    """At the market's prices plus `shift`."""
    resources = len(shift)

    def of_part(stalls: Stalls) -> Demand:
        load, curvature = np.zeros(resources), np.zeros((resources, resources))
        room = np.empty(LONGEST_SHORTLIST), np.zeros(resources), np.empty(len(stalls.resource), np.int64)
        return Demand(_soft_demand(stalls, shift, heat, load, curvature, *room), load, curvature)

    overload = market.load - run.resources.limit
    duals, changes, curvatures = zip(*run.team.map(of_part, market.parts), strict=True)
    dual = sum(duals) + float((shift * overload).sum())
    return Demand(dual, sum(changes, overload), sum(curvatures[1:], curvatures[0]))


@inlined
def _shifted_loss(stalls: Stalls, shift: Floats, bidder: int, option: int) -> float:
    rent = 0.0
    for change in range(stalls.first_change[option], stalls.first_change[option + 1]):
        rent += stalls.sign[change] * shift[stalls.resource[change]]
    return float(stalls.loss[option] + stalls.size[bidder] * rent)


@kernel
def _soft_demand(
    stalls: Stalls,
    shift: Floats,
    heat: float,
    load: Floats,
    curvature: Floats,
    odds: Floats,
    mean: Floats,
    touched: Ints,
) -> float:
    """Add the expected changes to `load`, and their covariance over the heat to `curvature`."""
    dual = 0.0
    for bidder in range(len(stalls.obj)):
        first, size = stalls.first_option[bidder], stalls.size[bidder]
        options, least, all_odds = stalls.first_option[bidder + 1] - first, np.inf, 0.0
        for option in range(options):
            odds[option] = _shifted_loss(stalls, shift, bidder, first + option)
            least = min(least, odds[option])
        for option in range(options):
            excess = (odds[option] - least) * (1 / (heat * size))
            odds[option] = 1.0 if excess == 0 else np.exp(-excess) if excess < NEGLIGIBLE else 0.0
            all_odds += odds[option]
        dual += least - (heat * size * np.log(all_odds) if all_odds > 1 else 0)
        weight, moved = size / heat if all_odds > 1 else 0.0, 0
        for option in range(1, options):
            share = odds[option] / all_odds
            if share > 0:
                changes = range(stalls.first_change[first + option], stalls.first_change[first + option + 1])
                for change in changes:
                    resource, flow = stalls.resource[change], share * stalls.sign[change]
                    touched[moved] = resource
                    moved += mean[resource] == 0
                    mean[resource] += flow
                    for other in changes:
                        curvature[resource, stalls.resource[other]] += weight * flow * stalls.sign[other]
        for resource in touched[:moved]:
            load[resource] += size * mean[resource]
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
