"""The price update: damped Newton steps on the smoothed dual of the restricted master.

The dual itself is piecewise linear, since usage jumps wherever an object is indifferent between two columns.
So each object is taken to pick a column with probability ∝ exp(−reduced cost / (smoothing × size)). Then

    D(λ) = Σ_ℓ softmin over ℓ's columns of (cost + λ · usage)  −  λ · limit

is smooth and concave. Its gradient is the expected usage less the limit, and Newton's method finds its
maximum in a few steps. The trust region lowers the smoothing as the prices converge.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cacheplace.arrays import Floats, Ints
from cacheplace.kernels.jit import inlined, kernel
from cacheplace.optimize.methods.auction.restricted_master import MasterBlock, RestrictedMaster
from cacheplace.optimize.methods.auction.trust_region import PriceTrustRegion
from cacheplace.optimize.state.context import SearchContext
from cacheplace.optimize.subproblem.workspace import MAX_POOL_SIZE

# A column whose weight is under exp(−10) of the best column's is given none, which saves the exponential.
MAX_EXPONENT = 10.0
# Coordinate ascent ends after this many sweeps, or at one that adds under this share of the gain. Tuned.
MAX_SWEEPS, SWEEP_TOLERANCE = 200, 1e-5


@dataclass(frozen=True)
class NewtonParams:
    """When Newton's method stops, and how its damping adapts, as in Levenberg–Marquardt. All are tuned."""

    max_steps: int = 12
    # Smoothing blurs the dual by about smoothing × size for each resource. A step that is predicted to gain
    # less than this share of that is the last, and is taken unchecked.
    min_gain_share: float = 0.02
    # A step is good if it gains more than this share of what was predicted.
    good_gain_share: float = 0.5
    # The factors for the damping after a good step, after a smaller gain, and after a rejected step.
    after_good_step: float = 0.3
    after_poor_step: float = 1.5
    after_rejected_step: int = 6


PARAMS = NewtonParams()


class DualModel(NamedTuple):
    """The quadratic model of D at one point. `hessian` is that of −D, and so is positive semidefinite."""

    dual: float
    gradient: Floats
    hessian: Floats


def add_models(models: Sequence[DualModel]) -> DualModel:
    """Return the model of the sum of these functions."""
    duals, gradients, hessians = zip(*models, strict=True)
    return DualModel(sum(duals), sum(gradients[1:], gradients[0]), sum(hessians[1:], hessians[0]))


def maximize_dual(
    evaluate: Callable[[Floats], DualModel], region: PriceTrustRegion, mean_size: float, halt: Ints
) -> tuple[Floats, float]:
    """Return the shift in the prices, within the trust region, that maximises D, and what it adds to D.

    `evaluate` returns the model of D + λ · limit at a shift, as `evaluate_smoothed_dual` does.
    """
    (low, high), smoothing = region.box, region.smoothing

    def model_at(shift: Floats) -> DualModel:
        value, usage, hessian = evaluate(shift)
        return DualModel(value - float((shift * region.limit).sum()), usage - region.limit, hessian)

    shift = np.zeros(len(low))
    model = model_at(shift)
    initial_dual = model.dual
    min_gain = PARAMS.min_gain_share * smoothing * mean_size * len(low)
    damping_factor = 1.0
    for _ in range(PARAMS.max_steps):
        step = np.zeros(len(low))
        # Where no object is indifferent the Hessian is 0, and only the damping limits the step.
        damping = damping_factor * np.abs(model.gradient) / np.maximum(high - low, smoothing)
        predicted_gain = _newton_step(
            model.hessian, damping, model.gradient.copy(), low - shift, high - shift, step
        )
        if predicted_gain < min_gain or halt[0]:
            return shift + step, model.dual + predicted_gain - initial_dual
        trial = model_at(shift + step)
        if trial.dual > model.dual:
            is_good = trial.dual - model.dual > PARAMS.good_gain_share * predicted_gain
            damping_factor *= PARAMS.after_good_step if is_good else PARAMS.after_poor_step
            shift = shift + step
            model = trial
        else:
            damping_factor *= PARAMS.after_rejected_step
    return shift, model.dual - initial_dual


