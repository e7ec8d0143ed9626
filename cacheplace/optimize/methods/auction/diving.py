"""Rounding by diving: fix the largest objects, price the others again, and go on with the next largest.

A large object that is split between caches leaves a wide imbalance when it is rounded. The smaller objects
can make that up at little cost, but only if the prices move. So the large ones are rounded against an
estimate of that cost, and the prices then follow.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from cacheplace.arrays import Bits, Bools, Floats
from cacheplace.model.problem import ProblemData, join_objects, select_objects, without_load_limits
from cacheplace.model.resources import pinned_usage
from cacheplace.optimize.methods.auction.column_generation import price_columns, update_prices
from cacheplace.optimize.methods.auction.heavy_objects import HeavyStage
from cacheplace.optimize.methods.auction.imbalance import respond_to_imbalance
from cacheplace.optimize.methods.auction.restricted_master import build_master
from cacheplace.optimize.methods.auction.rounding import AnnealSchedule, anneal_columns, round_master
from cacheplace.optimize.methods.auction.shard import Shard
from cacheplace.optimize.methods.auction.shards import Shards, WholeProblem
from cacheplace.optimize.methods.auction.trust_region import PriceTrustRegion
from cacheplace.optimize.subproblem.column_pool import new_column_pools


@dataclass(frozen=True)
class DivingParams:
    """The size of the core, the classes of size, and the anneal of one class. All are tuned."""

    # The core has so many objects for each resource. The imbalance that the draws of the others leave grows
    # as the root of their number, and so the core has at least this multiple of √(objects × resources).
    core_per_resource: float = 30
    core_per_root: float = 2
    min_core: int = 1500

    # A class holds the objects that are within this factor of the largest that is left.
    class_ratio: float = 5
    # Diving ends once no object is this many times the median, or the smaller ones are fewer than this many
    # for each resource.
    min_size_ratio: float = 8
    min_smaller_per_resource: float = 5
    # The smaller objects' usage of a resource falls by this many percent when its price rises by one.
    elasticity: float = 8
    # They cannot give up more than they use, so an imbalance beyond that costs this many mean prices.
    excess_price: float = 20
    # The temperature falls between these shares of what it costs to be over by one object: at first the
    # largest of the class, and at last the smallest.
    first_temperature: float = 0.3
    last_temperature: float = 0.03
    stages: int = 20
    # A class's anneal has this share of the usual effort.
    class_effort: float = 0.25
    # After a class is fixed, prices move by at least this share of themselves, in at most so many passes.
    # They stop once a pass gains under the last share of the whole problem's cost.
    radius: float = 0.03
    max_passes: int = 6
    min_gain: float = 1e-4

    # Heavy objects are fixed until the others are expected to lose under this share of the target gap, or
    # under the second share of the cost, or less than the last price step gained. That takes at most so many
    # stages.
    allowed_loss_share: float = 0.06
    min_allowed_loss: float = 3e-5
    max_heavy_stages: int = 10
    # After a stage, prices may move by this share of themselves. They do so in at most so many passes, until
    # one gains less than the allowed loss.
    heavy_radius: float = 0.08
    passes_per_stage: int = 3


PARAMS = DivingParams()


def round_columns(shards: Shards, region: PriceTrustRegion, temperature: float, effort: float) -> bool:
    """Round the pools to the shards' candidates, and return whether those are within the limits."""
    if shards.context.data.layout.has_load_limits:
        region = _fix_heavy_objects(shards, region, effort)
    objects, resources = shards.total.objects, shards.context.data.layout.load_start
    count = max(
        PARAMS.min_core,
        PARAMS.core_per_resource * resources,
        PARAMS.core_per_root * math.sqrt(objects * resources),
    )
    # A greater effort looks at more objects.
    parts = shards.map(Shard.split_off_core, region, math.ceil(count * max(effort, 1) ** 2 / shards.count))
    data = without_load_limits(join_objects([part.data for part in parts]))
    if objects and not len(data.size):  # All of them were heavy.
        return all(shards.map_within_shares(Shard.make_fit, region.prices))
    pools = new_column_pools(data, [part.pools for part in parts])
    # The tolls are fixed from here on. A routing will make up for what the loads then differ from the limits.
    context, all_prices, storage = shards.context.at_prices(region.prices), region.prices, data.layout.storage
    room = (shards.limit - np.sum([part.fixed_usage for part in parts], axis=0))[storage]
    core = WholeProblem(context.restricted_to(data, _at_least_the_pins(data, room)), pools)

    region = region.restricted_to(storage)
    core_region, min_gain = _region_for(core, region, core.limit), PARAMS.min_gain * region.cost / effort
    if len(data.size) < objects or len(context.toll):
        _reprice(core, core_region, min_gain)
    core.shard.candidate = _dive(core, core_region, temperature, effort, min_gain)
    fits = core.shard.make_fit(core.limit, core_region.prices) and bool((core.limit <= room).all())

    ends = np.cumsum([len(part.data.size) for part in parts])[:-1]
    shards.run(Shard.place_core, [(copies,) for copies in np.split(core.shard.candidate, ends)])
    if fits or len(data.size) == objects:
        return fits
    return all(shards.map_within_shares(Shard.make_fit, all_prices))


