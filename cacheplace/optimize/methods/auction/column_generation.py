"""Column generation, in which pricing passes and price updates take turns.

A pricing pass adds columns to the pools. A price update then maximises the smoothed dual of the restricted
master over those pools, within the trust region.
"""

import math

import numpy as np

from cacheplace.arrays import Floats
from cacheplace.optimize.methods.auction.dual_newton import DualModel, add_models, maximize_dual
from cacheplace.optimize.methods.auction.pricing import PricingEffort
from cacheplace.optimize.methods.auction.shard import Shard
from cacheplace.optimize.methods.auction.shards import Shards
from cacheplace.optimize.methods.auction.trust_region import PriceTrustRegion

# An object of the mean value is perturbed as if it had at most this many copies. Tuned.
COPIES_AT_MEAN_VALUE = 4


def price_columns(
    shards: Shards,
    region: PriceTrustRegion,
    perturbations: float,
    rounding_window: float,
    *,
    resizes: bool = False,
) -> None:
    """Run one pricing pass over all objects, at the present prices."""
    # The value of an object is of the order of what its copies pay for their room.
    mean_value = float((region.prices * region.limit).sum()) / max(shards.total.objects, 1)
    effort = PricingEffort(perturbations, rounding_window, mean_value / COPIES_AT_MEAN_VALUE, resizes)
    shards.map(Shard.price_columns, region, effort)


def update_prices(shards: Shards, region: PriceTrustRegion) -> None:
    """Move the prices to the best in the trust region, for the columns that the pools have."""
    context, total = shards.context, shards.total
    values, usages = zip(*shards.map(Shard.build_master, region), strict=True)
    if context.data.layout.has_load_limits and region.has_overshot(math.fsum(values)):
        region.step_back()
        shards.map(Shard.charge_tolls, region.prices)
        values, usages = zip(*shards.map(Shard.build_master, region), strict=True)
    if not region.record_pricing(math.fsum(values), np.sum(usages, axis=0)):
        return

    def evaluate(shift: Floats) -> DualModel:
        return add_models(shards.map(Shard.evaluate_dual, region, shift))

    step, gain = maximize_dual(evaluate, region, total.mean_size, context.halt)
    region.move(step, gain, context.stop.iterations, context.data.layout.loads)