def evaluate_smoothed_dual(
    context: SearchContext, master: RestrictedMaster, shift: Floats, smoothing: float
) -> DualModel:
    """Return the model of D + λ · limit at the master's prices plus `shift`. Those of shards add up.

    Its gradient is the expected usage. Its value leaves out a constant, which is that of the best columns.
    """
    resources = len(shift)

    def evaluate_block(block: MasterBlock) -> DualModel:
        usage = np.zeros(resources)
        hessian = np.zeros((resources, resources))
        scratch = np.empty(MAX_POOL_SIZE), np.zeros(resources), np.empty(len(block.resource), np.int64)
        return DualModel(_add_block_terms(block, shift, smoothing, usage, hessian, *scratch), usage, hessian)

    value, usage_change, hessian = add_models(context.threads.map(evaluate_block, master.blocks))
    return DualModel(value + float((shift * master.usage).sum()), master.usage + usage_change, hessian)


@inlined
def _shifted_reduced_cost(block: MasterBlock, shift: Floats, row: int, column: int) -> float:
    """Return the column's reduced cost after the prices have moved by `shift`."""
    resource_cost = 0.0
    for change in range(block.change_indptr[column], block.change_indptr[column + 1]):
        resource_cost += block.sign[change] * shift[block.resource[change]]
    return float(block.reduced_cost[column] + block.size[row] * resource_cost)


@kernel
def _add_block_terms(
    block: MasterBlock,
    shift: Floats,
    smoothing: float,
    usage: Floats,
    hessian: Floats,
    weights: Floats,
    mean: Floats,
    touched: Ints,
) -> float:
    """Return the block's part of D, and add its parts of the gradient and the Hessian.

    With t = smoothing × size, and r_c and a_c for the shifted reduced cost and the signs of column c,
    each row adds

        −t·log Σ_c exp(−r_c / t)  to D,    size·E[a]  to `usage`,    size / smoothing · Cov[a]  to `hessian`.

    The last three arguments are scratch space. `mean` must be all 0, and is left so.
    """
    dual = 0.0
    for row in range(len(block.obj)):
        size = block.size[row]
        first = block.column_indptr[row]
        columns = block.column_indptr[row + 1] - first
        lowest = np.inf
        total_weight = 0.0
        for column in range(columns):
            weights[column] = _shifted_reduced_cost(block, shift, row, first + column)
            lowest = min(lowest, weights[column])
        for column in range(columns):
            excess = (weights[column] - lowest) * (1 / (smoothing * size))
            weights[column] = 1.0 if excess == 0 else np.exp(-excess) if excess < MAX_EXPONENT else 0.0
            total_weight += weights[column]
        dual += lowest - (smoothing * size * np.log(total_weight) if total_weight > 1 else 0)
        scale = size / smoothing if total_weight > 1 else 0.0
        num_touched = 0
        for column in range(1, columns):
            probability = weights[column] / total_weight
            if probability > 0:
                changes = range(block.change_indptr[first + column], block.change_indptr[first + column + 1])
                for change in changes:
                    resource = block.resource[change]
                    expected = probability * block.sign[change]
                    touched[num_touched] = resource
                    num_touched += mean[resource] == 0
                    mean[resource] += expected
                    for other in changes:
                        hessian[resource, block.resource[other]] += scale * expected * block.sign[other]
        for resource in touched[:num_touched]:
            usage[resource] += size * mean[resource]
            for other in touched[:num_touched]:
                hessian[resource, other] -= scale * mean[resource] * mean[other]
        for resource in touched[:num_touched]:
            mean[resource] = 0
    return dual


@kernel
def _newton_step(
    hessian: Floats, damping: Floats, residual: Floats, low: Floats, high: Floats, step: Floats
) -> float:
    """Maximise g·x − x·(hessian + diag(damping))·x / 2 within a box, by coordinate ascent. Return that gain.

    `step` is x, and starts at 0. `residual` starts as g, and is kept equal to g − hessian·x.
    """
    gain = 0.0
    for _ in range(MAX_SWEEPS):
        before = gain
        for r in range(len(step)):
            diagonal = max(hessian[r, r], 0) + damping[r]
            gradient = residual[r] - damping[r] * step[r]
            move = min(max(step[r] + gradient / diagonal, low[r]), high[r]) - step[r] if diagonal > 0 else 0.0
            if move != 0:
                step[r] += move
                gain += move * (gradient - move * diagonal / 2)
                row = hessian[r]
                for other in range(len(step)):
                    residual[other] -= move * row[other]
        if gain - before <= SWEEP_TOLERANCE * gain:
            break
    return gain