def _fix_heavy_objects(shards: Shards, region: PriceTrustRegion, effort: float) -> PriceTrustRegion:
    """Fix the columns of the objects that move the loads most, in stages. Return the prices that follow.

    A load is taken to fall by one percent when its toll rises by one percent of all that its traffic pays.
    """
    context, loads = shards.context, shards.context.data.layout.loads
    region = replace(region)
    stiffness = (region.prices + PARAMS.radius * region.mean_price) / PARAMS.elasticity
    stiffness[loads] = region.prices[loads] + region.cost / (region.limit[loads].sum() or 1)
    stiffness /= np.maximum(region.limit, shards.total.min_size)
    allowed_share = max(
        PARAMS.allowed_loss_share * context.stop.target_gap, PARAMS.min_allowed_loss / effort, region.gain
    )
    for _ in range(PARAMS.max_heavy_stages):
        stage = HeavyStage(region, stiffness, allowed_share * region.cost / shards.count)
        if not any(shards.map(Shard.fix_heavy_objects, stage)):
            break
        region.radius = np.maximum(region.radius, PARAMS.heavy_radius * (region.prices + region.mean_price))
        region.forget_dual()
        for _ in range(PARAMS.passes_per_stage):
            price_columns(shards, region, 0.0, 0.0)
            if context.halt[0]:
                return region
            update_prices(shards, region)
            if region.gain < allowed_share:
                break
    return region


def _dive(
    problem: WholeProblem, region: PriceTrustRegion, temperature: float, effort: float, min_gain: float
) -> Bits:
    """Return a placement of the problem's objects, which may still pass a limit by a little."""
    context, size = problem.context, problem.context.data.size
    is_large = size > size.max() / PARAMS.class_ratio
    are_alike = size.max() < PARAMS.min_size_ratio * np.median(size)
    if (
        are_alike
        or (~is_large).sum() < PARAMS.min_smaller_per_resource * len(region.prices)
        or context.halt[0]
    ):
        return round_master(
            context, problem.shard.pools, region.prices, region.smoothing, temperature, effort
        )

    small = _part(problem, ~is_large, problem.limit)
    small.shard.build_master(region)
    small_usage = small.shard.evaluate_dual(region, np.zeros(len(region.prices))).gradient
    large = _part(problem, is_large, problem.limit - small_usage)
    placement = np.empty_like(context.data.pinned)
    placement[is_large] = large.shard.candidate = _round_class(large, region, small_usage, effort)

    small = _part(
        problem, ~is_large, _at_least_the_pins(small.context.data, problem.limit - large.usage()), fit=True
    )
    small_region = _region_for(small, region, small_usage)
    _reprice(small, small_region, min_gain)
    placement[~is_large] = _dive(small, small_region, temperature, effort, min_gain)
    return placement


def _round_class(large: WholeProblem, region: PriceTrustRegion, small_usage: Floats, effort: float) -> Bits:
    """Round large objects, where the cost of an imbalance is that of moving the smaller objects."""
    context, total, prices = large.context, large.total, region.prices
    mean_price = region.mean_price
    stiffness = (prices + PARAMS.radius * mean_price) / (
        PARAMS.elasticity * np.maximum(small_usage, total.min_size)
    )
    typical = float(np.median(stiffness))
    temperatures = np.geomspace(
        PARAMS.first_temperature * typical * total.max_size**2 / 2,
        PARAMS.last_temperature * typical * total.min_size**2 / 2,
        PARAMS.stages,
    )
    wide = replace(
        region, radius=np.maximum(region.radius, np.minimum(stiffness * total.max_size, prices / 2))
    )
    price_columns(large, wide, effort, 0.0)
    no_cap, excess_price = np.full(PARAMS.stages, np.inf), PARAMS.excess_price * mean_price
    schedule = AnnealSchedule(temperatures, no_cap, prices, stiffness, small_usage, excess_price)
    pools = large.shard.pools
    master = build_master(context, pools, prices, wide.radius, region.smoothing, 0.0)
    placement = anneal_columns(
        context, pools, master, region.smoothing, schedule, effort * PARAMS.class_effort
    )
    respond_to_imbalance(context, schedule, placement)
    return placement


def _reprice(problem: WholeProblem, region: PriceTrustRegion, min_gain: float) -> None:
    """Move the prices until the problem's objects fill its limits, or a step gains less than `min_gain`."""
    for passes in range(PARAMS.max_passes):
        if passes:
            price_columns(problem, region, 0.0, 0.0)
        if problem.context.halt[0]:
            return
        update_prices(problem, region)
        if region.gain * region.cost < min_gain or not region.share_at_bound:
            return


def _region_for(problem: WholeProblem, region: PriceTrustRegion, usage: Floats) -> PriceTrustRegion:
    """Return a region that lets the prices go to where objects with this usage would fill the new limits."""
    margin = problem.limit.mean() / 2 + problem.total.mean_size
    change = np.abs(np.log((np.maximum(usage, 0) + margin) / (problem.limit + margin))) / PARAMS.elasticity
    radius = np.maximum(region.radius, (PARAMS.radius + change) * region.prices)
    return replace(region, limit=problem.limit, radius=radius, dual=-math.inf)


def _part(problem: WholeProblem, is_chosen: Bools, limit: Floats, fit: bool = False) -> WholeProblem:
    """Return the problem of the chosen objects alone, within these limits."""
    context, objects = problem.context, np.flatnonzero(is_chosen)
    data = select_objects(context.data, objects)
    pools = new_column_pools(data, [problem.shard.pools.select(objects)])
    return WholeProblem(
        context.restricted_to(data, limit, None if fit else context.resources.unpinned), pools
    )


def _at_least_the_pins(data: ProblemData, limit: Floats) -> Floats:
    return np.maximum(limit, pinned_usage(data))
